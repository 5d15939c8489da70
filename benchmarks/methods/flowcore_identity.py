"""A solver that returns its input, which leaves the engine alone to be timed, in any release."""

import numpy as np

import flowcore


class Identity(flowcore.Solver):
    """Returns the window as it came."""

    name = "identity"

    def solve(self, window: flowcore.Window) -> np.ndarray:
        return window.data


@flowcore.hookimpl
def flowcore_solvers() -> list[type]:
    return [Identity]
