"""Finds erratic traces and bursts of noise, which a least-squares solver would smear.

Each trace's energy, block by block in time, is set against that of its neighbours. A trace that is
far louder throughout, or all but silent, is dropped. One that is far louder for a moment is turned
down there. Signal is spared in five ways: neighbours are traces of like offset; the yardstick for
a burst is a loud neighbour at about that time, not a typical one; the limits widen with the
window's own scatter; a trace that has the waveform of a neighbour is left alone; and so is one at
the top of a steady rise in amplitude, as the nearest offsets of a raw shot are.
"""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage, spatial

from flowcore.completion.window import Points, Window

_BLOCK = 16  # samples
_NEIGHBOURS = 16
_FEWEST = 8  # traces, below which nothing can be called unusual
_CHUNK = 4096  # traces compared at once
# Energy ratios to the neighbours below which a whole trace, or a block, is never suspect.
_LOUD_TRACE, _LOUD_BLOCK = 3.0, 9.0
_FAINT = 0.01  # of the energy of a quiet neighbour
_DEVIATIONS = 4.0
_ALIKE = 0.7  # correlation
_STEADY = 0.8  # correlation of ranks; a cluster of a few loud traces gives about half of it


def quieten(window: Window) -> tuple[Window, np.ndarray]:
    """The window without its erratic traces and bursts, and which of its traces were touched.

    The window must be in time. If nothing is touched, it is returned itself.
    """
    traces = window.traces
    touched = np.zeros(len(traces), bool)
    if len(traces) < _FEWEST or not traces.any():
        return window, touched
    energy = _block_energy(traces)
    places = _places(window.recorded)
    everyone = _neighbours(places, np.flatnonzero(energy.any(axis=1)))
    # Erratic traces that lie together hide one another, so look again without those found.
    for _ in range(2):
        trusted = np.flatnonzero(~touched & energy.any(axis=1))
        neighbours = _neighbours(places, trusted) if touched.any() else everyone
        if neighbours is None or everyone is None:
            return window, np.zeros(len(traces), bool)
        throughout, momentary = _excess(energy, neighbours)
        dropped = throughout > _limit(throughout, _LOUD_TRACE)
        dropped |= _is_faint(energy.mean(axis=1), neighbours)
        bursts = momentary > _limit(momentary.max(axis=1), _LOUD_BLOCK)
        touched = dropped | bursts.any(axis=1)
        for row in np.flatnonzero(touched).tolist():
            natural = _tops_a_rise(energy[row], energy[everyone[row]])
            touched[row] = not (natural or _has_a_twin(window, row, neighbours[row]))
        if not touched.any():
            return window, touched

    dropped = touched & (dropped | (bursts.mean(axis=1) > 0.5))
    quiet = traces.copy()
    trust = np.ones(len(traces), np.float32) if window.trust is None else window.trust.copy()
    for row in np.flatnonzero(touched & ~dropped).tolist():
        gain = _gain(momentary[row], bursts[row], traces.shape[1])
        quiet[row] *= gain
        trust[row] *= gain.mean()
    return replace(window, traces=quiet, trust=trust).take(~dropped), touched


def _block_energy(traces: np.ndarray) -> np.ndarray:
    """(traces, blocks): the mean square, in double precision so that no amplitude overflows."""
    starts = _block_edges(traces.shape[1])
    energy = np.empty((len(traces), len(starts) - 1))
    for first in range(0, len(traces), _CHUNK):
        squares = np.square(traces[first : first + _CHUNK], dtype=np.float64)
        energy[first : first + _CHUNK] = np.add.reduceat(squares, starts[:-1], axis=1)
    return energy / np.diff(starts)


def _block_edges(samples: int) -> np.ndarray:
    return np.linspace(0, samples, max(1, round(samples / _BLOCK)) + 1).astype(int)


def _places(points: Points) -> np.ndarray:
    """Coordinates in which near traces should be about equally loud."""
    if points.source is None or points.receiver is None:
        return points.coordinates
    offset = np.hypot(*(points.receiver - points.source).T)
    if not np.ptp(offset):
        return points.coordinates
    midpoint = (points.source + points.receiver) / 2
    # Amplitude follows the logarithm of offset, and changes far more slowly with midpoint.
    scale = offset.mean()
    return np.column_stack([midpoint / scale, 2 * np.log(offset / scale + 0.02)])


