"""Solves for the stations' delays, strengths and polarities, in passes over the survey.

The first passes take each station's best correlation with its pilots, which finds large delays and
reversed polarity. The later ones are Gauss-Newton steps for all stations at once. Their trend is
damped towards zero, since a change that is smooth over a spread cannot be told from geology.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
from scipy import linalg, sparse

from flowcore import Correction, Runtime, Traces
from flowcore.numerics import conjugate_gradients
from flowcore.stages.nmo import NormalMoveout
from flowcore.stages.sampling import Squares, clusters, midpoints
from flowcore.stages.statics.alignment import PATCH, Gate, gates
from flowcore.stages.statics.shifting import with_delays_removed
from flowcore.stages.statics.stations import Stations

Rows = list[tuple[np.ndarray, np.ndarray]]
"""Pairs of some stations' numbers and a row of values for each."""

SQUARE = 6 * PATCH
"""The traces that a task reads."""
_SEARCHES, _REFINEMENTS = 4, 2  # passes, at most
_SEARCH_NOISE, _NOISE = 1.0, 0.15  # what kriging takes for noise, against the signal's energy
_LAGS = 61
# Against a usual station's curvature: for every change, and for those that are smooth.
_DAMPING, _TREND_DAMPING = 0.01, 0.7
_TREND = 0.5  # the distance between the trend's knots, in longest offsets
_DRAWS = 4  # of random statics, to see what the damping leaves of them
_STEPS, _TOLERANCE = 80, 3e-3  # of conjugate gradients
_TRIAL_STEPS = 12  # a trial asks only for the scatter between neighbours, which settles first
TRACES_PER_STATION = 200
"""No more are used, on average, however high the fold. Each counts for two stations."""
# The leading rank gets a table of stations from each task, so there are few: fewer still for the
# wide tables of a search, which are first saved by many tasks.
_MOST_TASKS, _TASK_SQUARES, _MOST_SEARCHES, _MOST_SUMS = 256, 64, 4096, 16
# A station is measured if it has this many gated traces, which correlate this well with the pilots.
_FEWEST, _ALIKE = 12, 0.25
_REVERSED = 1.25  # how much better the reversed trace must correlate
# Less scatter than this, in radians or nepers, costs a completion under a decibel at 20 dB.
_LEAST_PHASE, _LEAST_STRENGTH = 0.1, 0.08
# A trial in a patch sees so few offset vectors that moveout alone gives up to 1.4 times that.
_TRIAL_DOUBT = 2


