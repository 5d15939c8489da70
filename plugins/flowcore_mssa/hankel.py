"""The multilevel Hankel matrix of a grid, H[i, j] = z[i + j], known only by what it does.

A product with H is a correlation with z, and the sums along the antidiagonals of a matrix of rank
one are a convolution. Neither reaches beyond the grid, so both are products of its spectra.
"""

import math
from functools import lru_cache, reduce

import numpy as np

from flowcore.numerics import kernel
from flowcore_mssa.fourier import Corner, corner_transform


class Hankel:
    """For a batch of grids of one shape. Vectors are rows: (grids, vectors, length)."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        rows, columns = tuple(n // 2 + 1 for n in shape), tuple(n - n // 2 for n in shape)
        self.height, self.width = math.prod(rows), math.prod(columns)
        self.grid = corner_transform(shape, shape)
        self.left, self.right = corner_transform(rows, shape), corner_transform(columns, shape)
        counts = (np.convolve(np.ones(a), np.ones(b)) for a, b in zip(rows, columns, strict=True))
        self.count = reduce(np.multiply.outer, counts).ravel().astype(np.float32)
        """How often each cell occurs in the matrix."""
        self._shares = np.repeat(1 / self.count, 2)
        # The bulk edge of a matrix of independent entries, and the largest peak that the
        # repetition of entries adds to it; within a tenth of simulations on one to four axes.
        bulk = (math.sqrt(self.height) + math.sqrt(self.width) - 1.5) ** 2
        peak = float(self.count @ self.count) / (self.height * self.width)
        self.noise_norm = math.sqrt(bulk + 0.36 * peak * math.log(self.count.size))
        """The largest singular value of a grid of white noise of unit variance."""

    def times(self, grids: np.ndarray, vectors: np.ndarray, side: Corner) -> np.ndarray:
        """From spectra, H conj(v) on the `left` side, or conj(u) H on the `right`."""
        products = np.empty_like(vectors)
        _correlate(grids, vectors, products)
        return side.inverse(products)

    def average(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """From spectra, the grids whose Hankel matrices are nearest to the sums of u v^T."""
        sums = np.zeros((len(left), *left.shape[2:]), np.float32)
        _convolve(left, right, sums)
        grids = self.grid.inverse(sums)
        grids.view(np.float32)[...] *= self._shares
        return grids


@lru_cache(maxsize=8)
def hankel(shape: tuple[int, ...]) -> Hankel:
    return Hankel(tuple(n for n in shape if n > 1) or (1,))


@kernel
def _correlate(grids: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    for f in range(len(vectors)):
        a, b = grids[f, 0], grids[f, 1]
        for k in range(vectors.shape[1]):
            c, d, real, imaginary = vectors[f, k, 0], vectors[f, k, 1], out[f, k, 0], out[f, k, 1]
            for i in range(len(a)):
                real[i] = a[i] * c[i] + b[i] * d[i]
                imaginary[i] = b[i] * c[i] - a[i] * d[i]


@kernel
def _convolve(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Adds the products of the first spectra of `right` with all those of `left`."""
    for f in range(len(left)):
        real, imaginary = out[f, 0], out[f, 1]
        for k in range(left.shape[1]):
            a, b, c, d = left[f, k, 0], left[f, k, 1], right[f, k, 0], right[f, k, 1]
            for i in range(len(a)):
                real[i] += a[i] * c[i] - b[i] * d[i]
                imaginary[i] += a[i] * d[i] + b[i] * c[i]
