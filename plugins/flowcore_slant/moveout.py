"""The dominant slope at each place and time, and traces shifted so that it becomes flat."""

import numpy as np
from scipy import fft, ndimage

from flowcore_slant.layout import Layout, smooth

_OVERSAMPLING = 4  # after which linear interpolation errs by 1 % at a fifth of the sample rate
_STEPS = 3  # of the midpoint rule, along an event from a patch's centre to a trace
_FIT_REACH, _FRAMES = 0.8, 1.2  # of the fit of the slopes: in apertures, and in frames
_RIDGE = 0.05  # holds back a gradient of the slope that few patches attest


class Moveout:
    """Follows events through a field of slopes, in samples a cell.

    `slopes` and their `weights` are (axes, patches, frames), measured at `times`. They belong at
    the middle of each patch's traces, and a local straight line carries them to its centre. So
    curvature continues across a gap and beyond the last trace.
    """

    def __init__(
        self, layout: Layout, times: np.ndarray, slopes: np.ndarray, weights: np.ndarray
    ) -> None:
        self._layout, self._times = layout, times
        measured = layout.positions[layout.rows].mean(axis=1)
        sums = smooth(np.stack([weights, weights * slopes]), 0, 0, 0, _FRAMES).astype(float)
        fitted = [_fit(sums, (measured - centre) / layout.aperture) for centre in layout.centres]
        self._field = np.stack(fitted, axis=1).reshape(len(slopes), *layout.shape, -1)

    def arrivals(self, centre: np.ndarray, positions: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(positions, times): when the events that pass `centre` at `times` reach each position."""
        stride = (positions - centre) / _STEPS
        arrival = np.tile(times.astype(float), (len(positions), 1))
        delay = self._delay(centre + stride / 2, arrival, stride)
        for step in range(_STEPS):
            delay = self._delay(centre + (step + 0.5) * stride, arrival + delay / 2, stride)
            arrival += delay
        return np.maximum.accumulate(arrival, axis=1)

    def _delay(self, places: np.ndarray, times: np.ndarray, stride: np.ndarray) -> np.ndarray:
        """What the slopes at those places and times add over `stride`."""
        where = np.empty((places.shape[1] + 1, *times.shape))
        where[:-1] = ((places - self._layout.first) / self._layout.step).T[..., None]
        where[-1] = np.interp(times, self._times, np.arange(len(self._times)))
        slopes = [ndimage.map_coordinates(f, where, order=1, mode="nearest") for f in self._field]
        return np.einsum("apt,pa->pt", slopes, stride)


def _fit(sums: np.ndarray, away: np.ndarray) -> np.ndarray:
    """(axes, frames): at the origin, a weighted plane through slopes that were measured `away`."""
    distance = np.linalg.norm(away, axis=1)
    distance /= np.hypot(_FIT_REACH, distance.min())
    near = np.flatnonzero(distance < 4)
    terms = np.column_stack([np.ones(len(near)), away[near]])
    weighted = terms * np.exp(-(distance[near, None] ** 2) / 2)
    weights, values = sums[:, :, near].swapaxes(2, 3)
    products = (weighted[:, :, None] * terms[:, None]).reshape(len(near), -1)
    normal = (weights @ products).reshape(*weights.shape[:2], terms.shape[1], -1)
    normal += normal[..., :1, :1] * np.diag([0] + [_RIDGE * _FIT_REACH**2] * away.shape[1])
    return np.linalg.solve(normal, (values @ weighted)[..., None])[..., 0, 0]


def resample(traces: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Each trace at its own row of `times`, in samples; zero beyond its ends."""
    length = traces.shape[1]
    padded = fft.next_fast_len(length + 8, real=True)
    fine = fft.irfft(fft.rfft(traces, padded) * _OVERSAMPLING, _OVERSAMPLING * padded).ravel()
    position = (times.clip(0, length - 1) * _OVERSAMPLING).astype(np.float32)
    below = position.astype(np.intp)
    fraction = position - np.floor(position)
    below += _OVERSAMPLING * padded * np.arange(len(traces))[:, None]
    first = fine[below]
    return (first + fraction * (fine[below + 1] - first)) * is_within(times, length)


def is_within(times: np.ndarray, length: int) -> np.ndarray:
    return (times > -0.5) & (times < length - 0.5)
