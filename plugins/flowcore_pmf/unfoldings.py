"""Which matrices a grid is unfolded into, as tables of the cell that each entry comes from."""

import math
from typing import Literal

import numpy as np

Unfolding = Literal["tucker", "square", "train", "ring", "half-ring"]

# A grid of two axes with fewer lines than this is too narrow to have low rank itself.
_NARROW = 8
# The most lags in a Hankel matrix; beyond this the cost grows and the quality does not.
_MOST_LAGS = 32


def row_axes(unfolding: Unfolding, count: int) -> list[tuple[int, ...]]:
    """For a grid of `count` axes, the axes that form the rows of each matrix."""
    if count <= 2:
        return [(0,)]
    if unfolding == "train":
        return [tuple(range(n)) for n in range(1, count)]
    if count == 3 or unfolding == "tucker":
        return [(axis,) for axis in range(count)]
    if unfolding == "square":
        return [(0, 1), (0, 2), (0, 3)]
    ring: list[tuple[int, ...]] = [(3, 0), (0, 1), (1, 2), (2, 3)]
    return ring if unfolding == "ring" else ring[1:3]


def cell_tables(unfolding: Unfolding, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Each matrix, turned to be tall, with the flat index of a cell in place of its value.

    Axes of one cell are ignored. One line of cells, or a few side by side, has too little to
    unfold, and gives its Hankel matrix instead.
    """
    cells = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape).squeeze()
    if cells.ndim <= 1 or (cells.ndim == 2 and min(cells.shape) < _NARROW):
        return [_hankel(np.atleast_2d(cells))]
    tables = []
    for rows in row_axes(unfolding, cells.ndim):
        columns = [axis for axis in range(cells.ndim) if axis not in rows]
        table = cells.transpose(*sorted(rows), *columns)
        table = table.reshape(math.prod(table.shape[: len(rows)]), -1)
        height, width = table.shape
        # Of a square's two forms, the one with the last axis along its rows is read faster.
        turn = height < width or (height == width and cells.ndim - 1 in rows)
        tables.append(np.ascontiguousarray(table.T if turn else table))
    return tables


def _hankel(cells: np.ndarray) -> np.ndarray:
    """The Hankel matrices of the lines along the longer axis, side by side."""
    lines = cells.T if len(cells) > cells.shape[1] else cells
    count, length = lines.shape
    lags = min(max(math.ceil(length / (count + 1)), length // 4 + 1), _MOST_LAGS)
    blocks = np.lib.stride_tricks.sliding_window_view(lines, lags, axis=1)
    table = blocks.transpose(1, 0, 2).reshape(-1, count * lags)
    return np.array(table.T if len(table) < table.shape[1] else table, order="C")
