"""Minimum weighted norm interpolation (Liu and Sacchi 2004).

At each frequency, the wavenumber spectrum x that explains the recorded traces y minimises

    |A x - y|^2 + s sum(|x|^2 / P),

where the columns of A are plane waves and s is the damping. The weights P are the smoothed
periodogram |x|^2 of the round before.
"""

from typing import ClassVar

from pydantic import Field

from flowcore import Estimate, Solver, Window
from flowcore_spectral.learning import reconstruct
from flowcore_spectral.patch import Recipe


class Mwni(Solver):
    """Minimum weighted norm interpolation, with weights from the last round's periodogram."""

    name: ClassVar[str] = "mwni"
    scattered: ClassVar[bool] = True
    robust: ClassVar[bool] = True

    size: int | None = Field(None, ge=2)
    """Cells along each side of a patch. By default it follows the share of cells recorded."""
    duration: float | None = Field(None, gt=0)
    """Length of a time frame, in seconds. By default six dominant periods."""
    iterations: int = Field(4, ge=1)
    """Rounds of least squares, between which the weights are renewed."""
    smoothing: float = Field(0.5, ge=0, le=10)
    """Width of the mean over wavenumbers, in cycles across a patch."""
    noise: float = Field(0.03, ge=0, le=1)
    """The damping: the noise's share of the recorded energy."""
    dips: bool | None = None
    """Steer the weights by dips summed over frequency. By default, where the gaps are regular."""

    def solve(self, window: Window) -> Estimate:
        recipe = Recipe(
            rule="periodogram",
            rounds=self.iterations,
            size=self.size,
            duration=self.duration,
            smoothing=self.smoothing,
            noise=self.noise,
            dips=self.dips,
        )
        return reconstruct(window, recipe)

    def suits(self, window: Window) -> bool:
        """Never worth `auto`'s time: `wiener` fits the same model, and its noise level too."""
        return False
