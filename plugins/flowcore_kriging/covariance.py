"""The covariance of one frequency band, and its fit by maximum likelihood.

    C = M(r) (1 + s G) / (1 + s),    M(r) = (1 + r + r^2 / 3) exp(-r),    r^2 = 5 sum (dx_i / l_i)^2

M is Matern's function of order 5/2 of the distance dx between places. G = exp(-|h - h'|^2 / 2 L^2)
compares offsets; under reciprocity it is the mean of that and the same with -h'.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from flowcore_kriging.sites import Sites

# Below this, single precision cannot factorise the covariance of smooth data.
_LEAST_NOISE = 1e-4
# A weak pull, in the logarithms, that settles what the traces leave open.
_PULL = 0.5
_FAR = np.float32(40)  # exp(-_FAR) is nothing, and is not yet a slow denormal number


class Separations:
    """The squared distances between two sets of sites, which all bands share."""

    def __init__(self, a: Sites, b: Sites) -> None:
        self.place = _squares(a.place, b.place)
        signs = ((1, -1) if a.mirrored else (1,)) if a.offset.shape[1] else ()
        self.offset = [_squares(a.offset, sign * b.offset).sum(axis=0) for sign in signs]


def _squares(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    rows, columns = (np.ascontiguousarray(x.T, np.float32) for x in (a, b))
    differences = rows[:, :, None] - columns[:, None, :]
    return np.square(differences, out=differences)


@dataclass(frozen=True)
class Covariance:
    lengths: tuple[float, ...]
    """Along each axis of `Sites.place`, in cells."""
    offset_length: float = 0.5
    """In the unit of `Sites.offset`."""
    offset_share: float = 0.5
    """The variance that changes with offset, over that which does not."""
    noise: float = 0.3
    """The variance of the noise over that of the signal."""

    @classmethod
    def guess(cls, extent: np.ndarray) -> Self:
        """A start for the fit to data of this size along each axis."""
        return cls(tuple(np.clip(extent / 2, 1, 8).tolist()))

    @classmethod
    def from_logs(cls, logs: np.ndarray) -> Self:
        *lengths, offset_length, offset_share, noise = np.exp(logs).tolist()
        return cls(tuple(lengths), offset_length, offset_share, noise)

    @cached_property
    def logs(self) -> np.ndarray:
        return np.log([*self.lengths, self.offset_length, self.offset_share, self.noise])

    def between(self, apart: Separations) -> np.ndarray:
        """The covariance of the signal between two sets of sites."""
        r = self._distance(apart)
        matern = (1 + r * (1 + r / 3)) * np.exp(-r)
        return matern * self._across_offsets(self._bells(apart)) if apart.offset else matern

    def variance(self, sites: Sites) -> np.ndarray:
        """The variance of the signal at each site."""
        if not (sites.mirrored and sites.offset.shape[1]):
            return np.ones(len(sites))
        opposite = np.exp(-2 * (sites.offset**2).sum(axis=1) / self.offset_length**2)
        return self._across_offsets([np.ones(len(sites)), opposite])

    def with_slopes(self, apart: Separations) -> tuple[np.ndarray, list[np.ndarray]]:
        """`between`, and its derivatives by the `logs` of the lengths and of the offset terms."""
        r = self._distance(apart)
        decay = np.exp(-r)
        matern, slope = (1 + r * (1 + r / 3)) * decay, (1 + r) * decay
        by_offset = []
        if apart.offset:
            bells, share = self._bells(apart), self.offset_share
            across = self._across_offsets(bells)
            widening = sum(bell * d for bell, d in zip(bells, apart.offset, strict=True))
            by_offset = [
                matern * widening * (share / (1 + share) / len(bells) / self.offset_length**2),
                matern * (across - 1) / (1 + share),
            ]
            matern, slope = matern * across, slope * across
        pairs = zip(apart.place, self.lengths, strict=True)
        return matern, [*(slope * d * (5 / 3 / length**2) for d, length in pairs), *by_offset]

    def _distance(self, apart: Separations) -> np.ndarray:
        weights = (5 / np.square(self.lengths)).astype(np.float32)
        r = np.sqrt(np.tensordot(weights, apart.place, 1))
        return np.minimum(r, _FAR / 2, out=r)

    def _bells(self, apart: Separations) -> list[np.ndarray]:
        return [np.exp(np.maximum(d * (-0.5 / self.offset_length**2), -_FAR)) for d in apart.offset]

    def _across_offsets(self, bells: list[np.ndarray]) -> np.ndarray:
        share = self.offset_share
        return (1 + sum(bells[1:], bells[0]) * (share / len(bells))) / (1 + share)


def factorise(signal: np.ndarray, noise: float) -> np.ndarray:
    """The lower Cholesky factor of signal + noise I, with more noise if rounding demands it."""
    while True:
        system = signal.copy()
        system.flat[:: len(system) + 1] += noise
        root, failed = lapack.spotrf(system.T, lower=True, overwrite_a=True)
        if not failed:
            return root
        noise *= 4


def fit(
    groups: list[tuple[Separations, np.ndarray]], start: Covariance, extent: np.ndarray
) -> Covariance:
    """The likeliest covariance of groups of traces, each given as (traces, real columns).

    Groups and columns are taken as independent. `extent` is the data's size along each axis.
    """
    count = sum(len(columns) for _, columns in groups)
    centre = Covariance.guess(extent).logs
    pull = _PULL / (count * groups[0][1].shape[1])

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = deviance(Covariance.from_logs(logs), groups)
        away = logs - centre
        return value + pull * away @ away, gradient + 2 * pull * away

    limits = [*((0.3, 20 * max(size, 1)) for size in extent), (0.03, 5), (0.01, 100)]
    bounds = np.log([*limits, (_LEAST_NOISE, 1e3)])
    options = {"maxfun": 25, "ftol": 1e-4, "gtol": 1e-3}
    first = start.logs.clip(*bounds.T)
    best = optimize.minimize(
        cost, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return Covariance.from_logs(best.x)


def deviance(
    covariance: Covariance, groups: list[tuple[Separations, np.ndarray]]
) -> tuple[float, np.ndarray]:
    """-2 log likelihood per sample, at the best overall variance, and its gradient by `logs`."""
    size = len(covariance.logs)
    count, volume, misfit = 0, 0.0, 1e-30
    of_volume, of_misfit = np.zeros(size), np.zeros(size)
    for apart, columns in groups:
        signal, slopes = covariance.with_slopes(apart)
        root = factorise(signal, covariance.noise)
        whitener = lapack.strtri(root, lower=True)[0]
        inverse = whitener.T @ whitener
        weights = inverse @ columns
        count += len(columns)
        volume += 2 * np.log(root.diagonal()).sum(dtype=float)
        misfit += float(np.vdot(weights, columns))
        for total, matrix in ((of_volume, inverse), (of_misfit, weights @ weights.T)):
            total[: len(slopes)] += [np.vdot(matrix, slope) for slope in slopes]
            total[-1] += covariance.noise * matrix.trace()
    return volume / count + np.log(misfit), of_volume / count - of_misfit / misfit
