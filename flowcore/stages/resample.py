"""The `resample` stage."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
from pydantic import Field

from flowcore import Dataset, InputError, Runtime, Stage, Traces
from flowcore.toolkit import Mapped, View, Windows, clear_outside

# The ratio of the intervals is taken as a fraction with terms up to this.
_LARGEST_TERM = 1000
# The filter passes this share of the lower Nyquist frequency, and stops so many dB from it on.
_PASSED, _STOP_DB = 0.8, 70


class Resample(Stage):
    """Changes the sample interval, with a zero-phase filter against aliasing.

    The filter is flat up to 80 % of the lower Nyquist frequency. The first sample keeps its time.
    """

    name = "resample"

    dt: float = Field(ge=1e-9, le=1e3)
    """The new interval in seconds."""

    def bind(self, dataset: Dataset, runtime: Runtime) -> Dataset:
        ratio = Fraction(dataset.dt / self.dt).limit_denominator(_LARGEST_TERM)
        exact = ratio and abs(ratio * self.dt / dataset.dt - 1) < 1e-6
        if not exact or ratio.numerator > _LARGEST_TERM or (dataset.samples - 1) * ratio < 1:
            raise InputError(
                f"traces of {dataset.samples:,} samples at {dataset.dt:g} s cannot be resampled to "
                f"{self.dt:g} s. Give `dt` in seconds, and in a simple ratio to theirs."
            )
        if ratio == 1:
            runtime.warn(
                f"{runtime.step.where}: it has no effect, since the traces are at {self.dt:g} s."
            )
            return View(dataset, runtime)
        return _Resampled(dataset, runtime, self.dt, ratio)


class _Resampled(Mapped):
    def __init__(self, parent: Dataset, runtime: Runtime, dt: float, ratio: Fraction) -> None:
        from scipy import signal  # slow to import

        self._up, self._down = ratio.numerator, ratio.denominator
        samples = int((parent.samples - 1) * ratio) + 1
        self._nearest = np.rint(np.arange(samples) / float(ratio)).astype(np.intp)
        nyquist = 1 / max(self._up, self._down)
        taps, beta = signal.kaiserord(_STOP_DB, (1 - _PASSED) * nyquist)
        cutoff = (1 + _PASSED) / 2 * nyquist
        self._filter = signal.firwin(taps | 1, cutoff, window=("kaiser", beta)).astype(np.float32)
        windows, velocity = parent.windows, parent.velocity
        if windows and "time" in windows.size:  # they keep their length in seconds
            size = windows.size | {"time": max(1, round(windows.size["time"] * ratio))}
            windows = Windows(windows.grid, size, windows.overlap)
        super().__init__(
            parent,
            runtime,
            samples_only=True,
            dt=dt,
            samples=samples,
            windows=windows,
            velocity=velocity and (lambda traces: velocity(traces)[:, self._nearest]),
        )

    def apply(self, traces: Traces) -> Traces:
        from scipy import signal

        samples = signal.resample_poly(
            traces.samples, self._up, self._down, axis=1, window=self._filter, padtype="edge"
        )
        samples = np.array(samples[:, : self.samples], np.float32, order="C")
        holes, envelope = (
            None if each is None else each[:, self._nearest]
            for each in (traces.holes, traces.envelope)
        )
        if holes is not None:
            samples[holes] = 0
        unmuted = self._scaled(traces.unmuted)
        traces = replace(traces, samples=samples, dt=self.dt, unmuted=unmuted, holes=holes)
        return clear_outside(replace(traces, envelope=envelope), unmuted)

    def unmuted(self, traces: Traces) -> np.ndarray:
        return self._scaled(self.parent.unmuted(traces))

    def _scaled(self, unmuted: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._nearest, unmuted)
