"""Prestack prediction from plane waves that carry their own dip moveout.

After normal moveout, at angular frequency w in a frame about time t, the trace at midpoint x and
half offset h is taken to be

    d(x, h) = sum_kj c_kj u_j(h) exp(i (k . x + sqrt((w t)^2 + (k . h)^2) - w t)) + noise

The root is the dip moveout of the wave k (Hale, 1984), which needs no velocity. With it, crossing
dips and diffractions are flat in offset together, so a few shapes u take up what is left:
amplitude, stretch, residual moveout and multiples. The c are Gaussian, and their variances and the
noise's are learned from the data, for each frame and frequency. Thin screens in the overburden add
what is scattered on the way down and up.
"""

import math
from typing import ClassVar

import numpy as np

from flowcore import Appraisal, Estimate, Solver, Window, solve_in_patches
from flowcore.numerics import portion, spans
from flowcore_dmo.learning import Learner
from flowcore_dmo.prediction import predict
from flowcore_dmo.sites import is_prestack, locate, midpoint_axes

_FEWEST_TRACES = 100  # from which a spectrum can be learned
# Over half offsets of so many of the shortest wavelengths, no other solver has come near it.
_TRACES_TO_LEAD, _REACH_TO_LEAD = 2000, 18
# For each frequency of the window.
_FIT_SECONDS, _CELL_SECONDS, _TARGET_SECONDS = 5e-6, 2e-5, 5e-7
_WORKSPACE = 100e6  # bytes
_PATCH_TRACES = 1200  # that a patch grows to hold where they are sparse
_OVERLAP = 0.25
_PATCH_CELLS = {1: 64, 2: 24}  # by the number of midpoint axes


class Dmo(Solver):
    """Predicts moveout-corrected prestack traces, keeping crossing dips and diffractions."""

    name: ClassVar[str] = "dmo"
    scattered: ClassVar[bool] = True
    robust: ClassVar[bool] = True
    weighted: ClassVar[bool] = True

    reciprocity: bool = True
    """Whether swapping source and receiver leaves a trace the same. False for converted waves."""

    def suits(self, window: Window) -> bool:
        return is_prestack(window) and len(window.traces) >= _FEWEST_TRACES

    def appraise(self, window: Window) -> Appraisal:
        traces, targets, length = len(window.traces), len(window.targets), window.transform.length
        cells = math.prod(window.shape[i] for i in midpoint_axes(window))
        work = _FIT_SECONDS * min(traces, 50 * cells) + _CELL_SECONDS * cells
        seconds = (work + _TARGET_SECONDS * targets) * len(window.frequencies)
        memory = 4 * length * (3 * traces + targets) + _WORKSPACE
        if window.velocity is None:
            gather = not window.binned and window.dimensions <= 2
            return Appraisal(
                suitability="poor" if gather else "fair", seconds=seconds, memory=memory
            )
        if not is_prestack(window):
            return Appraisal(seconds=seconds, memory=memory)
        reach = (
            locate(window)[0].distance.max() * window.frequencies[-1] / np.median(window.velocity)
        )
        best = traces >= _TRACES_TO_LEAD and reach > _REACH_TO_LEAD
        return Appraisal(suitability="best" if best else "good", seconds=seconds, memory=memory)

    def solve(self, window: Window) -> Estimate:
        return solve_in_patches(self._solve_patch, window, _patch_size(window), overlap=_OVERLAP)

    def _solve_patch(self, window: Window) -> Estimate:
        if not window.traces.any():
            nothing = np.zeros((len(window.targets), window.traces.shape[1]), np.complex64)
            return Estimate(nothing, error=np.ones(len(nothing), np.float32))
        recorded, targets = locate(window)
        learner = Learner(window, recorded, self.reciprocity)
        jobs = list(enumerate(window.rng.spawn(len(learner.frames))))
        with portion(0, 0.8):
            frames = window.map(lambda job: learner.learn(*job), jobs, progress=True)
        return predict(learner, [frame for frame in frames if frame], targets, window)


def _patch_size(window: Window) -> dict[str, int]:
    """The cells of a patch along each midpoint axis."""
    along = midpoint_axes(window)
    if not along:
        return {}
    extent = np.ptp(window.recorded.coordinates[:, along], axis=0) + 1
    cells = _PATCH_TRACES * extent.prod() / len(window.traces)
    # A narrow swath's patches can grow only along it.
    side = max(cells ** (1 / len(along)), cells * extent.max() / extent.prod())
    size = max(_PATCH_CELLS[len(along)], int(np.ceil(side)))
    return {window.axes[i]: _even(window.shape[i], size) for i in along}


def _even(count: int, size: int) -> int:
    """Near `size`, so that patches cover so many cells with no more overlap than they need."""
    patches = max(1, round((count / size - _OVERLAP) / (1 - _OVERLAP)))
    size = math.ceil(count / (patches - (patches - 1) * _OVERLAP))
    return size + (len(spans(count, size, _OVERLAP)) > patches)
