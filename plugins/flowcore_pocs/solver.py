"""Projection onto convex sets (POCS) in the f-k domain.

Abma and Kabir 2006, Geophysics 71(6), as compared in Popa, Minkoff and Lou 2021. With Y the data,
S the sampling, F the Fourier transform over all axes and T_n a threshold that falls with n:

    L = F^-1 T_n F D,    D = L + alpha S (Y - L)

The answer is the last L. Time is transformed once, since S is the same at every sample.
"""

import math
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field, PositiveInt
from scipy import fft

from flowcore import Estimate, Solver, Window
from flowcore.numerics import kernel, smooth_fill

_BATCH = 32_000
_FIRST = 0.99
_POWERS = {"soft": 1, "garrote": 2, "hard": 0}
T = {"noise": 1.0, "step": 2.0, "mom": 0.0, "first": 0.99}


class POCS(Solver):
    """Keeps the strongest f-k coefficients and puts the recorded traces back, over and over."""

    name: ClassVar[str] = "pocs"

    schedule: Literal["exponential", "linear", "inverse", "data"] = "exponential"
    """How the threshold falls: by equal factors, by equal steps, as 1 / iteration, or so that
    each iteration admits equally many more of the data's coefficients."""
    threshold: Literal["garrote", "hard", "soft"] = "garrote"
    """What happens to a coefficient c above the threshold t: it is scaled by 1 - (t / c)^2, kept,
    or scaled by 1 - t / c."""
    floor: float | None = Field(None, gt=0, le=_FIRST)
    """The last threshold, as a share of the data's largest f-k amplitude. By default each
    frequency's threshold stops at the noise level of its misfit."""
    alpha: float = Field(1.0, gt=0, le=1)
    """The weight with which recorded traces are reinserted; less than 1 removes more noise."""
    padding: float = Field(0.2, ge=0, le=3)
    """Empty cells added to each axis against wraparound, as a share of its length."""
    start: Literal["smooth", "zeros"] = "smooth"
    """What the empty cells hold at first."""
    accelerate: bool = True
    """Use momentum, and skip a frequency until the threshold has come down to it."""
    iterations: PositiveInt = 40
    """How many thresholds are applied."""

    def solve(self, window: Window) -> Estimate:
        cells = window.shape
        padded = tuple(
            fft.next_fast_len(math.ceil(n * (1 + self.padding))) if n > 1 and self.padding else n
            for n in cells
        )
        axes, crop = range(1, len(cells) + 1), (slice(None), *map(slice, cells))
        size = max(1, _BATCH // math.prod(padded))
        batches = [slice(i, i + size) for i in range(0, window.traces.shape[1], size)]
        where = np.ravel_multi_index(np.nonzero(window.live), padded)
        known = window.data[window.live].T.copy()
        filled = smooth_fill(window.data, window.live) if self.start == "smooth" else None

        def spectrum(batch):
            return abs(fft.fftn(np.moveaxis(window.data[..., batch], -1, 0), padded, axes, "ortho"))

        peaks = np.concatenate([spectrum(b).reshape(len(known[b]), -1).max(1) for b in batches])
        thresholds = (
            np.geomspace(T["first"], self.floor or T.get("floor", 1e-3), self.iterations)
            * peaks.max()
        )
        result = np.zeros_like(window.data)
        share = len(where) / math.prod(padded)

        def solve_batch(batch):
            y = known[batch]
            low = np.zeros((len(y), *padded), np.complex64)
            if filled is not None:
                low[crop] = np.moveaxis(filled[..., batch], -1, 0)
                low.reshape(len(y), -1)[:, where] = y
            previous = low
            for n, t in enumerate(thresholds):
                if T.get("own"):
                    t = t / peaks.max() * peaks[batch]
                residual = y - low.reshape(len(y), -1)[:, where]
                noise = np.sqrt((abs(residual) ** 2).sum(1) / low[0].size)
                z = low + T["mom"] * (low - previous)
                previous = low
                flat = z.reshape(len(y), -1)
                flat[:, where] += self.alpha * (y - flat[:, where])
                z = fft.fftn(z, None, axes, "ortho", overwrite_x=True)
                level = np.maximum(t, 0 if self.floor else T["noise"] * noise).astype(np.float32)
                _threshold(z.reshape(len(y), -1), level, _POWERS[self.threshold])
                low = fft.ifftn(z, None, axes, "ortho", overwrite_x=True)
            result[..., batch] = np.moveaxis(low[crop], 0, -1)

        window.map(solve_batch, batches)
        return Estimate(result)


@kernel
def _threshold(spectra: np.ndarray, levels: np.ndarray, power: int) -> None:
    for f in range(len(spectra)):
        row, level = spectra[f], levels[f] * levels[f]
        for i in range(len(row)):
            ratio = level / max(row[i].real ** 2 + row[i].imag ** 2, np.float32(1e-30))
            loss = ratio if power == 2 else np.sqrt(ratio) if power == 1 else np.float32(0)
            row[i] *= np.float32(1) - loss if ratio < 1 else np.float32(0)
