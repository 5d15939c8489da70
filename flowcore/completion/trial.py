"""Plans the test of a completion: which windows are measured, and which traces are withheld."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import spatial

from flowcore.completion.targets import Ordered, Positions
from flowcore.completion.window import Points, Window
from flowcore.completion.window_reader import WindowReader
from flowcore.geometry.grid import OFFSET_AXES
from flowcore.numerics import choose_withheld

# A second solve is afforded in one window of so many, and in few.
_ONE_IN, _MOST_MEASURED = 10, 3
# A tenth of the traces costs the solver little, but a tenth of few would say little.
_SHARE, _SHARE_OF_FEW, _FEW = 0.1, 0.2, 200
# A binned window with so many traces spares this share for good, and is solved only once.
_MANY, _SPARED = 5000, 0.02
_ENOUGH_WITHHELD = 500
# Where a second solve of a whole window would cost too much: the part of it, and its fewest traces.
_PART, _FEWEST_IN_PART = 0.1, 2000
# Along each midpoint axis, the share of a window in which its traces surround a target.
_CORE = 0.7
NEIGHBOURING = 1.5
"""Traces count as neighbours up to this many times the usual step between recorded ones."""
# At most so many samples of recorded traces are compared with their estimates.
_MOST_SAMPLES = 2**21


@dataclass(frozen=True)
class Part:
    """A box of a window's cells."""

    start: np.ndarray
    sides: np.ndarray

    @classmethod
    def central(cls, window: Window, traces: float) -> "Part":
        """Round the middle of the recorded traces, with at least so many, and all offsets."""
        cells, shape = window.recorded.cells(window.shape), np.array(window.shape)
        centre, free = np.median(cells, axis=0), ~np.isin(window.axes, OFFSET_AXES)
        part = cls(0 * shape, shape)
        while (sides := part.sides * free).max() > 4:
            smaller = part.sides.copy()
            smaller[sides.argmax()] -= math.ceil(sides.max() / 12)
            start = np.rint(centre - (smaller - 1) / 2).astype(int).clip(0, shape - smaller)
            if np.count_nonzero(cls(start, smaller).holds(window.recorded, window)) < traces:
                break
            part = cls(start, smaller)
        return part

    def holds(self, points: Points, window: Window) -> np.ndarray:
        cells = points.cells(window.shape) - self.start
        return ((cells >= 0) & (cells < self.sides)).all(axis=1)

    def of(self, window: Window) -> Window:
        """The window cut down to it."""
        if tuple(self.sides) == window.shape:
            return window
        inside = window.take(self.holds(window.recorded, window))
        recorded, targets = (
            replace(each, coordinates=each.coordinates - self.start)
            for each in (inside.recorded, window.targets[self.holds(window.targets, window)])
        )
        return replace(inside, recorded=recorded, targets=targets, shape=tuple(self.sides.tolist()))


@dataclass(frozen=True)
class Trial:
    withheld: np.ndarray
    """A mask over the window's traces."""
    part: Part | None
    """What is solved again without them. None if they are kept out of the window's one solve."""

    @classmethod
    def plan(
        cls, window: Window, windows: int, share: float | None, rng: np.random.Generator
    ) -> "Trial":
        """For one of so many `windows`. Only positions count, so a second fill of the same traces
        withholds the same ones."""
        count, few = len(window.traces), windows < _ONE_IN and share is None
        spares = few and count >= _MANY and window.binned and is_redundant(window)
        wanted = max(_PART * windows * count, _FEWEST_IN_PART) if few and not spares else count
        part = Part.central(window, wanted)
        inside = np.flatnonzero(part.holds(window.recorded, window))
        cut = part.of(window)
        core = in_core(cut.recorded, cut)
        if spares:
            share = min(_SPARED * count, _ENOUGH_WITHHELD) / core.sum()
        share = share or (_SHARE if core.sum() > _FEW else _SHARE_OF_FEW)
        withheld = np.zeros(count, bool)
        withheld[inside[core]] = choose_withheld(replace(cut.take(core), rng=rng), share)
        if spares and withheld.mean() > 2 * _SPARED:  # the gaps come in groups too large to spare
            return cls.plan(window, windows, _SHARE, rng)
        if window.binned and is_redundant(window):
            withheld[inside] = _in_pairs(withheld[inside], places_of(cut.recorded, cut))
        return cls(withheld, None if spares else part)

    def seen_rows(self, window: Window) -> np.ndarray:
        """The recorded traces whose estimates are needed: the withheld, and those in the middle."""
        most = _MOST_SAMPLES // window.transform.length
        middle = Part.central(window, most).holds(window.recorded, window)
        return np.flatnonzero(middle | self.withheld)


