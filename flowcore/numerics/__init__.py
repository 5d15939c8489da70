"""Tools that solvers share. Public: a third party's solver may use them too."""

from flowcore.numerics.holdout import choose_withheld
from flowcore.numerics.jit import kernel
from flowcore.numerics.smooth import smooth_fill

__all__ = ["choose_withheld", "kernel", "smooth_fill"]
