"""The Fourier transform along time, limited to a band."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft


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
        return np.ascontiguousarray(fft.rfft(traces, norm="ortho")[..., self.bins], np.complex64)

    def inverse(self, spectra: np.ndarray) -> np.ndarray:
        """The band's frequencies on the last axis to time; zero outside the band."""
        full = np.zeros((*spectra.shape[:-1], self.length // 2 + 1), np.complex64)
        full[..., self.bins] = spectra
        return fft.irfft(full, self.length, norm="ortho", overwrite_x=True)
