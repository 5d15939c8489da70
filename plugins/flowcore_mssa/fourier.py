"""Fourier transforms between a corner of the grid and the whole grid's spectrum.

Spectra are planar, (..., 2, cells) with the real parts first, which is what fast loops want.
"""

import math
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy import fft

# Up to this many cells on an axis, a product with the DFT matrix is quicker than an FFT.
LONGEST_PRODUCT = 160


class Corner(Protocol):
    def forward(self, vectors: np.ndarray) -> np.ndarray:
        """Complex (..., corner cells), padded with zeros, to spectra (..., 2, cells)."""

    def inverse(self, spectra: np.ndarray) -> np.ndarray:
        """Spectra back to the grid, of which only the corner is returned."""


@lru_cache(maxsize=32)
def corner_transform(corner: tuple[int, ...], shape: tuple[int, ...]) -> Corner:
    return (ByProducts if max(shape) <= LONGEST_PRODUCT else ByFFT)(corner, shape)


class ByProducts:
    """One real matrix product for each axis, which spends nothing on the padding.

    The axis of real and imaginary parts starts last. Each product takes it in with the spatial
    axis before it and puts it out ahead of that axis, so no array is ever transposed.
    """

    def __init__(self, corner: tuple[int, ...], shape: tuple[int, ...]) -> None:
        self.matrices = [_real_dft(*lengths) for lengths in zip(corner, shape, strict=True)]
        self.inverses = [np.ascontiguousarray(2 * each.T / len(each)) for each in self.matrices]
        self.last, self.last_inverse = self.matrices.pop().T.copy(), self.inverses.pop().T.copy()
        self.trailing = [math.prod(shape[axis + 1 :]) for axis in range(len(shape) - 1)]
        self.cells, self.corner = math.prod(shape), math.prod(corner)

    def forward(self, vectors: np.ndarray) -> np.ndarray:
        parts = vectors.view(np.float32).reshape(-1, len(self.last)) @ self.last
        for matrix, trailing in zip(self.matrices[::-1], self.trailing[::-1], strict=True):
            parts = matrix @ parts.reshape(-1, matrix.shape[1], trailing)
        return parts.reshape(*vectors.shape[:-1], 2, self.cells)

    def inverse(self, spectra: np.ndarray) -> np.ndarray:
        parts = spectra
        for matrix, trailing in zip(self.inverses, self.trailing, strict=True):
            parts = matrix @ parts.reshape(-1, matrix.shape[1], trailing)
        parts = parts.reshape(-1, len(self.last_inverse)) @ self.last_inverse
        return parts.view(np.complex64).reshape(*spectra.shape[:-2], self.corner)


class ByFFT:
    """For grids with a long axis."""

    def __init__(self, corner: tuple[int, ...], shape: tuple[int, ...]) -> None:
        self.corner, self.shape, self.axes = corner, shape, range(-len(shape), 0)

    def forward(self, vectors: np.ndarray) -> np.ndarray:
        lead = vectors.shape[:-1]
        spectra = fft.fftn(vectors.reshape(*lead, *self.corner), self.shape, self.axes)
        spectra = spectra.reshape(*lead, -1)
        return np.stack([spectra.real, spectra.imag], axis=-2)

    def inverse(self, spectra: np.ndarray) -> np.ndarray:
        lead = spectra.shape[:-2]
        joined = (spectra[..., 0, :] + 1j * spectra[..., 1, :]).reshape(*lead, *self.shape)
        grid = fft.ifftn(joined, axes=self.axes, overwrite_x=True)
        return np.ascontiguousarray(grid[(..., *map(slice, self.corner))]).reshape(*lead, -1)


def _real_dft(given: int, length: int) -> np.ndarray:
    """Takes `given` interleaved complex samples to the real, then the imaginary, coefficients."""
    dft = np.exp(-2j * np.pi / length * np.outer(np.arange(length), np.arange(given)))
    by_part = np.stack([dft, 1j * dft], axis=-1).reshape(length, -1)
    return np.concatenate([by_part.real, by_part.imag]).astype(np.float32)
