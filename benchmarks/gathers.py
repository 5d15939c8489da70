"""Quality and time on real gathers with traces removed, beside the sketch of local slant stacks.

    python benchmarks/gathers.py [--seed N] [--gathers NAME ...] [--solvers NAME ...] [--each]

Every solver gets the whole gather and no parameters, through `flowcore.complete`. Only the removed
traces are scored. Times are of the processor, and are given over the sketch's on the same case.
"""

import harness

# isort: split
import argparse
import logging
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import flowcore

DT = 0.004


def measure(case: Any, fill: Callable[[], np.ndarray]) -> tuple[float, float]:
    """dB and seconds."""
    start = time.process_time()
    estimate = fill()
    return case.score(estimate), time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--gathers", nargs="+")
    parser.add_argument("--solvers", nargs="+", default=["auto", "slant", "wiener", "kriging"])
    parser.add_argument("--each", action="store_true", help="print every case")
    arguments = parser.parse_args()
    logging.getLogger("flowcore").setLevel(logging.ERROR)

    sys.path.insert(0, str(harness.SHARED / "kit"))  # its module has this script's name
    gathers, beams = harness.kit("gathers"), harness.kit("sketch_beams").beams
    cases = [*gathers.cases(seed=arguments.seed), *(case for case, _ in gathers.published())]
    cases = [case for case in cases if case.name in (arguments.gathers or [case.name])]
    names = [*arguments.solvers, "sketch"]
    for solver in arguments.solvers:  # so that no case pays for loading the compiled kernels
        flowcore.complete(cases[0].observed[:40, :200], DT, solver)

    results = np.empty((len(cases), len(names), 2))
    for case, row in zip(cases, results, strict=True):
        fills = [partial(flowcore.complete, case.observed, DT, each) for each in arguments.solvers]
        row[:] = [measure(case, f) for f in (*fills, partial(beams, case.observed, case.live))]
        if arguments.each:
            harness.row([case.name, case.pattern, *(f"{db:.2f} ({s:.1f} s)" for db, s in row)])

    scores, seconds = results[..., 0], results[..., 1]
    groups = np.array([c.name if c.name.startswith("paper") else c.pattern for c in cases])
    harness.heading("Case", *names)
    for group in dict.fromkeys(groups):
        harness.row([group, *(f"{db:.2f}" for db in scores[groups == group].mean(axis=0))])
    behind = (scores[:, :-1].max(axis=1, keepdims=True) - scores).max(axis=0)
    ratios = seconds / seconds[:, -1:]
    harness.row(["Most dB behind the best solver", *(f"{db:.2f}" for db in behind)])
    harness.row(["Time over the sketch's, mean", *(f"{x:.1f}" for x in ratios.mean(axis=0))])
    harness.row(["Its largest", *(f"{x:.1f}" for x in ratios.max(axis=0))])


if __name__ == "__main__":
    main()