def _neighbours(places: np.ndarray, trusted: np.ndarray) -> np.ndarray | None:
    """(traces, neighbours): the nearest trusted traces, other than the trace itself."""
    if len(trusted) < _FEWEST - 1:
        return None
    count = min(_NEIGHBOURS + 1, len(trusted))
    nearest = trusted[spatial.KDTree(places[trusted]).query(places, count)[1]]
    itself = nearest == np.arange(len(places))[:, None]
    return np.take_along_axis(nearest, np.argsort(itself, axis=1, kind="stable")[:, :-1], axis=1)


def _excess(energy: np.ndarray, neighbours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many times louder than its neighbours each trace is: in most blocks, and in each."""
    count = neighbours.shape[1]
    middle, loud = count // 2, count - 1 - count // 5
    # An event reaches a neighbour a little earlier or later.
    by_block = np.ascontiguousarray(energy.T)
    spread = ndimage.maximum_filter1d(by_block, 3, axis=0)
    level = np.sort(energy.mean(axis=1)[neighbours], axis=1)[:, middle, None]
    throughout, momentary = np.empty(len(energy)), np.empty(energy.shape)
    for first in range(0, len(energy), _CHUNK):
        rows = slice(first, first + _CHUNK)
        typical = _ranked(by_block, neighbours[rows], middle)
        highest = _ranked(spread, neighbours[rows], loud)
        throughout[rows] = np.median(energy[rows] / np.maximum(typical, level[rows] / 4), axis=1)
        momentary[rows] = energy[rows] / np.maximum(highest, level[rows])
    return throughout, momentary


def _ranked(by_block: np.ndarray, neighbours: np.ndarray, rank: int) -> np.ndarray:
    """(traces, blocks): the value of that rank among each trace's neighbours."""
    values = by_block.take(neighbours, axis=1)
    values.partition(rank)
    return values[..., rank].T


def _is_faint(energy: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Which traces hold next to nothing, as those of a disconnected geophone do."""
    quiet = np.sort(energy[neighbours], axis=1)[:, neighbours.shape[1] // 3]
    return (energy > 0) & (energy < _FAINT * quiet)


def _limit(ratios: np.ndarray, least: float) -> float:
    """The ratio that stands out from the scatter of these, and is no less than `least`."""
    middle, upper = np.quantile(np.log(np.maximum(ratios, 1e-6)), [0.5, 0.75])
    deviation = (upper - middle) / 0.6745
    return max(least, float(np.exp(middle + _DEVIATIONS * deviation)))


def _tops_a_rise(own: np.ndarray, others: np.ndarray) -> bool:
    """Whether energy rises steadily towards a trace, over its neighbours given nearest first."""
    level = others.mean(axis=1)
    ranks = np.argsort(np.argsort(-level))
    nearest = ndimage.maximum_filter1d(others[:2].max(axis=0), 3)
    return bool(
        level[len(level) // 2] < own.mean() < _LOUD_TRACE * level[:2].max()
        and (own < _LOUD_BLOCK * np.maximum(nearest, level[:2].max())).all()
        and np.corrcoef(ranks, np.arange(len(ranks)))[0, 1] > _STEADY
    )


def _has_a_twin(window: Window, row: int, neighbours: np.ndarray) -> bool:
    """Whether a neighbour has this trace's waveform, at any delay."""
    receiver = window.recorded.receiver
    if receiver is not None and np.ptp(receiver, axis=0).any():
        # A geophone's hum is the same in every shot.
        neighbours = neighbours[(receiver[neighbours] != receiver[row]).any(axis=1)]
    traces = window.traces[[row, *neighbours]].astype(np.float64)
    length = fft.next_fast_len(2 * traces.shape[1], real=True)
    spectra = fft.rfft(traces / np.linalg.norm(traces, axis=1, keepdims=True), length)
    return bool((fft.irfft(spectra[1:] * spectra[0].conj(), length) > _ALIKE).any())


def _gain(ratios: np.ndarray, bursts: np.ndarray, samples: int) -> np.ndarray:
    """For each sample, a smooth gain that takes the bursts below the neighbours' level."""
    # The flanks of a burst may lie in the next block without tripping the limit there.
    suspect = ndimage.binary_dilation(bursts) & (ratios > 1)
    by_block = 1 / np.where(suspect, ratios, 1)
    gain = np.repeat(by_block, np.diff(_block_edges(samples)))
    ramp = _BLOCK // 2 + 1
    return ndimage.uniform_filter1d(ndimage.minimum_filter1d(gain, ramp), ramp).astype(np.float32)
