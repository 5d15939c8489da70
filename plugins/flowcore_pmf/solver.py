"""Parallel matrix factorization of each frequency slice.

With D the recorded slice and P its sampling, the slice Z and the factors of L unfoldings minimise

    sum_n |X_n Y_n - unfold_n(Z)|^2 + mu |P Z - D|^2

by turns, where alpha = mu / (L + mu):

    X_n = unfold_n(Z) Y_n^H
    Y_n = (X_n^H X_n)^+ X_n^H unfold_n(Z)
    C   = mean_n fold_n(X_n Y_n)
    Z   = (1 - alpha P) C + alpha D

Liu, Sacchi and Chen (2022), "Efficient tensor completion methods for 5-D seismic data
reconstruction: low-rank tensor train and tensor ring", algorithms 1 to 5.
"""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, PositiveInt

import flowcore
from flowcore_pmf.iteration import CLEAN, Settings, complete_slice
from flowcore_pmf.projection import make_plan
from flowcore_pmf.start import Start, make_start, transposed
from flowcore_pmf.time_patches import patch_length, solve_in_time_patches
from flowcore_pmf.unfoldings import Unfolding, cell_tables

# With no `tolerance`, a change under this share of the mean slice's energy is not worth making.
_NEGLIGIBLE = 3e-9
# Tapers raise the rank a little, so patches pay only if more than this share is left unexplained.
_SPLIT_ABOVE = 0.01
_PILOTS = (0.35, 0.8)  # of the cumulative energy: the frequencies at which that is measured
_CONVERGENCE_POINTS = 20


class _Run(NamedTuple):
    """How the iteration went at one frequency."""

    misfits: np.ndarray
    alpha: float
    noise: float


class _State(NamedTuple):
    """What the next candidate of a sweep reuses."""

    start: Start
    clean: dict[int, np.ndarray]
    """The answers at the frequencies that were free of noise."""


