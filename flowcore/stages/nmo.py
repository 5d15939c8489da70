"""The `nmo` and `inverse_nmo` stages."""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from flowcore.data.traces import Stream, Traces, clear_outside
from flowcore.errors import InputError
from flowcore.flow.plan import Context, Operation, Plan, Stage
from flowcore.flow.scalars import FlowPath
from flowcore.formats.tables.velocity import Location, read_picks
from flowcore.formats.tables.velocity_field import VelocityField
from flowcore.numerics.moveout import carry_mutes, moveout_curves, resample


class _Velocities(Stage):
    stretch_mute: float | None = Field(0.5, gt=0)
    """Mute where recorded time exceeds corrected time by more than this share; null for no mute."""
    time_unit: Literal["s", "ms"] | None = None
    """Of the table. Default: as it says, or as its values show."""
    velocity_unit: Literal["m/s", "km/s", "ft/s"] | None = None
    """Of the table. Default: as it says, or as its values show, or the survey's unit per second."""
    located_by: Location | None = None
    """What the table's first columns are: map coordinates, inline and crossline, or CDP. Default:
    as it says, or whichever fits the survey."""


class Nmo(_Velocities):
    """Flattens reflections: normal moveout correction, with an eight-point sinc."""

    name = "nmo"

    velocity: FlowPath
    """A table of time and RMS velocity, after a location if they vary in space."""

    def plan(self, plan: Plan) -> None:
        plan.add(self, partial(_Moveout, self, False))


class InverseNmo(_Velocities):
    """Puts the moveout back, at each trace's own offset."""

    name = "inverse_nmo"

    velocity: FlowPath | None = None
    """Default: the table and the settings of the last `nmo`."""

    def plan(self, plan: Plan) -> None:
        earlier = [step.stage for step in plan.steps if isinstance(step.stage, Nmo)]
        if not earlier and not self.velocity:
            raise InputError("there is no `nmo` before it to undo. Give it a `velocity` table.")
        inherited = {} if self.velocity else earlier[-1].model_dump()
        own = {
            key: value
            for key, value in self.model_dump(exclude_unset=True).items()
            if key != "velocity" or value
        }
        plan.add(self, partial(_Moveout, Nmo(**inherited | own), True))


class _Moveout(Operation):
    may_kill = False

    def __init__(self, settings: Nmo, inverse: bool, stream: Stream, context: Context) -> None:
        super().__init__(stream)
        source = stream.source
        if source.angles:
            raise InputError(source.angles)
        if source.positions != "prestack" and not stream.headers["offset"].any():
            raise InputError(
                f"{source.name} has no offsets: its source or receiver coordinates and its offset "
                "header are all zero. If they are at other bytes, give `read` a header map, "
                "`headers: {SourceX: 181, ...}`. Stacked data needs no moveout."
            )
        picks = read_picks(
            settings.velocity, source.unit, settings.time_unit, settings.velocity_unit
        )
        times = stream.t0 + stream.dt * np.arange(stream.samples)
        self.field = VelocityField(picks, times, source, stream.headers, settings.located_by)
        self._stretch, self._inverse = settings.stretch_mute or 1e30, inverse

    def _curves(self, traces: Traces) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        offset, which = traces.offset.astype(float), np.arange(len(traces))
        if self.field.uniform:
            offset, which = np.unique(offset, return_inverse=True)
        velocity = np.ascontiguousarray(self.field.at(traces))
        settings = float(traces.t0), float(traces.dt), self._stretch, self._inverse
        return *moveout_curves(offset, velocity, *settings), which

    def apply(self, traces: Traces) -> Traces:
        curves, valid, which = self._curves(traces)
        valid = carry_mutes(curves, valid, which, traces.unmuted)
        return replace(
            traces, samples=resample(traces.samples, curves, valid, which), unmuted=valid
        )

    def restore(self, traces: Traces) -> Traces:
        _, valid, which = self._curves(traces)
        return clear_outside(traces, valid[which])
