"""A crooked line, and positions as distances along it and to its left."""

import numpy as np
from scipy import spatial

_MOST_BENDS = 1500
# A path this many times longer than the ground it spans winds through an area.
_WINDING = 2
# A stretch within this share of a whole number of station intervals counts as that many.
_CHAINED = 0.2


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


def fit_road(source: np.ndarray, receiver: np.ndarray) -> np.ndarray | None:
    """The bends of a road through the receivers, or else the sources, that both keep close to."""
    groups = [np.unique(points, axis=0) for points in (receiver, source)]
    spread = np.sqrt(np.square(receiver - source).sum(axis=1).mean())
    # A towed receiver is never in the same place twice, and the boat's track is the smoother.
    towed = len(groups[0]) > 0.5 * len(receiver) and len(groups[1]) > 2
    for stations in groups[::-1] if towed else groups:
        if len(stations) < 3:
            continue
        path = _longest_path(stations[:: -(-len(stations) // _MOST_BENDS)])
        legs = np.hypot(*np.diff(path, axis=0).T)
        if legs.sum() > _WINDING * np.hypot(*np.ptp(stations, axis=0)):
            continue
        # Chords are short on a bend, so distances are counted in stations, as a surveyor does.
        interval = float(f"{np.median(legs):.3g}")
        chained = np.rint(legs / interval).clip(1) * interval
        legs = np.where(abs(legs - chained) < _CHAINED * interval, chained, legs)
        bends = np.column_stack([path, np.append(0, np.cumsum(legs))])
        aside = [abs(Road(bends).straightened(group)[:, 1]) for group in groups]
        if max(np.percentile(each, 90) for each in aside) <= max(0.25 * spread, interval):
            return bends
    return None


def _longest_path(points: np.ndarray) -> np.ndarray:
    """Through the shortest tree that joins the points, from its end that lies first."""
    z, count = points[:, 0] + 1j * points[:, 1], len(points)
    parent, gap, order = np.zeros(count, int), abs(z - z[0]), [0]
    outside = np.arange(count) > 0
    for _ in range(count - 1):  # Prim's method
        order.append(new := int(np.where(outside, gap, np.inf).argmin()))
        outside[new] = False
        closer = outside & ((distance := abs(z - z[new])) < gap)
        parent[closer], gap[closer] = new, distance[closer]
    # From the leaves up, each point's longest branch; the path joins the best two at one point.
    depth, branch, best = np.zeros(count), np.full(count, -1), (0.0, 0, -1, -1)
    for point in order[:0:-1]:
        above, length = parent[point], depth[point] + gap[point]
        best = max(best, (length + depth[above], above, point, branch[above]))
        if length > depth[above]:
            depth[above], branch[above] = length, point

    def down(point: int) -> list[int]:
        found = []
        while point >= 0:
            found.append(point)
            point = branch[point]
        return found

    path = [*down(best[2])[::-1], best[1], *down(best[3])]
    return points[path if path[0] < path[-1] else path[::-1]]
