"""Small parts of a finished job, before and after, whatever the survey's size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flowcore.data.traces import Traces, mean_unmuted
from flowcore.flow.plan import Leg
from flowcore.geometry import placement
from flowcore.geometry.grid import GEOMETRY_AXES, OFFSET_AXES, Box, Grid
from flowcore.pipeline import assembly
from flowcore.pipeline.assembly import HALO
from flowcore.pipeline.job import Job
from flowcore.report.charts import Scale
from flowcore.runtime.progress import Stopwatch

_MOST_SAMPLES = 2**21
_MOST_COUNTED = 2**21
_MOST_WINDOWS = 2000
_MOST_SAMPLES_COUNTED = 2**24


@dataclass(frozen=True)
class Excerpt:
    """The written cells of a box, as the solver saw them and as it left them."""

    box: Box
    cells: np.ndarray
    before: Traces
    """The recorded traces."""
    slots: np.ndarray
    """For each of those, its row in `cells`."""
    after: Traces | None
    after_slots: np.ndarray

    def panels(self, groups: np.ndarray, count: int) -> list[np.ndarray]:
        """Before and any after, each (count, samples): the mean trace of each group of cells."""
        pairs = ((self.before, self.slots), (self.after, self.after_slots))
        return [
            mean_unmuted(traces, groups[slots], count)
            for traces, slots in pairs
            if traces is not None
        ]


@dataclass(frozen=True)
class Coverage:
    """Counts over a box's cells."""

    box: Box
    before: np.ndarray
    after: np.ndarray | None
    error: np.ndarray | None
    """The solver's prediction of its own error; NaN where it makes none."""


