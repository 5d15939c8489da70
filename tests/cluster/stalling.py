"""A solver that lets a test stop a job part of the way, however fast or slow the machine is."""

import itertools
import os
import time

import flowcore

_SOLVED = itertools.count()


class Stalling(flowcore.Solver):
    """Adds random numbers. If STALL is set, each rank's second window takes an hour."""

    name = "stalling"
    domain = "time"

    def solve(self, window):
        if next(_SOLVED) and "STALL" in os.environ:
            time.sleep(3600)
        return window.data + window.rng.standard_normal(window.data.shape) / 10


@flowcore.hookimpl
def flowcore_solvers():
    return [Stalling]
