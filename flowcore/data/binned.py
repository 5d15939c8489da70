"""The traces of a grid's cells: their headers, and the recorded traces that fall in them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import flowcore.headers as fields
from flowcore.data import grid_fit, health
from flowcore.data.dataset import Dataset
from flowcore.data.derived import Mapped
from flowcore.data.index import CellIndex
from flowcore.data.ledger import Ledger, of_binning
from flowcore.data.recorded_traces import Binning, require_live
from flowcore.data.table import HeaderTable
from flowcore.data.traces import Traces, arrays_of, merged
from flowcore.errors import InputError
from flowcore.geometry import labels, placement
from flowcore.geometry.evidence import FILE_ORDER, SPARSEST
from flowcore.geometry.grid import GEOMETRY_AXES, Box
from flowcore.geometry.specification import AxisSpecification, GridSpecification
from flowcore.runtime import meter
from flowcore.runtime.runtime import Runtime

_CODE = "TraceIdentificationCode"
_MOST_STATIONS = 10**6
HALO = 16
"""How many cells beyond a tile are searched for traces that show where its made traces stand."""


@dataclass(frozen=True)
class Places:
    """Output traces before they have samples."""

    traces: Traces
    cells: np.ndarray
    """(traces, axes): the cell in which each lies."""
    recorded: Traces
    """The live recorded traces that stand at these places."""
    slots: np.ndarray
    """For each of those, its row in `traces`. They rise."""
    fold: np.ndarray | None = None
    """How many traces were recorded in each one's cell, if not just those at its place."""

    def finished(self, traces: Traces, keeps: bool, key: str) -> Traces:
        """With fold and code set, and the recorded traces if it `keeps` them. Counts by `key`."""
        if keeps and len(self.slots):
            traces = self._put_back(traces)
        headers, fold = traces.headers, np.bincount(self.slots, minlength=len(traces))
        headers[fields.FOLD] = fold if self.fold is None else np.maximum(fold, self.fold)
        code = headers["TraceIdentificationCode"]
        code[np.isin(code, labels.UNTELLING_CODES)] = 1
        code[~traces.live] = 2
        return counted(traces, key, len(np.unique(self.slots)) * keeps)

    def _put_back(self, traces: Traces) -> Traces:
        """In place, the mean of the recorded traces in each slot."""
        filled, groups = np.unique(self.slots, return_inverse=True)
        alone = len(filled) == len(groups)
        means = arrays_of(self.recorded) if alone else merged(self.recorded, groups, len(filled))
        if means.get("holes") is not None:  # what was not recorded stays as it was estimated
            estimated = means["holes"] & traces.live[filled, None]
            means["samples"] = np.where(estimated, traces.samples[filled], means["samples"])
            means["holes"] = means["holes"] & ~estimated
        if means.get("holes") is not None and traces.holes is None:
            traces = replace(traces, holes=np.zeros(traces.samples.shape, bool))
        if means.get("envelope") is not None and traces.envelope is None:
            traces = replace(traces, envelope=np.ones(traces.samples.shape, np.float32))
        for name in ("samples", "live", "unmuted", "balance", "holes", "envelope"):
            if means.get(name) is not None:
                getattr(traces, name)[filled] = means[name]
        return traces


def counted(traces: Traces, key: str, kept: int) -> Traces:
    """Counts them for the run record, by their fold. `kept` of them are the input's own."""
    live = int(traces.live.sum())
    recorded = int((traces.live & (traces.headers[fields.FOLD] > 0)).sum())
    meter.count(key, {"recorded": recorded, "made": live - recorded, "dead": len(traces) - live})
    meter.count(f"{key} kept", {"kept": kept})
    return traces


