"""The folds of the cross-validation: smaller problems whose answer was recorded."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flowcore import Points, Window
from flowcore.numerics import choose_withheld

_EXCERPT_CELLS, _EXCERPT_TRACES = 6000, 800  # few enough to be quick, enough to rank on four axes
_EXCERPT_BINS = 6
_EXCERPT_SHARE = 0.15  # of its traces, withheld
_EXCERPT_HEIGHTS = 1.0, 0.6, 0.2  # of the spectrum's peak, at which the excerpts lie
_FEWEST_TRACES = 10  # from which any can be withheld
_OFF_CENTRE = 0.1  # cells: a mean distance at which gridding blurs a steep event
# On a lattice, a live cell is followed by another at the lattice's step more often than this, and
# this many times more often than by chance.
_FOLLOWED, _ABOVE_CHANCE = 0.5, 1.5


class Fold(NamedTuple):
    window: Window
    """What a candidate sees. Its targets are the withheld traces."""
    truth: np.ndarray
    """(targets, frequencies): what was recorded there."""
    known: np.ndarray | None
    """(targets, samples): which of their samples count."""

    @classmethod
    def of(cls, window: Window, withheld: np.ndarray) -> "Fold":
        known = None if window.known is None else window.known[withheld]
        return cls(window.withhold(withheld), window.traces[withheld], known)

    def error(self, prediction: np.ndarray) -> np.ndarray:
        """The truth less a prediction, in which nothing is asked of a muted sample."""
        error, transform = self.truth - prediction, self.window.transform
        if self.known is None:
            return error
        return transform.forward(transform.inverse(error) * self.known)


def long_axes(window: Window) -> int:
    return sum(n > 1 for n in window.shape)


def gaps(window: Window) -> np.ndarray:
    """Which targets lie in cells that hold no trace."""
    return ~window.live[tuple(window.targets.cells(window.shape).T)]


def is_binned(window: Window) -> bool:
    """Whether the traces lie off the cell centres, so that gridding them moves them."""
    position = window.recorded.coordinates
    return bool(abs(position - np.rint(position)).max(axis=1).mean() > _OFF_CENTRE)


def is_lattice(window: Window) -> bool:
    """Whether the gaps are regular, so that a wave and its aliases agree on all the traces."""
    return bool((_lattice_steps(window) > 1).any()) and not is_binned(window)


def folds(window: Window, share: float) -> Iterator[Fold]:
    """Folds that each withhold about `share` of the traces, and no trace twice."""
    left = np.arange(len(window.traces))
    wanted = share * len(left)
    while len(left):
        if len(left) < len(window.traces) and len(left) < max(1.5 * wanted, _FEWEST_TRACES):
            chosen = np.ones(len(left), bool)
        else:
            chosen = choose_withheld(window.take(left), wanted / len(left))
        if not chosen.any():
            return
        yield Fold.of(window, np.isin(np.arange(len(window.traces)), left[chosen]))
        left = left[~chosen]


def excerpts(window: Window) -> Iterator[Fold]:
    """Cheap folds: the middle of a large window, at a few frequencies.

    The first has the strongest ones, and the next two lie further and further up the flank above,
    where events are harder to follow.
    """
    middle = _middle(window, _EXCERPT_CELLS)
    count = min(_EXCERPT_BINS, middle.traces.shape[1])
    strength = np.convolve(np.square(abs(middle.traces)).sum(axis=0), np.ones(count), "valid")
    peak = int(np.argmax(strength))
    above = strength[peak:] - strength[peak:].min()
    for height in _EXCERPT_HEIGHTS:
        first = peak + int(np.argmax(above <= height * above[0]))
        low, high = window.frequencies[[first, first + count - 1]].tolist()
        narrow = replace(
            middle,
            traces=np.ascontiguousarray(middle.traces[:, first : first + count]),
            transform=replace(window.transform, band=(low, high)),
        )
        yield from itertools.islice(folds(narrow, _EXCERPT_SHARE), 1)


def coarser_lattice(window: Window) -> Fold | None:
    """Where traces lie on a lattice, every second of its lines withheld; otherwise None.

    A wave and its aliases agree on the lattice, so a solver that confuses them still predicts a
    few withheld traces. On a lattice twice as coarse, it fails as it would in the real gaps.
    """
    if not is_lattice(window):
        return None
    steps, middle = _lattice_steps(window), _middle(window, 2 * _EXCERPT_CELLS)
    cells = middle.recorded.cells(middle.shape)
    withheld = ((cells - cells[0]) % np.where(steps > 1, 2 * steps, 1)).any(axis=1)
    if not withheld.any() or np.count_nonzero(~withheld) < _FEWEST_TRACES:
        return None
    return Fold.of(middle, withheld)


def _lattice_steps(window: Window) -> np.ndarray:
    return np.array([_lattice_step(window.live, axis) for axis in range(len(window.shape))])


def _lattice_step(live: np.ndarray, axis: int) -> int:
    """The distance at which live cells repeat along an axis where hardly any two are adjacent."""
    # A grid may reach beyond the traces.
    live = live[tuple(slice(i.min(), i.max() + 1) for i in np.nonzero(live))]
    lines = np.moveaxis(live, axis, 0)
    for step in range(1, len(lines) // 3 + 1):
        followed = (lines[:-step] & lines[step:]).sum() / max(lines[:-step].sum(), 1)
        if followed > live.mean() / 4:
            return step if followed > max(_ABOVE_CHANCE * live.mean(), _FOLLOWED) else 1
    return 1


def _middle(window: Window, cells: int) -> Window:
    """The box round the traces' median position that has that many cells, and enough traces."""
    recorded = window.recorded.cells(window.shape)
    centre, shape = np.median(recorded, axis=0), np.array(window.shape)

    def box(sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        start = np.rint(centre - (sides - 1) / 2).astype(int).clip(0, shape - sides)
        return start, ((recorded >= start) & (recorded < start + sides)).all(axis=1)

    sides = shape.copy()
    while math.prod(sides.tolist()) > cells:
        smaller = sides.copy()
        smaller[np.argmax(sides)] -= math.ceil(sides.max() / 10)
        if np.count_nonzero(box(smaller)[1]) < _EXCERPT_TRACES:
            break
        sides = smaller
    start, inside = box(sides)
    targets = window.targets.cells(window.shape) - start

    def moved(points: Points) -> Points:
        return replace(points, coordinates=points.coordinates - start)

    return replace(
        window.take(inside),
        recorded=moved(window.recorded[inside]),
        targets=moved(window.targets[((targets >= 0) & (targets < sides)).all(axis=1)]),
        shape=tuple(sides.tolist()),
    )
