"""Completion by the tensor nuclear norm (TNN).

Ely, Aeron, Hao and Kilmer 2015, Geophysics 80(4), algorithm 2; orientation and conjugate symmetry
from Popa, Minkoff and Lou 2021, Geophysics 86(3). With Y the data and A the sampling, it solves

    min TNN(Z) such that A Z = Y,    or    min |Y - A Z|^2 / 2 + lambda TNN(Z)

by ADMM, where shrink lowers the singular values of each slice of the FFT along the tubes:

    X = (Y + rho (Z - B)) / (A + rho),    Z = shrink(X + B, lambda / rho),    B = B + X - Z

In the constrained form, X is Y on recorded traces and Z - B elsewhere, and lambda is 1.
"""

import math
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from flowcore import Estimate, InputError, Solver, Window
from flowcore.numerics import smooth_fill
from flowcore_tnn import admm
from flowcore_tnn.layout import Layout

T = {"first": 0.5, "decay": 0.87, "last": 1e-5, "pen": 1.0, "relax": 1.4}


class TNN(Solver):
    """Minimises the tensor nuclear norm: fills random gaps, and with `lambda` removes noise."""

    name: ClassVar[str] = "tnn"

    lambda_: float = Field(0.0, alias="lambda", ge=0)
    """The weight of the tensor nuclear norm, as a share of the data's largest slice norm. More
    removes more noise, and 1 removes everything. 0 fits the recorded traces exactly."""
    orientation: tuple[int | str, int | str] | None = None
    """The two axes that form a slice, by name or by number from 0; `time` is the last. By
    default, the two spatial axes that make the most square slice."""
    per_frequency: bool = False
    """Measure `lambda` against each frequency's own largest slice norm, not the whole window's."""
    rho: PositiveFloat | None = None
    """The ADMM step. The threshold is `lambda` / `rho` of the largest slice norm, or 1 / `rho` of
    it when `lambda` is 0. By default the threshold starts high and falls."""
    start: Literal["smooth", "zeros"] = "zeros"
    """What the empty cells hold at first."""
    accelerate: bool = True
    """Track singular vectors in place of SVDs, over-relax, and skip frequencies with no energy."""
    iterations: PositiveInt = 100
    """The most iterations."""
    tolerance: float = Field(1e-3, ge=0, lt=1)
    """Stop when the low-rank and the data-fitting iterates differ by less than this share of the
    data's norm."""

    def solve(self, window: Window) -> Estimate:
        layout = Layout.of(window, self.orientation)
        if layout.in_time and self.per_frequency:
            raise InputError(
                "tnn: per_frequency leaves no time axis for the orientation. "
                "Name two spatial axes, or drop per_frequency."
            )
        data = (window.to("time") if layout.in_time else window).data
        batches = layout.batches
        live = layout.tensors(np.broadcast_to(window.live[..., None], data.shape), slice(0, 1))
        observed = window.map(lambda batch: layout.tensors(data, batch), batches)
        own = window.map(admm.largest_slice_norms, observed)
        largest = max(norms.max() for norms in own)
        energies = [float(np.vdot(tensors, tensors).real) for tensors in observed]
        goal = self.tolerance**2 * sum(energies) / sum(map(len, observed))
        warm = window.warm[1] if window.warm and window.warm[0] == layout else {}
        filled = smooth_fill(data, window.live) if self.start == "smooth" else None
        m, n = layout.shape[-2:]
        guess = window.rng.standard_normal((min(m, n), 2 * n), np.float32).view(np.complex64)
        result = np.zeros_like(data)

        def solve_batch(index: int) -> admm.Solution | None:
            tensors, norms = observed[index], np.maximum(own[index], 1e-9 * largest)
            scale = norms if self.per_frequency else np.full_like(norms, largest)
            weight = self.lambda_ * scale
            if self.accelerate and (
                energies[index] <= goal * len(tensors) or (weight >= norms).all()
            ):
                return None
            start = warm.get(index)
            schedule = self._schedule(norms, scale, resumed=start is not None)
            if start is None:
                first = 0 * tensors if filled is None else layout.tensors(filled, batches[index])
                start = admm.cold_start(first, guess if self.accelerate else None)
            relaxation = T["relax"] if self.accelerate else 1.0
            solution = admm.iterate(
                tensors, live, weight, start, schedule, self.iterations, goal, relaxation
            )
            layout.store(solution.estimate, result, batches[index])
            return solution

        answers = window.map(solve_batch, range(len(batches)))
        solved = {index: answer for index, answer in enumerate(answers) if answer}
        names = (*window.axes, "time")
        return Estimate(
            window.convert(result, "time" if layout.in_time else "frequency", "frequency"),
            notes={
                "orientation": [names[axis] for axis in layout.pair],
                "convergence": _convergence(list(solved.values()), sum(energies)),
            },
            penalty=_nuclear_norm(solved, layout, window),
            state=(layout, solved),
        )

    def _schedule(self, norms: np.ndarray, scale: np.ndarray, resumed: bool) -> admm.Schedule:
        if self.rho is not None:
            fixed = (self.lambda_ or 1) / self.rho * scale
            return admm.Schedule(fixed, fixed, 1.0)
        last = np.maximum(T["pen"] * self.lambda_ * scale, T["last"] * norms)
        first = last if resumed and self.lambda_ else T["first"] * norms
        return admm.Schedule(first, last, T["decay"])


def _convergence(solutions: list[admm.Solution], energy: float) -> list[float]:
    """|X - Z| over the norm of the data, at up to twenty iterations from the first to the last."""
    longest = max((len(solution.residuals) for solution in solutions), default=0)
    steps = np.linspace(0, longest - 1, min(longest, 20)).round().astype(int)
    total = sum(np.take(solution.residuals, steps, mode="clip") for solution in solutions)
    return [float(f"{value:.3g}") for value in np.sqrt(np.atleast_1d(total) / energy)]


def _nuclear_norm(solved: dict[int, admm.Solution], layout: Layout, window: Window) -> float:
    """What `tensor_nuclear_norm` gives for the estimate in time."""
    tubes = math.prod(layout.shape[:-2])
    if layout.in_time:
        return math.sqrt(tubes) * sum(float(each.nuclear_norms[0]) for each in solved.values())
    length, batches = window.transform.length, layout.batches
    bins = np.arange(length)[window.transform.bins]
    copies = np.where(2 * bins % length, 2, 1)
    total = sum(float(copies[batches[i]] @ each.nuclear_norms) for i, each in solved.items())
    return math.sqrt(tubes * length) * total
