"""The `pocs` solver."""

import flowcore
from flowcore_pocs.solver import POCS

__all__ = ["POCS"]


@flowcore.hookimpl
def flowcore_solvers() -> list[type]:
    return [POCS]
