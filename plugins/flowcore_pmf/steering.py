"""Steers the iteration on one slice: its steps, its measure of the noise, and when it stops.

A few recorded cells are withheld at first. The error in predicting them measures the noise, which
the misfit cannot do once the factors have begun to fit it. The accelerated iteration takes long
steps while that error falls fast. Then the steps shorten to alpha, which sheds the noise that the
long ones fitted. When the error falls no more, the iteration finishes on all the cells.
"""

import math
from typing import NamedTuple

_LONG_STEP = 0.4  # over the share of cells recorded
_LONGEST_STEP = 4.0  # beyond which clustered traces make the iteration diverge
_SHORTENING = 5  # iterations from the long step down to alpha, on a noisy slice
_SHORT_STEP = 0.5  # up to which a step bears the larger momentum
_MOMENTUM, _SHORT_MOMENTUM = 0.5, 0.82
_STALLED = 0.85  # of the error two iterations before
_RISING = 1.2  # times the last misfit

# Errors are shares of the recorded energy. Above NOISY a slice is taken to be noisy. Below CLEAN it
# has proved to be of low rank, and nothing need be withheld.
_NOISY = 1e-2
CLEAN = 1e-3
_NOISE_IN_ERROR = 0.7  # the rest of the error at withheld cells is the estimate's own
_MODEL_ERROR = 0.04  # the share of the signal that low rank is expected to miss
_LEAST_ALPHA = 0.06  # or a noisy slice would hardly move
_DOUBT = 0.5  # standard errors added to the estimate's scale, lest a few cells veto signal
_ROUNDING = 1e-6  # of a sum in single precision


class _Patience(NamedTuple):
    """When a slice has settled, and what follows."""

    progress: float
    """An error under this share of the least so far is progress."""
    stale: int
    """Iterations without progress that settle it."""
    least: int
    """Iterations before which it has not settled."""
    finish: int
    """Iterations on all the cells."""


# Under noise, long steps leave little to gain. A small error falls by fits and starts.
_HASTY = _Patience(progress=0.98, stale=2, least=6, finish=4)
_SHORT_STEPS = _Patience(progress=0.998, stale=4, least=9, finish=8)
_LITTLE_NOISE = _Patience(progress=0.998, stale=12, least=9, finish=8)


class Settings(NamedTuple):
    """The solver's parameters, with zero for those that are not set, and counts of cells."""

    alpha: float
    shrinkage: float
    damping: float
    accelerate: bool
    smooth: bool
    sketch: bool
    iterations: int
    tolerance: float
    misfit: float
    whole_steps: bool
    """With one matrix alpha is only a step length, so a step need not be shorter than 1."""
    withheld: int
    recorded: int
    cells: int


