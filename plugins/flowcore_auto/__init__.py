"""The `auto` solver, which chooses among the installed ones."""

import flowcore
from flowcore_auto.solver import Auto

__all__ = ["Auto"]


@flowcore.hookimpl
def flowcore_solvers() -> list[type[flowcore.Solver]]:
    return [Auto]
