"""Ways to cover a dataset with blocks of traces, each trace once."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from flowcore.data.traces import Traces, joined
from flowcore.geometry.grid import OFFSET_AXES, Box, Grid

BLOCK_SAMPLES = 2**20
"""A block this size spreads the cost of a call thinly, and its copies stay small."""
# The header of a short trace outweighs its samples, so the traces are bounded too.
_BLOCK_TRACES = 2**13
# Up to this size a tile holds whole gathers, so that a stack needs no tiles of its own.
_GATHER_SAMPLES = 2**24


class Partition(ABC):
    """Numbered blocks, each a set of rows."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def rows(self, number: int) -> np.ndarray:
        """Those of one block, rising. There may be none."""

    @abstractmethod
    def holding(self, rows: np.ndarray) -> np.ndarray:
        """The number of the block that each row is in."""

    @property
    def basis(self) -> "Partition":
        """Blocks with one basis and one number come from the same traces upstream."""
        return self

    def collect(self, rows: np.ndarray, read: Callable[[int, np.ndarray], Traces]) -> Traces:
        """These rising rows, from a function that reads some rows of one block."""
        groups = list(grouped(self.holding(rows)))
        traces = joined([read(number, rows[at]) for number, at in groups])
        order = np.concatenate([at for _, at in groups])
        return traces if (np.diff(order) > 0).all() else traces[np.argsort(order)]


class Chunks(Partition):
    """Runs of `size` rows."""

    def __init__(self, count: int, size: int) -> None:
        self.count, self.size = count, max(1, size)

    def __len__(self) -> int:
        return -(-self.count // self.size)

    def rows(self, number: int) -> np.ndarray:
        return np.arange(number * self.size, min((number + 1) * self.size, self.count))

    def holding(self, rows: np.ndarray) -> np.ndarray:
        return rows // self.size


class Tiles(Partition):
    """Boxes of one `shape`, of about `cells` cells, that never cut the `whole` axes of a grid."""

    def __init__(self, grid: Grid, cells: int, whole: tuple[str, ...] = ()) -> None:
        size = [axis.count if axis.name in whole else 1 for axis in grid.axes]
        for i in reversed(range(len(size))):
            if grid.names[i] not in whole:
                parts = max(1, round(grid.shape[i] * math.prod(size) / max(cells, 1)))
                size[i] = -(-grid.shape[i] // parts)
        self.grid, self.shape = grid, tuple(size)
        self._basis: Partition = self

    @property
    def _counts(self) -> list[int]:
        return [-(-length // n) for length, n in zip(self.grid.shape, self.shape, strict=True)]

    @property
    def basis(self) -> Partition:
        return self._basis

    def __len__(self) -> int:
        return math.prod(self._counts)

    def box(self, number: int) -> Box:
        place = np.unravel_index(number, self._counts)
        return tuple(
            (int(i) * n, min((int(i) + 1) * n, length))
            for i, n, length in zip(place, self.shape, self.grid.shape, strict=True)
        )

    def rows(self, number: int) -> np.ndarray:
        return self.grid.rows(self.grid.written_in(self.box(number)))

    def holding(self, rows: np.ndarray) -> np.ndarray:
        cells = self.grid.unravel(self.grid.numbers(rows))
        return np.ravel_multi_index(tuple((cells // self.shape).T), self._counts)

    def over(self, grid: Grid) -> "Tiles | None":
        """The same tiles on a grid that lacks some axes; None if they cut one of those."""
        sides = dict(zip(self.grid.names, self.shape, strict=True))
        if any(sides[a.name] < a.count for a in self.grid.axes if a.name not in grid.names):
            return None
        tiles = copy.copy(self)
        tiles.grid, tiles.shape = grid, tuple(sides[name] for name in grid.names)
        return tiles


def blocks_for(grid: Grid | None, count: int, samples: int) -> Chunks | Tiles:
    """The usual blocks of a dataset."""
    traces = min(BLOCK_SAMPLES // samples, _BLOCK_TRACES)
    if grid is None:
        return Chunks(count, traces)
    offsets = [axis for axis in grid.axes if axis.name in OFFSET_AXES]
    small = math.prod(axis.count for axis in offsets) * samples <= _GATHER_SAMPLES
    whole = tuple(axis.name for axis in offsets) if small else ()
    return Tiles(grid, traces, whole)


def grouped(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each label, rising, and where it stands."""
    order = np.argsort(labels, kind="stable")
    for at in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else ():
        yield int(labels[at[0]]), at