def blank(
    like: Dataset,
    index: np.ndarray,
    headers: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray],
    prestack: bool,
) -> Traces:
    """Dead traces of zeros."""
    source, receiver = ends
    # Rounded, so that cells at one offset share their moveout curve.
    distance = np.hypot(*(receiver - source).T).round(5)
    return Traces(
        samples=np.zeros((len(index), like.samples), np.float32),
        dt=like.dt,
        t0=like.t0,
        headers=headers,
        source=source,
        receiver=receiver,
        offset=distance if prestack else abs(headers["offset"].astype(float)),
        live=np.zeros(len(index), bool),
        unmuted=np.tile([0, like.samples], (len(index), 1)),
        balance=np.ones(len(index)),
        index=index,
    )


def with_one_scalar(binning: Binning, traces: Traces) -> Traces:
    """Recorded and made traces of a grid under the same coordinate scalar, in place."""
    if not binning.grid.native:
        labels.under_one_scalar(traces.headers, binning.grid, binning.form, binning.refinement > 1)
    return traces


def cell_places(
    binning: Binning, like: Dataset, tile: Box, rows: np.ndarray, keeps: bool
) -> Places:
    """Some rows of one tile. If it `keeps` the recorded traces, they stay where they were."""
    grid = binning.grid
    numbers = labelled = grid.numbers(rows)
    cells = grid.unravel(numbers)
    low, high = cells.min(axis=0), cells.max(axis=0) + 1
    if placement.needs_neighbours(grid):  # the whole tile's, so that other rows change no header
        labelled = grid.written_in(tile)
        low, high = (np.array(tile) + HALO * binning.refinement * np.array([-1, 1])).T.clip(
            0, grid.shape
        )
    near = binning.gather(tuple(zip(low.tolist(), high.tolist(), strict=True)), samples=keeps)
    with meter.timing("headers"):
        if grid.native:
            headers = (binning.labels or binning.dataset._labels)(rows)
            ends = fields.positions(headers, like.positions)
        else:
            found = near.traces
            around = labels.Neighbours(found.index, found.headers, found.source, found.receiver)
            # Positions between the recorded ones may need a finer scalar than theirs.
            form = binning.form._replace(scalar=None) if binning.refinement > 1 else binning.form
            headers, source, receiver = labels.label(grid, labelled, around, form, keeps)
            if len(labelled) > len(numbers):
                at = np.searchsorted(labelled, numbers)
                headers, source, receiver = fields.taken(headers, at), source[at], receiver[at]
            ends = source, receiver
    recorded = near[near.traces.live & np.isin(near.numbers, numbers)].traces
    measured = like.positions == "prestack" and not grid.native and not like.source.angles
    traces = blank(like, numbers, headers, ends, measured)
    return Places(traces, cells, recorded, np.searchsorted(numbers, recorded.index))


class Binned(Dataset):
    """Traces on a regular grid: each cell the mean of those that fall in it, or dead."""

    ledger: Ledger | None = None
    """What became of the input's traces, if this is their first grid."""

    def __init__(self, parent: Dataset, runtime: Runtime, wanted: GridSpecification) -> None:
        names = [name for name in wanted.axes if name not in GEOMETRY_AXES]
        if parent.grid and parent.grid.native and parent.positions == "none":
            raise InputError(f"{parent.source.name} is on a grid already. Remove `bin`.")
        parent = parent.stored()
        if FILE_ORDER in names:
            parent = _Numbered(parent, runtime, False)
            if wanted.axes == {FILE_ORDER: AxisSpecification(step=1)} and parent.unsound():
                parent = _Numbered(parent.parent, runtime, True)
        table = parent.table([*fields.COORDINATES, *names])
        require_live(parent, table)
        if table is not parent.input._table:
            parent = Mapped(parent, runtime, lambda t: _as_headers_say(t, table.positions), True)
        grid = grid_fit.fit_grid(parent.source, table, wanted, runtime)
        for doubt in grid_fit.doubts(table, grid):
            runtime.warn(doubt)
        if table.components and _CODE not in names and (table.sample[_CODE] == 1).mean() > 0.05:
            runtime.warn(
                f"traces coded {table.components[0]} and 1 are taken for one kind of sensor. If "
                "they are two, give `read` one at a time, like `where: {trid: 1}`."
            )
        index = CellIndex(
            grid, len(table.chunks), lambda n: grid_fit.located(grid, table.chunk(n)), runtime
        )
        if not index.count:
            raise InputError("no trace falls on the grid. Check each `origin` and `count`.")
        binning = Binning(parent, table, grid, index, stations=_stations(table, runtime))
        self._describe(parent, runtime, binning, band=None if parent.grid else parent.band)
        if not parent.gridded:
            self.ledger = of_binning(binning, runtime)

    def _describe(
        self, parent: Dataset, runtime: Runtime, binning: Binning, **changes: Any
    ) -> None:
        super().__init__(
            parent,
            runtime,
            grid=binning.grid,
            count=binning.grid.count,
            positions=binning.table.positions,
            random_access=False,
            **changes,
        )
        self.recorded = binning

    def binning(self) -> Binning:
        return self.recorded

    def read(self, rows: np.ndarray) -> Traces:
        def of_tile(number: int, wanted: np.ndarray) -> Traces:
            tile = self.blocks.box(number)  # type: ignore[union-attr]
            places = cell_places(self.recorded, self, tile, wanted, True)
            return places.finished(places.traces, True, self.key)

        return self.blocks.collect(rows, of_tile)


