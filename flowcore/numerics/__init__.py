"""Tools that solvers share. Public: a third party's solver may use them too."""

from flowcore.numerics.jit import kernel

__all__ = ["kernel"]
