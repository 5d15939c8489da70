"""What belongs to single traces and lines, not to the wavefield: their own noise and coupling.

Both are learned from the residual that is left when each trace is predicted from the others.
Arrays are (traces, frames, frequencies).
"""

import numpy as np

from flowcore_spectral.wavenumbers import blur, power

_STEP = 0.7  # of a full update, since neighbours are all updated at once
_PRIOR = 5.0  # the inverse of a filter's variance about one


def updated_excess(
    excess: np.ndarray, residual: np.ndarray, variance: np.ndarray, level: np.ndarray
) -> np.ndarray:
    """Each trace's own noise, as a share of `level`: more where it is predicted badly."""
    over_frames, across = blur(residual.shape[1], 3.0), blur(residual.shape[2], 3.0).T
    found, expected = (over_frames @ (x / level) @ across for x in (power(residual), variance))
    # The spectrum has yet to absorb what all traces lack alike.
    expected *= np.maximum(np.median(found / expected, axis=0), 1)
    return np.maximum(excess + _STEP * (found - expected), 0)


class Coupling:
    """A filter for each line of the grid, such as a shot's signature or a geophone's coupling.

    A trace is the wavefield times the filters of the lines that cross at its cell.
    """

    def __init__(self, live: np.ndarray, frequencies: int) -> None:
        self._lines = np.nonzero(live)
        self._filters = [np.ones((n, frequencies), np.complex64) for n in live.shape]

    def at(self, lines: tuple[np.ndarray, ...] | None = None) -> np.ndarray:
        """(cells, 1, frequencies): the product of the filters, by default at the live cells."""
        pairs = zip(self._filters, lines or self._lines, strict=True)
        return np.prod([filters[line] for filters, line in pairs], axis=0)[:, None]

    def update(self, data: np.ndarray, residual: np.ndarray, variance: np.ndarray) -> None:
        """Take a damped Newton step on each filter, which a prior holds near one."""
        predicted = data - residual
        weight = 1 / (variance + power(residual))
        slope = (weight * predicted.conj() * residual).sum(axis=1)
        curvature = (weight * power(predicted)).sum(axis=1)
        across = blur(data.shape[2], 1.0).T
        for filters, line in zip(self._filters, self._lines, strict=True):
            members = (np.arange(len(filters))[:, None] == line).astype(np.float32)
            pull = members @ slope @ across + _PRIOR * (1 - filters) * filters.conj()
            stiffness = members @ curvature @ across + _PRIOR * np.maximum(power(filters), 1)
            step = _STEP * pull / stiffness
            filters *= 1 + step / np.maximum(2 * abs(step), 1)
