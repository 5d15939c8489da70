"""The `dmo` solver."""

import flowcore
from flowcore_dmo.solver import Dmo

__all__ = ["Dmo"]


@flowcore.hookimpl
def flowcore_solvers() -> list[type]:
    return [Dmo]
