"""Where prestack traces lie, in midpoint and in offset."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from flowcore import Points, Window

_OFFSET_AXES = {"offset_x", "offset_y", "offset", "azimuth"}
_ASKEW = (1, 0.1234)  # the normal of a line along which no grid's offsets lie


@dataclass(frozen=True)
class Sites:
    """Where traces lie. Index it like an array to take some of them."""

    place: np.ndarray
    """(traces, axes): position in cells, along the axes that are not offsets."""
    offset: np.ndarray
    """(traces, 0 to 2): from source to receiver, as a share of the longest recorded offset."""
    mirrored: bool
    """Whether a trace equals the one with the opposite offset."""

    def __len__(self) -> int:
        return len(self.place)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Sites":
        return Sites(self.place[chosen], self.offset[chosen], self.mirrored)


def locate(window: Window, reciprocity: bool) -> tuple[Sites, Sites] | None:
    """The sites of the recorded traces and of the targets; None unless the grid is prestack."""
    both = window.recorded, window.targets
    offsets = [_offsets(points, window.axes) for points in both]
    longest = np.linalg.norm(offsets[0], axis=1).max()
    along = place_axes(window)
    if not longest or not offsets[1].shape[1] or len(along) > 2:
        return None
    if reciprocity:
        # Opposite offsets are one site, so turn them all to one side of a line.
        side = np.array(_ASKEW)[: offsets[0].shape[1]]
        offsets = [offset * np.where(offset @ side < 0, -1, 1)[:, None] for offset in offsets]
    recorded, targets = (
        Sites(points.coordinates[:, along].astype(float), offset / longest, reciprocity)
        for points, offset in zip(both, offsets, strict=True)
    )
    return recorded, targets


def place_axes(window: Window) -> list[int]:
    """Which of the window's axes are not offsets."""
    return [i for i, name in enumerate(window.axes) if name not in _OFFSET_AXES]


def _offsets(points: Points, axes: tuple[str, ...]) -> np.ndarray:
    """As much of the offset vector as the grid tells apart."""
    if (
        points.source is None
        or points.receiver is None
        or not {"midpoint_x", "midpoint_y"} & {*axes}
    ):
        return np.zeros((len(points), 0))
    vector = (points.receiver - points.source).astype(float)
    if "azimuth" in axes:
        return vector
    components = [i for i, name in enumerate(("offset_x", "offset_y")) if name in axes]
    if "offset" not in axes:
        return vector[:, components]
    return vector if components else np.linalg.norm(vector, axis=1, keepdims=True)


def distinct(points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """One point from each occupied box of that size, and the box of every point."""
    boxes = np.rint(points / tolerance)
    order = np.lexsort(boxes.T)
    is_new = np.concatenate([[True], np.diff(boxes[order], axis=0).any(axis=1)])
    which = np.empty(len(points), np.intp)
    which[order] = np.cumsum(is_new) - 1
    return points[order[is_new]], which


def summing(which: np.ndarray) -> sparse.csr_array:
    """The matrix that sums the rows of each box."""
    return sparse.csr_array((np.ones(len(which), np.float32), (which, np.arange(len(which)))))
