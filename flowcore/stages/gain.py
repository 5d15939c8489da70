"""The `gain` and `remove_gain` stages."""

from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import Field, model_validator

from flowcore.data.traces import Stream, Traces
from flowcore.errors import InputError
from flowcore.flow.plan import Context, Operation, Plan, Stage

# A solver's error is even in time, and removing a gain multiplies it most where the gain is least.
_LEVEL_SHARE = 0.2


class Gain(Stage):
    """Evens out amplitudes, so that weak traces and late times count in the completion."""

    name = "gain"

    power: float = Field(0, ge=-4, le=4)
    """Multiply by time in seconds to this power. The gain is level within a sample of zero or, if
    it is removed after `complete`, within a fifth of the record's end time."""
    balance: bool = False
    """Then scale each trace to unit RMS, over its unmuted samples."""

    @model_validator(mode="after")
    def _does_something(self) -> "Gain":
        if not self.model_fields_set:
            raise ValueError("give it a `power`, or `balance: true`")
        return self

    def plan(self, plan: Plan) -> None:
        plan.add(self, partial(_Gaining, plan, self))

    def curve(self, plan: Plan, stream: Stream) -> np.ndarray:
        def among(leg: str, kind: type) -> list[Stage]:
            steps = next((steps for name, steps in plan.legs.items() if name == leg), [])
            return [step.stage for step in steps if isinstance(step.stage, kind)]

        times = abs(stream.t0 + stream.dt * np.arange(stream.samples))
        before = all(each is not self for each in among("solved", Gain))
        solved_between = plan.completion and before and among("solved", RemoveGain)
        level = max(stream.dt, _LEVEL_SHARE * times.max() if solved_between else 0)
        return (np.maximum(times, level) ** self.power).astype(np.float32)


class RemoveGain(Stage):
    """Undoes every `gain` before it. A made trace takes its balance from its neighbours."""

    name = "remove_gain"

    def plan(self, plan: Plan) -> None:
        gains: list[tuple[Gain, int]] = []
        moveout = 0
        for stage in (step.stage for step in plan.steps):
            moveout += {"nmo": 1, "inverse_nmo": -1}.get(stage.name, 0)
            if isinstance(stage, Gain | RemoveGain):
                gains = [*gains, (stage, moveout)] if isinstance(stage, Gain) else []
        if not gains:
            raise InputError("there is no `gain` before it to remove.")
        if any(gain.power and then != moveout for gain, then in gains):
            raise InputError(
                "moveout has shifted the samples since `gain` applied its power of time. Put both "
                "stages outside `nmo` and `inverse_nmo`, or both between them."
            )
        plan.add(self, partial(_Removing, plan, [gain for gain, _ in gains]))


class _Gaining(Operation):
    may_kill = False

    def __init__(self, plan: Plan, gain: Gain, stream: Stream, context: Context) -> None:
        super().__init__(stream)
        self._curve, self._balance = gain.curve(plan, stream), gain.balance

    def apply(self, traces: Traces) -> Traces:
        samples = traces.samples * self._curve
        if not self._balance:
            return replace(traces, samples=samples)
        energy = np.einsum("ij,ij->i", samples, samples, dtype=float)
        rms = np.sqrt(energy / np.maximum(np.diff(traces.unmuted)[:, 0], 1)).astype(np.float32)
        rms[rms < np.finfo(np.float32).tiny] = 1
        return replace(traces, samples=samples / rms[:, None], balance=traces.balance * rms)


class _Removing(Operation):
    may_kill = False

    def __init__(self, plan: Plan, gains: list[Gain], stream: Stream, context: Context) -> None:
        super().__init__(stream)
        self._curve = np.prod([gain.curve(plan, stream) for gain in gains], axis=0)

    def apply(self, traces: Traces) -> Traces:
        samples = traces.samples * traces.balance[:, None].astype(np.float32) / self._curve
        return replace(traces, samples=samples, balance=np.ones(len(traces)))
