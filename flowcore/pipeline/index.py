"""Finds the traces in any box of the grid, from sorted chunks on scratch."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from flowcore.geometry.grid import Box, Grid
from flowcore.geometry.tiling import Windows
from flowcore.runtime.pool import Pool
from flowcore.runtime.store import Store

Locate = Callable[[int], tuple[np.ndarray, np.ndarray]]
"""From a chunk's number to its rows on the grid and their (rows, axes) cells."""


class CellIndex:
    """A process keeps only each chunk's bounding box, and reads the chunks that a box touches."""

    def __init__(
        self,
        kind: str,
        grid: Grid,
        windows: Windows,
        chunks: Sequence[int],
        locate: Locate,
        pool: Pool,
        store: Store,
    ) -> None:
        self._kind, self._grid, self._store = kind, grid, store

        def build(chunk: int) -> tuple[np.ndarray, dict[int, int]]:
            rows, cells = locate(chunk)
            numbers = grid.ravel(cells)
            order = np.argsort(numbers, kind="stable")
            store.save(kind, chunk, {"numbers": numbers[order], "rows": rows[order]}, {})
            bounds = np.stack([cells.min(axis=0, initial=2**62), cells.max(axis=0, initial=-1)])
            nearest, counts = np.unique(windows.nearest(cells), return_counts=True)
            return bounds, dict(zip(nearest.tolist(), counts.tolist(), strict=True))

        def merge() -> tuple[np.ndarray, np.ndarray]:
            total: Counter[int] = Counter()
            for _, counts in parts:
                total.update(counts)
            loads = np.zeros(len(windows), np.int64)
            loads[list(total)] = list(total.values())
            return np.array([bounds for bounds, _ in parts]), loads

        parts = pool.map(build, chunks, lambda chunk: f"indexing chunk {chunk}")
        self._bounds, self.loads = pool.once(merge)
        """For each window, how many traces lie nearer to its centre than to any other's."""

    def find(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """The rows in the box, rising, and the numbers of their cells."""
        low, high = np.array(box).T
        # Cells are numbered in C order, so a box is one run of numbers for each leading index.
        cut = [i for i, side in enumerate(box) if side != (0, self._grid.shape[i])]
        last = max(cut, default=0)
        leading = np.indices(high[:last] - low[:last]).reshape(last, -1 if last else 1).T
        corners = np.tile(low, (len(leading), 1))
        corners[:, :last] += leading
        starts = self._grid.ravel(corners)
        length = (high[last] - low[last]) * int(np.prod(self._grid.shape[last + 1 :]))

        found = [np.zeros((2, 0), np.int64)]
        touched = ((self._bounds[:, 0] < high) & (self._bounds[:, 1] >= low)).all(axis=1)
        for chunk in np.flatnonzero(touched).tolist():
            numbers, rows = self._store.load(self._kind, chunk).arrays.values()
            first, stop = np.searchsorted(numbers, [starts, starts + length])
            counts = stop - first
            at = np.repeat(stop - np.cumsum(counts), counts) + np.arange(counts.sum())
            found.append(np.stack([rows[at], numbers[at]]))
        rows, numbers = np.hstack(found)
        order = np.argsort(rows)
        return rows[order], numbers[order]
