"""Short, half-overlapping time frames, in each of which the covariance may differ."""

from functools import cached_property

import numpy as np
from scipy import fft, spatial

from flowcore import Window

_LARGEST_MATRIX = 400_000  # entries, up to which one product is faster than the transforms


def dominant_period(window: Window, points: np.ndarray) -> float:
    """In seconds, from the spectrum that neighbouring traces share, which is the signal's."""
    some = points[:: -(-len(points) // 1000)]
    nearest = spatial.KDTree(points).query(some, [1, min(2, len(points))])[1]
    first, second = window.traces[nearest.T]
    shared = abs((first * second.conj()).sum(axis=0, dtype=complex)) + 1e-20
    frequency = float(shared @ window.frequencies / shared.sum())
    return 1 / max(frequency, 1 / (window.transform.length * window.dt))


class Frames:
    """Takes traces from the window's band to (frames, frequencies) and back."""

    def __init__(self, window: Window, seconds: float) -> None:
        self._transform, self._band = window.transform, len(window.frequencies)
        hop = min(round(seconds / 2 / window.dt), window.transform.length)
        self._hop = hop = fft.next_fast_len(max(4, hop), real=True)
        self._taper = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32)
        every = fft.rfftfreq(2 * hop, window.dt)
        # The taper spreads each frequency over a bin and a half to either side.
        spread = 1.5 * every[1] + 0.5 / (window.transform.length * window.dt)
        low, high = window.frequencies[[0, -1]] + np.array([-spread, spread])
        self._bins = slice(*np.searchsorted(every, [low, high]))
        self.count = -(-window.transform.length // hop) + 1
        self.omega = (2 * np.pi * every[self._bins]).astype(np.float32)
        """The frequencies of a frame, in radians a second."""

    def split(self, spectra: np.ndarray) -> np.ndarray:
        """(traces, band) to (traces, frames, frequencies)."""
        hop, length = self._hop, self._transform.length
        padded = np.zeros((len(spectra), (self.count + 1) * hop), np.float32)
        padded[:, hop : hop + length] = self._transform.inverse(spectra)
        frames = np.lib.stride_tricks.sliding_window_view(padded, 2 * hop, axis=1)[:, ::hop]
        return np.ascontiguousarray(fft.rfft(frames * self._taper, norm="ortho")[..., self._bins])

    def join(self, frames: np.ndarray) -> np.ndarray:
        """The inverse of `split`."""
        if 4 * self.count * len(self.omega) * self._band > _LARGEST_MATRIX:
            return self._overlap_add(frames)
        columns = np.ascontiguousarray(frames).reshape(len(frames), -1).view(np.float32)
        return (columns @ self._joiner).view(np.complex64)

    @cached_property
    def _joiner(self) -> np.ndarray:
        units = np.eye(2 * self.count * len(self.omega), dtype=np.float32).view(np.complex64)
        return self._overlap_add(units.reshape(len(units), self.count, -1)).view(np.float32)

    def _overlap_add(self, frames: np.ndarray) -> np.ndarray:
        hop = self._hop
        full = np.zeros((*frames.shape[:2], hop + 1), np.complex64)
        full[..., self._bins] = frames
        pieces = fft.irfft(full, 2 * hop, norm="ortho") * self._taper
        traces = (pieces[:, 1:, :hop] + pieces[:, :-1, hop:]).reshape(len(frames), -1)
        return self._transform.forward(traces[:, : self._transform.length])


def advance(delays: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """(*delays.shape, frequencies): the factors that take delays, in seconds, out of frames."""
    angle = delays.astype(np.float32)[..., None] * omega
    phases = np.empty(angle.shape, np.complex64)
    phases.real, phases.imag = np.cos(angle), np.sin(angle)
    return phases
