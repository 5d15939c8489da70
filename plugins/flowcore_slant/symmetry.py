"""Two ways to reach missing near offsets by a gather's symmetry about zero offset."""

import numpy as np
from scipy import spatial

from flowcore import Window

_MISFIT = 0.5  # cells, beyond which offset is no linear function of position
_FARTHEST = 40  # cells from a target, beyond which an image tells nothing
_NEAREST = 24  # traces, from which events are followed to their apex


def mirror_images(window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the traces worth mirroring, and the coordinates of their images.

    There are some only if targets lie nearer zero offset than any trace, on a gather with one side.
    """
    recorded, targets = window.recorded.coordinates, window.targets.coordinates
    nothing = np.zeros(0, int), recorded[:0]
    if (fit := _offset_in_cells(window)) is None:
        return nothing
    own, wanted = (points @ fit[:-1] + fit[-1] for points in (recorded, targets))
    inner = np.linalg.norm(wanted, axis=1) < np.linalg.norm(own, axis=1).min() - 0.5
    if not inner.any():
        return nothing
    images = recorded - 2 * own
    beyond = (images < recorded.min(axis=0) - 0.5) | (images > recorded.max(axis=0) + 0.5)
    distance = spatial.KDTree(targets[inner]).query(images)[0]
    rows = np.flatnonzero(beyond.any(axis=1) & (distance < _FARTHEST))
    return rows, images[rows]


def straightened(
    offsets: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """The rows of the nearest traces, those of the targets nearer still, and the places of both.

    Offsets are in cells. The places grow as their square round zero, where that makes a hyperbola
    straight, and in step with them further out.
    """
    rows = np.argsort(abs(offsets), kind="stable")[:_NEAREST]
    nearest = abs(offsets[rows[0]])
    inner = np.flatnonzero(abs(wanted) < nearest - 0.5)
    own, others = (np.hypot(x, nearest)[:, None] for x in (offsets[rows], wanted[inner]))
    return rows, inner, (own, others)


def _offset_in_cells(window: Window) -> np.ndarray | None:
    """(axes + 1, axes): the affine map from a position to its shortest way from zero offset."""
    points = window.recorded
    if points.source is None or points.receiver is None:
        return None
    vector = points.receiver - points.source
    centre = points.coordinates.mean(axis=0)
    centred = points.coordinates - centre
    # An axis of absolute offset holds traces of either sign.
    for offset in (vector, np.linalg.norm(vector, axis=1, keepdims=True)):
        mean = offset.mean(axis=0)
        gradient = np.linalg.lstsq(centred, offset - mean)[0]
        # Feathering or a crooked line makes offset creep along an axis that is not its own.
        to_cells = np.linalg.pinv(gradient, rtol=0.2)
        misfit = (offset - mean - centred @ gradient) @ to_cells
        if to_cells.any() and np.linalg.norm(misfit, axis=1).mean() < _MISFIT:
            return np.vstack([gradient, mean - centre @ gradient]) @ to_cells
    return None
