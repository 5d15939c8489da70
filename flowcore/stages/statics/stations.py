"""The shot and receiver stations of a survey, and what each does to its traces."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse, spatial

import flowcore.headers as fields
from flowcore import Dataset, Runtime, Traces
from flowcore.stages.saved_table import write_table
from flowcore.stages.statics.shifting import advanced
from flowcore.toolkit import read_statics

KINDS = "source", "receiver"
_FEWEST_TRACES = 6  # of a usual station. With fewer, as on a towed cable, there are no stations.
_SAME_PLACE = 0.25  # of the distance between stations
_MOST_TASKS = 128  # each sends the leading rank a list of stations
_DRAWS = 8  # of random values, to see what a smoother leaves of them
_PATCH = 0.25  # of the span of the offset vectors. A station has twice that of the midpoints.
_NEIGHBOURS = 4  # of a place between stations


@dataclass(frozen=True)
class Stations:
    """Sources and then receivers. A recorded trace is the true one, delayed and scaled by both."""

    places: np.ndarray
    """(stations, 2)."""
    kind: np.ndarray
    delay: np.ndarray
    """In seconds."""
    strength: np.ndarray
    """Negative where the polarity is reversed."""

    @classmethod
    def of(cls, dataset: Dataset, runtime: Runtime) -> "Stations":
        """With no delays yet."""
        table = dataset.table()
        fixed = np.greater(expected_stations(dataset), 0)
        tasks = np.array_split(table.chunks, min(len(table.chunks), _MOST_TASKS))

        def distinct(task: int) -> list[np.ndarray]:
            found = [np.zeros(0, complex)] * len(KINDS)
            for chunk in map(table.chunk, tasks[task].tolist()):
                ends = fields.positions(chunk.headers[table.is_live(chunk.rows)], "prestack")
                for kind in np.flatnonzero(fixed):
                    found[kind] = np.union1d(found[kind], ends[kind].round(1) @ [1, 1j])
            return found

        def united(parts: list[list[np.ndarray]]) -> list[np.ndarray]:
            return [np.unique(np.concatenate(own)) for own in zip(*parts, strict=True)]

        found = runtime.reduce(distinct, len(tasks), united)
        places, kind = np.concatenate(found), np.repeat([0, 1], [len(own) for own in found])
        return cls(places.view(float).reshape(-1, 2), kind, np.zeros(len(kind)), np.ones(len(kind)))

    @classmethod
    def load(cls, path: Path) -> "Stations":
        return cls(*read_statics(path))

    def __len__(self) -> int:
        return len(self.kind)

    @cached_property
    def _trees(self) -> list[tuple[spatial.KDTree, np.ndarray, float]]:
        trees = []
        for kind in range(len(KINDS)):
            members = np.flatnonzero(self.kind == kind)
            tree = spatial.KDTree(self.places[members])
            apart = np.median(tree.query(tree.data, [2])[0]) if len(members) > 1 else 1.0
            trees.append((tree, np.append(members, len(self)), max(_SAME_PLACE * apart, 0.1)))
        return trees

    def numbers(self, traces: Traces) -> np.ndarray:
        """(traces, 2): each trace's stations, or one past the last where it stands on none."""
        ends = zip(self._trees, (traces.source, traces.receiver), strict=True)
        found = [
            members[tree.query(end, distance_upper_bound=reach)[1]]
            for (tree, members, reach), end in ends
        ]
        return np.stack(found, axis=1)

    def roughness(self, values: np.ndarray, measured: np.ndarray) -> np.ndarray:
        """For each kind, the scatter from one station to the next, which geology cannot cause."""
        scatter = np.zeros(len(KINDS))
        for kind in range(len(KINDS)):
            if len(members := np.flatnonzero(measured & (self.kind == kind))) > 3:
                nearest = spatial.KDTree(self.places[members]).query(self.places[members], [2])[1]
                steps = abs(values[members] - values[members[nearest[:, 0]]])
                # Of a normal difference, three quarters lie within 1.15 deviations.
                scatter[kind] = np.quantile(steps, 0.75) / 1.15 / np.sqrt(2)
        return scatter

    def trend(self, step: float) -> Callable[[np.ndarray], np.ndarray]:
        """A symmetric smoother of (stations, n) values, with knots so far apart."""
        cell, within = np.divmod((self.places - self.places.mean(axis=0)) / step, 1)
        # Quadratic B-splines, which sum to one: three along each axis reach a station.
        pieces = np.stack([(1 - within) ** 2 / 2, 0.5 + within * (1 - within), within**2 / 2])
        corners = np.indices((3, 3)).reshape(2, -1).T
        knots = np.vstack([np.column_stack([self.kind, cell + corner]) for corner in corners])
        weights = np.concatenate([pieces[i, :, 0] * pieces[j, :, 1] for i, j in corners])
        knots = (knots - knots.min(axis=0)).astype(np.int64)
        numbers = np.ravel_multi_index(tuple(knots.T), knots.max(axis=0) + 1)
        columns = np.unique(numbers, return_inverse=True)[1]
        splines = sparse.csr_array((weights, (np.tile(np.arange(len(self)), 9), columns)))
        totals = splines.sum(axis=0)[:, None] + 1e-12
        return lambda values: splines @ (splines.T @ values / totals)

    def whitened(
        self, values: np.ndarray, measured: np.ndarray, longest: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, with no more at any wavelength than their scatter at the shortest implies.

        Then, for each kind, that scatter, and the share of its variance that is likely lost.
        """
        rest = np.column_stack([values, np.random.default_rng(0).normal(size=(len(self), _DRAWS))])
        bands: list[np.ndarray] = []
        step = max(reach for tree, _, reach in self._trees if tree.n) / _SAME_PLACE
        while (step := 2 * step) < longest or not bands:
            bands.append(rest - (rest := self.trend(step)(rest)))
        stack = np.stack([*bands, rest])
        shares = np.ones((len(stack), len(KINDS)))
        scatter, lost = np.zeros((2, len(KINDS)))
        for kind in range(len(KINDS)):
            if (own := measured & (self.kind == kind)).sum() > 3:
                found, white = abs(stack[:, own, 0]), abs(stack[:, own, 1:])
                scatter[kind] = np.quantile(found[0], 0.75) / (np.quantile(white[0], 0.75) or 1)
                expected = (white**2).mean(axis=(1, 2))
                ratios = scatter[kind] ** 2 * expected / ((found**2).mean(axis=1) + 1e-300)
                shares[1:, kind] = ratios[1:].clip(max=1)
                lost[kind] = (1 - shares[:, kind]) @ expected / expected.sum()
        return (stack[..., 0] * shares[:, self.kind]).sum(axis=0), scatter, lost

    def covers(self, kind: int, places: np.ndarray) -> bool:
        """Whether any of these places is among its stations of a kind."""
        tree, _, reach = self._trees[kind]
        return bool(tree.query(places)[0].min() <= reach / _SAME_PLACE)

    def delays(self, traces: Traces) -> np.ndarray:
        """(traces, 2), and zero where there is no station."""
        return np.append(self.delay, 0)[self.numbers(traces)]

    def delays_near(self, traces: Traces) -> np.ndarray:
        """(traces, 2), from the nearest stations by inverse distance where there is none."""
        numbers = self.numbers(traces)
        delays = np.append(self.delay, 0)[numbers]
        for kind, end in enumerate((traces.source, traces.receiver)):
            tree, members, _ = self._trees[kind]
            if tree.n and (between := numbers[:, kind] == len(self)).any():
                ranks = list(range(1, min(_NEIGHBOURS, tree.n) + 1))
                distance, nearest = tree.query(end[between], ranks)
                weights = distance**-2.0
                delays[between, kind] = np.average(self.delay[members[nearest]], 1, weights)
        return delays

    def scaled(self, traces: Traces, power: int) -> Traces:
        """The traces without their stations' strengths or, with a power of -1, with them again."""
        strength = np.append(self.strength, 1)[self.numbers(traces)].prod(axis=1) ** power
        return replace(traces, samples=traces.samples / strength.astype(np.float32)[:, None])

    def removed(self, traces: Traces, power: int = 1) -> Traces:
        """Likewise, for their delays too."""
        delay = power * self.delays(traces).sum(axis=1) / traces.dt
        return advanced(self.scaled(traces, power), delay)

    def save(self, path: Path) -> None:
        lines = ["station x y delay(ms) strength polarity"]
        for kind, (x, y), delay, strength in zip(
            self.kind, self.places, self.delay, self.strength, strict=True
        ):
            lines.append(
                f"{KINDS[kind]} {x:.1f} {y:.1f} {1e3 * delay:.3f} {abs(strength):.4f} "
                f"{np.sign(strength):.0f}"
            )
        write_table(path, "statics", lines)


def is_patch(dataset: Dataset) -> bool:
    """Whether the midpoints span so little that a station has only some offset vectors."""
    source, receiver = fields.positions(dataset.table().sample, "prestack")
    middle = (source + receiver) / 2
    axes = np.linalg.eigh(np.cov(np.vstack([source, receiver]).T))[1]
    spans, offsets = (
        np.ptp(np.quantile(each @ axes, [0.02, 0.98], axis=0), axis=0)
        for each in (middle, receiver - source)
    )
    return bool(((spans < _PATCH * offsets) & (offsets > offsets.max() / 4)).any())


def expected_stations(dataset: Dataset) -> list[float]:
    """Of each kind, judged by how often positions recur in the sample; none if they seldom do."""
    table, found = dataset.table(), []
    for places in fields.positions(table.sample, "prestack"):
        counts = np.unique(places.round(1) @ [1, 1j], return_counts=True)[1]
        traces = 1 + (counts * (counts - 1.0)).sum() / len(places) * table.live / len(places)
        fixed = len(counts) > 1 and traces >= _FEWEST_TRACES
        found.append(max(table.live / traces, len(counts)) if fixed else 0)
    return found
