"""The schedules by which the threshold falls, and the rules by which it is applied."""

import math
from typing import Literal

import numpy as np

from flowcore.numerics import kernel

Schedule = Literal["exponential", "linear", "inverse", "data"]
Rule = Literal["garrote", "hard", "soft"]

_POWERS = {"hard": 0, "soft": 1, "garrote": 2}


def levels(
    schedule: Schedule, amplitudes: np.ndarray, first: float, last: float, iterations: int
) -> np.ndarray:
    """Thresholds from `first` down to `last` for a spectrum with these amplitudes."""
    first = max(first, last)
    if iterations == 1:
        return np.array([last])
    if schedule == "exponential":
        return first * (last / first) ** (np.arange(iterations) / (iterations - 1))
    if schedule == "linear":
        return np.linspace(first, last, iterations)
    if schedule == "inverse":
        remaining = (iterations / np.arange(1, iterations + 1) - 1) / (iterations - 1)
        return last + (first - last) * remaining
    between = amplitudes[(amplitudes < first) & (amplitudes > last)]
    return np.quantile(np.r_[first, between, last], np.linspace(1, 0, iterations))


def apply(rule: Rule, spectra: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Threshold each row of `spectra` in place. Returns the sum of each row's gains."""
    sums = np.empty(len(spectra))
    _apply(spectra.view(np.float32), thresholds.astype(np.float32), _POWERS[rule], sums)
    return sums


@kernel
def _apply(parts: np.ndarray, thresholds: np.ndarray, power: int, sums: np.ndarray) -> None:
    one, zero = np.float32(1), np.float32(0)
    for f in range(parts.shape[0]):
        level, total = thresholds[f] * thresholds[f], zero
        for i in range(parts.shape[1] // 2):
            real, imaginary = parts[f, 2 * i], parts[f, 2 * i + 1]
            ratio = level / (real * real + imaginary * imaginary + np.float32(1e-30))
            loss = ratio if power == 2 else math.sqrt(ratio) if power == 1 else zero
            gain = one - loss if ratio < one else zero
            parts[f, 2 * i], parts[f, 2 * i + 1] = gain * real, gain * imaginary
            total += gain
        sums[f] = total
