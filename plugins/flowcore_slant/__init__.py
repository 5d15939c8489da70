"""The `slant` solver, for aliased and curved events."""

import flowcore
from flowcore_slant.solver import Slant

__all__ = ["Slant"]


@flowcore.hookimpl
def flowcore_solvers() -> list[type[flowcore.Solver]]:
    return [Slant]
