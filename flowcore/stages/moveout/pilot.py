"""What a trace should look like, going by the others near its midpoint, and how late it is on that.

The pilot has an intercept and a gradient with the squared sine of the angle of incidence, so that
an event whose polarity turns over with offset is not taken for one that is half a period late.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from flowcore.numerics import kernel, on_threads

_FOLD = 24  # traces in a cell of the pilot's mesh
# So many are worked on at a time, which keeps them in a core's cache.
_TRACES_AT_ONCE, _SAMPLES_AT_ONCE = 1024, 128


class Lags(NamedTuple):
    """Sums about each knot, all (traces, knots)."""

    pull: np.ndarray
    """The trace's excess over its pilot, times minus the pilot's slope."""
    stiffness: np.ndarray
    """The squared slope. `pull` over this is a delay, in samples."""
    misfit: np.ndarray
    """The squared excess."""
    energy: np.ndarray
    """The squared trace."""
    samples: np.ndarray


class Pilot:
    """`depths` is half of the velocity times the time, at each sample."""

    def __init__(
        self,
        midpoint: np.ndarray,
        half: np.ndarray,
        depths: np.ndarray,
        widest: float,
        threads: int = 1,
    ) -> None:
        self.cell, self._threads = _cell(midpoint, widest), threads
        place = (midpoint - midpoint.min(axis=0)) / self.cell
        below = place.astype(np.int64)
        x, y = (place - below).T
        rows = below[:, 1].max() + 2
        corners = (below @ [rows, 1])[:, None] + [0, 1, rows, rows + 1]
        used, nodes = np.unique(corners, return_inverse=True)
        self._nodes = nodes.reshape(corners.shape)
        self._pairs = [
            np.intersect1d(used + step, used, return_indices=True)[1:] for step in (rows, 1)
        ]
        shares = [(1 - x) * (1 - y), (1 - x) * y, x * (1 - y), x * y]
        self._shares = np.ascontiguousarray(np.array(shares, np.float32).T)
        totals = [
            np.bincount(self._nodes.ravel(), (self._shares * each[:, None]).ravel())
            for each in (*midpoint.T, np.ones(len(midpoint)))
        ]
        self._places = (np.array(totals[:2]) / (totals[2] + 1e-20)).T
        aside = np.hypot(
            *((self._places[self._nodes] * self._shares[..., None]).sum(1) - midpoint).T
        )
        self.centred = 1 / (1 + (aside / (2 * np.median(aside) + 0.02 * self.cell)) ** 4)
        """Near 0 for a trace at an edge. Its pilot stands for another place, and so on a dip for
        another time."""
        self._offsets = np.square(half).sum(axis=1).astype(np.float32)
        self._depths = np.square(depths).astype(np.float32) + np.float32(1e-6)
        self._lines = np.zeros((len(used), 5, len(depths)), np.float32)

    def fit(self, traces: np.ndarray, spans: np.ndarray, weights: np.ndarray, ridge: float) -> None:
        """To the samples within `spans`. A `ridge` of 1 halves the gradient."""
        self._weights = weights.astype(np.float32)
        geometry = self._nodes, self._shares * self._weights[:, None], self._offsets

        def fit_some(times: slice) -> None:
            depths = self._depths[times]
            sums = np.zeros((len(self._lines), 5, len(depths)), np.float32)
            inside = (spans - times.start).clip(0, len(depths))
            _accumulate(traces, times.start, inside, *geometry, depths, np.empty_like(depths), sums)
            fold = np.maximum(sums[:, 0], 1e-20)
            mean, square, stack, moment = (sums[:, i] / fold for i in range(1, 5))
            variance = np.maximum(square - mean**2, 0)
            spread = (1 + ridge) * variance + 0.02 * square + 1e-12
            lines = stack, (moment - mean * stack) / spread, mean, 1 / fold, 1 / spread
            for number, line in enumerate(lines):
                self._lines[:, number, times] = line

        on_threads(fit_some, batches(len(self._depths), _SAMPLES_AT_ONCE), self._threads)

    def dips(self, hop: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Along x and then y: places between nodes, and `pull` and `stiffness` at each knot.

        Their ratio is the time dip, in samples per cell.
        """
        length, stack, thin = len(self._depths), self._lines[:, 0], self._lines[:, 3]
        hats = np.maximum(
            1 - abs(np.arange(length)[:, None] / hop - np.arange(length // hop + 2)), 0
        )
        for axis, (a, b) in enumerate(self._pairs):
            mean = (stack[a] + stack[b]) / 2
            slope = ndimage.correlate1d(mean, [0.15, -0.75, 0, 0.75, -0.15], mode="nearest")
            apart = (self._places[b] - self._places[a])[:, axis, None] / self.cell
            weighted = slope * apart / (thin[a] + thin[b])
            pull, stiffness = weighted * (stack[a] - stack[b]), weighted * slope * apart
            yield (self._places[a] + self._places[b]) / 2, pull @ hats, stiffness @ hats

    def lags(self, traces: np.ndarray, spans: np.ndarray, hop: int, knots: int) -> Lags:
        """Each trace against a pilot without its own part. Knots are `hop` samples apart."""
        sums = np.zeros((len(traces), knots + 1, 5), np.float32)

        def compare_some(rows: slice) -> None:
            geometry = self._nodes[rows], self._shares[rows], self._offsets[rows], self._depths
            pilot = self._weights[rows], self._lines
            work = np.zeros((2, traces.shape[1]), np.float32)
            _compare(traces[rows], spans[rows], *geometry, *pilot, hop, work, sums[rows])

        on_threads(compare_some, batches(len(traces)), self._threads)
        return Lags(*np.moveaxis(sums[:, :knots], 2, 0))


def batches(count: int, size: int = _TRACES_AT_ONCE) -> list[slice]:
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _cell(midpoint: np.ndarray, widest: float) -> float:
    """The least size at which a trace shares its cell with enough others."""
    for cell in widest * 2 ** np.linspace(-3, 0, 13):
        keys = np.floor((midpoint - midpoint.min(axis=0)) / cell).astype(np.int64) @ [2**31, 1]
        counts = np.unique(keys, return_counts=True)[1]
        if counts @ counts >= _FOLD * len(midpoint):
            break
    return float(cell)


@kernel
def _accumulate(
    traces: np.ndarray,
    start: int,
    spans: np.ndarray,
    nodes: np.ndarray,
    shares: np.ndarray,
    offsets: np.ndarray,
    depths: np.ndarray,
    sines: np.ndarray,
    sums: np.ndarray,
) -> None:
    for n in range(len(traces)):
        first, stop = spans[n, 0], spans[n, 1]
        trace, depth = traces[n, start + first : start + stop], depths[first:stop]
        for j in range(len(trace)):
            sines[j] = offsets[n] / (offsets[n] + depth[j])
        for corner in range(4):
            node, share = sums[nodes[n, corner]], shares[n, corner]
            fold, mean, square = node[0, first:stop], node[1, first:stop], node[2, first:stop]
            stack, moment = node[3, first:stop], node[4, first:stop]
            for j in range(len(trace)):
                fold[j] += share
                mean[j] += share * sines[j]
                square[j] += share * sines[j] * sines[j]
            for j in range(len(trace)):
                stack[j] += share * trace[j]
                moment[j] += share * sines[j] * trace[j]


@kernel
def _compare(
    traces: np.ndarray,
    spans: np.ndarray,
    nodes: np.ndarray,
    shares: np.ndarray,
    offsets: np.ndarray,
    depths: np.ndarray,
    weights: np.ndarray,
    lines: np.ndarray,
    hop: int,
    work: np.ndarray,
    sums: np.ndarray,
) -> None:
    one = np.float32(1)
    for n in range(len(traces)):
        first, stop = spans[n, 0], spans[n, 1]
        trace, depth = traces[n, first:stop], depths[first:stop]
        pilot, own = work[0, first:stop], work[1, first:stop]
        for j in range(len(trace)):
            pilot[j] = own[j] = 0
        for corner in range(4):
            node, share = lines[nodes[n, corner]], shares[n, corner]
            stack, gradient, mean = node[0, first:stop], node[1, first:stop], node[2, first:stop]
            thin, narrow, part = node[3, first:stop], node[4, first:stop], share**2 * weights[n]
            for j in range(len(trace)):
                aside = offsets[n] / (offsets[n] + depth[j]) - mean[j]
                pilot[j] += share * (stack[j] + gradient[j] * aside)
                own[j] += part * thin[j] * (one + aside * aside * narrow[j])
        for j in range(len(trace)):
            pilot[j] = (pilot[j] - own[j] * trace[j]) / max(one - own[j], np.float32(0.3))
        for knot in range((first + 2) // hop, (stop - 3) // hop + 1):
            low, high = max(knot * hop, first + 2), min(knot * hop + hop, stop - 2)
            near, here = work[0, low - 2 : high + 2], traces[n, low:high]
            a = b = c = d = e = f = g = h = i = k = np.float32(0)
            start, rate = np.float32(low - knot * hop), one / np.float32(hop)
            for j in range(len(here)):
                late = (start + np.float32(j)) * rate
                slope = np.float32(0.75) * (near[j + 3] - near[j + 1])
                slope -= np.float32(0.15) * (near[j + 4] - near[j])
                excess = here[j] - near[j + 2]
                a, b = a - excess * slope, b - late * excess * slope
                c, d = c + slope * slope, d + late * slope * slope
                e, f = e + excess * excess, f + late * excess * excess
                g, h = g + here[j] * here[j], h + late * here[j] * here[j]
                i, k = i + one, k + late
            for column, (whole, later) in enumerate(((a, b), (c, d), (e, f), (g, h), (i, k))):
                sums[n, knot, column] += whole - later
                sums[n, knot + 1, column] += later
