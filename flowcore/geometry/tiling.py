"""Cuts a grid into overlapping windows to solve, and into tiles to write."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from flowcore.geometry.grid import Box, Grid
from flowcore.numerics.tapers import spans


class Windows:
    """The overlapping windows of a grid, numbered in C order."""

    def __init__(self, grid: Grid, size: Mapping[str, int], overlap: Mapping[str, float]) -> None:
        self._grid = grid
        self._spans = [
            spans(axis.count, size.get(axis.name, axis.count), overlap.get(axis.name, 0.0))
            for axis in grid.axes
        ]
        self.counts = tuple(len(along) for along in self._spans)
        self.shape = tuple(along[0].stop for along in self._spans)

    def __len__(self) -> int:
        return math.prod(self.counts)

    def box(self, number: int) -> Box:
        place = np.unravel_index(number, self.counts)
        return tuple(along[i][:2] for along, i in zip(self._spans, place, strict=True))

    def taper(self, number: int, cells: np.ndarray) -> np.ndarray:
        """The window's weight at (cells, axes) of the grid."""
        weight = np.ones(len(cells), np.float32)
        place = np.unravel_index(number, self.counts)
        for along, i, index in zip(self._spans, place, cells.T, strict=True):
            weight *= along[i].taper[index - along[i].start]
        return weight

    def covering(self, cells: np.ndarray) -> list[int]:
        """In rising order, every window that holds one of these cells, and perhaps others."""
        touched = []
        for along, index in zip(self._spans, cells.T, strict=True):
            used = np.unique(index)
            first, last = np.searchsorted(used, np.array([span[:2] for span in along]).T)
            touched.append(np.flatnonzero(last > first).tolist())
        return [int(np.ravel_multi_index(p, self.counts)) for p in itertools.product(*touched)]

    def nearest(self, cells: np.ndarray) -> np.ndarray:
        """For each cell, the window whose centre is nearest."""
        place = []
        for along, index in zip(self._spans, cells.T, strict=True):
            centres = np.array([(span.start + span.stop - 1) / 2 for span in along])
            place.append(np.searchsorted((centres[1:] + centres[:-1]) / 2, index))
        return np.ravel_multi_index(place, self.counts)


class Tiles:
    """Boxes of about `cells` cells that cover a grid once, and never cut the `whole` axes."""

    def __init__(self, grid: Grid, cells: int, whole: tuple[str, ...] = ()) -> None:
        size = [axis.count if axis.name in whole else 1 for axis in grid.axes]
        for i in reversed(range(len(size))):
            if grid.names[i] not in whole:
                parts = max(1, round(grid.shape[i] * math.prod(size) / cells))
                size[i] = -(-grid.shape[i] // parts)
        self.shape, self._lengths = tuple(size), grid.shape
        self._counts = [-(-length // n) for length, n in zip(grid.shape, size, strict=True)]

    def __len__(self) -> int:
        return math.prod(self._counts)

    def box(self, number: int) -> Box:
        place = np.unravel_index(number, self._counts)
        return tuple(
            (int(i) * n, min((int(i) + 1) * n, length))
            for i, n, length in zip(place, self.shape, self._lengths, strict=True)
        )
