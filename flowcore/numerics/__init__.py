"""Tools that solvers share. Public: a third party's solver may use them too."""

from flowcore.numerics import lanes
from flowcore.numerics.aligned import aligned_linear
from flowcore.numerics.conjugate import conjugate_gradients
from flowcore.numerics.frames import Frames, dominant_period
from flowcore.numerics.holdout import Holdout, choose_withheld, decibels, energies
from flowcore.numerics.jit import kernel
from flowcore.numerics.smooth import smooth_fill
from flowcore.numerics.stationary import solve_stationary
from flowcore.numerics.stepping import portion, steps
from flowcore.numerics.tapers import spans
from flowcore.numerics.threads import on_threads

__all__ = [
    "Frames",
    "Holdout",
    "aligned_linear",
    "choose_withheld",
    "conjugate_gradients",
    "decibels",
    "dominant_period",
    "energies",
    "kernel",
    "lanes",
    "on_threads",
    "portion",
    "smooth_fill",
    "solve_stationary",
    "spans",
    "steps",
]
