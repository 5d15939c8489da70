"""Which recorded traces lie in which cell of a grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

import flowcore.headers as fields
from flowcore.data import health
from flowcore.data.index import CellIndex
from flowcore.data.table import MAIN_HEADERS, HeaderTable
from flowcore.data.traces import Traces
from flowcore.errors import InputError
from flowcore.geometry import additive
from flowcore.geometry.grid import Box, Grid, nearest_cells
from flowcore.geometry.labels import SurveyForm
from flowcore.runtime.meter import timing

if TYPE_CHECKING:
    from flowcore.data.dataset import Dataset

Change = Callable[[Traces], Traces]


@dataclass(frozen=True)
class Gathered:
    """The traces of a box, in an order that does not depend on the file's."""

    traces: Traces
    """Each one's `index` is the number of its cell. They rise."""
    coordinates: np.ndarray
    """(traces, axes), in cells of the whole grid."""

    @property
    def numbers(self) -> np.ndarray:
        return self.traces.index

    def __getitem__(self, chosen: np.ndarray) -> "Gathered":
        return self if chosen.all() else Gathered(self.traces[chosen], self.coordinates[chosen])


@dataclass(frozen=True)
class Binning:
    """The traces behind a grid, each at its true position."""

    dataset: "Dataset"
    """What was binned."""
    table: HeaderTable
    grid: Grid
    index: CellIndex
    changes: tuple[tuple[Change, bool], ...] = ()
    """What the stages since do to each trace, and whether that is to its samples only."""
    labels: Callable[[np.ndarray], np.ndarray] | None = None
    """The headers of an array's cells, if they are no longer the dataset's."""
    refinement: int = 1
    """The largest factor by which the grid has been upsampled."""
    stations: np.ndarray | None = None
    """The headers of a trace at each station, where the table's sample may lack some."""

    @classmethod
    def of_cells(cls, dataset: "Dataset") -> "Binning":
        """For a dataset on a grid, whose live cells count as recorded."""
        grid = dataset.grid
        assert grid
        table = dataset.table(() if grid.native else MAIN_HEADERS)
        require_live(dataset, table)

        def locate(number: int) -> tuple[np.ndarray, np.ndarray]:
            chunk = table.chunk(number)
            rows = chunk.rows[chunk.status == health.LIVE]
            return rows, grid.unravel(grid.numbers(rows))

        index = CellIndex(grid, len(table.chunks), locate, dataset.runtime)
        return cls(dataset, table, grid, index)

    def through(self, change: Change, samples_only: bool) -> "Binning":
        return replace(self, changes=(*self.changes, (change, samples_only)))

    @property
    def may_kill(self) -> bool:
        """Whether a trace that the table calls live may be dead when it is read."""
        kept = all(samples_only for _, samples_only in self.changes)
        return not kept or self.dataset._may_kill

    @cached_property
    def form(self) -> SurveyForm:
        return SurveyForm.of(
            self.table.sample,
            self.grid,
            self.table.code,
            bool(self.dataset.source.angles),
            self.stations,
        )

    @cached_property
    def centre(self) -> np.ndarray:
        """Of the sources, along the grid."""
        return self.grid.bearing.stations(self.table.sample)[:, :2].mean(axis=0).round()

    def gather(self, box: Box, samples: bool = True, share: float = 1) -> Gathered:
        """Read the box's traces, or a `share` of them; dead ones too where they mark a place.

        A caller that needs no `samples` is spared the last stages that change nothing else.
        """
        changes = list(self.changes)
        while changes and not samples and changes[-1][1]:
            changes.pop()
        with timing("read"):
            rows, numbers = self.index.find(box)
            if share < 1:
                drawn = self.table.drawn(rows, share)
                rows, numbers = rows[drawn], numbers[drawn]
        reader = self.dataset if samples or changes else self.dataset._unprocessed
        # No stage need cope with an empty block, so an empty box gets the shapes of one trace.
        traces = reader.read(rows if len(rows) else np.zeros(1, np.int64))
        with timing("read"):
            traces = replace(traces, index=numbers if len(rows) else np.zeros(1, np.int64))
            if self.grid.native:
                coordinates = self.grid.unravel(traces.index).astype(float)
            else:
                traces = traces[_canonical_order(traces)]
                coordinates = self.grid.coordinates(traces.headers)
                if self.table.numbered and len(rows):
                    traces = self._all_placed(traces)
        for change, _ in changes:
            traces = change(traces)
        found = Gathered(traces, coordinates)
        return found if len(rows) else found[np.zeros(1, bool)]

    def _all_placed(self, traces: Traces) -> Traces:
        """Stacked traces without coordinates stand where their numbers put them."""
        if not (blank := self.table.extent.judge(traces.headers) != health.LIVE).any():
            return traces
        sample, ends = self.table.sample, np.hstack([traces.source, traces.receiver])
        known = nearest_cells(self.grid.coordinates(sample))
        stations = np.hstack(fields.positions(sample, self.table.positions))
        ends[blank] = additive.predict(known, stations, self.grid.unravel(traces.index[blank]))[0]
        return replace(traces, source=ends[:, :2], receiver=ends[:, 2:])


def require_live(dataset: "Dataset", table: HeaderTable) -> None:
    if not table.live:
        raise InputError(health.none_live(dataset.source.name, table.dead))


def _canonical_order(traces: Traces) -> np.ndarray:
    """By cell, live first, then by position and content; a repeated trace only once."""
    content = traces.samples.view(np.uint32).sum(axis=1, dtype=np.uint64)
    places = [traces.offset, *traces.receiver.T, *traces.source.T]
    keys = [content, *places, ~traces.live, traces.index]
    order = np.lexsort(keys)
    repeats = np.flatnonzero(np.all([key[order][1:] == key[order][:-1] for key in keys], axis=0))
    same = (traces.samples[order[repeats]] == traces.samples[order[repeats + 1]]).all(axis=1)
    return np.delete(order, repeats[same] + 1)
