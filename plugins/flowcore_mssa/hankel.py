"""The multilevel Hankel matrix of a grid, H[i, j] = z[i + j], known only by what it does.

A product with H is a correlation with z, and the sums along the antidiagonals of a matrix of rank
one are a convolution. Neither reaches beyond the grid, so both are products of its spectra.
"""

import math
from functools import reduce
from typing import Literal

import numpy as np

from flowcore.numerics import kernel
from flowcore_mssa.fourier import corner_transform

Side = Literal["left", "right"]

# Fitted to simulations on one to four axes: how far a finite matrix's largest singular value falls
# short of the edge of the bulk, and the weight of the peak that the repetition of entries adds.
_SHORT_OF_EDGE, _PEAK = 1.5, 0.36


class Hankel:
    """For a batch of grids of one shape. Vectors are rows: (grids, vectors, length)."""

    vector_axis = 1
    """The axis of `spectra` along which the vectors lie."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        rows, columns = tuple(n // 2 + 1 for n in shape), tuple(n - n // 2 for n in shape)
        self.shape, self.height, self.width = shape, math.prod(rows), math.prod(columns)
        self.corners: dict[Side, tuple[int, ...]] = {"left": rows, "right": columns}
        counts = (np.convolve(np.ones(a), np.ones(b)) for a, b in zip(rows, columns, strict=True))
        self.count = reduce(np.multiply.outer, counts).ravel().astype(np.float32)
        """How often each cell occurs in the matrix."""
        self._shares = np.repeat(1 / self.count, 2)
        bulk = (math.sqrt(self.height) + math.sqrt(self.width) - _SHORT_OF_EDGE) ** 2
        peak = float(self.count @ self.count) / (self.height * self.width)
        self.noise_norm = math.sqrt(bulk + _PEAK * peak * math.log(self.count.size))
        """The largest singular value of a grid of white noise of unit variance, to a tenth."""

    def embed(self, grids: np.ndarray) -> np.ndarray:
        """The matrices of (grids, cells), in the form that `times` takes."""
        return corner_transform(self.shape, self.shape).forward(grids)

    def spectra(self, vectors: np.ndarray, side: Side) -> np.ndarray:
        """Vectors of that side, in the form that the other methods take."""
        return corner_transform(self.corners[side], self.shape).forward(vectors)

    def times(self, matrices: np.ndarray, spectra: np.ndarray, side: Side) -> np.ndarray:
        """The vectors H conj(v) of the `left` side, or conj(u) H of the `right`."""
        products = np.empty_like(spectra)
        _correlate(matrices, spectra, products)
        return corner_transform(self.corners[side], self.shape).inverse(products)

    def mixed(self, mix: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """The spectra of mix @ vectors."""
        count, kept, rank = mix.shape
        real = np.empty((count, kept, 2, rank, 2), np.float32)
        real[:, :, 0, :, 0] = real[:, :, 1, :, 1] = mix.real
        real[:, :, 1, :, 0], real[:, :, 0, :, 1] = mix.imag, -mix.imag
        rows = real.reshape(count, 2 * kept, -1) @ spectra.reshape(count, 2 * rank, -1)
        return rows.reshape(count, kept, 2, -1)

    def average(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """From spectra, the grids whose Hankel matrices are nearest to the sums of u v^T.

        Any vectors that `right` has beyond those of `left` are ignored.
        """
        grids = self._sums(left, right)
        grids.view(np.float32)[...] *= self._shares
        return grids

    def _sums(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(left), *left.shape[2:]), np.float32)
        _convolve(left, right, sums)
        return corner_transform(self.shape, self.shape).inverse(sums)


@kernel
def _correlate(grids: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    for f in range(vectors.shape[0]):
        for k in range(vectors.shape[1]):
            for i in range(vectors.shape[3]):
                a, b, c, d = (
                    grids[f, 0, i],
                    grids[f, 1, i],
                    vectors[f, k, 0, i],
                    vectors[f, k, 1, i],
                )
                out[f, k, 0, i], out[f, k, 1, i] = a * c + b * d, b * c - a * d


@kernel
def _convolve(u: np.ndarray, v: np.ndarray, out: np.ndarray) -> None:
    for f in range(u.shape[0]):
        for k in range(u.shape[1]):
            for i in range(u.shape[3]):
                a, b, c, d = u[f, k, 0, i], u[f, k, 1, i], v[f, k, 0, i], v[f, k, 1, i]
                out[f, 0, i] += a * c - b * d
                out[f, 1, i] += a * d + b * c
