"""The `mssa` solver."""

import flowcore
from flowcore_mssa.solver import MSSA

__all__ = ["MSSA"]


@flowcore.hookimpl
def flowcore_solvers() -> list[type]:
    return [MSSA]