class Excerpts:
    """Cuts boxes round one well-recorded cell near the middle of the survey."""

    def __init__(self, job: Job) -> None:
        self.job, self.grid = job, job.grid
        self.solved = bool(job.sinks("solved"))
        self.leg: Leg = "solved" if self.solved else "binned"
        self.stages = [bound.step.stage.name for bound in job.preparation(self.leg)]
        """What the traces of an excerpt have been through."""
        self._by_reading = any(bound.operation.may_kill for bound in job.preparation(self.leg))
        self._most_counted = _MOST_COUNTED
        if self._by_reading:
            self._most_counted = min(_MOST_COUNTED, _MOST_SAMPLES_COUNTED // job.survey.samples)
        self.onto = self.solved and job.stations is not None
        every = range(len(self.grid.axes))
        offsets = [i for i in every if self.grid.names[i] in OFFSET_AXES]
        self.offset_axes = offsets if len(offsets) < len(every) else []
        others = sorted(every, key=lambda i: (self.grid.shape[i] == 1, i in self.offset_axes))
        self.map_axes = sorted(others[:2])
        """The one or two axes that a map or a time slice spans."""
        self._density = job.index.loads.max() / math.prod(job.windows.shape)
        self.focus = self._focus()

    def _focus(self) -> np.ndarray:
        job = self.job
        index = job.targets if self.onto and job.targets.loads.any() else job.index
        full = np.flatnonzero(index.loads >= index.loads.max() / 2)
        places = np.stack(np.unravel_index(full, job.windows.counts), axis=1)
        window = np.array(job.windows.box(int(full[_most_central(places)])))
        self.focus = window.sum(axis=1) // 2
        box = self._fitted(window[:, 1] - window[:, 0], self._most_counted / 8)
        cells = self.grid.unravel(self._live(box) if index is job.index else index.find(box)[1])
        if not len(cells):
            return self.focus
        if self.offset_axes:
            tiles = self.grid.ravel(cells * np.isin(range(cells.shape[1]), self.offset_axes))
            values, counts = np.unique(tiles, return_counts=True)
            cells = cells[tiles == values[counts.argmax()]]
        return cells[_most_central(cells)]

    def _live(self, box: Box) -> np.ndarray:
        """The cell of each live recorded trace in the box."""
        if self._by_reading:
            found = self.job.gather(box, self.leg, Stopwatch())
            return found.numbers[found.traces.live]
        rows, numbers = self.job.index.find(box)
        # On a grid of headers alone, the index also holds dead traces.
        if len(self.grid.header_axes) == len(self.grid.axes):
            return numbers[self.job.survey.is_live(rows)]
        return numbers

    def _fitted(self, sides: np.ndarray, most: float, margin: int = 0) -> Box:
        """A box round the focus with about `most` cells and recorded traces at most.

        Offset axes are cut last, since a gather or a stack needs them whole.
        """
        shape = np.array(self.grid.shape)
        sides = np.minimum(sides, shape)
        spared = np.where(np.isin(range(len(shape)), self.offset_axes), 64, 1)

        def too_large() -> bool:
            read = math.prod(np.minimum(sides + 2 * margin, shape).tolist()) * self._density
            return math.prod(sides.tolist()) > most or (read > most and sides.max() > margin)

        while too_large() and sides.max() > 1:
            longest = np.argmax((sides - 1) / spared)
            sides[longest] = sides[longest] * 7 // 8
        start = (self.focus - sides // 2).clip(0, shape - sides)
        return tuple(zip(start.tolist(), (start + sides).tolist(), strict=True))

    def cut(self, sides: dict[int, int]) -> Excerpt:
        """Up to this many cells along the numbered axes, and one along any other."""
        job, grid, clock = self.job, self.grid, Stopwatch()
        wanted = np.array([sides.get(i, 1) for i in range(len(grid.axes))])
        margin = HALO if self.solved and placement.needs_neighbours(grid) else 0
        box = self._fitted(wanted, max(16, _MOST_SAMPLES // job.survey.samples), margin)
        numbers = grid.written_in(box)
        found = job.gather(box, self.leg, clock)
        found = found[found.traces.live & np.isin(found.numbers, numbers)]
        after, homes = None, numbers
        if self.onto:
            rows, homes = job.targets.find(box)
            kept = np.flatnonzero(np.isin(homes, numbers))
            kept = kept[:: max(1, -(-len(kept) * job.survey.samples // _MOST_SAMPLES))]
            rows, homes = rows[kept], homes[kept]
            after = assembly.target_traces(job, rows, clock) if len(rows) else None
        elif self.solved and len(numbers):
            after = assembly.grid_traces(job, box, "solved", clock)
        slots, after_slots = (np.searchsorted(numbers, each) for each in (found.numbers, homes))
        return Excerpt(box, grid.unravel(numbers), found.traces, slots, after, after_slots)

    def coverage(self) -> Coverage:
        job, grid = self.job, self.grid
        in_some_windows = math.prod(grid.shape) * _MOST_WINDOWS / len(job.windows)
        box = self._fitted(np.array(grid.shape), min(self._most_counted, in_some_windows))
        start, stop = np.array(box).T
        shape = tuple((stop - start).tolist())

        def total(numbers: np.ndarray) -> np.ndarray:
            places = np.ravel_multi_index(tuple((grid.unravel(numbers) - start).T), shape)
            return np.bincount(places, minlength=math.prod(shape)).reshape(shape)

        before = total(self._live(box))
        if not self.solved or self.onto:
            return Coverage(
                box, before, total(job.targets.find(box)[1]) if self.onto else None, None
            )
        weight, error = self._blended_error(box)
        after, completion = weight > 0, job.plan.completion
        if completion and completion.max_error is not None:
            after &= ~(error > completion.max_error)
        if completion and completion.keep_recorded:
            after |= before > 0
        return Coverage(box, before, after, np.where(after, error, np.nan))

    def _blended_error(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Over the box's cells, the pieces' summed weight and mean predicted error."""
        job, (start, stop) = self.job, np.array(box).T
        weight, error = np.zeros((2, *(stop - start)), np.float32)
        diagonal = np.minimum(start + np.arange(max(stop - start))[:, None], stop - 1)
        for number in job.windows.covering(diagonal):
            piece = job.store.load(job.pieces, number).arrays
            cells = np.array(np.unravel_index(piece["ids"], self.grid.shape)) - start[:, None]
            used = ((cells >= 0) & (cells < (stop - start)[:, None])).all(axis=0)
            used &= piece["weight"] > 0
            at = np.ravel_multi_index(tuple(cells[:, used]), weight.shape)
            weight.reshape(-1)[at] += piece["weight"][used]
            error.reshape(-1)[at] += piece["weight"][used] * piece["error"][used]
        return weight, error / np.where(weight > 0, weight, np.nan)

    def unit(self, axis: int) -> str:
        name = self.grid.names[axis]
        if self.grid.native or name not in GEOMETRY_AXES:
            return ""
        return "degrees" if name == "azimuth" else self.job.survey.source.unit

    def scale(self, axis: int, start: float, stop: float) -> Scale:
        """From the first of these cells to the one before the last."""
        along, unit = self.grid.axes[axis], self.unit(axis)
        origin = _origin(self.grid, axis)
        label = along.name if origin == along.origin else f"{along.name}, from the grid's start"
        ends = (origin + along.step * (cell - 0.5) for cell in (start, stop))
        label += f" ({unit or ('index' if self.grid.native else 'header value')})"
        return Scale(label, next(ends), next(ends), whole=not unit)

    def where(self, box: Box, shown: Sequence[int]) -> str:
        """For a caption: the place of the box along axes not shown, and whether it is a part."""
        places = [
            f"{axis.name} {_origin(self.grid, i) + axis.step * box[i][0]:.8g} {self.unit(i)}"
            for i, axis in enumerate(self.grid.axes)
            if i not in shown and axis.count > 1
        ]
        parts = [
            f"{box[i][1] - box[i][0]:,} of the {self.grid.shape[i]:,} cells of {self.grid.names[i]}"
            for i in shown
            if box[i] != (0, self.grid.shape[i])
        ]
        at = f" At {', '.join(map(str.strip, places))}." if places else ""
        return at + (f" A central part: {' and '.join(parts)}." if parts else "")


def _origin(grid: Grid, axis: int) -> float:
    """A position along a rotated grid means nothing to a reader, so count from its start."""
    name = grid.names[axis]
    positional = not grid.native and name in GEOMETRY_AXES and name not in OFFSET_AXES
    return 0.0 if positional and grid.bearing.rotation else grid.axes[axis].origin


def _most_central(points: np.ndarray) -> int:
    return int(((points - points.mean(axis=0)) ** 2).sum(axis=1).argmin())
