"""The `mssa` solver beside the SVD of the explicit Hankel matrix, on one thread.

The literal algorithm is timed on two frequencies, and its time scaled to the band.
"""

import argparse
import resource
import sys
from functools import partial
from typing import Any

from harness import heading, kit, row, timed

# isort: split
import numpy as np

import flowcore
from flowcore.diagnostics import quality_db
from flowcore.testing import plane_waves

DT = 0.004
SETTINGS: dict[str, dict[str, Any]] = {
    "rank 3": {"rank": 3},
    "rank 3, factorization": {"rank": 3, "method": "factorization"},
    "defaults": {},
}


def literal_seconds(case: Any) -> float:
    frequencies = np.fft.rfftfreq(case.observed.shape[-1], DT)
    band = np.flatnonzero((frequencies >= case.band[0]) & (frequencies <= case.band[1]))
    spectra = np.fft.rfft(case.observed.astype(float))
    slices = [spectra[..., band[len(band) * i // 3]].copy() for i in (1, 2)]
    _, seconds = timed(lambda: [kit("baselines").mssa(each, case.live) for each in slices])
    return seconds / len(slices) * len(band)


def compare(seed: int, baseline: bool) -> None:
    case = kit("cases").make("linear_noisy", seed)
    slow = literal_seconds(case) if baseline else None
    heading("`linear_noisy`", "dB", "Seconds", "Literal seconds", "Times faster")
    for label, parameters in SETTINGS.items():
        call = partial(
            flowcore.complete, case.observed, dt=DT, solver="mssa", band=case.band, **parameters
        )
        call()  # loads the compiled kernels
        filled, seconds = timed(call, repeats=3)
        beside = [f"{slow:.0f}", f"{slow / seconds:.0f}"] if slow else ["", ""]
        row([label, f"{case.score(filled):.2f}", f"{seconds:.2f}", *beside])


def largest_volume(seed: int) -> None:
    """Plane events under white noise at -6 dB, 80 % missing, at every frequency."""
    rng = np.random.default_rng(seed)
    truth = plane_waves((20, 20, 10, 10), 300, seed)
    observed = truth + 2 * truth.std() * rng.standard_normal(truth.shape, np.float32)
    observed[rng.random(truth.shape[:-1]) < 0.8] = 0
    heading("300 x 20 x 20 x 10 x 10", "dB", "Seconds", "Peak memory of the process so far, MB")
    for label, parameters in SETTINGS.items():
        filled, seconds = timed(
            partial(flowcore.complete, observed, dt=DT, solver="mssa", **parameters)
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        megabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
        row([label, f"{quality_db(truth, filled):.2f}", f"{seconds:.1f}", f"{megabytes:.0f}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-baseline", action="store_true", help="time flowcore alone")
    parser.add_argument(
        "--large", action="store_true", help="time and memory on the paper's largest volume"
    )
    args = parser.parse_args()
    if args.large:
        largest_volume(args.seed)
    else:
        compare(args.seed, not args.no_baseline)


if __name__ == "__main__":
    main()
