"""Quality, speed and robustness on a synthetic land survey, whose answer is known everywhere.

python benchmarks/land.py [--seed N] [solvers] [erratic] [velocity] [amplitude]
"""

import argparse
import contextlib
import io
import re
import subprocess
import sys
import tempfile
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from harness import SHARED, heading, kit, row, timed

# isort: split
import numpy as np
import segyio

import flowcore

survey = kit("survey")
REFLECTOR_TIME = 0.66  # seconds: the third reflector, which lies above the diffractors


class Run(NamedTuple):
    gathers: Path
    quality: float
    seconds: float


class Bench:
    """One seed's surveys and runs, in a scratch folder."""

    def __init__(self, scratch: Path, seed: int) -> None:
        self.scratch, self.seed = scratch, seed
        self.land = scratch / "land"
        survey.make(self.land, seed)

    def run(self, solver: str, folder: Path, out: str = "out") -> Run:
        names = {"survey": str(folder), "out": str(self.scratch / out), "solver": solver}
        _, seconds = timed(lambda: flowcore.run(SHARED / "flows/land.yaml", vars=names, jobs=1))
        gathers = self.scratch / out / "gathers.sgy"
        return Run(gathers, survey.score(folder, gathers)[0], seconds)

    @cached_property
    def kriged(self) -> Run:
        return self.run("kriging", self.land, "kriged")


def solvers(bench: Bench) -> None:
    """The whole survey by each method, beside the kriging sketch on its central fifth."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        _, reference = timed(lambda: kit("sketches").kriging(bench.land))
    sketch = float(re.findall(r"kriging: (\S+) dB", printed.getvalue())[0])

    def report(name: str, quality: float, seconds: float) -> None:
        row([name, f"{quality:.1f}", f"{seconds:.1f}", f"{seconds / reference:.2f}"])

    heading("Method", "Quality (dB)", "Time (s)", "Time over the sketch's")
    report("Kriging sketch, central fifth only", sketch, reference)
    for solver in ("pmf", "kriging", "auto"):
        run = bench.kriged if solver == "kriging" else bench.run(solver, bench.land)
        report(f"`land.yaml solver={solver}`", run.quality, run.seconds)
    filled = bench.scratch / "filled.sgy"
    command = [Path(sys.executable).with_name("flowcore"), "fill", bench.land / "shots.sgy", filled]
    command += ["--velocity", bench.land / "velocity.txt", "-j", "1"]
    _, seconds = timed(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL))
    report("`flowcore fill`", survey.score(bench.land, filled)[0], seconds)


def _costs(bench: Bench, folders: dict[str, Path]) -> None:
    heading("`kriging` with", "Quality (dB)", "Cost (dB)")
    row(["The survey as made", f"{bench.kriged.quality:.2f}", ""])
    for name, folder in folders.items():
        quality = bench.run("kriging", folder).quality
        row([name, f"{quality:.2f}", f"{bench.kriged.quality - quality:.2f}"])


def erratic(bench: Bench) -> None:
    """The cost of traces that hold 30 times the noise."""
    folders = {}
    for share in (0.02, 0.1):
        folder = folders[f"{100 * share:.0f} % of traces erratic"] = bench.scratch / f"bad{share}"
        survey.make(folder, bench.seed, erratic=share)
    _costs(bench, folders)


def velocity(bench: Bench) -> None:
    """The cost of wrong velocities."""
    folders = {}
    for name, factor in (("low", 0.97), ("high", 1.03)):
        folder = folders[f"Velocities 3 % {name}"] = bench.scratch / name
        folder.mkdir()
        for same in ("shots.sgy", "model.json"):
            (folder / same).hardlink_to(bench.land / same)
        np.savetxt(folder / "velocity.txt", np.loadtxt(bench.land / "velocity.txt") * [1, factor])
    _costs(bench, folders)


def amplitude(bench: Bench) -> None:
    """The peak amplitude of one reflector by offset and by azimuth, in the survey's centre."""
    size = 1440.0
    with segyio.open(bench.kriged.gathers, ignore_geometry=True) as file:
        positions = survey.read_positions(file)
        chosen = np.flatnonzero(survey.scored(size, positions))
        traces = np.array([file.trace.raw[int(i)] for i in chosen])
    positions = positions[:, chosen]
    truth = survey.model_traces(bench.seed, size, *positions)
    east, north = positions[2:] - positions[:2]
    offset, azimuth = np.hypot(east, north), np.degrees(np.arctan2(north, east))
    true, found = _peaks(truth, traces, offset)

    groups = {
        f"Offset {low}-{low + 150} m": (offset >= low) & (offset < low + 150)
        for low in range(0, 750, 150)
    }
    for centre in (0, 45, 90, 135):
        within = abs((azimuth - centre + 90) % 180 - 90) < 22.5
        groups[f"Azimuth {centre}°, offset over 300 m"] = within & (offset > 300)
    heading("Traces", "True amplitude", "Kriged", "Bias (%)", "Scatter (%)")
    for name, group in groups.items():
        if group.any():
            wanted, got = true[group].mean(), found[group].mean()
            bias, scatter = got / wanted - 1, (found - true)[group].std() / wanted
            row([name, f"{wanted:.3f}", f"{got:.3f}", f"{100 * bias:+.1f}", f"{100 * scatter:.1f}"])


def _peaks(truth: np.ndarray, traces: np.ndarray, offset: np.ndarray) -> list[np.ndarray]:
    """Both sets of traces at the time of the true reflector's peak, found between the samples."""
    expected = np.hypot(REFLECTOR_TIME, offset / survey.rms_velocity(REFLECTOR_TIME))
    gate = np.rint(expected / survey.DT).astype(int)[:, None] + np.arange(-20, 21)
    finer = np.sinc(np.arange(-20, 21)[:, None] - np.arange(-11, 11, 0.125))
    fine = [np.take_along_axis(each, gate, axis=1) @ finer for each in (truth, traces)]
    peak = abs(fine[0]).argmax(axis=1)
    true, found = (each[np.arange(len(peak)), peak] for each in fine)
    return [abs(true), found * np.sign(true)]


def main() -> None:
    parts = {part.__name__: part for part in (solvers, erratic, velocity, amplitude)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--seed", type=int, default=0, help="of the survey and its earth")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.parts if name not in parts]:
        parser.error(f"no part is called {unknown[0]}: choose from {', '.join(parts)}")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), arguments.seed)
        for name in dict.fromkeys(arguments.parts or parts):
            print(f"\n{parts[name].__doc__}\n")
            parts[name](bench)


if __name__ == "__main__":
    main()
