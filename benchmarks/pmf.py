"""Times every variant of `pmf` beside the literal algorithm, on one thread.

python benchmarks/pmf.py [--seed N] [UNFOLDING ...]
"""

import argparse
from functools import partial
from typing import Any, get_args

from harness import heading, kit, row, timed  # isort: skip

import numpy as np

import flowcore
from flowcore_pmf.unfoldings import Unfolding, cell_tables

RANK = 4
DT = 0.004


def complete(case: Any, **parameters: Any) -> np.ndarray:
    return flowcore.complete(
        case.observed, dt=DT, solver="pmf", band=case.band, rank=RANK, **parameters
    )


def compare_with_baselines(case: Any, unfoldings: list[str]) -> None:
    heading("`curved`", "Sketch", "Baseline dB", "Baseline s", "pmf dB", "pmf s", "Times faster")
    for unfolding in unfoldings:
        literal, slow = timed(partial(kit("baselines").run, case, unfolding))
        baseline = f"{case.score(literal):.1f}", f"{slow:.1f}"
        for sketch in (False, True):
            tuned, fast = timed(partial(complete, case, unfolding=unfolding, sketch=sketch), 3)
            figures = f"{case.score(tuned):.1f}", f"{fast:.2f}", f"{slow / fast:.1f}"
            row((unfolding, "yes" if sketch else "no", *baseline, *figures))


def score_on_noise(case: Any, unfoldings: list[str]) -> None:
    variants: list[dict[str, Any]] = [{}, {"sketch": True}, {"split_time": False}]
    heading("`curved_noisy`", "Defaults, dB", "Sketched, dB", "Not split in time, dB")
    for unfolding in unfoldings:
        scores = [case.score(complete(case, unfolding=unfolding, **each)) for each in variants]
        row((unfolding, *(f"{score:.1f}" for score in scores)))


def share_of_peak(case: Any) -> None:
    """Counts only the three products of each unfolding, at 8 operations a complex multiply-add."""
    square = np.random.default_rng(0).random((3000, 3000), np.float32)
    peak = 2 * len(square) ** 3 / timed(lambda: square @ square, 3)[1]

    window = flowcore.Window.from_volume(case.observed, DT, band=case.band).to("frequency")
    solver = flowcore.solvers()["pmf"].model_validate({"rank": RANK})
    estimate, solving = timed(lambda: flowcore.solve(solver, window), 3)
    _, whole = timed(partial(complete, case), 3)
    entries = sum(table.size for table in cell_tables("half-ring", window.shape))
    operations = 3 * 8 * RANK * entries * estimate.notes["iterations"] * len(window.frequencies)
    heading("Half-ring on `curved`", "GFLOP/s", "Share of peak")
    for name, rate in (
        ("Peak: a float32 product of order 3000", peak),
        ("The solver, spectra to spectra", operations / solving),
        ("The whole call, volume to volume", operations / whole),
    ):
        row((name, f"{rate / 1e9:.0f}", f"{rate / peak:.0%}"))


def main() -> None:
    names = get_args(Unfolding)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("unfoldings", nargs="*", help=f"any of {', '.join(names)}; all by default")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    unfoldings = arguments.unfoldings or list(names)
    if unknown := set(unfoldings) - set(names):
        parser.error(f"no unfolding {', '.join(sorted(unknown))}; choose from {', '.join(names)}")

    clean = kit("cases").make("curved", arguments.seed)
    complete(clean)  # compiles the kernels
    compare_with_baselines(clean, unfoldings)
    print()
    score_on_noise(kit("cases").make("curved_noisy", arguments.seed), unfoldings)
    print()
    share_of_peak(clean)


if __name__ == "__main__":
    main()