def _in_pairs(withheld: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Error is told from noise by what neighbours share. So if most of these have no withheld
    neighbour, every second of those gives way to the neighbour of the one before."""
    if len(rows := np.flatnonzero(withheld)) < 4:
        return withheld
    distance, nearest = spatial.KDTree(places).query(places[rows], 2)
    apart = spatial.KDTree(places[rows]).query(places[rows], 2)[0][:, 1]
    lonely = np.flatnonzero(apart > NEIGHBOURING * np.median(distance[:, 1]))
    if 3 * len(lonely) < len(rows):
        return withheld
    paired = withheld.copy()
    paired[rows[lonely[1::2]]] = False
    paired[nearest[lonely[::2]]] = True
    return paired


def measured_windows(reader: WindowReader) -> list[int]:
    """Some of the fuller windows, by the traces that are wanted. The first is the most typical."""
    loads = reader.loads
    windows = int(np.count_nonzero(loads))
    count = int(np.clip(windows // _ONE_IN, 1, _MOST_MEASURED))
    wanted = reader.targets.loads if isinstance(reader.targets, Positions) else loads
    traces, names = reader.largest[0], reader.binning.grid.names
    if 1 < windows < _ONE_IN and traces >= _MANY and {"midpoint_x", "midpoint_y"} < {*names}:
        # These spare traces at no cost in time, so enough of them are taken for a steady figure.
        count = min(math.ceil(1.3 * _ENOUGH_WITHHELD / (_SPARED * traces)), _MOST_MEASURED)
        ranked = np.argsort(-wanted * loads.astype(float), kind="stable")[:count]
        ranked = ranked[(wanted[ranked] > 0) & (loads[ranked] > 0.7 * loads.max())]
        if sparing := [number for number in ranked.tolist() if _live_in(reader, number) >= _MANY]:
            return sparing
    order = np.argsort(-loads, kind="stable")
    running = np.cumsum((wanted * (loads > 0))[order])
    # A grid has edges that nobody reads, but positions that are listed are all wanted.
    listed = isinstance(reader.targets, Positions) and not isinstance(reader.targets, Ordered)
    shares = np.array([0.5, 0.2, 0.8][:count]) / (1 if listed else 2)
    places = np.searchsorted(running, running[-1] * shares)
    return list(dict.fromkeys(order[places].tolist()))


def _live_in(reader: WindowReader, number: int) -> int:
    binning = reader.binning
    return int(binning.table.is_live(binning.index.find(reader.windows.box(number))[0]).sum())


def is_redundant(window: Window) -> bool:
    """Whether traces have neighbours on enough axes for noise to be told from what is missed."""
    return window.dimensions >= 3


def in_core(points: Points, window: Window) -> np.ndarray:
    """Which lie away from the edges of the window's midpoints; all, if few do."""
    axes = [i for i, name in enumerate(window.axes) if name.startswith("midpoint")]
    low, high = np.quantile(
        window.recorded.coordinates[:, axes], [(1 - _CORE) / 2, (1 + _CORE) / 2], axis=0
    ).reshape(2, -1)
    at = points.coordinates[:, axes]
    core = ((at >= low - 0.5) & (at <= high + 0.5)).all(axis=1)
    return core if core.sum() > min(_FEW, len(core) / 5) else np.ones(len(core), bool)


def gaps_of(window: Window) -> np.ndarray:
    """The rows of the targets that are made in the window's core."""
    core = in_core(window.targets, window)
    gaps = core & ~window.live[tuple(window.targets.cells(window.shape).T)]
    return np.flatnonzero(gaps if gaps.any() else core)


def at_most(rows: np.ndarray, count: int) -> np.ndarray:
    """A fixed random choice: an even one would keep step with the axes of a grid."""
    return np.sort(np.random.default_rng(0).permutation(rows)[: max(count, 1)])


def places_of(points: Points, window: Window) -> np.ndarray:
    """Coordinates in which near traces are alike."""
    if points.source is None or points.receiver is None or not window.binned:
        return points.coordinates
    return np.hstack([points.source, points.receiver])


def half_offsets(points: Points) -> np.ndarray | None:
    """(traces, 2), or None for traces that have none."""
    if points.source is None or points.receiver is None:
        return None
    half = (points.receiver - points.source) / 2
    return half if half.any() else None
