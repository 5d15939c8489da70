"""What the function `fill` returns."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

import flowcore.headers as fields
from flowcore.data.binned import blank
from flowcore.data.traces import Traces, joined
from flowcore.errors import InputError
from flowcore.fill.components import CODE, Components
from flowcore.flow.driver import Planned
from flowcore.flow.duration import duration_of
from flowcore.flow.model import Flow
from flowcore.flow.parts import merged_record
from flowcore.geometry.grid import Axis, Grid
from flowcore.report.record import RunRecord
from flowcore.report.verdict import filled, graded, kept_instead
from flowcore.runtime.budget import size
from flowcore.runtime.progress import duration


@dataclass(frozen=True, repr=False)
class Filled:
    """What `fill` returns. `numpy.asarray` gives its samples in the shape of its grid."""

    traces: Traces
    record: dict[str, Any]
    """The run record."""
    reasons: list[str]
    """What `fill` chose, and why."""
    _grid: Grid | None
    _like: Any
    """The caller's DataArray, if there was one, and the name of its time."""

    @property
    def error(self) -> np.ndarray:
        """For each trace, the predicted error energy as a share of the signal's; NaN if none."""
        millionths = self.traces.headers[fields.ERROR]
        return np.where(millionths > 0, millionths / 1e6, np.nan).astype(np.float32)

    @property
    def fold(self) -> np.ndarray:
        """For each trace, how many were recorded there: 0 marks a made one."""
        return self.traces.headers[fields.FOLD].astype(np.int32)

    def __repr__(self) -> str:
        if not len(self.traces):  # only planned
            return "\n".join(self.reasons)
        record = cast(RunRecord, self.record)
        parts = record.get("parts") or [record]
        judged = [line for part in parts for line in (graded(part), kept_instead(part))]
        lines = [*self.reasons, *judged, filled(record)]
        return "\n".join(filter(None, lines))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        samples = self.to_xarray().data if self._like else self._shaped(self.traces.samples, 0)
        return np.array(samples, dtype, copy=copy)

    def to_xarray(self) -> Any:
        """A DataArray on the grid's axes, or along `trace`, with `fold` and `error` beside it.

        A DataArray that was filled comes back with its own dimensions, coordinates and attributes.
        """
        try:
            import xarray
        except ImportError:
            raise InputError("`to_xarray` needs xarray. Run: pip install xarray") from None
        traces, grid = self.traces, self._grid
        axes = grid.names if grid else ("trace",)
        like, time = self._like or (None, "time")
        beside = {"fold": (self.fold, 0), "error": (self.error, np.nan)}
        if traces.source.any() or traces.receiver.any():
            names = [f"map_{end}_{xy}" for end in ("source", "receiver") for xy in "xy"]
            ends = np.hstack([traces.source, traces.receiver]).T
            beside |= {name: (column, np.nan) for name, column in zip(names, ends, strict=True)}
        coordinates: dict[str, Any] = {time: (time, traces.times, {"units": "s"})}
        for axis in grid.axes if grid else ():
            coordinates[axis.name] = axis.centres
        coordinates |= {name: (axes, self._shaped(*each)) for name, each in beside.items()}
        result = xarray.DataArray(self._shaped(traces.samples, 0), coordinates, (*axes, time))
        if like is None or set(like.dims) != set(result.dims):
            return result
        same = {name for name in like.dims if like.sizes[name] == result.sizes[name]}
        own = {name: c.variable for name, c in like.coords.items() if set(c.dims) <= same}
        result = result.drop_vars(same - own.keys() - {time}).assign_coords(own)
        return result.transpose(*like.dims).rename(like.name).assign_attrs(like.attrs)

    def _shaped(self, values: np.ndarray, absent: float) -> np.ndarray:
        if not (grid := self._grid):
            return values
        if grid.count < (cells := int(np.prod(grid.shape))):
            full = np.full((cells, *values.shape[1:]), absent, values.dtype)
            full[grid.numbers(np.arange(grid.count))] = values
            values = full
        return values.reshape(*grid.shape, *values.shape[1:])


def only_planned(flow: Flow, plan: Planned, workers: int, reasons: list[str]) -> Filled:
    """With no traces. The record has the flow, and what it would cost."""
    dataset, budget, nowhere = plan.dataset, plan.budget, np.zeros((0, 2))
    seconds = duration_of(dataset, workers, plan.seconds).clock
    costs = {"memory": budget.memory, "scratch": budget.scratch, "seconds": seconds}
    unwritten = replace(flow, stages=flow.stages[:-1]).resolved()
    record = {"flow": unwritten, "plan": costs | {"traces": dataset.count}}
    summary = (
        f"Plan: {dataset.count:,} traces; memory {size(budget.memory)} for each worker, disk "
        f"{size(budget.scratch)}, time {'about' if plan.whole else 'over'} {duration(seconds)}."
    )
    none = blank(dataset, np.zeros(0, int), np.zeros(0, fields.HEADER), (nowhere, nowhere), False)
    return Filled(none, record, [*reasons, summary], None, None)


def of_components(kinds: Components, parts: list[Filled]) -> Filled:
    """One kind of sensor after another. If their grids agree, the kinds are a further axis."""
    reasons, records = [kinds.reason], [part.record for part in parts]
    for code, part in zip(kinds.codes, parts, strict=True):
        reasons += [f"Component {code}: {reason}" for reason in part.reasons]
    whole, grid = joined([part.traces for part in parts]), parts[0]._grid
    if not len(whole):
        return Filled(whole, {"parts": records}, reasons, None, None)
    index = np.arange(len(whole))
    if grid and not grid.kept and all(part._grid == grid for part in parts):
        grid = replace(grid, axes=(Axis.through(CODE, kinds.codes, 1), *grid.axes), bins=None)
        index = grid.numbers(index)
    else:
        grid = None
    record = dict(merged_record(None, records))
    return Filled(replace(whole, index=index), record, reasons, grid, None)
