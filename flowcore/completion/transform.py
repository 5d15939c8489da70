"""The Fourier transform along time, limited to a band."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

# Traces are transformed in blocks of this many samples, so that no whole spectrum is held beside
# its band.
_BLOCK = 2**20


@dataclass(frozen=True)
class Transform:
    """Orthonormal real FFT of `length` samples, `dt` seconds apart, that keeps `band` (Hz)."""

    length: int
    dt: float
    band: tuple[float, float] = (0.0, math.inf)

    @cached_property
    def bins(self) -> slice:
        """Where the band lies among the bins of a real FFT."""
        duration = self.length * self.dt
        last = min(self.length // 2, self.band[1] * duration + 1e-9)
        first = math.ceil(min(self.band[0] * duration, self.length) - 1e-9)
        return slice(first, max(first, math.floor(last) + 1))

    @property
    def frequencies(self) -> np.ndarray:
        return fft.rfftfreq(self.length, self.dt)[self.bins]

    @property
    def keeps_all(self) -> bool:
        return self.bins == slice(0, self.length // 2 + 1)

    def forward(self, traces: np.ndarray) -> np.ndarray:
        """Time on the last axis to the band's frequencies."""
        rows = traces.reshape(-1, traces.shape[-1])
        width = len(range(self.length // 2 + 1)[self.bins])
        spectra = np.empty((len(rows), width), np.complex64)
        for block in self._blocks(len(rows)):
            spectra[block] = fft.rfft(rows[block], norm="ortho")[:, self.bins]
        return spectra.reshape(*traces.shape[:-1], width)

    def inverse(self, spectra: np.ndarray) -> np.ndarray:
        """The band's frequencies on the last axis to time; zero outside the band."""
        rows = spectra.reshape(math.prod(spectra.shape[:-1]), spectra.shape[-1])
        traces = np.empty((len(rows), self.length), np.float32)
        for block in self._blocks(len(rows)):
            full = np.zeros((len(rows[block]), self.length // 2 + 1), np.complex64)
            full[:, self.bins] = rows[block]
            traces[block] = fft.irfft(full, self.length, norm="ortho", overwrite_x=True)
        return traces.reshape(*spectra.shape[:-1], self.length)

    def _blocks(self, count: int) -> list[slice]:
        step = max(1, _BLOCK // self.length)
        return [slice(first, first + step) for first in range(0, count, step)]
