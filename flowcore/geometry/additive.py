"""Predicts the headers of made traces from the recorded ones around them.

A header is modelled as a sum of one term for each axis. That is exact for a source that depends on
the shot alone, a fixed spread, a towed streamer, and the coordinates of a stacked cube.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

# Weak enough to leave recorded terms alone; it decides the terms that no trace shows.
_SMOOTHING = 1e-9


def predict(
    known: np.ndarray, values: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Values (known cells, columns) carried to the wanted cells, and each column's worst misfit.

    Where the sum is not exact, as on a rolling spread, the misfit is interpolated along the last
    axis, which is the channel of a shot record.
    """
    if not len(known):
        return np.zeros((len(wanted), values.shape[1])), np.zeros(values.shape[1])
    both = np.vstack([known, wanted])
    both = both - both.min(axis=0)
    lengths = both.max(axis=0) + 1
    terms = (both + np.cumsum(lengths) - lengths).reshape(-1)
    starts = np.arange(len(both) + 1) * len(lengths)
    design = sparse.csr_array((np.ones(len(terms)), terms, starts), (len(both), lengths.sum()))
    seen = design[: len(known)]

    normal = seen.T @ seen + _SMOOTHING * sparse.block_diag([_roughness(n) for n in lengths])
    pinned = np.zeros(lengths.sum())
    pinned[terms[1 : len(lengths)]] = 1  # a constant could otherwise move between the axes
    centre = values[0]
    factors = linalg.splu((normal + sparse.diags_array(pinned)).tocsc())
    fitted = design @ factors.solve(seen.T @ (values - centre)) + centre
    misfit = values - fitted[: len(known)]

    # A wanted cell is clamped to the recorded part of its row, so that no misfit leaves its row.
    row = np.ravel_multi_index(tuple(both.T), lengths) // lengths[-1]
    line = row * lengths[-1] + both[:, -1]
    order = np.argsort(line[: len(known)], kind="stable")
    here, there = line[: len(known)][order], line[len(known) :]
    rows_seen, row_wanted = row[: len(known)][order], row[len(known) :]
    first = np.searchsorted(rows_seen, row_wanted, "left")
    last = np.searchsorted(rows_seen, row_wanted, "right") - 1
    there = there.clip(here[first.clip(max=len(here) - 1)], here[last])
    carried = np.stack([np.interp(there, here, column) for column in misfit[order].T], axis=1)
    return fitted[len(known) :] + carried * (last >= first)[:, None], abs(misfit).max(axis=0)


def _roughness(length: int) -> sparse.sparray:
    """Penalises bends, and slopes very slightly, so that gaps are bridged and ends extended."""
    identity = sparse.eye_array(length, format="csr")
    slope = identity[1:] - identity[:-1]
    bend = slope[1:] - slope[:-1] if length > 2 else 0 * identity
    return bend.T @ bend + 1e-6 * (slope.T @ slope)
