"""A solver that returns its input, which leaves only the engine to be measured."""

import numpy as np

import flowcore


class Identity(flowcore.Solver):
    name = "identity"

    def solve(self, window: flowcore.Window) -> np.ndarray:
        return window.data

    def suits(self, window: flowcore.Window) -> bool:
        return False


@flowcore.hookimpl
def flowcore_solvers() -> list[type]:
    return [Identity]
