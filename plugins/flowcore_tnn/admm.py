"""The ADMM iteration, on a batch of independent tensors (problems, *tubes, m, n)."""

import copy
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from flowcore.numerics import kernel
from flowcore_tnn.shrinkage import Tracker, shrink_exactly

# The choice of lambda reads the misfit, so what is left to converge must be this small beside it.
_SETTLED = 3e-4


@dataclass(frozen=True)
class Schedule:
    """The threshold of each problem falls from `first` to `last`, by `decay` an iteration."""

    first: np.ndarray
    last: np.ndarray
    decay: float

    def at(self, iteration: int) -> np.ndarray:
        falling = np.maximum(self.first * self.decay**iteration, self.last)
        return falling.clip(1e-18, 1e18).astype(np.float32)


@dataclass(frozen=True)
class Solution:
    """Where the iteration ended, which is also where another may start."""

    estimate: np.ndarray
    subgradient: np.ndarray
    """The scaled dual variable B over the threshold, which holds at any threshold."""
    threshold: np.ndarray
    tracker: Tracker | None
    nuclear_norms: np.ndarray
    residuals: list[float]
    """The energy of X - Z at each iteration."""


def to_slices(tensors: np.ndarray) -> np.ndarray:
    """(problems, slices, m, n) by a unitary FFT along the tubes; half of them for real tensors."""
    tubes = range(1, tensors.ndim - 2)
    if tubes:
        tensors = (fft.rfftn if np.isrealobj(tensors) else fft.fftn)(tensors, None, tubes, "ortho")
    return np.ascontiguousarray(tensors, np.complex64).reshape(
        len(tensors), -1, *tensors.shape[-2:]
    )


def from_slices(slices: np.ndarray, like: np.ndarray) -> np.ndarray:
    """The inverse of `to_slices`, which may overwrite its input."""
    tubes, real = range(1, like.ndim - 2), np.isrealobj(like)
    if not tubes:
        return np.ascontiguousarray(slices.real if real else slices).reshape(like.shape)
    spectrum = slices.reshape(*like.shape[:-3], -1, *like.shape[-2:])
    inverse = fft.irfftn if real else fft.ifftn
    return inverse(spectrum, like.shape[1:-2], tubes, "ortho", overwrite_x=True)


def largest_slice_norms(tensors: np.ndarray) -> np.ndarray:
    """The largest Frobenius norm among each problem's slices."""
    parts = to_slices(tensors).view(np.float32)
    return np.sqrt(np.einsum("psmn,psmn->ps", parts, parts).max(axis=1))


def cold_start(estimate: np.ndarray, guess: np.ndarray | None) -> Solution:
    """A start from `estimate`. Without a `guess` at the singular vectors, SVDs are used."""
    tubes = estimate.shape[1:-2]
    if tubes and np.isrealobj(estimate):
        tubes = (*tubes[:-1], tubes[-1] // 2 + 1)
    tracker = None if guess is None else Tracker((len(estimate), math.prod(tubes)), guess)
    threshold, norms = np.full(len(estimate), np.inf), np.zeros(len(estimate))
    return Solution(estimate, np.zeros_like(estimate), threshold, tracker, norms, [])


def iterate(
    observed: np.ndarray,
    live: np.ndarray,
    weight: np.ndarray,
    start: Solution,
    schedule: Schedule,
    iterations: int,
    goal: float,
    relaxation: float,
) -> Solution:
    """Minimise |live (observed - Z)|^2 / 2 + weight TNN(Z), or TNN(Z) at an exact fit for weight 0.

    The only state is M = X + B, since Z = shrink(M) and B = M - Z. The iteration stops when the
    energy of X - Z is under `goal` for each problem on average, and small beside any misfit.
    """
    tracker = copy.deepcopy(start.tracker)
    shrink = tracker or shrink_exactly
    recorded = np.repeat(live.astype(np.float32).ravel(), observed.itemsize // 4)
    z, threshold = start.estimate, schedule.at(0)
    m = z + start.subgradient * _per_problem(threshold, z)
    residuals: list[float] = []
    exact = not weight.any()
    for iteration in range(iterations):
        previous, threshold = threshold, schedule.at(iteration)
        trust = threshold / (threshold + weight.astype(np.float32))
        residual, misfit = _update(
            _parts(m),
            _parts(z),
            _parts(observed),
            recorded,
            trust,
            threshold / previous,
            np.float32(relaxation if iteration else 1),
        )
        shrunk, norms = shrink(to_slices(m), threshold)
        z = from_slices(shrunk, m)
        residuals.append(residual)
        if iteration and residual < goal * len(m) and (exact or residual < _SETTLED * misfit):
            break
    m -= z
    m /= _per_problem(threshold, z)
    return Solution(z, m, threshold, tracker, _sum_over_slices(norms, z), residuals)


@kernel
def _update(
    m: np.ndarray,
    z: np.ndarray,
    observed: np.ndarray,
    live: np.ndarray,
    trust: np.ndarray,
    rescale: np.ndarray,
    relaxation: np.float32,
) -> tuple[float, float]:
    """The X and B updates in one pass over M. Returns the energies of X - Z and of the misfit."""
    total = total_misfit = 0.0
    for p in range(len(m)):
        energy, misfit, weight, factor = np.float32(0), np.float32(0), trust[p], rescale[p]
        row, estimate, data = m[p], z[p], observed[p]
        for i in range(len(live)):
            dual = (row[i] - estimate[i]) * factor
            error = data[i] - estimate[i]
            gap = live[i] * weight * (error + dual) - dual
            row[i] = estimate[i] + dual + relaxation * gap
            energy += gap * gap
            misfit += live[i] * error * error
        total += float(energy)
        total_misfit += float(misfit)
    return total, total_misfit


def _parts(tensors: np.ndarray) -> np.ndarray:
    return tensors.view(np.float32).reshape(len(tensors), -1)


def _per_problem(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def _sum_over_slices(norms: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Counts twice each slice of a real tensor whose conjugate partner was left out."""
    if np.isrealobj(like) and like.ndim > 3:
        length = like.shape[-3]
        copies = np.where(2 * np.arange(length // 2 + 1) % length, 2, 1)
        norms = (norms.reshape(len(norms), -1, len(copies)) * copies).sum(axis=-1)
    return norms.sum(axis=1, dtype=float)