@dataclass(frozen=True)
class ResidualStatics(Correction):
    """Takes out what the stations do to their traces."""

    kind = "residual statics"

    stations: Stations
    delays: np.ndarray
    """For sources and for receivers, the scatter in seconds; zero where there is none."""
    strengths: np.ndarray
    """Likewise, of the logarithm."""
    failure: str = ""
    unresolved: float = 0.0
    """The error that the trend, which stays in, is likely to cause, over the signal's energy."""

    @property
    def reversed(self) -> int:
        return int((self.stations.strength < 0).sum())

    @property
    def needed(self) -> bool:
        return bool(self.delays.any() or self.strengths.any() or self.reversed)

    def apply(self, traces: Traces) -> Traces:
        return self.stations.removed(traces) if self.needed else traces

    def undo(self, traces: Traces) -> Traces:
        return self.stations.removed(traces, -1) if self.needed else traces

    def save(self, path: str | os.PathLike[str]) -> None:
        self.stations.save(Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "ResidualStatics":
        stations = Stations.load(Path(path))
        count = np.bincount(stations.kind, minlength=2).clip(1)
        delays, strengths = (
            np.sqrt(np.bincount(stations.kind, values**2, 2) / count)
            for values in (stations.delay, np.log(abs(stations.strength)))
        )
        return cls(stations, delays, strengths)

    def headers(self, traces: Traces, stacked: bool) -> np.ndarray:
        if stacked or not self.delays.any():
            return traces.headers
        return with_delays_removed(traces.headers, self.stations.delays(traces))


@dataclass(frozen=True)
class Estimation:
    squares: Squares
    runtime: Runtime
    moveout: NormalMoveout
    max_shift: float
    longest_offset: float
    patch: bool
    """Whether each station has so few offset vectors that moveout and AVO can pass for statics."""

    def solve(self, start: Stations, thorough: bool) -> ResidualStatics:
        stations, none = start, np.zeros(2)
        for number in range(_SEARCHES):
            before = stations
            stations, measured, omega = self._searched(stations, number)
            if number and measured.sum() < max(8, 0.3 * (stations.strength != 1).sum()):
                return ResidualStatics(
                    start, none, none, "too few traces resemble their neighbours"
                )
            moved = omega * abs(stations.delay - before.delay) > 0.5
            moved |= stations.strength * before.strength < 0
            if measured.sum() >= 8 and moved.sum() <= 0.02 * measured.sum():
                break
        doubt = _TRIAL_DOUBT if self.patch and not thorough else 1
        for number in range(_REFINEMENTS if thorough else 1):
            stations, left = self._refined(stations, number, thorough)
            delay, delays, lost_delays = self._believed(stations, stations.delay, measured)
            logs, strengths, lost_logs = self._believed(
                stations, np.log(abs(stations.strength)), measured
            )
            delays[omega * delays < doubt * _LEAST_PHASE] = 0
            strengths[strengths < doubt * _LEAST_STRENGTH] = 0
            if not delays.any() and not strengths.any():
                break
        size = np.where(strengths[stations.kind] > 0, np.exp(logs), 1)
        delay = np.where(delays[stations.kind] > 0, delay, 0)
        stations = replace(stations, delay=delay, strength=np.sign(stations.strength) * size)
        left = np.maximum(left, np.column_stack([lost_delays, lost_logs]))
        unresolved = (left * np.column_stack([omega * delays, strengths]) ** 2).sum()
        return ResidualStatics(stations, delays, strengths, unresolved=float(unresolved))

    def _believed(
        self, stations: Stations, values: np.ndarray, measured: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What is the stations' own doing; for each kind, its scatter and the share left out."""
        if self.patch:
            return stations.whitened(values, measured, self.longest_offset)
        return values, stations.roughness(values, measured), np.zeros(2)

    def _gates(
        self, stations: Stations, square: int, noise: float
    ) -> Iterator[tuple[np.ndarray, list[Gate]]]:
        """For each patch of a square, its stations' numbers and its gates."""
        traces = self.squares.read(square)
        if not len(traces):
            return
        traces = self.moveout.apply(stations.removed(traces))
        traces = replace(traces, samples=traces.samples / (abs(traces.samples).max() or 1))
        numbers = stations.numbers(traces)
        for rows in clusters(midpoints(traces), PATCH):
            own, which = np.unique(numbers[rows].ravel(), return_inverse=True)
            ones, columns = np.ones(len(which), np.float32), np.arange(len(which)) // 2
            members = sparse.csr_array((ones, (which, columns)))[: (own < len(stations)).sum()]
            velocity = self.moveout.velocities(traces[rows[:1]], traces.times)
            assert velocity is not None
            if found := list(gates(traces[rows], members, velocity[0], noise)):
                yield own[own < len(stations)], found

    def _tasks(self, most: int) -> list[list[int]]:
        """Compact groups of squares, which share most of their stations."""
        groups = clusters(self.squares.cells, -(-len(self.squares) // most))
        return [group.tolist() for group in groups]

    def _summed(
        self, part: Callable[[int], Rows], tasks: list[list[int]], shape: tuple[int, ...]
    ) -> np.ndarray:
        """The sum of the items' values for some stations, always in one order."""

        def task(number: int) -> Rows:
            return _nonzero(_added((each for item in tasks[number] for each in part(item)), shape))

        if len(tasks) == 1:
            return self.runtime.once(lambda: _added(task(0), shape))
        return self.runtime.reduce(task, len(tasks), lambda all: _added(chain(*all), shape))

    def _searched(self, stations: Stations, number: int) -> tuple[Stations, np.ndarray, float]:
        """Better stations, which of them could be measured, and the signal's angular frequency."""
        lags = np.linspace(-self.max_shift, self.max_shift, _LAGS)
        shelf = self.runtime.shelf(f"search{number}", resumes=True)

        shape, groups = (len(stations), _LAGS + 3), self._tasks(_MOST_SEARCHES)

        def correlate(group: int) -> Rows:
            sums = (
                (own, np.sum([gate.correlations(lags) for gate in found], axis=0))
                for square in groups[group]
                for own, found in self._gates(stations, square, _SEARCH_NOISE)
            )
            return [
                (own, values.astype(np.float32)) for own, values in _nonzero(_added(sums, shape))
            ]

        saved = partial(shelf.remembered, compute=correlate)
        self.runtime.map(lambda group: len(saved(group)), len(groups), "statics")
        runs = np.array_split(range(len(groups)), min(-(-len(groups) // _TASK_SQUARES), _MOST_SUMS))
        sums = self._summed(saved, [run.tolist() for run in runs], shape)
        curves, (energy, pilots, count) = sums[:, :_LAGS], sums[:, _LAGS:].T + 1e-30
        # Of two peaks that are much alike, the one that leaves the smaller delay is the likelier.
        likely = curves * np.exp(-(((lags + stations.delay[:, None]) / self.max_shift) ** 2) / 2)
        sign = np.sign(stations.strength)
        bias = np.where(sign > 0, _REVERSED, 1 / _REVERSED)
        flip = np.where(-likely.min(axis=1) > bias * likely.max(axis=1), -1, 1)
        best = (likely * flip[:, None]).argmax(axis=1)
        peak = flip * curves[np.arange(len(best)), best]
        measured = (count >= _FEWEST) & (peak > _ALIKE * np.sqrt(energy * pilots))
        if not measured.any():
            return stations, measured, 0.0
        loudness = np.log(energy / count) / 2 - np.log(pilots / count) / 2
        loudness = (loudness - np.median(loudness[measured])).clip(-2, 2)
        # A source and a receiver each explain part of the same misfit.
        delay = stations.delay + np.where(measured, lags[best] * np.where(flip < 0, 1, 0.85), 0)
        strength = stations.strength * np.where(measured, flip * np.exp(0.7 * loudness), 1)
        top = curves[measured, best[measured]] * flip[measured]
        sides = sum(curves[measured, (best[measured] + k).clip(0, _LAGS - 1)] for k in (-1, 1))
        turn = np.arccos(np.median(sides * flip[measured] / (2 * top)).clip(-1, 1))
        return _centred(stations, delay, strength), measured, float(turn / (lags[1] - lags[0]))

    def _refined(
        self, stations: Stations, number: int, thorough: bool
    ) -> tuple[Stations, np.ndarray]:
        """Better stations, and (kinds, 2) the share of their variance that stays uncertain."""
        shelf = self.runtime.shelf(f"refine{number}", resumes=True)

        def equations(square: int) -> list[tuple[np.ndarray, ...]]:
            return [(own, *_packed(found)) for own, found in self._gates(stations, square, _NOISE)]

        saved = partial(shelf.remembered, compute=equations)
        self.runtime.map(lambda square: len(saved(square)), len(self.squares), "statics")
        tasks = self._tasks(min(-(-len(self.squares) // _TASK_SQUARES), _MOST_TASKS))

        def sides(square: int) -> Rows:
            return [(own, np.hstack([side, diagonal])) for own, side, diagonal, _ in saved(square)]

        slope, diagonal = np.hsplit(self._summed(sides, tasks, (len(stations), 4)), 2)
        if not diagonal.any():
            return stations, np.zeros((2, 2))
        # The columns are the stations' delays and strengths, and then pairs of random ones.
        draws = np.random.default_rng(0).choice([-1.0, 1.0], (len(stations), 2 * _DRAWS))
        wide = np.tile(diagonal, 1 + _DRAWS)
        usual = np.median(wide[diagonal.any(axis=1)], axis=0)
        trend = stations.trend(_TREND * self.longest_offset)

        def penalty(x: np.ndarray) -> np.ndarray:
            return usual * (_DAMPING * x + _TREND_DAMPING * trend(x))

        def curvature(x: np.ndarray) -> np.ndarray:
            def part(square: int) -> Rows:
                return [(own, _by_pairs(d, both, x[own])) for own, _, d, both in saved(square)]

            return self._summed(part, tasks, x.shape) + penalty(x)

        now = np.column_stack([stations.delay, np.log(abs(stations.strength))])
        wanted = penalty(np.hstack([-now, draws]))
        wanted[:, :2] += slope
        scaling = 1 / (wide + usual * _DAMPING)
        solution = conjugate_gradients(
            curvature,
            wanted,
            steps=_STEPS if thorough else _TRIAL_STEPS,
            scaling=scaling,
            axis=0,
            tolerance=_TOLERANCE,
        )
        step, missed = np.hsplit(solution, [2])
        limit = np.array([self.max_shift / 4, 0.5])  # beyond it the misfit is far from a parabola
        delay, strength = (now + step.clip(-limit, limit)).T
        better = _centred(stations, delay, np.sign(stations.strength) * np.exp(strength))
        return better, _uncertain(stations.kind, draws, missed, diagonal[:, 0])


def _added(parts: Iterable[tuple[np.ndarray, np.ndarray]], shape: tuple[int, ...]) -> np.ndarray:
    total = np.zeros(shape)
    for own, values in parts:
        total[own] += values
    return total


def _nonzero(total: np.ndarray) -> Rows:
    own = np.flatnonzero(total.any(axis=1))
    return [(own, total[own])]


def _packed(found: list[Gate]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A patch's equations for delay and for strength: (stations, 2) sides and diagonals.

    Last comes one square in half precision. Its upper triangle holds the first matrix and its lower
    one the second, each scaled to a diagonal of ones.
    """
    matrices, sides = (
        np.sum(each, axis=0) for each in zip(*map(Gate.equations, found), strict=True)
    )
    diagonal = np.einsum("kii->ki", matrices).clip(0)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    first, second = matrices * scale[:, None] * scale[..., None]
    square = np.triu(first, 1) + np.tril(second, -1) + np.eye(len(first))
    return sides.T, diagonal.T, square.astype(np.float16)


def _by_pairs(diagonal: np.ndarray, square: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The first matrix times the even columns, and the second times the odd ones."""
    both, scale, product = square.astype(np.float32).T, np.sqrt(diagonal), np.empty_like(x)
    for k in range(2):
        own = scale[:, k, None]
        product[:, k::2] = own * linalg.blas.ssymm(1, both, own * x[:, k::2], lower=not k)
    return product


def _uncertain(
    kinds: np.ndarray, draws: np.ndarray, missed: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(kinds, 2): the share of the variance of random statics that the data leave open.

    Of a pattern whose share f is missed, f^2 of the variance is lost. The estimate also takes in
    geology: f (1 - f) if the damping is just enough, none if it is ample. Half of that counts.
    """
    found = np.zeros((2, 2))
    for kind in np.unique(kinds[weights > 0]):
        own = weights * (kinds == kind)
        products = (draws + missed) / 2 * (missed - np.average(missed, 0, own))
        found[kind] = np.average(products, 0, own).reshape(-1, 2).mean(axis=0)
    return found.clip(0, 1)


def _centred(stations: Stations, delay: np.ndarray, strength: np.ndarray) -> Stations:
    """What all stations of a kind share belongs to the earth."""
    for kind in np.unique(stations.kind):
        if (own := (stations.kind == kind) & (strength != 1)).any():
            delay[own] -= delay[own].mean()
            strength[own] /= np.exp(np.log(abs(strength[own])).mean())
    return replace(stations, delay=delay, strength=strength)