def _stations(table: HeaderTable, runtime: Runtime) -> np.ndarray | None:
    """A trace at each station, if those have depths or times and the sample may lack some."""
    words = [n for n in ("SourceDepth", *fields.TIMES) if table.has([n]) and table.sample[n].any()]
    if table.sampled_whole or not words or table.positions != "prestack":
        return None

    def thinned(headers: np.ndarray) -> np.ndarray:
        ends = fields.positions(headers, "prestack")
        firsts = [np.unique(points @ [1, 1j], return_index=True)[1] for points in ends]
        return fields.taken(headers, np.union1d(*firsts))

    def of_chunk(number: int) -> np.ndarray:
        chunk = table.chunk(number)
        return thinned(fields.taken(chunk.headers, (chunk.status == health.LIVE) & chunk.placed))

    # Where every trace has a receiver of its own, as behind a boat, those have no such words.
    if len(of_chunk(0)) > 0.9 * table.starts[1] and table.count > _MOST_STATIONS:
        return None
    return runtime.reduce(of_chunk, table.chunks, lambda parts: thinned(np.concatenate(parts)))


class _Numbered(Mapped):
    """As an axis, the number in the file need not be set. It can also be set `afresh`."""

    def __init__(self, parent: Dataset, runtime: Runtime, afresh: bool) -> None:
        super().__init__(parent, runtime)
        self._afresh = afresh

    def unsound(self) -> bool:
        """Whether the numbers repeat, as in files that each count from one, or are junk."""
        table = self.table([*fields.COORDINATES, FILE_ORDER])
        numbers = np.unique(table.sample[FILE_ORDER] * 1.0)
        span = np.ptp(numbers) + 1 if len(numbers) else 0
        placed = table.live if table.sampled_whole and not table.numbered else len(numbers)
        return len(numbers) < placed or not 0.99 * table.live <= span <= SPARSEST * table.count

    def read(self, rows: np.ndarray) -> Traces:
        return self._numbered(self.parent.read(rows), rows)

    def _examined(self, rows: np.ndarray) -> tuple[Traces, np.ndarray]:
        traces, status = self.parent._examined(rows)
        return self._numbered(traces, rows), status

    def _numbered(self, traces: Traces, rows: np.ndarray) -> Traces:
        headers = traces.headers.copy()
        own = np.where(headers[FILE_ORDER] != 0, headers[FILE_ORDER], traces.index + 1)
        headers[FILE_ORDER] = rows + 1 if self._afresh else own
        return replace(traces, headers=headers)


def _as_headers_say(traces: Traces, kind: fields.Positions) -> Traces:
    """Positions as a file would give them back, so that one flow gives the same as two."""
    source, receiver = fields.positions(traces.headers, kind)
    offset = fields.offsets(traces.headers, kind)
    return replace(traces, source=source, receiver=receiver, offset=offset)
