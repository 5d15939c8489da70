"""Prestack prediction from plane waves that carry their own dip moveout.

After normal moveout, at angular frequency w in a frame about time t, the trace at midpoint x and
half offset h is taken to be

    d(x, h) = sum_kj c_kj u_j(h) exp(i (k . x + sqrt((w t)^2 + (k . h)^2) - w t)) + noise

The root is the dip moveout of the wave k (Hale, 1984), which needs no velocity. With it, crossing
dips and diffractions are flat in offset together, so a few smooth shapes u take up what is left:
residual moveout, multiples, stretch and amplitude. The c are Gaussian, and their variances and the
noise's are learned from the data, for each frame and frequency. Thin screens in the overburden add
what is scattered on the way down and up.
"""

from typing import ClassVar

import numpy as np

from flowcore import Estimate, Solver, Window, solve_in_patches
from flowcore_dmo.learning import Learner
from flowcore_dmo.prediction import predict
from flowcore_dmo.sites import is_prestack, locate, midpoint_axes

_FEWEST_TRACES = 100  # from which a spectrum can be learned
_PATCH_TRACES = 1200  # that a patch grows to hold where they are sparse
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

    def solve(self, window: Window) -> Estimate:
        return solve_in_patches(self._solve_patch, window, _patch_size(window), overlap=0.25)

    def _solve_patch(self, window: Window) -> Estimate:
        if not window.traces.any():
            nothing = np.zeros((len(window.targets), window.traces.shape[1]), np.complex64)
            return Estimate(nothing, error=np.ones(len(nothing), np.float32))
        recorded, targets = locate(window)
        learner = Learner(window, recorded, self.reciprocity)
        jobs = enumerate(window.rng.spawn(len(learner.frames)))
        frames = window.map(lambda job: learner.learn(*job), jobs)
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
    return {window.axes[i]: size for i in along}