class PMF(flowcore.Solver):
    """Low-rank tensor completion of each frequency, by parallel matrix factorization."""

    name: ClassVar[str] = "pmf"

    unfolding: Unfolding = "half-ring"
    """Which matrices of the grid have low rank."""
    rank: PositiveInt | Annotated[tuple[PositiveInt, ...], Field(min_length=1)] = 4
    """The rank of every matrix, or a list with one for each; about the number of events in a
    window. It is clipped to the matrix's shorter side."""
    sketch: bool = False
    """Fit the shorter factor of each matrix to a random sample of the longer side."""
    alpha: float | None = Field(None, gt=0, le=1)
    """The weight with which recorded traces are reinserted: 1 keeps them, less removes noise. By
    default it follows the noise measured at each frequency."""
    shrinkage: float = Field(1.0, ge=0)
    """How far singular values are lowered, as a multiple of what the measured noise calls for.
    0 turns it off."""
    damping: float | None = Field(None, gt=0)
    """The exponent N in 1 - (s[rank] / s)^N, which scales each kept singular value s. Smaller
    damps more; 2 to 4 is usual. Off by default."""
    start: Literal["smooth", "zeros"] = "smooth"
    """What the empty cells hold at first."""
    split_time: bool = True
    """Solve a long window in short patches of time if it is noisy, or holds too many events."""
    accelerate: bool = True
    """Use momentum, and long steps while the misfit falls fast."""
    iterations: PositiveInt = 300
    """The most iterations at each frequency."""
    tolerance: float | None = Field(None, gt=0, lt=1)
    """Stop when an iteration changes a slice by less than this share of its energy. By default,
    stop when the change is negligible beside the window's energy or the misfit has settled."""
    misfit: float | None = Field(None, gt=0, lt=1)
    """Also stop when the low-rank estimate misses less than this share of the recorded energy."""

    def solve(self, window: flowcore.Window) -> flowcore.Estimate:
        if self.split_time:
            power = np.square(abs(window.traces)).sum(axis=0, dtype=float)
            length = patch_length(window, power)
            if length and self._is_noisy(window, power):
                whole = self.model_copy(update={"split_time": False})
                return solve_in_time_patches(partial(flowcore.solve, whole), window, length)
        return self._solve_whole(window)

    def _is_noisy(self, window: flowcore.Window, power: np.ndarray) -> bool:
        """Whether this rank fails at typical frequencies, however the other parameters are set."""
        typical = np.searchsorted(np.cumsum(power), np.multiply(_PILOTS, power.sum()))
        pilot = replace(window, traces=window.traces.take(typical, axis=1), warm=None)
        plain = PMF(unfolding=self.unfolding, rank=self.rank)
        return bool(plain._solve_whole(pilot).notes["noise"] > _SPLIT_ABOVE)

    def _solve_whole(self, window: flowcore.Window) -> flowcore.Estimate:
        tables = cell_tables(self.unfolding, window.shape)
        ranks = self._ranks(tables, window.shape)
        start, warm = self._begin(window), window.warm
        plan = make_plan(
            tables, ranks, start.cells, window.rng, sketch=self.sketch, damped=bool(self.damping)
        )
        energies = np.square(start.data.view(np.float32)).sum(axis=1, dtype=float)
        settings = Settings(
            alpha=float(self.alpha or 0),
            shrinkage=float(self.shrinkage),
            damping=float(self.damping or 0),
            accelerate=self.accelerate,
            smooth=self.start == "smooth",
            tolerance=float(self.tolerance or 0),
            misfit=float(self.misfit or 0),
            negligible=_NEGLIGIBLE * float(energies.mean() / window.live.mean()),
            withheld=start.withheld,
        )
        # An earlier answer to a noisy slice would carry its fitted noise into this one.
        earlier = warm.clean if self.accelerate and isinstance(warm, _State) else {}
        answer = np.empty_like(start.guess)

        def solve_slice(k: int) -> _Run:
            answer[k] = earlier.get(k, start.guess[k])
            misfits = np.empty(self.iterations)
            count, alpha, noise = complete_slice(
                plan, settings, start.data[k], start.guess[k], answer[k], misfits
            )
            return _Run(misfits[:count] * energies[k], alpha, noise)

        runs = window.map(solve_slice, range(len(answer)))
        clean = {k: answer[k] for k, run in enumerate(runs) if start.withheld and run.noise < CLEAN}
        return flowcore.Estimate(
            transposed(answer).reshape(*window.shape, -1),
            notes={"ranks": ranks, **_notes(runs, energies)},
            state=_State(start, clean),
        )

    def neighbours(self, window: flowcore.Window) -> list[Self]:
        """Each matrix's rank one lower and one higher, the others as they are."""
        tables = cell_tables(self.unfolding, window.shape)
        ranks = self._ranks(tables, window.shape)
        return [
            self.model_copy(update={"rank": (*ranks[:i], rank, *ranks[i + 1 :])})
            for i, table in enumerate(tables)
            for rank in (ranks[i] - 1, ranks[i] + 1)
            if 1 <= rank <= table.shape[1]
        ]

    def _ranks(self, tables: list[np.ndarray], shape: tuple[int, ...]) -> list[int]:
        ranks = (self.rank,) if isinstance(self.rank, int) else self.rank
        if len(ranks) == 1:
            ranks *= len(tables)
        if len(ranks) != len(tables):
            raise flowcore.InputError(
                f"pmf: rank lists {len(ranks)} values, but {self.unfolding} unfolds a window of "
                f"{' x '.join(map(str, shape))} cells in {len(tables)} way(s). "
                "Give one rank for all, or one for each."
            )
        return [min(rank, table.shape[1]) for rank, table in zip(ranks, tables, strict=True)]

    def _begin(self, window: flowcore.Window) -> Start:
        """The previous candidate's start if it is of the same kind, or else a new one."""
        smooth = self.start == "smooth"
        measures = bool(self.accelerate or self.shrinkage or self.alpha is None)
        warm = window.warm
        if isinstance(warm, _State) and warm.start.kind == (smooth, measures):
            return warm.start
        return make_start(window, smooth=smooth, withhold=measures)


def _notes(runs: list[_Run], energies: np.ndarray) -> dict[str, Any]:
    """Means over the band, and its misfit at evenly spaced iterations."""
    counts = [len(run.misfits) for run in runs]
    turns = np.linspace(0, max(counts) - 1, min(max(counts), _CONVERGENCE_POINTS)).astype(int)
    total = sum(run.misfits.take(turns, mode="clip") for run in runs if len(run.misfits))
    return {
        "iterations": round(float(np.mean(counts)), 1),
        "alpha": round(float(np.average([run.alpha for run in runs], weights=energies)), 3),
        "noise": float(f"{np.average([run.noise for run in runs], weights=energies):.3g}"),
        "convergence": [float(f"{share:.3g}") for share in np.divide(total, energies.sum())],
    }
