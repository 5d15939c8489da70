"""A regular synthetic volume as a source of traces. It is computed as it is read, never held."""

import math
from collections.abc import Mapping

import numpy as np

from flowcore import InputError, Volume
from flowcore.stages.synth.acquisition import Acquisition
from flowcore.stages.synth.events import Kind, draw_events, render
from flowcore.stages.synth.noise import Noise

# The signal's power, which sets the noise's, is measured on this many traces.
_MEASURED = 4096


class SyntheticVolume(Volume):
    """A trace depends on its row and the seed alone. The events do not change with the noise."""

    zero_is_dead = False
    hashed = False

    def __init__(
        self,
        acquisition: Acquisition,
        *,
        samples: int,
        dt: float,
        events: Mapping[Kind, int],
        dip: float | None,
        velocity: float,
        peak_frequency: float,
        snr: float | None,
        noise_band: tuple[float, float] | None,
        seed: int,
    ) -> None:
        grid = acquisition.grid
        shape = (*grid.shape, samples)
        super().__init__("the synthetic volume", shape, np.dtype(np.float32), dt, 0, grid.names)
        self.form = f"synthetic, shape {shape}"
        self.positions = "prestack" if acquisition.is_survey else "none"
        self._acquisition, self._dt, self._peak = acquisition, dt, peak_frequency
        for_events, for_noise = np.random.default_rng(seed).spawn(2)

        # Five cells along each axis: its ends, and the quarters that an azimuth axis needs.
        marks = np.ix_(*(np.linspace(0, n - 1, 5).round().astype(int) for n in grid.shape))
        outline = acquisition.places(np.ravel_multi_index(marks, grid.shape).ravel())
        if dip is None:
            dip = dt * min(1, 0.2 * samples / max(abs(outline.cells).max(axis=1).sum(), 1))
        self._events = draw_events(events, outline, samples * dt, dip, velocity, for_events)

        self._noise = None
        if snr is not None:
            rms = self._signal_rms(for_noise) / 10 ** (snr / 20)
            self._noise = Noise(samples, dt, noise_band or (0, math.inf), rms, for_noise)

    def labels(self, rows: np.ndarray) -> np.ndarray:
        if self._acquisition.is_survey:
            return self._acquisition.headers(rows)
        return super().labels(rows)

    def reference(self, rows: np.ndarray) -> np.ndarray:
        places = self._acquisition.places(rows)
        return render(self._events, places, self.samples, self._dt, self._peak)

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        samples = self.reference(rows)
        if self._noise:
            block = max(1, 2**17 // self.samples)  # so that the spectra stay in the cache
            for start in range(0, len(rows), block):
                samples[start : start + block] += self._noise.traces(rows[start : start + block])
        return self.labels(rows), samples

    def _signal_rms(self, rng: np.random.Generator) -> float:
        rows = rng.choice(self.count, min(self.count, _MEASURED), replace=False)
        parts = np.array_split(rows, 16)
        energy = sum(np.square(self.reference(part), dtype=float).sum() for part in parts)
        if not energy:
            raise InputError(
                "no event arrives within the record, so `snr` has no meaning. Give more "
                "`samples`, a higher `velocity` or a smaller `spacing`."
            )
        return math.sqrt(energy / len(rows) / self.samples)
