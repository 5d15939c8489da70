"""The `bandpass` stage."""

from dataclasses import replace

import numpy as np
from pydantic import Field, NonNegativeFloat, field_validator
from scipy import fft

from flowcore import InputError, Traces, TraceStage
from flowcore.toolkit import clear_outside


class Bandpass(TraceStage):
    """A zero-phase filter with cosine flanks."""

    name = "bandpass"
    samples_only = True

    band: list[NonNegativeFloat] = Field(min_length=2, max_length=4)
    """Four corners in Hz, `[2, 5, 60, 75]`; or the two ends of the pass band, from which the flanks
    then reach half the lower and 1.25 times the upper."""

    @field_validator("band")
    @classmethod
    def _rising(cls, band: list[float]) -> list[float]:
        if len(band) == 3 or band != sorted(band) or band[0] == band[-1]:
            raise ValueError(f"{band} is not two or four rising frequencies")
        return band

    def apply(self, traces: Traces) -> Traces:
        band = self.band
        a, b, c, d = band if len(band) == 4 else (band[0] / 2, *band, 1.25 * band[1])
        if a >= 0.5 / traces.dt:
            raise InputError(f"the band starts above the data's {0.5 / traces.dt:g} Hz. Lower it.")
        count = traces.samples.shape[1]
        padded = fft.next_fast_len(2 * count, real=True)  # so that the end does not wrap round
        hertz = fft.rfftfreq(padded, traces.dt)
        rise = (hertz - a) / (b - a) if b > a else hertz >= a
        fall = (d - hertz) / (d - c) if d > c else hertz <= d
        response = np.sin(np.pi / 2 * np.clip(np.minimum(rise, fall), 0.0, 1.0)) ** 2
        filtered = fft.irfft(fft.rfft(traces.samples, padded) * response.astype(np.float32), padded)
        return clear_outside(replace(traces, samples=filtered[:, :count].copy()), traces.unmuted)
