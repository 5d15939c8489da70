"""Predicts the unknown samples of recorded traces, so that no solver takes them for zeros."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from flowcore.completion.solver import Estimate
from flowcore.completion.window import Window

# Traces are predicted in folds of at most this share of the window's.
_WITHHELD = 0.3
# At a time that fewer than this share of the traces know, there is nothing to predict from.
_INFORMED = 0.1


def mend(window: Window, holes: np.ndarray, method: Callable[[Window], Estimate]) -> Window:
    """The window, which is in time, with its `holes` as `method` finds them from other traces."""
    assert window.known is not None
    holes = holes & (window.known.mean(axis=0) >= _INFORMED)
    holed = np.flatnonzero(holes.any(axis=1))
    if not len(holed) or len(holes) < 2:
        return window
    traces, known = window.traces.copy(), window.known.copy()
    window = replace(window, traces=traces, known=known)
    folds = min(len(holed), math.ceil(len(holed) / (_WITHHELD * len(holes))))
    for rows in map(np.sort, np.array_split(window.rng.permutation(holed), folds)):
        predicted = method(window.withhold(np.isin(np.arange(len(holes)), rows))).data
        traces[rows] = np.where(holes[rows], predicted, traces[rows])
        known[rows] |= holes[rows]
    return window
