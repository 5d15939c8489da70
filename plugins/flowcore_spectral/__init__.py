"""Solvers that fit plane waves under a learned spectrum: `wiener` and `mwni`."""

import flowcore
from flowcore_spectral.mwni import Mwni
from flowcore_spectral.wiener import Wiener

__all__ = ["Mwni", "Wiener"]


@flowcore.hookimpl
def flowcore_solvers() -> list[type[flowcore.Solver]]:
    return [Wiener, Mwni]
