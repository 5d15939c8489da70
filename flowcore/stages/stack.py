"""The `stack` stage."""

from dataclasses import replace

import numpy as np

import flowcore.headers as fields
from flowcore.data.traces import Stream, Traces, mean_unmuted
from flowcore.errors import InputError, suggest
from flowcore.flow.plan import Context, Operation, Plan, Stage
from flowcore.geometry import numbering
from flowcore.geometry.grid import OFFSET_AXES, Grid

_CARRIED = ("CDP", "INLINE_3D", "CROSSLINE_3D", "CoordinateUnits")


class Stack(Stage):
    """Averages each midpoint's traces, over those that are live and not muted at each time."""

    name = "stack"

    over: list[str] | None = None
    """The axes to stack. Default: offset, offset_x, offset_y and azimuth."""

    def plan(self, plan: Plan) -> None:
        plan.need_grid()
        plan.add(self, self._bind)

    def _bind(self, stream: Stream, context: Context) -> Operation:
        grid = stream.grid
        if grid is None:
            raise InputError(
                "traces at given positions (`onto`) have no bins. Stack them in another flow."
            )
        for name in set(self.over or ()) - set(grid.names):
            raise InputError(f"the grid has no axis {name!r}. {suggest(name, grid.names)}")
        stacked = grid.without(tuple(self.over or OFFSET_AXES))
        by_midpoint = all(
            name.startswith("midpoint") or name in (*_CARRIED, "CDP_X", "CDP_Y")
            for name in stacked.names
        )
        if not stacked.axes or not (
            self.over or by_midpoint or (grid.native and stacked.axes != grid.axes)
        ):
            raise InputError(
                f"the axes {', '.join(grid.names)} do not gather traces by midpoint. Bin by "
                "midpoint or CDP, and offset; or name some of the axes in `over`."
            )
        return _Stacking(replace(stream, grid=stacked, count=stacked.count), grid)


class _Stacking(Operation):
    def __init__(self, stream: Stream, gathers: Grid) -> None:
        super().__init__(stream)
        self._gathers = gathers

    def apply(self, traces: Traces) -> Traces:
        grid = self.stream.grid
        assert grid
        kept = [self._gathers.names.index(name) for name in grid.names]
        numbers, first, groups, sizes = np.unique(
            grid.ravel(self._gathers.unravel(traces.index)[:, kept]),
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(groups, values, len(numbers))

        six = np.stack(
            [total(column) / sizes for column in fields.coordinates(traces.headers).T], 1
        )
        offset = total(traces.offset) / sizes
        headers = np.zeros(len(numbers), fields.HEADER)
        for name in (*_CARRIED, *grid.header_axes):
            headers[name] = traces.headers[name][first]
        if grid.stacked:
            offset = np.zeros(len(numbers))
            six = np.tile(six[:, 4:], 3)
        fields.set_coordinates(headers, six, traces.headers["SourceGroupScalar"][first])
        numbering.number(grid, headers, numbers)
        live = total(traces.live)
        headers["offset"] = np.rint(offset)
        headers["NStackedTraces"] = live.clip(max=2**15 - 1)
        headers[fields.FOLD] = total(traces.headers[fields.FOLD])
        headers["TraceIdentificationCode"] = np.where(live > 0, 1, 2)

        unmuted = np.tile([traces.samples.shape[1], 0], (len(numbers), 1))
        np.minimum.at(unmuted[:, 0], groups[traces.live], traces.unmuted[traces.live, 0])
        np.maximum.at(unmuted[:, 1], groups[traces.live], traces.unmuted[traces.live, 1])
        unmuted[live == 0] = 0
        return replace(
            traces,
            samples=mean_unmuted(traces, groups, len(numbers)),
            headers=headers,
            source=six[:, :2],
            receiver=six[:, 2:4],
            offset=offset,
            live=live > 0,
            unmuted=unmuted,
            balance=np.exp(total(np.log(traces.balance)) / sizes),
            index=numbers,
        )
