"""Where the iteration starts: the recorded cells, those withheld, and a guess at the rest."""

from typing import NamedTuple

import numpy as np

import flowcore
from flowcore.numerics import smooth_fill

_WITHHELD_SHARE = 0.1
_MOST_WITHHELD = 200  # measures the noise to within a tenth
_BLOCK = 1 << 15  # elements transposed at a time, to stay in cache


class Start(NamedTuple):
    kind: tuple[bool, bool]
    """The `smooth` and `withhold` that it was made with."""
    cells: np.ndarray
    """The recorded cells in random order."""
    withheld: int
    """How many of the last of `cells` the guess has not seen."""
    data: np.ndarray
    """(frequencies, recorded cells)."""
    guess: np.ndarray
    """(frequencies, cells of the grid)."""


def make_start(window: flowcore.Window, *, smooth: bool, withhold: bool) -> Start:
    cells = window.rng.permutation(np.flatnonzero(window.live))
    withheld = min(int(_WITHHELD_SHARE * len(cells)), _MOST_WITHHELD) if withhold else 0
    seen = np.zeros(window.shape, bool)
    seen.flat[cells[: len(cells) - withheld]] = True
    grid = smooth_fill(window.data, seen) if smooth else window.data * seen[..., None]
    data = transposed(window.data.reshape(seen.size, -1)[cells])
    return Start((smooth, withhold), cells, withheld, data, transposed(grid.reshape(seen.size, -1)))


def transposed(matrix: np.ndarray) -> np.ndarray:
    """A contiguous copy of the transpose."""
    result = np.empty(matrix.shape[::-1], matrix.dtype)
    source, target = (matrix, result.T) if len(matrix) > len(result) else (matrix.T, result)
    rows = max(_BLOCK // source.shape[1], 1)
    for first in range(0, len(source), rows):
        target[first : first + rows] = source[first : first + rows]
    return result
