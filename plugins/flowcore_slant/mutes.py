"""Carries a gather's mute over to the made traces, so that events do not run on into it."""

import numpy as np
from scipy import spatial

_NEIGHBOURS = 8  # for each axis
_FEWEST = 2  # traces to one side of a target, whose shared silence is no accident


def mute_gains(positions: np.ndarray, known: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(targets, samples): from zero inside the recorded traces' mute to one outside it.

    The mute is where all the neighbours to one side have yet to start, or have ended. There a
    target follows its two nearest traces. Samples with known ones on every side are restored.
    """
    gains = np.ones((len(targets), known.shape[1]), np.float32)
    started = np.logical_or.accumulate(known, axis=1)
    live = started & np.logical_or.accumulate(known[:, ::-1], axis=1)[:, ::-1]
    if len(positions) < _FEWEST or live.all():
        return gains
    ranks = range(1, min(_NEIGHBOURS * positions.shape[1], len(positions)) + 1)
    distances, nearest = spatial.KDTree(positions).query(targets, ranks)
    for gain, target, distance, rows in zip(gains, targets, distances, nearest, strict=True):
        away = (positions[rows] - target).T
        sides = np.concatenate([away >= 0, away <= 0])
        heard = sides[sides.sum(axis=1) >= _FEWEST].astype(np.float32) @ live[rows]
        muted, weights = (heard == 0).any(axis=0), 1 / (distance[:2] + 1e-6)
        gain[muted] = (weights @ live[rows[:2]] / weights.sum())[muted]
    return gains
