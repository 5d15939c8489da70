"""Times `pmf` and `mssa` on a wave-equation survey beside another release, on one thread.

    python benchmarks/paper_solvers.py RELEASE [--survey FOLDER] [--solvers NAME ...] [--quality]

RELEASE is that release's `flowcore` executable. The time is the processor's, for the whole of
`land.yaml`, once the kernels are compiled. `--quality` also scores `targets.yaml`, which takes as
long again. `--compile` gives only what compiling adds to each solver's first run.
"""

import harness

# isort: split
import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from flowcore.testing import plane_waves

FIRST_RUN = """stages:
  - read: {path: small.npy, dt: 0.004}
  - complete: {solver: "${solver}"}
  - write: {path: "${out}/filled.npy"}
"""


def seconds(program: Path, flow: Path, folder: Path, cache: str = "", **values: object) -> float:
    """The processor time of a run that writes into a folder of its own."""
    environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
    with tempfile.TemporaryDirectory(dir=folder) as out:
        settings = [f"{key}={value}" for key, value in (values | {"out": out}).items()]
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        command = [str(program), "run", str(flow), *settings, "-j1"]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode:
        raise SystemExit(done.stderr)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def quality(program: Path, survey: Path, solver: str, folder: Path) -> float:
    with tempfile.TemporaryDirectory(dir=folder) as out:
        output = Path(out, "predicted.sgy")
        settings = [f"survey={survey}", f"solver={solver}", f"output={output}", "-j1"]
        command = [str(program), "run", str(harness.SHARED / "flows/targets.yaml"), *settings]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return float(harness.kit("wavefield").score(survey, output)["all"])


def small_flow(folder: Path) -> Path:
    volume = plane_waves((8, 8, 5, 5))
    volume[np.random.default_rng(0).random(volume.shape[:-1]) < 0.5] = 0
    np.save(folder / "small.npy", volume)
    (folder / "small.yaml").write_text("vars: {solver: pmf, out: out}\n" + FIRST_RUN)
    return folder / "small.yaml"


def compiling(program: Path, solver: str, folder: Path) -> float:
    """A first run's time less a second's, once the engine's own kernels are compiled."""
    flow = small_flow(folder)
    with tempfile.TemporaryDirectory(dir=folder) as cache:
        seconds(program, flow, folder, cache, solver="kriging")  # which has no kernel
        first, second = (seconds(program, flow, folder, cache, solver=solver) for _ in range(2))
    return first - second


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("release", type=Path)
    parser.add_argument("--survey", type=Path, help="one that wavefield.py made; by default, new")
    parser.add_argument("--solvers", nargs="+", default=["pmf", "mssa"])
    parser.add_argument("--quality", action="store_true")
    parser.add_argument("--compile", action="store_true")
    arguments = parser.parse_args()
    programs = arguments.release.absolute(), Path(sys.executable).with_name("flowcore")

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if arguments.compile:
            harness.heading("Solver", "Release, s", "Now, s")
            for solver in arguments.solvers:
                harness.row([solver, *(f"{compiling(x, solver, folder):.1f}" for x in programs)])
            return
        survey = (arguments.survey or folder / "wave").absolute()
        if not arguments.survey:
            harness.kit("wavefield").make(survey)
        land = harness.SHARED / "flows/land.yaml"
        for program in programs:  # compiles the engine's kernels
            seconds(program, land, folder, survey=survey, solver="kriging")
        scored = ("Release, dB", "Now, dB") if arguments.quality else ()
        harness.heading("Solver", "Release, s", "Now, s", "Times faster", *scored)
        for solver in arguments.solvers:
            for program in programs:
                seconds(program, small_flow(folder), folder, solver=solver)
            old, new = (seconds(x, land, folder, survey=survey, solver=solver) for x in programs)
            scores = [quality(x, survey, solver, folder) for x in programs if scored]
            harness.row([solver, f"{old:.0f}", f"{new:.0f}", f"{old / new:.1f}", *scores])


if __name__ == "__main__":
    main()
