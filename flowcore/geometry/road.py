"""A crooked line, and positions as distances along it and to its left."""

import numpy as np
from scipy import spatial


class Road:
    """`bends` is (points, 3): x, y and the distance along. It runs straight on beyond its ends."""

    def __init__(self, bends: np.ndarray) -> None:
        self._points, self._along = bends[:, 0] + 1j * bends[:, 1], bends[:, 2]
        self._legs, self._lengths = np.diff(self._points), np.diff(self._along)
        self._tree = spatial.KDTree(bends[:, :2])

    def straightened(self, points: np.ndarray) -> np.ndarray:
        last, z = len(self._legs) - 1, points[:, :1] + 1j * points[:, 1:]
        legs = (self._tree.query(points)[1][:, None] + [-1, 0]).clip(0, last)
        relative = (z - self._points[legs]) / self._legs[legs]
        share = relative.real.clip(np.where(legs > 0, 0, -np.inf), np.where(legs < last, 1, np.inf))
        nearer = np.arange(len(z)), abs((relative - share) * self._legs[legs]).argmin(axis=1)
        leg, relative = legs[nearer], relative[nearer]
        along = self._along[leg] + relative.real * self._lengths[leg]
        return np.stack([along, relative.imag * abs(self._legs[leg])], axis=1)

    def on_map(self, points: np.ndarray) -> np.ndarray:
        along, left = points.T
        leg = (np.searchsorted(self._along, along) - 1).clip(0, len(self._legs) - 1)
        relative = (along - self._along[leg]) / self._lengths[leg] + 1j * left / abs(
            self._legs[leg]
        )
        z = self._points[leg] + relative * self._legs[leg]
        return np.stack([z.real, z.imag], axis=1)
