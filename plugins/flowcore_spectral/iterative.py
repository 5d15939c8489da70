"""Solves the normal equations of a large patch by conjugate gradients."""

import math

import numpy as np

from flowcore_spectral.direct import Fit
from flowcore_spectral.wavenumbers import Wavenumbers, apply_trailing, power

_STEPS = 10
_ENOUGH = 1.0  # the gain in log-likelihood that is still worth a step


def fit_iteratively(
    waves: Wavenumbers,
    rows: np.ndarray,
    spectrum: np.ndarray,
    noise: np.ndarray,
    data: np.ndarray,
    start: np.ndarray | None,
    steps: int,
) -> Fit:
    """Like `fit_directly`, but the precision and sensitivity are those of random sampling.

    The unknowns are the amplitudes, (A^H N^-1 A + P^-1) x = A^H N^-1 y. Random sampling leaves
    that matrix nearly diagonal, so a few preconditioned steps from `start` are enough.
    """
    trust, stiffness = 1 / noise, 1 / spectrum
    scale = 1 / (stiffness + trust.sum(axis=0)[:, None])
    if start is None:
        amplitudes, misfit = np.zeros(spectrum.shape, np.complex64), data.copy()
    else:
        amplitudes = start.copy()
        misfit = data - waves.synthesise(amplitudes)[rows]
    residual = waves.analyse(rows, trust * misfit) - stiffness * amplitudes
    direction, before = np.zeros_like(residual), np.ones(len(spectrum), np.float32)
    for step in reversed(range(steps)):
        descent = scale * residual
        now = _dot(descent, residual)
        active = now > _ENOUGH
        if not active.any():
            break
        direction *= (now / before)[:, None]
        direction += descent
        image, pull = waves.synthesise(direction)[rows], stiffness * direction
        curvature = (trust * power(image)).sum(axis=0) + _dot(direction, pull)
        length = active * now / np.where(active, curvature, 1)
        amplitudes += length[:, None] * direction
        misfit -= length * image
        if step:
            pull += waves.analyse(rows, trust * image)
            pull *= length[:, None]
            residual -= pull
        before = np.where(active, now, np.inf)

    sensitivity = _mean_sensitivity(waves, len(rows), spectrum, noise.mean(axis=0))
    precision = np.broadcast_to(sensitivity.mean(axis=1) / len(rows), data.shape)
    return Fit(amplitudes, trust * misfit, precision, sensitivity)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The real part of the inner product of each row."""
    return np.vecdot(a.view(np.float32), b.view(np.float32))


def _mean_sensitivity(
    waves: Wavenumbers, traces: int, spectrum: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """1 / (resolved + floor): the spectrum as the patch resolves it, over the leakage and noise.

    The floor follows from trace(K^-1 K) = traces, which is solved by Newton's method on the
    reciprocal of the left side. That is concave in the floor, so the steps rise to the root.
    """
    resolved = apply_trailing(waves.blurs(0.35), spectrum).reshape(waves.size, -1).T
    resolved = np.ascontiguousarray(resolved) * np.float32(waves.size / math.prod(waves.cells))
    total = spectrum + noise[:, None] / np.float32(waves.size)
    floor = noise / np.float32(traces) / 2
    for _ in range(3):
        sensitivity = 1 / (resolved + floor[:, None])
        shares = total * sensitivity
        trace, slope = shares.sum(axis=1), np.vecdot(shares, sensitivity)
        floor = np.maximum(floor + trace * (trace / np.float32(traces) - 1) / slope, floor / 2)
    return 1 / (resolved + floor[:, None])
