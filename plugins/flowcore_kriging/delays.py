"""The time frames in which kriging works, and delays within them."""

import numpy as np
from scipy import fft

from flowcore import Window
from flowcore.numerics import Frames

_SHORTEST_HOP = 4  # samples: a shorter frame has too few frequencies to show a delay
# An event at the edge of a frame is fitted worst. With this much, each is near the middle of one.
_OVERLAP = 2 / 3


def frames_of(window: Window, seconds: float) -> tuple[Frames, np.ndarray]:
    """Frames of about that length, and their frequencies in radians a second.

    They overhang, so that all are tapered alike: a delay wraps round within a frame.
    """
    transform = window.transform
    hop = min(round(seconds / 2 / window.dt), transform.length)
    size = 2 * fft.next_fast_len(max(_SHORTEST_HOP, hop), real=True)
    margin = 0.5 / (transform.length * window.dt)  # a frequency stands for half a bin each way
    band = window.frequencies[0] - margin, window.frequencies[-1] + margin
    frames = Frames(transform.length, window.dt, size, band, overlap=_OVERLAP, overhang=True)
    return frames, (2 * np.pi * frames.frequencies).astype(np.float32)


def advance(delays: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """(*delays.shape, frequencies): the factors that take delays, in seconds, out of frames."""
    angle = delays.astype(np.float32)[..., None] * omega
    phases = np.empty(angle.shape, np.complex64)
    phases.real, phases.imag = np.cos(angle), np.sin(angle)
    return phases
