"""A plan bound to its data: the survey, the grid, the windows, and the operations of each leg."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

import flowcore.headers as fields
from flowcore.completion.transform import Transform
from flowcore.data.source import Source
from flowcore.data.traces import Stream, Traces
from flowcore.errors import InputError, RunError, suggest
from flowcore.flow.plan import Context, Leg, Operation, Plan, Sink, Step
from flowcore.formats.tables.stations import open_stations
from flowcore.geometry.grid import GEOMETRY_AXES, Box, Grid, nearest_cells
from flowcore.geometry.tiling import Tiles, Windows
from flowcore.pipeline import binning, health
from flowcore.pipeline.index import CellIndex
from flowcore.pipeline.survey import Survey
from flowcore.runtime.pool import Pool, explain
from flowcore.runtime.progress import Stopwatch
from flowcore.runtime.store import Store

MAX_WINDOWS = 10**7
TILE_SAMPLES = 2**20
_TARGET_CHUNK = 100_000

Value = TypeVar("Value")


@dataclass(frozen=True)
class Bound:
    step: Step
    operation: Operation

    def apply(self, traces: Traces, clock: Stopwatch) -> Traces:
        with clock.timing(self.step.stage.name), Plan.blaming(self.step.where):
            try:
                return self.operation.apply(traces)
            except InputError:
                raise
            except Exception as error:
                raise RunError(f"{self.step.where}: {explain(error)}") from error


@dataclass(frozen=True)
class Gathered:
    """The traces of a box, prepared, in an order that does not depend on the file's."""

    traces: Traces
    coordinates: np.ndarray
    """(traces, axes), in cells of the whole grid."""
    numbers: np.ndarray
    """Of their cells, rising."""

    def __getitem__(self, chosen: np.ndarray) -> "Gathered":
        if chosen.all():
            return self
        return Gathered(self.traces[chosen], self.coordinates[chosen], self.numbers[chosen])


