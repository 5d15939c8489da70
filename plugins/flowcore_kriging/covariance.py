"""The covariance of one frequency band on any axes, and its fit by maximum likelihood.

    C = (1 + r + r^2 / 3) exp(-r),    r^2 = 5 sum_i (dx_i / l_i)^2

This is Matern's function of order 5/2, with a length l for each axis.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy  # which loads `optimize` only on use
from scipy.linalg import lapack

from flowcore import SolverError

# Below this, single precision cannot factorise the covariance of smooth data.
_LEAST_NOISE = 1e-4
_MOST_NOISE = 1e3  # above this no group of traces shows a signal
_SHORTEST = 0.3  # cells: at this length neighbouring cells are already unrelated
_LONGEST = 20  # extents of the data: at this length the signal is already constant
_LONGEST_GUESS = 8  # cells, about the width of a tile
# A weak pull toward the guess, in the logarithms, that settles what the traces leave open.
_PULL = 0.5
_FAR = np.float32(20)  # exp(-_FAR) is nothing, yet its square is no slow denormal number

Group = tuple[np.ndarray, np.ndarray]
"""The `separations` of some traces, and their samples as (traces, real columns)."""


def separations(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(axes, a, b): the squared distances between two sets of points, which all bands share."""
    rows, columns = (np.ascontiguousarray((x - b[0]).T, np.float32) for x in (a, b))
    differences = rows[:, :, None] - columns[:, None, :]
    return np.square(differences, out=differences)


@dataclass(frozen=True)
class Covariance:
    lengths: tuple[float, ...]
    """Along each axis, in cells."""
    noise: float = 0.3
    """The variance of the noise over that of the signal."""

    @classmethod
    def guess(cls, extent: np.ndarray) -> Self:
        """A start for the fit to data of this size along each axis."""
        return cls(tuple(np.clip(extent / 2, 1, _LONGEST_GUESS).tolist()))

    @classmethod
    def from_logs(cls, logs: np.ndarray) -> Self:
        *lengths, noise = np.exp(logs).tolist()
        return cls(tuple(lengths), noise)

    @property
    def logs(self) -> np.ndarray:
        return np.log([*self.lengths, self.noise])

    def between(self, apart: np.ndarray) -> np.ndarray:
        """The correlation of the signal at these `separations`."""
        r = self._distance(apart)
        return (1 + r * (1 + r / 3)) * np.exp(-r)

    def deviance(self, groups: list[Group]) -> tuple[float, np.ndarray]:
        """-2 log likelihood per sample, at the best overall variance, and its gradient by `logs`.

        Groups and columns are taken as independent.
        """
        count, volume, misfit = 0, 0.0, 1e-30
        of_volume, of_misfit = np.zeros((2, len(self.lengths) + 1))
        for apart, columns in groups:
            root = factorise(self.between(apart), self.noise)
            whitener = lapack.strtri(root, lower=True)[0]
            inverse = whitener.T @ whitener
            weights = inverse @ columns
            count += len(columns)
            volume += 2 * np.log(root.diagonal()).sum(dtype=float)
            misfit += float(np.vdot(weights, columns))
            r = self._distance(apart)
            slope = (1 + r) * np.exp(-r)
            for total, matrix in ((of_volume, inverse), (of_misfit, weights @ weights.T)):
                total[:-1] += np.tensordot(apart, matrix * slope) * 5 / 3 / np.square(self.lengths)
                total[-1] += self.noise * matrix.trace()
        return volume / count + np.log(misfit), of_volume / count - of_misfit / misfit

    def _distance(self, apart: np.ndarray) -> np.ndarray:
        r = np.sqrt(np.tensordot((5 / np.square(self.lengths)).astype(np.float32), apart, 1))
        return np.minimum(r, _FAR, out=r)


def factorise(signal: np.ndarray, noise: float | np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of signal + diag(noise), with more noise if rounding demands it."""
    for _ in range(20):
        system = signal.copy()
        system.flat[:: len(system) + 1] += noise
        root, failed = lapack.spotrf(system.T, lower=True, overwrite_a=True)
        if not failed:
            return root
        noise = 4 * noise
    raise SolverError("kriging cannot factorise its covariance: look for NaN in the coordinates")


def fit(groups: list[Group], start: Covariance, extent: np.ndarray) -> Covariance:
    """The likeliest covariance. `extent` is the data's size along each axis, in cells."""
    centre = Covariance.guess(extent).logs
    pull = _PULL / sum(columns.size for _, columns in groups)

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = Covariance.from_logs(logs).deviance(groups)
        away = logs - centre
        return value + pull * away @ away, gradient + 2 * pull * away

    bounds = np.log(
        [*((_SHORTEST, _LONGEST * max(size, 0.2)) for size in extent), (_LEAST_NOISE, _MOST_NOISE)]
    )
    options = {"maxfun": 25, "ftol": 1e-4, "gtol": 1e-3}
    first = start.logs.clip(*bounds.T)
    best = scipy.optimize.minimize(
        cost, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return Covariance.from_logs(best.x)
