"""The `gain` and `remove_gain` stages."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pydantic import Field, model_validator

from flowcore import Dataset, InputError, Runtime, Stage, Traces
from flowcore.toolkit import Mapped

# A solver's error is even in time, and removing a gain multiplies it most where the gain is least.
# So `complete` works with a gain that is level over this first share of the record.
_LEVEL_SHARE = 0.2


class Gain(Stage):
    """Evens out amplitudes, so that weak traces and late times count in the completion."""

    name = "gain"

    power: float = Field(0, ge=-4, le=4)
    """Multiply by time in seconds to this power. The gain is level within a sample of zero."""
    balance: bool = False
    """Then scale each trace to unit RMS, over its unmuted samples."""

    @model_validator(mode="after")
    def _does_something(self) -> "Gain":
        if not self.model_fields_set:
            raise ValueError("give it a `power`, or `balance: true`")
        return self

    def bind(self, dataset: Dataset, runtime: Runtime) -> Dataset:
        return _Gained(dataset, runtime, self)


class TimeGained(Mapped):
    """Traces multiplied by one curve of time, which `remove_gain` divides out."""

    @abstractmethod
    def curve(self, times: np.ndarray) -> np.ndarray: ...


class _Gained(TimeGained):
    def __init__(self, parent: Dataset, runtime: Runtime, gain: Gain) -> None:
        self._gain, earlier = gain, parent.solve_gain
        level = max(parent.dt, _LEVEL_SHARE * abs(parent.times).max())

        def levelled(times: np.ndarray) -> np.ndarray:
            ratio = np.maximum(abs(times), level) ** gain.power / self.curve(times)
            return ratio * earlier(times) if earlier else ratio

        solve_gain = levelled if gain.power > 0 else earlier
        super().__init__(parent, runtime, samples_only=True, solve_gain=solve_gain)

    def curve(self, times: np.ndarray) -> np.ndarray:
        return (np.maximum(abs(times), self.dt) ** self._gain.power).astype(np.float32)

    def apply(self, traces: Traces) -> Traces:
        samples = traces.samples * self.curve(traces.times)
        if not self._gain.balance:
            return replace(traces, samples=samples)
        energy = np.einsum("ij,ij->i", samples, samples, dtype=float)
        rms = np.sqrt(energy / np.maximum(np.diff(traces.unmuted)[:, 0], 1)).astype(np.float32)
        rms[rms < np.finfo(np.float32).tiny] = 1
        return replace(traces, samples=samples / rms[:, None], balance=traces.balance * rms)


class RemoveGain(Stage):
    """Undoes every `gain`, `agc` and `decay` before it. A made trace takes its neighbours' gain."""

    name = "remove_gain"

    def check(self, before: Sequence[Stage]) -> None:
        gains: list[tuple[Stage, int]] = []
        moveout = 0
        for stage in before:
            moveout += {"nmo": 1, "inverse_nmo": -1}.get(stage.name, 0)
            if stage.name in ("gain", "agc", "decay", self.name):
                gains = [] if stage.name == self.name else [*gains, (stage, moveout)]
        if not gains:
            raise InputError("there is no `gain`, `agc` or `decay` before it to remove.")
        timed = [at for gain, at in gains if gain.name == "decay" or vars(gain).get("power")]
        # A stack stands at zero offset, where moveout shifts nothing.
        if set(timed) - {moveout} and not any(stage.name == "stack" for stage in before):
            raise InputError(
                "moveout has shifted the samples since a gain by time was applied. Put both "
                "stages outside `nmo` and `inverse_nmo`, or both between them."
            )

    def bind(self, dataset: Dataset, runtime: Runtime) -> Dataset:
        gains = []
        for each in reversed(dataset.lineage()):
            if isinstance(each.runtime.step.stage, RemoveGain):
                break
            if isinstance(each, TimeGained):
                gains.append(each)

        def remove(traces: Traces) -> Traces:
            curve = math.prod(each.curve(dataset.times) for each in gains)
            samples = traces.samples * traces.balance[:, None].astype(np.float32) / curve
            if traces.envelope is not None:
                samples *= traces.envelope
            return replace(traces, samples=samples, balance=np.ones(len(traces)), envelope=None)

        return Mapped(dataset, runtime, remove, samples_only=True, solve_gain=None)
