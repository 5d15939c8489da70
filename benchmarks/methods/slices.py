"""What the methods share: frequency slices and overlapping windows."""

import math
from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from scipy import fft

from benchmarks.data.acquisition import DT
from benchmarks.data.volumes import Case

HALF_RING = ((0, 1, 2, 3), (1, 2, 0, 3))
"""Two orders of four axes. The first two of each are the rows of an unfolding."""


def by_frequency(solve: Callable[..., np.ndarray], case: Case, **setting: Any) -> np.ndarray:
    """`solve` gets the band's slices, frequency first, and the mask of the live traces."""
    spectra = np.moveaxis(fft.rfft(case.observed), -1, 0)
    hertz = fft.rfftfreq(samples := case.observed.shape[-1], DT)
    inside, result = (case.band[0] <= hertz) & (hertz <= case.band[1]), np.zeros_like(spectra)
    result[inside] = solve(spectra[inside], case.live, **setting)
    return fft.irfft(np.moveaxis(result, 0, -1), samples)


def in_windows(
    solve: Callable[..., np.ndarray], case: Case, traces: int, samples: int, **setting: Any
) -> np.ndarray:
    """`solve` gets each window and its mask. Windows overlap by half."""
    shape = case.observed.shape
    size = np.minimum([*[traces] * case.live.ndim, samples], shape)
    bells = [np.hanning(n + 2)[1:-1].astype(np.float32) for n in size]
    weight, (total, weights) = reduce(np.multiply.outer, bells), np.zeros((2, *shape), np.float32)
    corners = [
        np.linspace(0, whole - part, math.ceil(2 * whole / part) - 1).astype(int)
        for whole, part in zip(shape, size, strict=True)
    ]
    for corner in product(*corners):
        box = tuple(map(slice, corner, corner + size))
        total[box] += weight * solve(case.observed[box], case.live[box[:-1]], **setting)
        weights[box] += weight
    return total / weights
