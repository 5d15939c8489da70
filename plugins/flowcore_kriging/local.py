"""Kriging on any axes: from the nearest traces, tile by tile, along each tile's dips."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from flowcore import Estimate, Window
from flowcore.numerics import dominant_period
from flowcore_kriging.covariance import Covariance, factorise, fit, separations
from flowcore_kriging.delays import advance, frames_of
from flowcore_kriging.dips import find_dips

_PERIODS = 7  # in a frame, which must hold a dipping event across a tile
_BANDS = 6  # each with a covariance of its own, since lengths shorten with frequency
_EMPTY = 1e-9  # of the energy: a band with less is left out
_EVEN = 0.2  # of the mean amplitude, added so that a weak range of frequencies is divided too
_GROUPS, _GROUP_SIZE = 3, 200  # the traces to which the covariance is fitted
_TYPICAL = 0.5  # of the median trust: a trace with less would spoil the fit of the noise
_FEWEST, _MOST = 32, 500  # neighbours of a tile
_CORE = 64  # recorded traces in a tile that is not worth halving
_WIDEST, _MARGIN = 7, 5  # cells, within which one dip may hold
_REACH = 0.2  # of a tile's width: its neighbours must reach so far beyond it
_GOLDEN = 0.618034  # its multiples, modulo 1, scatter evenly
_TARGETS_AT_ONCE = 256  # keeps their covariances in cache


class Band(NamedTuple):
    bins: slice
    covariance: Covariance
    power: float
    """The energy of its signal in one trace."""


def predict(window: Window) -> Estimate:
    """Fit a covariance for each band, and krige each tile of targets from its neighbours."""
    recorded, targets = window.recorded.coordinates, window.targets.coordinates
    traces = window.transform.inverse(window.traces)
    period = dominant_period(traces, window.dt, recorded)
    frames, omega = frames_of(window, _PERIODS * period)
    join = frames.joiner(window.transform.forward)

    def flatten(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        data, place = frames.split(traces[rows]), recorded[rows]
        dips = find_dips(place, data, omega, period)
        return data * advance((place - place[0]) @ dips, omega), dips

    trust = (
        np.ones(len(recorded)) if window.trust is None else window.trust / np.median(window.trust)
    )
    typical = np.flatnonzero(trust >= _TYPICAL)
    samples = [typical[rows] for rows in _sample(recorded[typical])]
    groups = [(recorded[rows], flatten(rows)[0]) for rows in samples]
    bands = _fit_bands(groups, np.ptp(recorded, axis=0))
    result = np.zeros((len(targets), window.traces.shape[1]), np.complex64)
    error = np.ones(len(targets), np.float32)
    if not bands:
        return Estimate(result, error=error)
    shares = np.array([band.power for band in bands]) / sum(band.power for band in bands)
    lengths = np.exp(shares @ np.log([band.covariance.lengths for band in bands]))

    def solve_tile(tile: tuple[np.ndarray, np.ndarray]) -> None:
        rows, near = tile
        known, (data, dips) = recorded[near], flatten(near)
        inner = separations(known, known)
        systems = []
        for band in bands:
            root = factorise(band.covariance.between(inner), band.covariance.noise / trust[near])
            weights = lapack.spotrs(root, _columns(data, band.bins), lower=True)[0]
            systems.append((weights, lapack.strtri(root, lower=True)[0]))
        for some in np.array_split(rows, -(-len(rows) // _TARGETS_AT_ONCE)):
            wanted = targets[some]
            outer = separations(wanted, known)
            flat = np.zeros((len(some), *data.shape[1:]), np.complex64)
            for band, share, (weights, whitener) in zip(bands, shares, systems, strict=True):
                cross = band.covariance.between(outer)
                values = (cross @ weights).view(np.complex64)
                flat[..., band.bins] = values.reshape(len(some), len(frames), -1)
                white = blas.strmm(1.0, whitener, cross.T, lower=True, overwrite_b=True)
                explained = np.einsum("ij,ij->j", white, white)
                error[some] -= share * explained
            flat *= advance((known[0] - wanted) @ dips, omega)
            result[some] = join(flat)

    window.map(solve_tile, _tiles(recorded, targets, lengths))
    notes = {"covariance": "matern", "lengths": lengths.round(2).tolist()}
    return Estimate(result, error=error.clip(0, 1), notes=notes)


def _columns(data: np.ndarray, bins: slice) -> np.ndarray:
    """(traces, frames, frequencies) to the real and imaginary parts of one band, side by side."""
    return np.ascontiguousarray(data[..., bins]).reshape(len(data), -1).view(np.float32)


def _fit_bands(groups: list[tuple[np.ndarray, np.ndarray]], extent: np.ndarray) -> list[Band]:
    """Fit each band that holds anything, starting from the one below it."""
    apart = [separations(place, place) for place, _ in groups]
    energy = np.vstack([np.square(abs(data), dtype=float).sum(axis=1) for _, data in groups])
    energy = energy.mean(axis=0)
    covariance = Covariance.guess(extent)
    bands = []
    for bins in _split(energy):
        total = energy[bins].sum()
        if total > _EMPTY * energy.sum():
            columns = [_columns(data, bins) / np.float32(np.sqrt(total)) for _, data in groups]
            covariance = fit(list(zip(apart, columns, strict=True)), covariance, extent)
            bands.append(Band(bins, covariance, total / (1 + covariance.noise)))
    return bands


def _split(energy: np.ndarray) -> list[slice]:
    """Bands that are narrow where the energy is."""
    amplitude = np.sqrt(energy)
    running = np.cumsum(amplitude + _EVEN * amplitude.mean())
    inner = np.searchsorted(running, running[-1] * np.arange(1, _BANDS) / _BANDS)
    edges = np.unique([0, *inner, len(amplitude)]).tolist()
    return [slice(low, high) for low, high in itertools.pairwise(edges)]


def _sample(place: np.ndarray) -> list[np.ndarray]:
    """Groups of traces from across the window, each about as wide as a tile with its margin."""
    free = np.ones(len(place), bool)
    groups: list[np.ndarray] = []
    # Each group is centred on a trace that no earlier one is near, taken in a scattered order.
    for centre in np.lexsort(place.T)[np.argsort((np.arange(len(place)) * _GOLDEN + 0.4) % 1)]:
        if not free[centre]:
            continue
        distance = np.linalg.norm(place - place[centre], axis=1)
        count = np.count_nonzero(distance <= _WIDEST / 2 + _MARGIN)
        nearest = np.argsort(distance, kind="stable")[: min(max(count, _FEWEST), 2 * _MOST)]
        free[nearest] = False
        # The inner half shows short lengths, and the rest is thinned to show long ones.
        inner, outer = nearest[: _GROUP_SIZE // 2], nearest[_GROUP_SIZE // 2 :]
        groups.append(np.concatenate([inner, outer[:: 1 + 2 * len(outer) // _GROUP_SIZE]]))
        if sum(map(len, groups)) > (_GROUPS - 0.5) * _GROUP_SIZE:
            break
    return groups


def _tiles(
    recorded: np.ndarray, targets: np.ndarray, lengths: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Boxes of targets, each with the recorded traces that are most like it.

    A box is halved until it is narrow, and its neighbours reach well beyond it.
    """
    pending = [np.arange(len(targets))]
    while pending:
        rows = pending.pop()
        low, high = targets[rows].min(axis=0), targets[rows].max(axis=0)
        width, middle = high - low, (low + high) / 2
        axis = np.argmax(width)
        if width[axis] <= _WIDEST:
            gaps = np.maximum(abs(recorded - middle) - width / 2, 0)
            beyond = gaps.max(axis=1)
            fewest = min(_FEWEST, len(recorded)) - 1
            near = np.flatnonzero(beyond <= max(_MARGIN, np.partition(beyond, fewest)[fewest]))
            distance = np.linalg.norm(gaps[near] / lengths, axis=1)
            axis = np.argmax(width / lengths * (width > 0.5))
            crowded = np.count_nonzero(distance <= _REACH * width[axis] / lengths[axis]) > _MOST
            inside = np.count_nonzero(beyond <= 0.5)
            if not (crowded and inside > _CORE and width[axis] > 0.5):
                yield rows, near[np.argsort(distance, kind="stable")[:_MOST]]
                continue
        left = targets[rows, axis] <= middle[axis]
        pending += [rows[left], rows[~left]]
