"""Kriging: the best linear prediction of a trace from those recorded round it."""

from typing import ClassVar

import numpy as np

from flowcore import Estimate, Solver, Window
from flowcore_kriging import local
from flowcore_kriging.sites import locate


class Kriging(Solver):
    """Predicts from traces at their true positions, under a covariance fitted to the data."""

    name: ClassVar[str] = "kriging"
    scattered: ClassVar[bool] = True
    robust: ClassVar[bool] = True

    reciprocity: bool = True
    """Whether swapping source and receiver leaves a trace the same. False for converted waves."""

    def solve(self, window: Window) -> Estimate:
        recorded, targets = locate(window, self.reciprocity)
        columns = np.ascontiguousarray(window.traces).view(np.float32)
        bands = local.fit_bands(recorded, columns)
        result, error = local.predict(window, recorded, columns, targets, bands, 600)
        return Estimate(result.view(np.complex64), error=error)
