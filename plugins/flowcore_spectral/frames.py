"""Cuts traces into overlapping, tapered time frames and takes each to frequency."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft


def tapers(length: int, size: int, overlap: float = 0.5) -> list[tuple[slice, np.ndarray]]:
    """Evenly spread spans of `size` over `length`, with bell-shaped weights that sum to one."""
    size = min(size, length)
    count = math.ceil((length - size) / max(size * (1 - overlap), 1) - 1e-9) + 1
    starts = np.rint(np.linspace(0, length - size, count)).astype(int).tolist()
    bell = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    total = np.zeros(length)
    for start in starts:
        total[start : start + size] += bell
    spans = [slice(start, start + size) for start in starts]
    return [(span, (bell / total[span]).astype(np.float32)) for span in spans]


@dataclass(frozen=True)
class Frames:
    """Frames of `size` samples over `length`, at the frequencies that cover `band`.

    The band is in cycles a sample. Half of the taper is applied each way, so `join` undoes `split`.
    """

    length: int
    size: int
    band: tuple[float, float]

    @cached_property
    def bins(self) -> np.ndarray:
        """The frames' frequencies, in cycles a frame; the taper spreads each by about one."""
        low, high = (edge * self.size for edge in self.band)
        return np.arange(max(0, math.floor(low) - 1), min(self.size // 2, math.ceil(high) + 1) + 1)

    @cached_property
    def _spans(self) -> list[tuple[slice, np.ndarray]]:
        return [(span, np.sqrt(taper)) for span, taper in tapers(self.length, self.size)]

    def split(self, traces: np.ndarray) -> np.ndarray:
        """(..., samples) to (..., frames, frequencies)."""
        pieces = np.stack([traces[..., span] * root for span, root in self._spans], axis=-2)
        return np.ascontiguousarray(fft.rfft(pieces, norm="ortho")[..., self.bins])

    def join(self, spectra: np.ndarray) -> np.ndarray:
        """(..., frames, frequencies) to (..., samples)."""
        traces = np.zeros((*spectra.shape[:-2], self.length), np.float32)
        full = np.zeros((*spectra.shape[:-2], self.size // 2 + 1), np.complex64)
        for frame, (span, root) in enumerate(self._spans):
            full[..., self.bins] = spectra[..., frame, :]
            traces[..., span] += fft.irfft(full, self.size, norm="ortho") * root
        return traces
