"""The earth of the wave-equation survey: tilted fault blocks under a karstified unconformity.

From the top: thin beds that drape over a dome and dip gently; an unconformity, capped by a hard
limestone with caves in it; and tilted beds, cut by two normal faults. Lengths are in metres.
"""

import numpy as np
from scipy import ndimage

TOP_VELOCITY, GRADIENT = 2000.0, 0.9  # m/s, and its growth with each metre of depth
FIRST_BED, UNCONFORMITY, DEEPEST = 230.0, 520.0, 1500.0
FASTEST = 3300.0
_BED_THICKNESS, _BED_CONTRAST = (14.0, 48.0), 0.05
_LIMESTONE_THICKNESS, _LIMESTONE_CONTRAST = 35.0, 0.13
_CAVES, _CAVE_RADIUS, _CAVE_CONTRAST = 14, 14.0, -0.3
# Where each fault meets the unconformity, the direction in which it dips, and its throw.
_FAULTS = (((400.0, 500.0), np.radians(160), 45.0), ((700.0, 560.0), np.radians(25), 30.0))
_FAULT_SLOPE = np.tan(np.radians(62))


def velocity(z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """On the mesh of these three axes. Every edge is smoothed over a cell, against staircases."""
    rng, cell = np.random.default_rng(1859), z[1] - z[0]
    z, y, x = np.meshgrid(z, y, x, indexing="ij", sparse=True)
    cover, blocks = _beds(rng, cell), _beds(rng, cell)
    below = z - _unconformity(y, x)

    def past(distance: np.ndarray) -> np.ndarray:
        return (1 + np.tanh(2 * distance / cell)) / 2

    draped = z * UNCONFORMITY / _unconformity(y, x)
    upper = np.interp(draped, *cover) * past(draped - FIRST_BED)
    tilted = z - 0.2 * (x - 525) + 0.07 * (y - 525) + 12 * np.sin((x + 2 * y) / 260)
    for (east, north), dip, throw in _FAULTS:
        downdip = (x - east) * np.cos(dip) + (y - north) * np.sin(dip)
        tilted = tilted - throw * past(downdip - (z - UNCONFORMITY) / _FAULT_SLOPE)
    lower = np.interp(tilted, *blocks)
    lower += (_LIMESTONE_CONTRAST - lower) * past(_LIMESTONE_THICKNESS - below)
    contrast = upper + (lower - upper) * past(below)
    for east, north in rng.uniform(200, 850, (_CAVES, 2)):
        depth = _unconformity(north, east) + rng.uniform(15, 70)
        squared = (x - east) ** 2 + (y - north) ** 2 + (z - depth) ** 2
        contrast += _CAVE_CONTRAST * np.exp(-squared / (2 * _CAVE_RADIUS**2))
    trend = TOP_VELOCITY + GRADIENT * np.maximum(z, 0)
    return np.minimum(trend * (1 + contrast), FASTEST).astype(np.float32)


def rms_velocity(times: np.ndarray) -> np.ndarray:
    """Of the trend alone, at two-way times: a smooth function, as a processor would pick."""
    growth = GRADIENT * np.maximum(times, 1e-6)
    return TOP_VELOCITY * np.sqrt(np.expm1(growth) / growth)


def _unconformity(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    dome = 55 * np.exp(-(((x - 600) / 330) ** 2) - ((y - 430) / 240) ** 2)
    return UNCONFORMITY + 0.06 * (y - 525) - dome


def _beds(rng: np.random.Generator, cell: float) -> tuple[np.ndarray, np.ndarray]:
    """Depths a metre apart, and the velocity there as a share above the trend."""
    depths = np.arange(0, DEEPEST)
    bases = np.cumsum(rng.uniform(*_BED_THICKNESS, int(DEEPEST / _BED_THICKNESS[0]) + 1))
    contrasts = rng.uniform(-1, 1, len(bases)) * _BED_CONTRAST * np.sqrt(3)
    return depths, ndimage.gaussian_filter1d(contrasts[np.searchsorted(bases, depths)], 0.4 * cell)
