"""The plane waves along one axis, and the correlation between traces that their weights imply."""

from functools import cached_property

import numpy as np
from scipy import sparse

_KEPT = 8_000_000  # entries of the tables that are kept for patches of the same geometry: 64 MB


class Waves:
    """Slopes in samples a cell, at the angular frequencies `omega` in radians a sample.

    They are `step` apart up to about `knee`, and ever further apart from there to `steepest`.
    A wave keeps its shape over about `coherence` cells.
    """

    def __init__(
        self, omega: np.ndarray, step: float, knee: float, steepest: float, coherence: float
    ) -> None:
        count = max(1, round(knee * np.arcsinh(steepest / knee) / step))
        self.slopes = knee * np.sinh(np.arange(-count, count + 1) * step / knee)
        self._wavenumbers = np.outer(self.slopes, omega).astype(np.float32)
        self._coherence = coherence
        self._tables: dict[bytes, np.ndarray] = {}
        self._entries = 0

    def prior(self, typical: float) -> np.ndarray:
        """Weights that sum to one, of a Cauchy distribution of slopes."""
        weights = np.gradient(self.slopes) / (1 + (self.slopes / typical) ** 2)
        return (weights / weights.sum()).astype(np.float32)

    def table(self, lags: np.ndarray) -> np.ndarray:
        """(slopes, lags, frequencies): each wave's correlation between traces so far apart."""
        if (table := self._tables.get(lags.tobytes())) is None:
            cells = lags.astype(np.float32)[:, None]
            phase = self._wavenumbers[:, None] * -cells
            table = np.empty(phase.shape, np.complex64)
            table.real, table.imag = np.cos(phase), np.sin(phase)
            table *= np.exp(-np.minimum((cells / np.float32(self._coherence)) ** 2 / 2, 20))
            if self._entries < _KEPT:
                self._tables[lags.tobytes()] = table
                self._entries += table.size
        return table


class Lags:
    """The distinct vectors among `differences`, (pairs, axes), and their distinct parts by axis."""

    def __init__(self, differences: np.ndarray) -> None:
        by_axis = [np.unique(part, return_inverse=True) for part in differences.round(4).T]
        self.values = [values for values, _ in by_axis]
        """For each axis, the lags that occur along it."""
        codes = np.ravel_multi_index([i for _, i in by_axis], [len(v) for v in self.values])
        _, first, self.of_pair = np.unique(codes, return_index=True, return_inverse=True)
        self.parts = [index[first] for _, index in by_axis]
        """For each axis, the place in `values` of each distinct vector."""

    def sum_pairs(self, values: np.ndarray) -> np.ndarray:
        """Complex (pairs, ...) summed into one row for each distinct vector."""
        return _sum(self._members[-1], values)

    def sum_along(self, axis: int, values: np.ndarray) -> np.ndarray:
        """Complex (distinct vectors, ...) summed into one row for each lag along an axis."""
        return _sum(self._members[axis], values)

    @cached_property
    def _members(self) -> list[sparse.csc_array]:
        return [_members(labels) for labels in (*self.parts, self.of_pair)]


def correlation(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(lags, frames, frequencies): the sum of a table's waves under (frames, slopes) weights."""
    flat = weights @ table.reshape(len(table), -1).view(np.float32)
    return flat.view(np.complex64).reshape(len(weights), *table.shape[1:]).swapaxes(0, 1)


def _members(labels: np.ndarray) -> sparse.csc_array:
    """(labels, items): one where an item has the label."""
    return sparse.csc_array((np.ones(len(labels), np.float32), labels, np.arange(len(labels) + 1)))


def _sum(members: sparse.csc_array, values: np.ndarray) -> np.ndarray:
    flat = members @ values.reshape(len(values), -1).view(np.float32)
    return flat.view(np.complex64).reshape(-1, *values.shape[1:])
