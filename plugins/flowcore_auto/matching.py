"""Weights the withheld traces so that they stand for the real gaps.

A withheld trace is as a rule harder to predict than a gap, since its neighbours are thinned too,
and one strong, lonely trace can outweigh all the rest. So each gap votes for the withheld traces
that are most like it in predicted error and predicted energy. Neither needs the true samples.
"""

import numpy as np
from scipy import spatial

_MATCHES = 3  # withheld traces for each gap, so that no single one decides


def traits(predicted_error: np.ndarray, predicted_energy: np.ndarray) -> np.ndarray:
    """(traces, 2): what traces are matched by."""
    return np.log(np.column_stack([predicted_error + 1e-6, predicted_energy + 1e-12]))


def votes(withheld: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """A weight for each withheld trace, with a mean of one, from the `traits` of both kinds."""
    # Gaps far outside the survey are like no withheld trace, and would all pick the same few.
    gaps = gaps[(gaps[:, 0] <= withheld[:, 0].max()) & np.isfinite(gaps).all(axis=1)]
    if len(gaps) < _MATCHES or len(withheld) <= _MATCHES or not np.isfinite(withheld).all():
        return np.ones(len(withheld))
    nearest = spatial.KDTree(withheld).query(gaps, k=_MATCHES)[1]
    counts = np.bincount(nearest.ravel(), minlength=len(withheld))
    return counts / counts.mean()
