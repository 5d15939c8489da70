"""The same methods as a practised NumPy user would write them in an afternoon.

All frequencies go together in single precision, no full SVD is taken, and steps are lengthened.
"""

import numpy as np
from scipy import fft

from benchmarks.methods.slices import HALF_RING


def pmf(
    slices: np.ndarray, live: np.ndarray, rank: int, iterations: int, momentum: float
) -> np.ndarray:
    estimate = last = slices
    bases: dict[tuple[int, ...], np.ndarray] = {}
    for _ in range(iterations):
        ahead, mean = estimate + momentum * (estimate - last), np.zeros_like(slices)
        for order in HALF_RING:
            axes = (0, *(axis + 1 for axis in order))
            turned = ahead.transpose(axes)
            matrices = turned.reshape(len(slices), turned.shape[1] * turned.shape[2], -1)
            right = bases[order] if order in bases else _random(rank, matrices.shape[2])
            left = np.linalg.qr(matrices @ _adjoint(right)).Q
            bases[order] = _adjoint(left) @ matrices
            mean.transpose(axes)[...] += (left / 2 @ bases[order]).reshape(turned.shape)
        mean[:, live] = slices[:, live]
        last, estimate = estimate, mean
    return estimate


def tnn(slices: np.ndarray, live: np.ndarray, decay: float, iterations: int) -> np.ndarray:
    """The threshold falls by `decay` each time. Slices below it need no decomposition."""
    level = float(np.linalg.norm(slices, axis=(1, 2)).max()) / 2
    low_rank, multiplier = np.zeros((2, *slices.shape), slices.dtype)
    for _ in range(iterations):
        both = np.where(live, slices + multiplier, low_rank)
        strong = np.linalg.norm(both, axis=(1, 2)) > level
        squares, vectors = np.linalg.eigh(_adjoint(matrices := both[strong]) @ matrices)
        shrunk = 1 - level / np.sqrt(np.maximum(squares, level**2))
        low_rank[:] = 0
        low_rank[strong] = (matrices @ vectors * shrunk[:, None]) @ _adjoint(vectors)
        multiplier, level = (both - low_rank) * decay, level * decay
    return low_rank


def mssa(
    slices: np.ndarray, live: np.ndarray, rank: int, iterations: int, step: float
) -> np.ndarray:
    """The Hankel matrix is never built: its products, and the averaging back, are FFTs."""
    axes = tuple(range(-live.ndim, 0))
    rows = [n // 2 + 1 for n in live.shape]
    columns = [n - n // 2 for n in live.shape]

    def spectrum(values: np.ndarray) -> np.ndarray:
        return fft.fftn(values, live.shape, axes)

    def correlated(grid: np.ndarray, vectors: np.ndarray, lags: list[int]) -> np.ndarray:
        return fft.ifftn(grid * vectors.conj(), axes=axes)[..., *map(slice, lags)]

    uses = fft.ifftn(spectrum(np.ones(rows)) * spectrum(np.ones(columns))).real.astype(np.float32)
    estimate, right = slices, spectrum(_random(rank, *columns))
    for weight in np.linspace(step, 0, iterations).tolist():
        grid = spectrum(estimate)[:, None]
        tall = correlated(grid, right, rows).reshape(len(slices), rank, -1)
        left = spectrum(np.linalg.qr(tall.mT).Q.mT.reshape(len(slices), rank, *rows))
        right = spectrum(correlated(grid, left, columns))
        averaged = fft.ifftn((left * right).sum(axis=1), axes=axes) / uses
        estimate = averaged + weight * (slices - averaged) * live
    return estimate


def pocs(window: np.ndarray, live: np.ndarray, floor: float, iterations: int) -> np.ndarray:
    """Hard thresholds in f-k that fall by equal factors to `floor` of the largest amplitude."""
    recorded, axes = fft.rfft(window), tuple(range(live.ndim))
    padded = [fft.next_fast_len(3 * n // 2) for n in live.shape]
    estimate = fft.ifftn(first := fft.fftn(recorded, padded, axes), axes=axes)
    inside = tuple(map(slice, live.shape))
    for level in abs(first).max() * np.geomspace(0.9, floor, iterations, dtype=np.float32):
        estimate[inside][live] = recorded[live]
        coefficients = fft.fftn(estimate, axes=axes)
        estimate = fft.ifftn(coefficients * (abs(coefficients) > level), axes=axes)
    return fft.irfft(estimate[inside], window.shape[-1])


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().mT


def _random(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape, np.float32)
