"""Fourier transforms and smoothing on the wavenumber grid of a patch.

The axes are short, so each transform is one matrix product for each axis, which beats an FFT and
never touches the padding. Arrays in space have their columns (one frequency of one time frame
each) last, and spectra have them first: every product then works on contiguous memory.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import ndimage


def apply_leading(matrices: Sequence[np.ndarray], array: np.ndarray) -> np.ndarray:
    """Multiply the leading axes by one matrix each, and move them last. The result is flat."""
    for matrix in matrices:
        array = array.reshape(matrix.shape[1], -1).T @ matrix.T
    return array.reshape(-1)


def apply_trailing(matrices: Sequence[np.ndarray], array: np.ndarray) -> np.ndarray:
    """Multiply the trailing axes by one matrix each, and move them first. The result is flat."""
    for matrix in reversed(matrices):
        array = matrix @ array.reshape(-1, matrix.shape[1]).T
    return array.reshape(-1)


@lru_cache(maxsize=256)
def blur(length: int, width: float, mode: str = "nearest") -> np.ndarray:
    """The matrix of a Gaussian mean with a standard deviation of `width` samples."""
    identity = np.eye(length, dtype=np.float32)
    if width < 0.1:
        return identity
    return ndimage.gaussian_filter1d(identity, width, axis=0, mode=mode, truncate=3.5)


@lru_cache(maxsize=256)
def _fourier(wavenumbers: int, cells: int) -> np.ndarray:
    turns = np.outer(np.arange(wavenumbers), np.arange(cells)) / wavenumbers
    return np.exp(-2j * np.pi * turns).astype(np.complex64)


@dataclass(frozen=True)
class Wavenumbers:
    """The plane waves that a patch of `cells` is made of: `shape` of them, none normalised."""

    cells: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def analyse(self, rows: np.ndarray | slice, values: np.ndarray) -> np.ndarray:
        """The spectra, (columns, size), of `values` at the cells `rows` and zeros elsewhere."""
        grid = np.zeros((math.prod(self.cells), values.shape[1]), np.complex64)
        grid[rows] = values
        return apply_leading(self._forward, grid).reshape(-1, self.size)

    def synthesise(self, spectra: np.ndarray) -> np.ndarray:
        """The sums of the plane waves, (cells, columns), with the amplitudes in `spectra`."""
        return apply_trailing(self._backward, spectra).reshape(-1, len(spectra))

    def periodic(self) -> "Wavenumbers":
        """The same waves over their whole period, where cells stand for the lags between cells."""
        return Wavenumbers(self.shape, self.shape)

    def lags(self, rows: np.ndarray) -> np.ndarray:
        """(rows, rows): the cell of `periodic()` that is the lag from one cell to another."""
        position = np.array(np.unravel_index(rows, self.cells))
        steps = position[:, :, None] - position[:, None, :]
        return np.ravel_multi_index(tuple(steps), self.shape, mode="wrap")

    def blurs(self, width: float) -> list[np.ndarray]:
        """For each axis, a mean over `width` times the resolution of the patch."""
        return [blur(m, width * m / n, "wrap") for m, n in zip(self.shape, self.cells, strict=True)]

    @cached_property
    def _forward(self) -> list[np.ndarray]:
        return [_fourier(m, n) for m, n in zip(self.shape, self.cells, strict=True)]

    @cached_property
    def _backward(self) -> list[np.ndarray]:
        return [np.ascontiguousarray(matrix.conj().T) for matrix in self._forward]


def power(values: np.ndarray) -> np.ndarray:
    """The squared modulus."""
    return np.square(np.abs(values))
