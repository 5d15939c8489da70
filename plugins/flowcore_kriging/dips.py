"""The dip of each time frame in a small group of traces."""

import numpy as np
from scipy import spatial

from flowcore_kriging.delays import advance
from flowcore_kriging.sites import distinct, summing

_PARTNERS = 6  # nearest traces, which lie to every side on up to three axes
_PAIRS = 1500  # at most: more do not change the vote
_SAME_STEP = 0.25  # cells, within which pairs are summed before the scan
_ALIGNMENT = 6  # the power of a pair's squared cosine with an axis, which halves at 20 degrees
_TOLL = 0.15  # of the best agreement, which the steepest dip must gain over none
_STEEPEST = 0.8  # dominant periods a cell
# Each scan is centred on the best dip so far, and covers this share of the steepest.
_SCANS = (1, 1, 1 / 12)
_TRIALS = np.linspace(-1, 1, 25)


def find_dips(
    place: np.ndarray, frames: np.ndarray, omega: np.ndarray, period: float
) -> np.ndarray:
    """(axes, frames): the seconds per cell at which neighbouring traces agree best.

    All frequencies vote together, so a dip is found even where the highest are aliased.
    """
    dips = np.zeros((place.shape[1], frames.shape[1]))
    if len(place) <= _PARTNERS:
        return dips
    rows = np.arange(0, len(place), -(-len(place) * _PARTNERS // _PAIRS))
    partners = spatial.KDTree(place).query(place[rows], _PARTNERS + 1)[1][:, 1:]
    products = frames[partners] * frames[rows, None].conj()
    steps, which = distinct(
        (place[partners] - place[rows, None]).reshape(partners.size, -1), _SAME_STEP
    )
    cross = (summing(which) @ products.reshape(partners.size, -1)).reshape(-1, *frames.shape[1:])
    # Until every axis has a dip, only the pairs that lie along an axis can speak for it.
    aligned = (steps**2 / np.maximum((steps**2).sum(axis=1, keepdims=True), 1e-9)) ** _ALIGNMENT
    for scan, reach in enumerate(_SCANS):
        trials = _TRIALS * reach * _STEEPEST * period
        for axis, along in enumerate(steps.T):
            flat = cross * advance(steps @ dips, omega)
            if scan == 0:
                flat *= aligned[:, axis, None, None]
            agreement = np.tensordot(
                flat, advance(np.outer(along, trials), omega), ([0, 2], [0, 2])
            )
            # Of dips that fit about equally, the gentlest is the likeliest.
            steepness = abs(dips[axis, :, None] + trials) / (_STEEPEST * period)
            toll = _TOLL * abs(agreement).max(axis=1, keepdims=True) + 1e-20
            dips[axis] += trials[np.argmax(agreement.real - toll * steepness, axis=1)]
    return dips
