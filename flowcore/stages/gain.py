"""The `gain` and `remove_gain` stages."""

from dataclasses import replace

import numpy as np
from pydantic import Field, model_validator

from flowcore.errors import InputError
from flowcore.flow.plan import Operation, Plan, Stage, TraceStage
from flowcore.traces import Stream, Traces


class Gain(TraceStage):
    """Evens out amplitudes, so that weak traces and late times count in the completion."""

    name = "gain"

    power: float = Field(0, ge=-4, le=4)
    """Multiply by time in seconds to this power. Times near zero count as one sample."""
    balance: bool = False
    """Then scale each trace to unit RMS, over its unmuted samples."""

    @model_validator(mode="after")
    def _does_something(self) -> "Gain":
        if not self.model_fields_set:
            raise ValueError("give it a `power`, or `balance: true`")
        return self

    def curve(self, traces: Traces) -> np.ndarray:
        return (np.maximum(abs(traces.times), traces.dt) ** self.power).astype(np.float32)

    def apply(self, traces: Traces) -> Traces:
        samples = traces.samples * self.curve(traces)
        if not self.balance:
            return replace(traces, samples=samples)
        energy = np.einsum("ij,ij->i", samples, samples, dtype=float)
        rms = np.sqrt(energy / np.maximum(np.diff(traces.unmuted)[:, 0], 1))
        rms[rms < np.finfo(np.float32).tiny] = 1
        return replace(traces, samples=samples / rms[:, None], balance=traces.balance * rms)


class RemoveGain(Stage):
    """Undoes every `gain` before it. A made trace takes its balance from its neighbours."""

    name = "remove_gain"

    def plan(self, plan: Plan) -> None:
        gains: list[Gain] = []
        for stage in (step.stage for step in plan.steps):
            if isinstance(stage, Gain | RemoveGain):
                gains = [*gains, stage] if isinstance(stage, Gain) else []
        if not gains:
            raise InputError("there is no `gain` before it to remove.")
        plan.add(self, lambda stream, _: _Removing(stream, gains))


class _Removing(Operation):
    def __init__(self, stream: Stream, gains: list[Gain]) -> None:
        super().__init__(stream)
        self._gains = gains

    def apply(self, traces: Traces) -> Traces:
        samples = traces.samples * traces.balance[:, None].astype(np.float32)
        for gain in self._gains:
            samples /= gain.curve(traces)
        return replace(traces, samples=samples, balance=np.ones(len(traces)))
