"""The `agc` stage."""

from dataclasses import replace

import numpy as np
from pydantic import Field
from scipy import ndimage

from flowcore import InputError, Traces, TraceStage


class Agc(TraceStage):
    """Divides each sample by the RMS of the known samples round it. `remove_gain` undoes it."""

    name = "agc"
    samples_only = True

    length: float = Field(0.5, gt=0)
    """Of the sliding window, in seconds. Its weights are a triangle, so the gain has no steps."""
    floor: float = Field(1e-3, gt=0, le=1)
    """The gain levels off where the RMS falls below this share of the trace's own."""

    def apply(self, traces: Traces) -> Traces:
        duration = traces.dt * traces.samples.shape[1]
        if self.length > max(10 * duration, 20):
            raise InputError(
                f"`length` is {self.length:g} s and the traces last {duration:g} s. Give seconds."
            )
        reach = max(1, round(self.length / traces.dt / 4))

        def smoothed(values: np.ndarray) -> np.ndarray:
            for _ in range(2):
                values = ndimage.uniform_filter1d(values, 2 * reach + 1, axis=1, mode="constant")
            return values.clip(0)

        power, known = np.square(traces.samples, dtype=float), traces.known.astype(float)
        whole = power.sum(axis=1, keepdims=True) / known.sum(axis=1, keepdims=True).clip(1)
        # Deep in a mute nothing is known, and the trace's own RMS takes over.
        slight = 1e-9
        local = (smoothed(power) + slight * whole) / (smoothed(known) + slight)
        envelope = np.sqrt(np.maximum(local, self.floor**2 * whole)).astype(np.float32)
        envelope[envelope < np.finfo(np.float32).tiny] = 1
        total = envelope if traces.envelope is None else envelope * traces.envelope
        return replace(traces, samples=traces.samples / envelope, envelope=total)
