"""Multichannel singular spectrum analysis (MSSA)."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field, PositiveInt

from flowcore import Estimate, Solver, Window
from flowcore.numerics import smooth_fill
from flowcore_mssa.factors import Factors
from flowcore_mssa.hankel import hankel

T = {
    "edge": 1.05,
    "spare": 2,
    "most": 16,
    "first": 2,
    "cap": 1.0,
    "batch": 20000,
    "end": 0.0,
    "k0": 6,
    "bb": 1,
    "sr": 1,
}


class MSSA(Solver):
    """Reduces the rank of each frequency's multilevel Hankel matrix."""

    name: ClassVar[str] = "mssa"

    rank: PositiveInt | None = None
    """The rank."""
    damping: float | None = Field(3, gt=0)
    """The exponent."""
    start: Literal["smooth", "zeros"] = "smooth"
    """What the empty cells hold at first."""
    iterations: PositiveInt = 10
    """The most iterations at each frequency."""

    def solve(self, window: Window) -> Estimate:
        h = hankel(window.shape)
        cells = np.flatnonzero(window.live)
        known = window.data[window.live].T.copy()
        N = window.live.size
        filled = (
            smooth_fill(window.data, window.live).reshape(N, -1) if self.start == "smooth" else None
        )
        most = min(h.width, (self.rank or T["most"]) + T["spare"])
        guesses = window.rng.standard_normal((most, 2 * h.width), np.float32).view(np.complex64)
        size = max(1, T["batch"] // N)
        result = np.zeros((len(known), N), np.complex64)
        w = h.count[cells]
        top = max(1, T["cap"] * h.count.sum() / w.sum())
        mean = (abs(known) ** 2 @ w).mean()
        e2 = lambda x, w: (x.real**2 + x.imag**2) @ w
        ranks = []

        def solve_batch(i):
            y = known[i : i + size]
            if e2(y, w).max() < 1e-7 * mean:
                return
            low = np.zeros((len(y), N), np.complex64)
            if filled is not None:
                low[:] = filled[:, i : i + size].T
            factors = Factors(h, guesses, len(y))
            factors.resize(most if self.rank else min(most, T["k0"]))
            step = np.full(len(y), top, np.float32)
            limit = step.copy()
            residual = y - low[:, cells]
            misfit = e2(y, w)
            for n, a in enumerate(np.linspace(1, T["end"], self.iterations)):
                mu = (
                    np.maximum(step * a, min(a, 1)).astype(np.float32)
                    if not T.get("one")
                    else 1 + (step - 1) * np.float32(a)
                )
                z = low.copy()
                z[:, cells] += mu[:, None] * residual
                spectra = h.grid.forward(z)
                for _ in range(1 if n else T["first"]):
                    factors.sweep(spectra)
                s = np.maximum(factors.values, 1e-10)
                edge = T["edge"] * h.noise_norm * mu * np.sqrt(e2(residual, w) / h.count.sum())
                r = min(self.rank or T["most"], s.shape[1])
                if r < s.shape[1] and T["sr"]:
                    edge = np.maximum(edge, s[:, r])
                weights = (1 - np.minimum(edge[:, None] / s, 1) ** self.damping).astype(np.float32)
                weights[:, r:] = 0
                new = factors.grids(weights)
                kept = int((weights > 0).sum(1).max())
                if not self.rank:
                    factors.resize(
                        min(most, kept + T["spare"] + (kept // 2 if kept == s.shape[1] else 0))
                    )
                change = new - low
                low = new
                residual = y - low[:, cells]
                before, misfit = misfit, e2(residual, w)
                if T["bb"]:
                    step = np.clip(
                        (e2(change, h.count) + 1e-20) / (e2(change[:, cells], w) + 1e-20), 1, limit
                    )
                limit = np.where(misfit > 1.1 * before, np.maximum(limit / 2, 1), limit)
                step = np.minimum(step, limit)
                if not kept and n:
                    break
            ranks.append(kept)
            result[i : i + size] = low

        window.map(solve_batch, range(0, len(known), size))
        return Estimate(result.T.reshape(*window.shape, -1), notes={"r": ranks})
