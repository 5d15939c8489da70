"""A filled survey with the input's own traces back in it."""

from dataclasses import replace
from typing import Any

import numpy as np

import flowcore.headers as fields
from flowcore.completion.targets import Positions
from flowcore.data.binned import counted, with_one_scalar
from flowcore.data.dataset import Dataset
from flowcore.data.partition import Chunks, grouped
from flowcore.data.recorded_traces import Binning
from flowcore.data.traces import Traces, joined
from flowcore.errors import InputError
from flowcore.geometry.grid import Box
from flowcore.geometry.numbering import beside_recorded
from flowcore.runtime.runtime import Runtime

# Cells are counted in runs, of which every process keeps one number each.
_RUN, _MOST_RUNS = 2**16, 4096
_BIN_NUMBERS = ("CDP", "INLINE_3D", "CROSSLINE_3D")


def restored(parent: Dataset, runtime: Runtime, keep_grid: bool) -> "Restored":
    """`parent` comes from one `complete`, with its traces still in their order."""
    survey, (completed,) = parent.input, parent.completions
    binning = completed.reader.binning
    same = all(getattr(parent, name) == getattr(survey, name) for name in ("samples", "dt", "t0"))
    if not same or (parent.count, binning.dataset.count) != (completed.count, survey.count):
        raise InputError(
            "an earlier stage has changed the number of traces or their sampling, so the input's "
            "no longer fit. Put that stage after it, or write its result and read that."
        )
    if isinstance(completed.reader.targets, Positions):
        return _AtPositions(parent, runtime, completed.reader.targets)
    return _InCells(parent, runtime, binning, keep_grid)


class Restored(Dataset):
    parent: Dataset
    whole: bool = False
    """Whether every live trace of the input is in it."""
    crowded: int = 0
    """How many of them have no cell of their own."""


class _AtPositions(Restored):
    def __init__(self, parent: Dataset, runtime: Runtime, targets: Positions) -> None:
        super().__init__(parent, runtime)
        self._targets = targets
        self._raw = replace(targets.binning, dataset=parent.input, changes=())

    def read(self, rows: np.ndarray) -> Traces:
        traces = self.parent.read(rows)
        own, slots = self._targets.recorded_at(self._raw, traces.headers)
        if own:
            headers = traces.headers[slots]  # the user's, who has asked for these positions
            traces = _put(traces, slots, replace(joined(own), headers=headers))
        return counted(traces, self.key, len(slots))


