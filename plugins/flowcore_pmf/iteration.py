"""The iteration on one frequency slice: reduce the rank, reinsert the recorded cells, repeat.

A few recorded cells are withheld at first. The error in predicting them measures the noise, which
the misfit cannot do once the factors have begun to fit it. The accelerated iteration sprints, with
long steps, while that error falls fast. Then it settles, with steps of alpha, until the error falls
no more, and finishes on all the cells.
"""

from typing import NamedTuple

import numpy as np

from flowcore.numerics import kernel
from flowcore_pmf.projection import Plan, project

_SPRINT_STEP = 0.4  # over the share of cells recorded
_LONGEST_STEP = 4.0
_SPRINT_MOMENTUM = 0.5
_SETTLE_MOMENTUM = 0.82
_STALLED = 0.85  # of the error two iterations before
_RISING = 1.2  # times the last misfit
_PROGRESS = 0.998  # of the least error so far
_PATIENCE = 4  # iterations without progress
_FINISH = 8  # iterations on all the cells

# Errors are shares of the recorded energy. A sprint that stalls above NOISY has fitted noise and
# is discarded. Below CLEAN the slice has proved to be of low rank, and nothing need be withheld.
_NOISY = 1e-2
CLEAN = 1e-3
_NOISE_IN_ERROR = 0.7  # the rest of the error at withheld cells is the estimate's own
_MODEL_ERROR = 0.04  # the share of the signal that low rank is expected to miss
_LEAST_ALPHA = 0.1


class Settings(NamedTuple):
    """The solver's parameters as the kernel takes them, with zero for those that are not set."""

    alpha: float
    shrinkage: float
    damping: float
    accelerate: bool
    smooth: bool
    tolerance: float
    misfit: float
    negligible: float
    """With no `tolerance`, the energy of a change to the slice that ends the iteration."""
    withheld: int
    """How many of the last of `Plan.live` are withheld."""


