"""The `tnn` solver at its defaults, beside the literal algorithm, on one thread.

The literal algorithm takes minutes on `scatterers`; --no-baseline leaves it out.
"""

import argparse
from functools import partial

from harness import heading, kit, row, timed

# isort: split
import flowcore

CASES = ("gathers", "scatterers")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--case", choices=CASES, help="only this case")
    parser.add_argument("--no-baseline", action="store_true", help="time flowcore alone")
    args = parser.parse_args()
    cases, baselines = kit("cases"), kit("baselines")

    heading("Case", "dB", "Seconds", "Literal dB", "Literal seconds", "Times faster")
    for name in [args.case] if args.case else CASES:
        case = cases.make(name, args.seed)
        call = partial(flowcore.complete, case.observed, dt=cases.DT, solver="tnn", band=case.band)
        call()  # loads the compiled kernels
        filled, seconds = timed(call, repeats=3)
        beside = ["", "", ""]
        if not args.no_baseline:
            literal, slow = timed(partial(baselines.run, case, "tnn"))
            beside = [f"{case.score(literal):.2f}", f"{slow:.1f}", f"{slow / seconds:.0f}"]
        row([f"`{name}`", f"{case.score(filled):.2f}", f"{seconds:.2f}", *beside])


if __name__ == "__main__":
    main()