class _InCells(Restored):
    """Each cell gives its recorded traces, or else its made one. The rest of the input follows."""

    def __init__(
        self, parent: Dataset, runtime: Runtime, binning: Binning, keep_grid: bool
    ) -> None:
        self._binning, self._grid, self._survey = binning, binning.grid, parent.input
        self._status = self._survey.table(())
        self._runs = Chunks(parent.count, max(_RUN, parent.count // _MOST_RUNS))
        self._keeps_grid = False

        def starts(counts: list[int]) -> np.ndarray:
            return np.cumsum([0, *counts])

        self._starts = runtime.reduce(lambda n: len(self._run(n)[0]), len(self._runs), starts)
        chunks = binning.table.chunks
        self._stray_starts = runtime.reduce(lambda n: len(self._strays(n)), chunks, starts)
        count = int(self._starts[-1] + self._stray_starts[-1])
        self.crowded = count - parent.count
        self.whole = count == parent.count or not keep_grid
        self._keeps_grid = count == parent.count or keep_grid
        listed: dict[str, Any] = {} if self._keeps_grid else {"grid": None, "count": count}
        super().__init__(parent, runtime, **listed)

    def read(self, rows: np.ndarray) -> Traces:
        if self._keeps_grid:
            traces = self._of_cells(rows, np.zeros(len(rows), int))
            return self._counted(self._under_one_scalar(traces))
        inside, parts = rows[rows < self._starts[-1]], []
        for run, at in grouped(np.searchsorted(self._starts, inside, "right") - 1):
            parts.append(
                self._of_cells(*(a[inside[at] - self._starts[run]] for a in self._run(run)))
            )
        beyond = rows[len(inside) :] - self._starts[-1]
        for chunk, at in grouped(np.searchsorted(self._stray_starts, beyond, "right") - 1):
            strays = self._strays(chunk)[beyond[at] - self._stray_starts[chunk]]
            parts.append(_as_recorded(self._survey.read(strays)))
        traces = self._under_one_scalar(joined(parts))
        traces.headers["TRACE_SEQUENCE_FILE"] = rows % (2**31 - 1) + 1
        return self._counted(replace(traces, index=rows))

    def _counted(self, traces: Traces) -> Traces:
        return counted(traces, self.key, int(np.count_nonzero(traces.headers[fields.FOLD])))

    def _under_one_scalar(self, traces: Traces) -> Traces:
        return traces if self._grid.native else with_one_scalar(self._binning, traces)

    def parent_rows(self, rows: np.ndarray) -> np.ndarray:
        """Those of its parent from which these rows are made."""
        if self._keeps_grid:
            return rows
        inside, found = rows[rows < self._starts[-1]], [rows[:0]]
        for run, at in grouped(np.searchsorted(self._starts, inside, "right") - 1):
            found.append(self._run(run)[0][inside[at] - self._starts[run]])
        return np.unique(np.concatenate(found))

    def _recorded(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """The live input rows, rising, in the written cells between these rows; and those rows."""
        low, high = self._grid.numbers(np.array([first, last])).tolist()
        rows, numbers = self._binning.index.between(low, high + 1)
        kept = self._status.is_live(rows) & self._grid.is_written(numbers)
        return rows[kept], self._grid.rows(numbers[kept])

    def _run(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """For each output trace of a run, its cell's row and its rank in the cell."""
        cells = self._runs.rows(number)
        held = self._recorded(cells[0], cells[-1])[1] - cells[0]
        sizes = np.bincount(held, minlength=len(cells)).clip(1)
        ranks = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return np.repeat(cells, sizes), ranks

    def _strays(self, chunk: int) -> np.ndarray:
        """The live rows of a chunk that lie in no written cell."""
        rows = np.arange(*self._binning.table.starts[chunk : chunk + 2])
        placed, numbers = self._binning.index.part(chunk)
        rows = np.setdiff1d(rows, placed[self._grid.is_written(numbers)], assume_unique=True)
        return rows[self._status.is_live(rows)]

    def _of_cells(self, cells: np.ndarray, ranks: np.ndarray) -> Traces:
        distinct, which = np.unique(cells, return_inverse=True)
        traces = self.parent.read(distinct)[which]
        as_binned = traces.headers.copy()
        beside_recorded(
            self._grid, traces.headers, traces.index, self._numbers_in, self._status.last
        )
        rows, homes = self._recorded(cells[0], cells[-1])
        wanted = np.isin(homes, distinct)
        if not wanted.any():
            return traces
        own, homes = self._survey.read(rows[wanted]), homes[wanted]
        content = np.ascontiguousarray(own.samples).view(np.uint32).sum(axis=1, dtype=np.uint64)
        order = np.lexsort([content, *own.receiver.T, *own.source.T, own.offset, homes])
        slots = np.flatnonzero(np.isin(cells, homes))
        own = own[order[np.searchsorted(homes[order], cells[slots]) + ranks[slots]]]
        if self._grid.native:
            own = replace(own, headers=as_binned[slots])
        for name in _BIN_NUMBERS:  # a trace must still sort with the made ones round it
            blank = (own.headers[name] == 0) & self._grid.names[0].startswith("midpoint")
            renumbered = blank | (name in self._grid.names and self._binning.refinement > 1)
            own.headers[name][renumbered] = as_binned[name][slots[renumbered]]
        own.headers["TRACE_SEQUENCE_FILE"] = as_binned["TRACE_SEQUENCE_FILE"][slots]
        return _put(traces, slots, own)

    def _numbers_in(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """The cells of the live traces in a box, and their shot and channel numbers."""
        rows, numbers = self._binning.index.find(box)
        live, headers = self._status.columns(rows, ("FieldRecord", "TraceNumber"))
        return self._grid.unravel(numbers[live]), headers[live]


def _as_recorded(own: Traces) -> Traces:
    headers = own.headers.copy()
    headers[fields.FOLD], headers[fields.ERROR] = 1, 0
    return replace(own, headers=headers)


def _put(traces: Traces, slots: np.ndarray, own: Traces) -> Traces:
    """`own` in these slots. Samples that were never recorded stay as they were estimated."""
    if own.holes is not None:
        estimated = own.holes & traces.live[slots, None]
        samples = np.where(estimated, traces.samples[slots], own.samples)
        own = replace(own, samples=samples, holes=own.holes & ~estimated)
    order = np.arange(len(traces))
    order[slots] = len(traces) + np.arange(len(slots))
    return replace(joined([traces, _as_recorded(own)])[order], index=traces.index)
