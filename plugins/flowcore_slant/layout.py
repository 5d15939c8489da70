"""Where the patches lie: centres on a regular grid, each with its nearest recorded traces."""

import math
from functools import lru_cache

import numpy as np
from scipy import spatial

_SAMPLE = 200  # patches, which settle the median aperture


class Layout:
    """Patches of `size` traces over the recorded `positions` and the `targets`, both in cells.

    Centres are about `step` apertures apart.
    """

    def __init__(self, positions: np.ndarray, targets: np.ndarray, size: int, step: float) -> None:
        self.positions = positions
        self.size = size = min(size, len(positions))
        tree, ranks = spatial.KDTree(positions), range(1, size + 1)
        some = tree.query(positions[:: math.ceil(len(positions) / _SAMPLE)], ranks)[1]
        spread = np.sqrt(positions[some].var(axis=1).mean(axis=0))
        self.aperture = np.maximum(math.sqrt(12) * spread, 2)
        """(axes): the side of an evenly filled box with the spread of a patch's traces."""
        everything = np.concatenate([positions, targets])
        low, extent = everything.min(axis=0), np.ptp(everything, axis=0)
        counts = np.maximum(np.rint(extent / (step * self.aperture)), 1).astype(int)
        self.shape: tuple[int, ...] = tuple(counts.tolist())
        self.step = np.maximum(extent, 1) / counts
        self.first = low + extent / counts / 2
        self.centres = self.first + self.step * np.argwhere(np.ones(self.shape))
        nearest = tree.query(self.centres, ranks)[1]
        # In one order of position, patches of like geometry have the same lags.
        rank = np.argsort(np.lexsort(positions.T[::-1]))
        self.rows = np.take_along_axis(nearest, np.argsort(rank[nearest], axis=1), axis=1)
        """(patches, size): the traces of each patch."""

    def tapers(self, targets: np.ndarray, reach: float) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each patch, the targets within `reach` steps and their weights, which sum to one."""
        tree = spatial.KDTree(targets / self.step)
        found, total = [], np.zeros(len(targets))
        for centre in self.centres / self.step:
            rows = np.array(tree.query_ball_point(centre, 0.95 * reach, p=np.inf), int)
            weights = (np.cos(np.pi / 2 * (tree.data[rows] - centre) / reach) ** 2).prod(axis=1)
            total[rows] += weights
            found.append((rows, weights))
        return [(rows, (weights / total[rows]).astype(np.float32)) for rows, weights in found]

    def smooth(self, values: np.ndarray, apertures: float, *widths: float) -> np.ndarray:
        """A Gaussian mean of (patches, ...) over patches, and by `widths` along the other axes."""
        across = (apertures * self.aperture / self.step).tolist()
        grid = values.reshape(*self.shape, *values.shape[1:])
        return smooth(grid, *across, *widths).reshape(values.shape)


def smooth(values: np.ndarray, *widths: float) -> np.ndarray:
    """A Gaussian mean with one standard deviation for each axis, in samples."""
    shape = values.shape
    for axis, width in enumerate(widths):
        if width and shape[axis] > 1:
            mean = _gaussian(shape[axis], width)
            if axis == len(shape) - 1:
                values = values.reshape(-1, shape[axis]) @ mean.T
            else:
                values = mean @ values.reshape(math.prod(shape[:axis]), shape[axis], -1)
    return values.reshape(shape)


@lru_cache(64)
def _gaussian(length: int, width: float) -> np.ndarray:
    distance = abs(np.arange(length)[:, None] - np.arange(length)) / width
    weights = np.where(distance < 4, np.exp(-(np.minimum(distance, 4) ** 2) / 2), 0)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