@kernel
def complete_slice(
    plan: Plan,
    settings: Settings,
    data: np.ndarray,
    guess: np.ndarray,
    z: np.ndarray,
    misfits: np.ndarray,
) -> tuple[int, float, float]:
    """Iterate on `z` in place, at most once for each element of `misfits`, which is filled in.

    `data` is the slice at `plan.live`. `z` begins as `guess`, which owes nothing to the withheld
    cells, or as an earlier answer. Returns the iterations made, alpha, and the share of noise.
    """
    energy, fitted = _energy(data), len(data) - settings.withheld
    if energy == 0:
        return 0, 1.0, 0.0
    withheld_energy = _energy(data[fitted:])
    fitted = fitted if withheld_energy else len(data)
    bases, low, total, residual = plan.bases.copy(), z.copy(), z.copy(), data.copy()
    work, errors = np.empty(plan.sizes[0, 0] * plan.sizes[0, 1], np.complex64), misfits.copy()
    # With one matrix alpha is only a step length, and a whole step needs less momentum.
    whole_steps = len(plan.sizes) == 1 and not settings.alpha

    sprinting, last = settings.accelerate, len(misfits)
    step = longest = min(max(_SPRINT_STEP * len(z) / len(data), 1.0), _LONGEST_STEP)
    count = age = stale = last * 0  # a literal would have `project` compiled twice
    noise = floor = unexplained = alpha = least = 0.0
    trust, sketching, best = 1.0, True, np.inf
    while count < last:
        if age == 0 and settings.smooth:  # or random vectors would wipe out the guess
            project(plan, z, bases, count - last, noise, step, settings.damping, work, total)
        turn = count if sketching else -1
        project(plan, z, bases, turn, noise, step, settings.damping, work, total)
        _subtract(data, total, plan.weight, plan.live, residual)
        misfit = error = _energy(residual) / energy
        if fitted < len(data):
            error = _energy(residual[fitted:]) / withheld_energy
            floor = _NOISE_IN_ERROR * min(error, 1.0) if error > CLEAN else 0.0
            trust = _trust(data[fitted:], residual[fitted:]) if settings.shrinkage else 1.0
        unexplained = max(misfit, floor)
        alpha = settings.alpha or _alpha(unexplained)
        noise = settings.shrinkage * np.sqrt(unexplained * energy / len(data))
        rising = age > 0 and misfit > _RISING * misfits[count - 1]
        stalled = age > 1 and error > _STALLED * errors[count - 2]
        least, stale = (error, 0) if age == 0 or error < _PROGRESS * least else (least, stale + 1)
        best = min(best, misfit) if age else misfit
        sketching = sketching and misfit <= _RISING * best  # a sketch can amplify; no full step can
        misfits[count], errors[count] = misfit, error
        count, age = count + 1, age + 1

        if sprinting and (rising or stalled):
            sprinting = False
            if error > _NOISY and count < last:
                _copy(guess, z)
                age, noise = 0, 0.0
                continue
        momentum = _SPRINT_MOMENTUM if sprinting or whole_steps else _SETTLE_MOMENTUM
        if age == 1 or rising or not settings.accelerate:
            momentum = 0.0
        change, size = _advance(total, plan.weight, momentum, low, z)

        negligible = settings.negligible * (step / longest) ** 2  # short steps make small changes
        converged = age > 1 and change < (settings.tolerance * size or negligible)
        settled = age > 2 * _PATIENCE and stale >= _PATIENCE * (1 if error > _NOISY else 3)
        if misfit < settings.misfit or (converged and fitted == len(data)):
            break
        if settled and not settings.tolerance:
            last = min(last, count + _FINISH)
        if converged or settled or error < CLEAN or last - count <= min(_FINISH, count // 2):
            if sprinting:  # an error that is still falling fast is not noise
                floor, trust = 0.0, 1.0
            fitted = len(data)
        if not sprinting:
            step = 1.0 if whole_steps else alpha
        # A long step follows the estimate's residual; a short one, the residual after momentum.
        for i in range(fitted):
            cell = plan.live[i]
            z[cell] += np.float32(step) * (residual[i] if sprinting else data[i] - z[cell])

    for i in range(len(z)):
        z[i] = np.float32(trust if unexplained > _NOISY else 1) * low[i]
    for i in range(len(data)):
        z[plan.live[i]] += np.float32(alpha) * (data[i] - z[plan.live[i]])
    return count, alpha, unexplained


@kernel
def _subtract(
    data: np.ndarray, total: np.ndarray, weight: np.ndarray, live: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(data)):
        out[i] = data[i] - total[live[i]] * weight[2 * live[i]]


@kernel
def _trust(data: np.ndarray, residual: np.ndarray) -> float:
    """The scale, at most one, that an estimate with this residual at withheld cells deserves.

    It is the least-squares scale, plus half its standard error lest a few cells veto signal.
    """
    agreement, size = 0.0, 1e-30
    for i in range(len(data)):
        estimate = data[i] - residual[i]
        agreement += (estimate.conjugate() * data[i]).real
        size += estimate.real**2 + estimate.imag**2
    doubt = 0.5 * np.sqrt(_energy(residual) / (2 * len(data) * size))
    return min(max(agreement / size + doubt, 0.0), 1.0)


@kernel
def _alpha(misfit: float) -> float:
    """The weight of a recorded cell against the model, if this share of its energy is noise."""
    missed = _MODEL_ERROR * max(1 - misfit, 0.0)
    return max(missed / (missed + misfit), _LEAST_ALPHA)


@kernel
def _advance(
    total: np.ndarray, weight: np.ndarray, momentum: float, low: np.ndarray, z: np.ndarray
) -> tuple[float, float]:
    """Move `low` to the weighted total and `z` beyond; return the move's and `low`'s energy."""
    sums, lows, ahead = total.view(np.float32), low.view(np.float32), z.view(np.float32)
    change = size = np.float32(0)
    for i in range(len(sums)):
        new = sums[i] * weight[i]
        move = new - lows[i]
        change, size = change + move * move, size + new * new
        lows[i], ahead[i] = new, new + np.float32(momentum) * move
    return float(change), float(size)


@kernel
def _energy(values: np.ndarray) -> float:
    parts, total = values.view(np.float32), 0.0
    for i in range(len(parts)):
        total += np.float64(parts[i]) ** 2
    return total


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Slice assignment, which takes numba seconds to compile."""
    for i in range(len(source)):
        target[i] = source[i]
