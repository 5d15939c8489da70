"""The `pmf` solver: low-rank tensor completion by parallel matrix factorization."""

import flowcore
from flowcore_pmf.solver import PMF

__all__ = ["PMF"]


@flowcore.hookimpl
def flowcore_solvers() -> list[type[flowcore.Solver]]:
    return [PMF]
