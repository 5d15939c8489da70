"""Headers that follow from a position: elevations at the stations, bin numbers at the midpoint."""

from collections.abc import Collection

import numpy as np
from scipy import spatial

import flowcore.headers as fields

_AT_SOURCE = ("SourceSurfaceElevation", "SourceDepth", "SourceDatumElevation", "SourceWaterDepth")
_AT_RECEIVER = ("ReceiverGroupElevation", "ReceiverDatumElevation", "GroupWaterDepth")
ELEVATIONS = (*_AT_SOURCE, *_AT_RECEIVER)
"""The headers that the elevation scalar governs."""
BIN_NUMBERS = ("INLINE_3D", "CROSSLINE_3D", "CDP")
_NEIGHBOURS = 8
# Keeps finite the weight of a station at the very place.
_NEAREST = 1e-6
# Of the slopes: stations in a crooked row say little of the slope across it.
_DAMPING = 1e-3
# A header that varies at one position by this share of its whole spread does not follow from it.
_LOOSE = 0.25


def elevation_scalar(headers: np.ndarray) -> int:
    """The finest that these traces have."""
    scalars = np.unique(headers["ElevationScalar"])
    return int(scalars[fields.scaled(np.ones(len(scalars)), scalars).argmin()])


def rescaled(headers: np.ndarray, name: str, scalar: int) -> np.ndarray:
    """An elevation as this scalar would store it."""
    unit = fields.scaled(np.ones(1), np.array([scalar]))
    return fields.scaled(headers[name], headers["ElevationScalar"]) / unit


class Surface:
    """Fitted to a sample of a survey's headers."""

    def __init__(self, headers: np.ndarray, kind: fields.Positions) -> None:
        self.scalar = elevation_scalar(headers)
        self._maps: dict[str, _Map] = {}
        self._cdp_of_lines = None
        if kind == "none":
            return
        places = _places(np.hstack(fields.positions(headers, kind)))
        for name in (name for name in places if headers[name].any()):
            values = rescaled(headers, name, self.scalar) if name in ELEVATIONS else headers[name]
            if (found := _Map(places[name], values.astype(float))).holds:
                self._maps[name] = found
        if set(BIN_NUMBERS) <= set(self._maps):  # a 3-D survey numbers its CDPs line by line
            lines = _line_numbers(headers)
            weights = np.linalg.lstsq(lines, headers["CDP"].astype(float))[0]
            if abs(lines @ weights - headers["CDP"]).max() < 0.01:
                self._cdp_of_lines = weights

    def label(
        self, headers: np.ndarray, rows: np.ndarray, ends: np.ndarray, settled: Collection[str]
    ) -> None:
        """Set, on these rows, the headers that are not settled. `ends` is (traces, 4)."""
        places = _places(ends[rows])
        for name in (name for name in self._maps if name not in settled and len(rows)):
            if name == "CDP" and self._cdp_of_lines is not None:
                values = (_line_numbers(headers)[rows] * self._cdp_of_lines).sum(axis=1)
            else:
                values = self._maps[name].at(places[name], counts=name in BIN_NUMBERS)
            headers[name][rows] = np.rint(values).clip(-(2**31), 2**31 - 1)
            if name in ELEVATIONS:
                headers["ElevationScalar"][rows] = self.scalar


def _places(ends: np.ndarray) -> dict[str, np.ndarray]:
    return (
        dict.fromkeys(_AT_SOURCE, ends[:, :2])
        | dict.fromkeys(_AT_RECEIVER, ends[:, 2:])
        | dict.fromkeys(BIN_NUMBERS, (ends[:, :2] + ends[:, 2:]) / 2)
    )


def _line_numbers(headers: np.ndarray) -> np.ndarray:
    return np.stack([headers["INLINE_3D"], headers["CROSSLINE_3D"], np.ones(len(headers))], axis=1)


class _Map:
    """One value over the map: a plane through the nearest known points, the nearest first."""

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        places, which = np.unique(points.round(3) @ [1, 1j], return_inverse=True)
        self._values = np.bincount(which, values) / np.bincount(which)
        self.holds = (values - self._values[which]).std() <= _LOOSE * values.std()
        """False in a borehole, where one position has many depths."""
        self._points = np.stack([places.real, places.imag], axis=1)
        self._tree = spatial.KDTree(self._points) if np.ptp(self._values) else None

    def at(self, points: np.ndarray, counts: bool) -> np.ndarray:
        if self._tree is None:
            return np.full(len(points), self._values[0])
        places, which = np.unique(points.round(3) @ [1, 1j], return_inverse=True)
        points = np.stack([places.real, places.imag], axis=1)
        distance, near = self._tree.query(points, min(_NEIGHBOURS, len(self._points)))
        reach = distance[:, -1:]
        weights = 1 / ((distance / reach) ** 2 + _NEAREST)
        weights /= weights.sum(axis=1, keepdims=True)
        values, (x, y) = self._values[near], (self._points[near] - points[:, None]).T / reach.T
        centre = [(weights * each).sum(axis=1) for each in (x.T, y.T, values)]
        x, y, v = (
            each - mean[:, None] for each, mean in zip((x.T, y.T, values), centre, strict=True)
        )
        xx, xy, yy, xv, yv = (
            (weights * a * b).sum(axis=1) for a, b in ((x, x), (x, y), (y, y), (x, v), (y, v))
        )
        ridge = _DAMPING * (xx + yy)
        xx, yy = xx + ridge, yy + ridge
        rise = centre[0] * (yy * xv - xy * yv) + centre[1] * (xx * yv - xy * xv)
        low, high = values.min(axis=1), values.max(axis=1)
        found = (centre[2] - rise / (xx * yy - xy**2)).clip(2 * low - high, 2 * high - low)
        if counts:  # numbers that jump, as from one row of bins to the next, are not interpolated
            steps = np.diff(np.sort(values, axis=1), axis=1).max(axis=1)
            found = np.where(steps > _NEIGHBOURS, values[:, 0], found)
        return found[which]
