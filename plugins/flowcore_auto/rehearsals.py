"""The smaller problems, with a known answer, on which the candidates are tried."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flowcore import Points, Window
from flowcore.numerics import choose_withheld

_EXCERPT_CELLS, _EXCERPT_TRACES = 6000, 800
_EXCERPT_BINS = 6
_FEWEST_TRACES, _FEW_TRACES = 10, 300


class Rehearsal(NamedTuple):
    window: Window
    """What a candidate sees. Its targets are the withheld traces."""
    truth: np.ndarray
    """(targets, frequencies): what was recorded there."""

    @classmethod
    def of(cls, window: Window, withheld: np.ndarray) -> "Rehearsal":
        return cls(window.withhold(withheld), window.traces[withheld])


def is_binned(window: Window) -> bool:
    """Whether the traces lie off the cell centres, so that gridding them moves them."""
    position = window.recorded.coordinates
    return bool(abs(position - np.rint(position)).max(axis=1).mean() > 0.1)


def folds(window: Window, share: float) -> Iterator[Rehearsal]:
    """Rehearsals that withhold no trace twice: first `share` of them, then as many again.

    Later ones withhold fewer from a window of few traces, which can least spare them.
    """
    left = np.arange(len(window.traces))
    wanted = share * len(left)
    while len(left):
        rest = replace(window, traces=window.traces[left], recorded=window.recorded[left])
        if len(left) < len(window.traces) and len(left) < max(1.5 * wanted, _FEWEST_TRACES):
            chosen = np.ones(len(left), bool)
        else:
            chosen = choose_withheld(rest, wanted / len(left))
        if not chosen.any():
            return
        yield Rehearsal.of(window, np.isin(np.arange(len(window.traces)), left[chosen]))
        left = left[~chosen]
        wanted = share * len(window.traces) / (1.5 if len(window.traces) < _FEW_TRACES else 1)


def excerpts(window: Window) -> Iterator[Rehearsal]:
    """Cheap rehearsals: the middle of a large window, at a few frequencies.

    The first has the strongest ones, and the next two lie further and further up the flank above,
    where events are harder to follow.
    """
    middle = _middle(window, _EXCERPT_CELLS)
    count = min(_EXCERPT_BINS, middle.traces.shape[1])
    strength = np.convolve(np.square(abs(middle.traces)).sum(axis=0), np.ones(count), "valid")
    peak = int(np.argmax(strength))
    above = strength[peak:] - strength[peak:].min()
    for height in (1.0, 0.6, 0.2):
        first = peak + int(np.argmax(above <= height * above[0]))
        low, high = window.frequencies[[first, first + count - 1]].tolist()
        narrow = replace(
            middle,
            traces=np.ascontiguousarray(middle.traces[:, first : first + count]),
            transform=replace(window.transform, band=(low, high)),
        )
        yield from itertools.islice(folds(narrow, 0.15), 1)


def coarser_lattice(window: Window) -> Rehearsal | None:
    """Where traces lie on a lattice, every second of its lines withheld; otherwise None.

    A wave and its aliases agree on the lattice, so a solver that confuses them still predicts a
    few withheld traces. On a lattice twice as coarse, it fails as it would in the real gaps.
    """
    steps = np.array([_lattice_step(window.live, axis) for axis in range(len(window.shape))])
    if (steps == 1).all() or is_binned(window):
        return None
    middle = _middle(window, 2 * _EXCERPT_CELLS)
    cells = middle.recorded.cells(middle.shape)
    withheld = ((cells - cells[0]) % np.where(steps > 1, 2 * steps, 1)).any(axis=1)
    if not withheld.any() or np.count_nonzero(~withheld) < _FEWEST_TRACES:
        return None
    return Rehearsal.of(middle, withheld)


def _lattice_step(live: np.ndarray, axis: int) -> int:
    """The distance at which live cells repeat along an axis where hardly any two are adjacent."""
    lines = np.moveaxis(live, axis, 0)
    for step in range(1, len(lines) // 4 + 1):
        followed = (lines[:-step] & lines[step:]).sum() / max(lines[:-step].sum(), 1)
        if followed > live.mean() / 4:
            return step if followed > 1.5 * live.mean() and followed > 0.5 else 1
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
        window,
        traces=window.traces[inside],
        recorded=moved(window.recorded[inside]),
        targets=moved(window.targets[((targets >= 0) & (targets < sides)).all(axis=1)]),
        shape=tuple(sides.tolist()),
    )
