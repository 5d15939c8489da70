"""The `kriging` solver."""

import flowcore
from flowcore_kriging.solver import Kriging

__all__ = ["Kriging"]


@flowcore.hookimpl
def flowcore_solvers() -> list[type]:
    return [Kriging]
