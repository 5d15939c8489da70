"""Least squares for a frame's strongest frequencies together, with the screens that they share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flowcore_dmo.screens import Screens
from flowcore_dmo.waves import Terms, Waves

_KNEE = 20.0  # as for one frequency alone
# Steps stop once one gains less than this share of the number of values that the data determine.
_MOST_STEPS, _TOLERANCE = 16, 0.004


class Block(NamedTuple):
    """One frequency's part of the problem."""

    waves: Waves
    terms: Terms
    values: np.ndarray
    """(terms, GROUP)"""
    power: np.ndarray
    """Likewise: the prior variances, in units of `unit`."""
    unit: float


def descend_jointly(
    blocks: Sequence[Block],
    screens: Screens,
    residual: np.ndarray,
    precision: np.ndarray,
) -> None:
    """Improve the blocks' values and the screens by conjugate gradients, all in place.

    `residual` is (blocks, 2, traces), and `precision`, (blocks, traces), one over its variance.
    """
    variance = np.concatenate([b.power.ravel() * np.float32(b.unit) for b in blocks])
    damping = np.concatenate([1 + b.power.ravel() / np.float32(_KNEE) for b in blocks])
    penalty = np.concatenate([1 / variance, np.ones_like(screens.scaling)])
    scaling = np.concatenate([variance / damping, screens.scaling])
    parts = [*(block.values.reshape(-1) for block in blocks), screens.unknowns]
    cuts = np.cumsum([len(part) for part in parts[:-1]])

    def synthesise(vector: np.ndarray) -> np.ndarray:
        *values, unknowns = np.split(vector, cuts)
        traces = screens.synthesise(unknowns)
        for block, some, row in zip(blocks, values, traces, strict=True):
            row += block.waves.synthesise(block.terms, some.reshape(block.values.shape))
        return traces

    def correlate(traces: np.ndarray) -> np.ndarray:
        values = (
            b.waves.correlate(b.terms, row).ravel() for b, row in zip(blocks, traces, strict=True)
        )
        return np.concatenate([*values, screens.correlate(traces)])

    enough = _TOLERANCE * np.sum([(b.power / (1 + b.power)).sum() for b in blocks])
    x, precision = np.concatenate(parts), precision[:, None]
    gradient = correlate(precision * residual) - penalty * x
    direction = scaling * gradient
    size = np.vdot(gradient, direction).real
    for step in range(_MOST_STEPS):
        if not size > 0:
            break
        image = synthesise(direction)
        weighted, restoring = precision * image, penalty * direction
        length = size / (np.vdot(image, weighted) + np.vdot(direction, restoring).real)
        x += length * direction
        residual -= length * image
        if step == _MOST_STEPS - 1 or length * size < enough:
            break
        gradient -= length * (correlate(weighted) + restoring)
        scaled = scaling * gradient
        size, before = np.vdot(gradient, scaled).real, size
        direction = scaled + size / before * direction
    for part, solved in zip(parts, np.split(x, cuts), strict=True):
        part[:] = solved