class Steering:
    """Takes the measures of each iteration, and holds what the next is to do."""

    def __init__(
        self, settings: Settings, energy: float, withheld_energy: float, negligible: float
    ) -> None:
        """With no `tolerance`, a change whose energy is under `negligible` ends the iteration."""
        self.settings, self.energy = settings, energy
        self._withheld_energy, self._negligible = withheld_energy, negligible
        self.running, self.sketching = energy > 0, settings.sketch
        self._withholding, self._striding = withheld_energy > 0, settings.accelerate
        longest = _LONG_STEP * settings.cells / settings.recorded
        self.step = self._longest = min(max(longest, 1.0), _LONGEST_STEP)
        self.alpha, self.momentum = 1.0, 0.0
        self.noise = 0.0
        """The RMS of the noise in the recorded cells, times `shrinkage`."""
        self.unexplained = 0.0
        """The share of the recorded energy that is taken for noise."""
        self.misfits: list[float] = []
        self._errors: list[float] = []
        self._last, self._stale = settings.iterations, 0
        self._floor, self._least, self._best, self._scale = 0.0, math.inf, math.inf, 1.0

    @property
    def scale(self) -> float:
        """What the low-rank estimate is multiplied by at the end."""
        return self._scale if self.unexplained > _NOISY else 1.0

    @property
    def reinsertion(self) -> tuple[float, ...]:
        """The rates that `products.reinsert` takes.

        A long step follows the estimate's residual; a shorter one, the residual after momentum.
        """
        step = self.step if self.running else 0.0
        rates = (step, 0.0) if self._striding else (0.0, step)
        return (*rates, 0.0, 0.0) if self._withholding else rates * 2

    def measure(self, missed: float, missed_withheld: float, product: float) -> None:
        """Take the sums that `products.measure` gives."""
        settings, misfits = self.settings, self.misfits
        misfit = error = missed / self.energy
        if self._withholding:
            error = missed_withheld / self._withheld_energy
            self._floor = _NOISE_IN_ERROR * min(error, 1.0) if error > CLEAN else 0.0
            self._scale = self._deserved(missed_withheld, product) if settings.shrinkage else 1.0
        self.unexplained = max(misfit, self._floor)
        self.alpha = settings.alpha or _alpha(self.unexplained)
        variance = self.unexplained * self.energy / settings.recorded
        self.noise = settings.shrinkage * math.sqrt(variance)
        rising = len(misfits) > 0 and misfit > _RISING * misfits[-1]
        stalled = len(misfits) > 1 and error > _STALLED * self._errors[-2]
        self._striding &= not (rising or stalled)
        self._best = min(self._best, misfit)
        self.sketching &= misfit <= _RISING * self._best  # a sketch can amplify; no full step can
        self.momentum = 0.0
        if misfits and settings.accelerate and not rising:
            short = self.step <= _SHORT_STEP or (error <= _NOISY and not settings.whole_steps)
            self.momentum = _SHORT_MOMENTUM if short and not self._striding else _MOMENTUM
        misfits.append(misfit)
        self._errors.append(error)

    def decide(self, change: float, size: float) -> None:
        """Take the energies of the estimate's move and of the estimate. Stop, or set the step."""
        settings, count, error = self.settings, len(self.misfits), self._errors[-1]
        negligible = self._negligible * (self.step / self._longest) ** 2  # short steps change less
        converged = count > 1 and change < (settings.tolerance * size or negligible)
        if self.misfits[-1] < settings.misfit or (converged and not self._withholding):
            self.running = False
            return
        noisy = _HASTY if settings.accelerate and not settings.whole_steps else _SHORT_STEPS
        patience = noisy if error > _NOISY else _LITTLE_NOISE
        self._stale += 1
        if error < patience.progress * self._least:
            self._least, self._stale = error, 0
        settled = count >= patience.least and self._stale >= patience.stale
        if settled and not settings.tolerance:
            self._last = min(self._last, count + patience.finish)
        ending = self._last - count <= min(patience.finish, count // 2)
        if converged or settled or ending or error < CLEAN:
            if self._striding:  # an error that is still falling fast is not noise
                self._floor, self._scale = 0.0, 1.0
            self._withholding = False
        if not self._striding:
            last = 1.0 if settings.whole_steps else self.alpha
            shorter = self.step * (last / self._longest) ** (1 / _SHORTENING)
            self.step = max(last, shorter) if patience is _HASTY else last
        self.running = count < self._last

    def _deserved(self, missed: float, product: float) -> float:
        """The estimate's least-squares scale at the withheld cells, with the benefit of doubt.

        `missed` is the residual's energy there, and `product` its product with the data.
        """
        agreement = self._withheld_energy - product
        size = max(agreement - product + missed, _ROUNDING * self._withheld_energy)
        standard_error = math.sqrt(missed / (2 * self.settings.withheld * size))
        return min(max(agreement / size + _DOUBT * standard_error, 0.0), 1.0)


def _alpha(misfit: float) -> float:
    """The weight of a recorded cell against the model, if this share of its energy is noise."""
    missed = _MODEL_ERROR * max(1 - misfit, 0.0)
    return max(missed / (missed + misfit), _LEAST_ALPHA)