class Job:
    """Every process builds the same one; building it is itself shared among them."""

    grid: Grid
    windows: Windows
    index: CellIndex

    def __init__(
        self, plan: Plan, source: Source, context: Context, pool: Pool, store: Store
    ) -> None:
        self.plan, self.seed, self.store = plan, context.seed, store
        self.pieces = "pieces"
        """The kind under which the store keeps solved windows."""
        self.gridded = "grid" in plan.places
        completion = plan.completion
        with plan.blaming(plan.places.get("complete", "")):
            self.stations = (
                open_stations(completion.onto) if completion and completion.onto else None
            )
        if self.gridded and not plan.binning and not source.axes:
            raise InputError(
                f"{plan.places['grid']}: it needs a grid, and {source.name} is a list of "
                "traces. Put "
                "`bin` before it, such as `bin: {axes: {FieldRecord: 1, TraceNumber: 1}}`."
            )
        names = plan.binning.axes if plan.binning else ()
        with plan.blaming(plan.places["read"]):
            headers = [name for name in names if name not in GEOMETRY_AXES]
            self.survey = survey = Survey(source, pool, store, plan.ranges, headers)
            if self.gridded and not survey.live:
                causes = ", ".join(f"{count:,} {cause}" for cause, count in survey.dead.items())
                raise InputError(f"{source.name} has no live trace ({causes}). Check the input.")
        self.warnings = list(survey.warnings)
        self.transform = Transform(survey.samples, survey.dt, plan.band)
        if not len(self.transform.frequencies):
            raise InputError(
                f"{plan.places['fft']}: the band {list(plan.band)} Hz holds none of the data's "
                f"frequencies, which run to {0.5 / survey.dt:g} Hz in steps of "
                f"{1 / (survey.dt * survey.samples):.3g}. Widen it, or check `dt` (seconds)."
            )
        if self.gridded:
            self._lay_out(pool)
        self.legs = self._bind(context)
        self.warnings += [
            w for leg in self.legs.values() for b in leg for w in b.operation.warnings
        ]

    def _lay_out(self, pool: Pool) -> None:
        plan, survey = self.plan, self.survey
        if plan.binning:
            with plan.blaming(plan.places["bin"]):
                self.grid = binning.fit_grid(survey, plan.binning, pool)
            self.warnings += binning.doubts(survey, self.grid)
            self.centre = self.grid.bearing.stations(survey.sample)[:, :2].mean(axis=0).round()
        else:
            self.grid = Grid.of_array(survey.source.axes or {})
        with plan.blaming(plan.places.get("window", "")):
            self.window_size = self._by_axis(plan.window_size)
            overlap = dict(plan.window_overlap)
            everywhere = dict.fromkeys((*self.grid.names, "time"), overlap.pop("*", 0.0))
            self.window_overlap = everywhere | self._by_axis(overlap)
            count = math.prod(
                max(
                    1.0,
                    axis.count
                    / max(
                        1,
                        self.window_size.get(axis.name, math.inf)
                        * (1 - self.window_overlap[axis.name]),
                    ),
                )
                for axis in self.grid.axes
            )
            if count > MAX_WINDOWS:
                raise InputError(
                    f"these sizes give about {count:,.0f} windows, and the limit is "
                    f"{MAX_WINDOWS:,}. Use a larger `size` or less `overlap`."
                )
        self.windows = Windows(self.grid, self.window_size, self.window_overlap)
        self.index = CellIndex(
            "index", self.grid, self.windows, survey.chunks, self._locate, pool, self.store
        )
        if not self.index.loads.any():
            raise InputError(
                f"{plan.places['bin']}: no trace falls on the grid. Check each `origin` and "
                "`count`."
            )
        if self.stations:
            if self.grid.native or self.grid.header_axes or survey.source.positions == "none":
                raise InputError(
                    f"{plan.places['complete']}: `onto` needs a grid of positions. Give `bin` only "
                    "axes such as midpoint_x and offset_x, not headers."
                )
            chunks = range(-(-self.stations.count // _TARGET_CHUNK))
            self.targets = CellIndex(
                "targets", self.grid, self.windows, chunks, self._locate_targets, pool, self.store
            )
            if not self.targets.loads.any():
                raise InputError(
                    f"{plan.places['complete']}: no position of `onto` lies on the grid. Give them "
                    f"in the map coordinates and the unit ({survey.source.unit}) of the input."
                )

    def _by_axis(self, given: Mapping[str, Value]) -> dict[str, Value]:
        """The same values under the grid's own names for its axes."""
        valid, named = (*self.grid.names, "time"), {}
        for name, value in given.items():
            with suppress(ValueError):
                name = fields.header_name(name, valid)
            if name not in valid:
                raise InputError(f"the grid has no axis {name!r}. {suggest(name, valid)}")
            named[name] = value
        return named

    def _locate(self, chunk: int) -> tuple[np.ndarray, np.ndarray]:
        grid = self.grid
        rows, headers, status, placed = self.survey.table(chunk)
        if grid.native:
            rows = rows[status == health.LIVE]
            return rows, grid.unravel(rows)
        cells = nearest_cells(grid.coordinates(headers))
        used = binning.usable(grid.names, status) & placed
        used &= ((cells >= 0) & (cells < grid.shape)).all(axis=1)
        if grid.max_offset:
            used &= fields.offsets(headers, grid.bearing.positions) <= grid.max_offset
        return rows[used], cells[used]

    def _locate_targets(self, chunk: int) -> tuple[np.ndarray, np.ndarray]:
        assert self.stations
        rows = np.arange(
            chunk * _TARGET_CHUNK, min((chunk + 1) * _TARGET_CHUNK, self.stations.count)
        )
        cells, reached = self.target_cells(self.stations.headers(rows))
        return rows[reached], cells[reached]

    def target_cells(self, headers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest cells of the user's positions, and which lie within a cell of the grid."""
        cells = nearest_cells(self.target_grid.coordinates(headers))
        inside = cells.clip(0, np.subtract(self.grid.shape, 1))
        return inside, (abs(cells - inside) <= 1).all(axis=1)

    @property
    def target_grid(self) -> Grid:
        assert self.stations
        return replace(
            self.grid, bearing=replace(self.grid.bearing, positions=self.stations.positions)
        )

    def _bind(self, context: Context) -> dict[Leg, list[Bound]]:
        survey = self.survey
        stream = Stream(
            source=survey.source,
            count=survey.count,
            samples=survey.samples,
            dt=survey.dt,
            t0=survey.t0,
            grid=Grid.of_array(survey.source.axes) if survey.source.axes else None,
            headers=survey.sample,
        )
        legs: dict[Leg, list[Bound]] = {}
        for leg, steps in self.plan.legs.items():
            if leg == "solved" and stream.grid is not self.grid:
                raise InputError(
                    f"{legs['binned'][-1].step.where}: a stack cannot be completed in the same "
                    "flow. Bin on the midpoints alone, which stacks, or write the stack first."
                )
            if leg == "solved" and self.stations:
                stream = replace(stream, grid=None, count=self.stations.count)
            elif leg == "binned":
                stream = replace(stream, grid=self.grid, count=self.grid.count)
            legs[leg] = []
            for step in steps:
                with self.plan.blaming(step.where):
                    legs[leg].append(Bound(step, step.bind(stream, context)))
                stream = legs[leg][-1].operation.stream
        return legs

    def sinks(self, leg: Leg | None = None) -> list[tuple[Step, Sink]]:
        chosen = [
            bound for name, steps in self.legs.items() if leg in (None, name) for bound in steps
        ]
        return [(each.step, each.operation) for each in chosen if isinstance(each.operation, Sink)]

    def preparation(self, leg: Leg) -> list[Bound]:
        """What recorded traces pass through on their way to this leg."""
        earlier = self.legs["read"] + (self.legs["binned"] if leg == "solved" else [])
        return [bound for bound in earlier if not isinstance(bound.operation, Sink)]

    def tiles(self, leg: Leg) -> Tiles:
        """Output tiles, each with the whole of any axis that this leg stacks."""
        last = self.legs[leg][-1].operation.stream.grid if self.legs[leg] else None
        stacked = tuple(name for name in self.grid.names if last and name not in last.names)
        return Tiles(self.grid, max(1, TILE_SAMPLES // self.survey.samples), stacked)

    def gather(self, box: Box, leg: Leg, clock: Stopwatch, samples: bool = True) -> Gathered:
        """Read the box's traces, dead ones too where they mark a place, and prepare them.

        A caller that needs no `samples` is spared the stages after the last that may kill a trace.
        """
        steps = self.preparation(leg)
        while steps and not samples and not steps[-1].operation.may_kill:
            steps.pop()
        with clock.timing("read"):
            rows, numbers = self.index.find(box)
            traces = self.survey.traces(rows)
            if self.grid.native:
                coordinates = self.grid.unravel(rows).astype(float)
            else:
                order = _canonical_order(traces, numbers)
                traces, numbers = traces[order], numbers[order]
                coordinates = self.grid.coordinates(traces.headers)
        for bound in steps if len(traces) else ():
            traces = bound.apply(traces, clock)
        return Gathered(traces, coordinates, numbers)


def _canonical_order(traces: Traces, numbers: np.ndarray) -> np.ndarray:
    """By cell, live first, then by position and content; a repeated trace only once."""
    content = traces.samples.view(np.uint32).sum(axis=1, dtype=np.uint64)
    keys = [content, traces.offset, *traces.receiver.T, *traces.source.T, ~traces.live, numbers]
    order = np.lexsort(keys)
    repeats = np.flatnonzero(np.all([key[order][1:] == key[order][:-1] for key in keys], axis=0))
    same = (traces.samples[order[repeats]] == traces.samples[order[repeats + 1]]).all(axis=1)
    return np.delete(order, repeats[same] + 1)
