"""Kriging: the best linear prediction of a trace from those recorded round it.

With C the covariance of the signal between the recorded traces d, c that between them and a target,
v the signal's variance at the target and n the noise's,

    estimate = c* (C + n I)^-1 d,    error = 1 - c* (C + n I)^-1 c / v

(Rasmussen and Williams 2006, Gaussian Processes for Machine Learning, chapter 2). The covariance
comes from the data, in one of two forms: a learned spectrum for midpoint-offset data (`prestack`),
and a Matern function along local dips for all else (`local`).
"""

import math
from typing import ClassVar

import numpy as np

from flowcore import Estimate, Solver, Window, solve_in_patches
from flowcore_kriging import local, prestack
from flowcore_kriging.sites import OFFSET_AXES, Sites, locate

_FEWEST_FOR_SPECTRUM = 200  # traces
# The cells along a patch whose every wavenumber one basis can hold, by the number of axes.
_PATCH = {1: 64, 2: 24}


class Kriging(Solver):
    """Predicts from traces at their true positions, under a covariance learned from the data."""

    name: ClassVar[str] = "kriging"
    scattered: ClassVar[bool] = True
    robust: ClassVar[bool] = True

    reciprocity: bool = True
    """Whether swapping source and receiver leaves a trace the same. False for converted waves."""

    def solve(self, window: Window) -> Estimate:
        if not _suits_spectrum(locate(window, self.reciprocity)[0]):
            return self._solve_patch(window)
        return solve_in_patches(self._solve_patch, window, _patch_size(window), overlap=0.25)

    def _solve_patch(self, window: Window) -> Estimate:
        if not window.traces.any():
            nothing = np.zeros((len(window.targets), window.traces.shape[1]), np.complex64)
            return Estimate(nothing, error=np.ones(len(nothing), np.float32))
        recorded, targets = locate(window, self.reciprocity)
        method = prestack if _suits_spectrum(recorded) else local
        return method.predict(window, recorded, targets)


def _suits_spectrum(sites: Sites) -> bool:
    has_offsets = sites.offset.shape[1] > 0
    return has_offsets and sites.place.shape[1] in _PATCH and len(sites) >= _FEWEST_FOR_SPECTRUM


def _patch_size(window: Window) -> dict[str, int]:
    """The cells of a patch along each midpoint axis: more where traces are sparse."""
    along = [i for i, name in enumerate(window.axes) if name not in OFFSET_AXES]
    extent = np.ptp(window.recorded.coordinates[:, along], axis=0) + 1
    cells = prestack.ENOUGH_TRACES * extent.prod() / len(window.traces)
    side = cells / extent.min() if len(along) == 2 and extent.min() ** 2 < cells else 0
    size = max(_PATCH[len(along)], math.ceil(max(side, cells ** (1 / len(along)))))
    return {window.axes[i]: size for i in along}
