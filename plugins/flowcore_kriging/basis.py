"""The functions whose sum is a prestack signal: plane waves in midpoint times shapes in offset.

    s(x, h) = sum_j c_j exp(i k_j . x) u_j(h)

The first shape is constant, so its waves are the stack. The others are the eigenfunctions of a
Matern covariance over the recorded offsets, even in h under reciprocity. Waves come in pairs, k and
-k, which are held as a cosine and a sine so that the large matrices are real.
"""

import numpy as np
from scipy import linalg, spatial

from flowcore_kriging.sites import Sites

_PERIOD = 1.4  # of the longest wave, over the extent of the data
_SHAPES = 32  # at most; the basis seldom has room for so many
_LANDMARKS = 160  # recorded offsets, between which the covariance is decomposed
_OFFSET_LENGTH = 2.0  # longest offsets: after moveout correction the signal changes slowly
# A shape's variance is this share of the stack's, times this power of its eigenvalue. That is
# flatter than the eigenvalues, so that shapes the data may need are not shut out.
_SHAPE_SHARE, _FLATTENING = 0.5, 0.6
_KNEE = 1.4  # cycles a period, beyond which a smooth signal's power falls as k^-4


class Basis:
    """The `size` functions, or a few less, that a smooth signal needs most.

    Coefficients are listed as all the waves k, then all the waves -k in the same order.
    """

    def __init__(self, sites: Sites, size: int) -> None:
        self.low, self.high = sites.place.min(axis=0), sites.place.max(axis=0)
        self.period = _PERIOD * (self.high - self.low + 1)
        strengths = self._find_shapes(sites)
        lattice = _half_lattice(np.minimum(self.period // 2, size // 2).astype(int))
        radius = np.linalg.norm(lattice * (self.period.max() / self.period), axis=1)
        prior = np.outer(strengths, (1 + (radius / _KNEE) ** 2) ** -2)
        kept = np.sort(np.argsort(-prior, axis=None, kind="stable")[: size // 2])
        shape, wave = np.unravel_index(kept, prior.shape)
        used, self._wave = np.unique(wave, return_inverse=True)
        self._lattice = lattice[used]
        self._shapes = shape.max() + 1

        self.shape = np.tile(shape, 2)
        """Each function's shape in offset."""
        self.wavenumber = np.vstack([lattice[wave], -lattice[wave]])
        """Each function's cycles per `period`."""
        self.prior = np.tile(prior.ravel()[kept], 2).astype(np.float32)
        """Each function's variance in a smooth signal, up to a factor."""
        self.members = [np.flatnonzero(self.shape == i) for i in range(self._shapes)]
        """The functions of each shape."""

    def _find_shapes(self, sites: Sites) -> np.ndarray:
        """Set up `shapes`, and return the variance of each in a smooth signal."""
        self._mirrored = sites.mirrored
        by_length = np.argsort((sites.offset**2).sum(axis=1), kind="stable")
        picks = np.linspace(0, len(sites) - 1, min(_LANDMARKS, len(sites))).astype(int)
        self._landmarks = sites.offset[by_length[picks]]
        likeness = self._likeness(self._landmarks)
        mean = likeness.mean(axis=0)
        values, vectors = linalg.eigh(likeness - mean - mean[:, None] + mean.mean())
        count = min(_SHAPES, np.count_nonzero(values > 1e-6 * len(picks)))
        values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
        self._mixture = vectors * np.sqrt(len(picks)) / values
        self._centre = mean @ self._mixture
        return np.concatenate([[1], _SHAPE_SHARE * (values / len(picks)) ** _FLATTENING])

    def _likeness(self, offset: np.ndarray) -> np.ndarray:
        signs = (1, -1) if self._mirrored else (1,)
        r = np.array([spatial.distance.cdist(offset, sign * self._landmarks) for sign in signs])
        r *= np.sqrt(5) / _OFFSET_LENGTH
        return ((1 + r * (1 + r / 3)) * np.exp(-r)).mean(axis=0)

    def shapes(self, offset: np.ndarray) -> np.ndarray:
        """(offsets, shapes), each of unit mean square over the recorded traces."""
        varying = self._likeness(offset) @ self._mixture - self._centre
        return np.hstack([np.ones((len(offset), 1)), varying[:, : self._shapes - 1]]).astype(
            np.float32
        )

    def waves(self, place: np.ndarray) -> np.ndarray:
        """(places, functions): the cosines, then the sines."""
        phase = (2 * np.pi * (place - self.low) / self.period @ self._lattice.T).astype(np.float32)
        both = np.hstack([np.cos(phase), np.sin(phase)])
        return both.take(np.concatenate([self._wave, self._wave + len(self._lattice)]), axis=1)

    def at(self, sites: Sites) -> np.ndarray:
        """(sites, functions): waves times shapes."""
        return self.waves(sites.place) * self.shapes(sites.offset).take(self.shape, axis=1)

    def by_shape(self, place: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(places, shapes, columns): the waves of each shape, summed with real weights."""
        waves = self.waves(place)
        return np.stack([waves[:, rows] @ weights[rows] for rows in self.members], axis=1)


def _half_lattice(reach: np.ndarray) -> np.ndarray:
    """Whole-number vectors within `reach` on each axis: zero, and one of each pair k, -k."""
    every = np.indices(2 * reach + 1).reshape(len(reach), -1).T - reach
    return every[len(every) // 2 :]


def to_weights(coefficients: np.ndarray) -> np.ndarray:
    """Coefficients of the waves k and -k to weights of cosines and sines, as real columns."""
    half = len(coefficients) // 2
    weights = np.empty(coefficients.shape, np.complex64)
    np.add(coefficients[:half], coefficients[half:], out=weights[:half])
    np.subtract(coefficients[:half], coefficients[half:], out=weights[half:])
    weights[half:] *= 1j
    return weights.view(np.float32)


def to_waves(products: np.ndarray) -> np.ndarray:
    """The adjoint of `to_weights`: products with cosines and sines to products with the waves."""
    half = len(products) // 2
    both = np.ascontiguousarray(products).view(np.complex64)
    cosines, sines = both[:half], both[half:] * 1j
    waves = np.empty_like(both)
    np.subtract(cosines, sines, out=waves[:half])
    np.add(cosines, sines, out=waves[half:])
    return waves
