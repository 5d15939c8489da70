"""The `dmo` solver on wave-equation surveys: quality, time, and share of the core's peak rate.

    python benchmarks/wave.py [CASE...] [--release FLOWCORE] [--solver NAME] [--seeds 0 1]

Each case is predicted at shots that were never fired, and scored against the simulation. `grid`
times the regularisation of the whole land survey instead, and `kernels` the inner loops. Times are
CPU seconds on one thread, beside `kriging` from the `flowcore` executable of a release.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import SHARED, heading, kit, row

# isort: split
import numpy as np

from flowcore_dmo.waves import GROUP, Terms, Waves, by_trace

CASES = {
    "land": {},
    "clean": {"snr": 40.0},
    "noisy": {"snr": 0.0},
    "streamer": {"layout": "streamer"},
    "ground_roll": {"ground_roll": 2.0},
}
FIGURES = ("all", "gentle", "steep", "near", "diffractions")


def run(program: list[str], flow: str, **variables: object) -> tuple[float, float]:
    """The CPU seconds and the peak megabytes of one run."""
    settings = [f"{name}={value}" for name, value in variables.items()]
    command = [*program, "run", str(SHARED / "flows" / flow), *settings, "-j", "1"]
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            raise SystemExit(log.read())
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def measure(case: str, seed: int, program: list[str], solver: str, earth: str) -> list[float]:
    """`FIGURES`, seconds and megabytes."""
    wavefield = kit("wavefield")
    with tempfile.TemporaryDirectory() as name:
        folder, output = Path(name), Path(name) / "predicted.sgy"
        wavefield.make(folder, earth, seed=seed, **CASES.get(case, {}))
        if case == "grid":
            cost = run(program, "land.yaml", survey=folder, out=folder / "out", solver=solver)
            return [*[np.nan] * len(FIGURES), *cost]
        cost = run(program, "targets.yaml", survey=folder, output=output, solver=solver)
        scores = wavefield.score(folder, output)
        return [*(scores[figure] for figure in FIGURES), *cost]


def kernels(traces: int = 4000, count: int = 300, repeats: int = 30) -> None:
    """The rate of the two sums, beside that of a large single-precision matrix product."""
    rng = np.random.default_rng(0)
    sites, shapes = by_trace(rng.random((traces, 4))), by_trace(rng.random((traces, 2 * GROUP)))
    waves, terms = (
        Waves(sites, shapes, rng.random((count, 4)), 20),
        Terms.where(np.ones((2, count))),
    )
    values, data = np.ones((2 * count, GROUP), np.complex64), by_trace(rng.random((traces, 2)))
    matrix = rng.random((1000, 1000), np.float32)
    flops = traces * 2 * count * (4 * GROUP + 6)
    jobs = {
        "sgemm": (lambda: matrix @ matrix, 2e9),
        "synthesise": (lambda: waves.synthesise(terms, values), flops),
        "correlate": (lambda: waves.correlate(terms, data), flops),
    }
    rates = dict.fromkeys(jobs, 0.0)
    for _ in range(repeats):
        for name, (job, work) in jobs.items():
            start = time.process_time()
            job()
            rates[name] = max(rates[name], work / (time.process_time() - start))
    heading("Kernel", "GFLOP/s", "Share of sgemm")
    for name, rate in rates.items():
        row([name, f"{rate / 1e9:.0f}", f"{rate / rates['sgemm']:.0%}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    every = [*CASES, "grid", "kernels"]
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(every)}; default: all")
    parser.add_argument("--release", help="the flowcore executable whose kriging to compare with")
    parser.add_argument("--solver", default="dmo")
    parser.add_argument("--earth", default="0", help="a number, or the file of a simulation")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="of the noise")
    given = parser.parse_args()
    if unknown := set(given.cases) - set(every):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    cases = given.cases or every
    entrants = [([given.release], "kriging", "released kriging")] if given.release else []
    entrants.append(([sys.executable, "-m", "flowcore"], given.solver, given.solver))

    if surveys := [case for case in cases if case != "kernels"]:
        heading("Case", "Solver", *FIGURES, "Seconds", "MB", "Time over the first")
    for case in surveys:
        first = None
        for program, solver, title in entrants:
            runs = [measure(case, seed, program, solver, given.earth) for seed in given.seeds]
            *scores, seconds, megabytes = np.mean(runs, axis=0)
            first = first or seconds
            shown = ["" if np.isnan(score) else f"{score:.2f}" for score in scores]
            row(
                [
                    case,
                    title,
                    *shown,
                    f"{seconds:.0f}",
                    f"{megabytes:.0f}",
                    f"{seconds / first:.1f}",
                ]
            )
    if "kernels" in cases:
        kernels()


if __name__ == "__main__":
    main()
