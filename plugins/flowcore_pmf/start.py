"""Where the iteration starts: the recorded cells, those withheld, and a guess at the rest."""

from typing import NamedTuple

import numpy as np

import flowcore
from flowcore.numerics import smooth_fill

_WITHHELD_SHARE = 0.1
_MOST_WITHHELD = 200  # measures the noise to within a tenth


class Start(NamedTuple):
    kind: tuple[bool, bool]
    """The `smooth` and `withhold` that it was made with."""
    cells: np.ndarray
    """The recorded cells in random order."""
    withheld: int
    """How many of the last of `cells` the guess has not seen."""
    data: np.ndarray
    """(recorded cells, slices)."""
    guess: np.ndarray
    """(cells of the grid, slices)."""


def make_start(window: flowcore.Window, *, smooth: bool, withhold: bool) -> Start:
    cells = window.rng.permutation(np.flatnonzero(window.live))
    withheld = min(int(_WITHHELD_SHARE * len(cells)), _MOST_WITHHELD) if withhold else 0
    seen = np.zeros(window.shape, bool)
    seen.flat[cells[: len(cells) - withheld]] = True
    grid = smooth_fill(window.data, seen) if smooth else window.data * seen[..., None]
    data = window.data.reshape(seen.size, -1)[cells]
    return Start((smooth, withhold), cells, withheld, data, grid.reshape(seen.size, -1))
