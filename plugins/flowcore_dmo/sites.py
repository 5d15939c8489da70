"""Where traces lie, in midpoint and in offset."""

from dataclasses import dataclass

import numpy as np

from flowcore import Points, Window

_MIDPOINT_AXES = ("midpoint_x", "midpoint_y")


@dataclass(frozen=True)
class Sites:
    """Positions in the file's unit, or in cells without geometry. Index it like an array."""

    midpoint: np.ndarray
    """(traces, 2), from the middle of the recorded traces. Without geometry, the longest axes."""
    offset: np.ndarray
    """(traces, 2): half the vector from source to receiver. Without geometry, the other axes."""

    def __len__(self) -> int:
        return len(self.midpoint)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Sites":
        return Sites(self.midpoint[chosen], self.offset[chosen])

    @property
    def distance(self) -> np.ndarray:
        """The length of each `offset`."""
        return np.hypot(*self.offset.T)


def is_prestack(window: Window) -> bool:
    """Whether the traces and the targets have sources and receivers, and some lie apart."""
    source, receiver = window.recorded.source, window.recorded.receiver
    return (
        source is not None
        and window.targets.source is not None
        and np.any(source != receiver).item()
    )


def midpoint_axes(window: Window) -> list[int]:
    """The window's axes along which the waves run."""
    if is_prestack(window):
        return [window.axes.index(name) for name in _MIDPOINT_AXES if name in window.axes]
    return sorted(np.argsort(window.shape, kind="stable")[-2:].tolist())


def cell_size(window: Window) -> np.ndarray:
    """(2,): along the axes of `Sites.midpoint`, and zero where the window has no such axis."""
    if not is_prestack(window):
        return np.ones(2)
    spacing = dict(zip(window.axes, window.spacing, strict=True))
    return np.array([abs(spacing.get(name, 0.0)) for name in _MIDPOINT_AXES])


def locate(window: Window) -> tuple[Sites, Sites]:
    """The sites of the recorded traces and of the targets."""
    recorded, targets = (_sites(points, window) for points in (window.recorded, window.targets))
    middle = (recorded.midpoint.min(axis=0) + recorded.midpoint.max(axis=0)) / 2
    wanted = targets.offset
    if is_prestack(window) and _has_no_azimuth(window.axes, wanted):
        # Such a grid's cells all point along x. Predict them where the data are best instead.
        azimuth = np.linalg.eigh(recorded.offset.T @ recorded.offset)[1][:, -1]
        wanted = wanted[:, :1] * azimuth * np.copysign(1, azimuth[0])
    return Sites(recorded.midpoint - middle, recorded.offset), Sites(
        targets.midpoint - middle, wanted
    )


def _has_no_azimuth(axes: tuple[str, ...], offset: np.ndarray) -> bool:
    along_x = abs(offset[:, 1]).max(initial=0) <= 1e-6 * abs(offset[:, 0]).max(initial=0)
    return along_x and "offset" in axes and not {"azimuth", "offset_x", "offset_y"} & {*axes}


def _sites(points: Points, window: Window) -> Sites:
    if is_prestack(window) and points.source is not None and points.receiver is not None:
        source, receiver = points.source.astype(float), points.receiver.astype(float)
        return Sites((source + receiver) / 2, (receiver - source) / 2)
    along = midpoint_axes(window)
    parts = points.coordinates[:, along], np.delete(points.coordinates, along, axis=1)
    return Sites(*(np.pad(part.astype(float), ((0, 0), (0, 2 - part.shape[1]))) for part in parts))


def distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different rows of (points, 2), to a millionth of their range, and which each point is."""
    steps = np.rint(points / (1e-6 * abs(points).max() or 1)).astype(np.int64)
    _, first, which = np.unique((steps[:, 0] << 32) + steps[:, 1], True, True)
    return points[first], which
