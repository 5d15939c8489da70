"""Kriging from the nearest traces, tile by tile, with a covariance for each band."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from flowcore import Window
from flowcore_kriging.covariance import Covariance, Separations, factorise, fit
from flowcore_kriging.sites import Sites

_BANDS = 8
_GROUPS, _GROUP_SIZE = 3, 200  # the traces to which the covariance is fitted
_TARGETS_AT_ONCE = 256


class Band(NamedTuple):
    columns: slice
    """Its real and imaginary parts, among those of all frequencies."""
    covariance: Covariance
    power: float
    """The energy of its signal in one trace."""


def fit_bands(sites: Sites, columns: np.ndarray) -> list[Band]:
    """Split the frequencies into bands and fit each, starting from the one below it."""
    groups = [(rows, Separations(sites[rows], sites[rows])) for rows in _sample(sites)]
    extent = np.ptp(sites.place, axis=0)
    covariance = Covariance(tuple(np.maximum(extent, 4) / 4))
    energy = np.einsum("ij,ij->j", columns, columns, dtype=float) / len(columns)
    bands = []
    for band in _split(energy):
        total = energy[band].sum()
        if total > 1e-9 * energy.sum():
            scale = np.float32(total**-0.5)
            covariance = fit(
                [(d, columns[rows, band] * scale) for rows, d in groups], covariance, extent
            )
            bands.append(Band(band, covariance, total / (1 + covariance.noise)))
    return bands


def _split(energy: np.ndarray) -> list[slice]:
    """Bands that are narrow where the energy is."""
    amplitude = np.sqrt(energy[::2] + energy[1::2])
    running = np.cumsum(amplitude + 0.2 * amplitude.mean())
    inner = np.searchsorted(running, running[-1] * np.arange(1, _BANDS) / _BANDS)
    edges = np.unique([0, *inner, len(amplitude)]).tolist()
    return [slice(2 * low, 2 * high) for low, high in itertools.pairwise(edges)]


def _sample(sites: Sites) -> list[np.ndarray]:
    """Groups of traces from across the window, each close enough to show short lengths."""
    order = np.lexsort(sites.place.T)
    if len(sites) <= _GROUP_SIZE * 3 // 2:
        return [order]
    count = min(_GROUPS, -(-len(sites) // _GROUP_SIZE))
    groups = []
    for i in range(count):
        part = order[i * len(order) // count : (i + 1) * len(order) // count]
        centre = np.quantile(sites.place[part], (2 * i % count + 0.5) / count, axis=0)
        nearest = np.argsort(((sites.place - centre) ** 2).sum(axis=1), kind="stable")
        # Half of the group is thinned from further out, to show long lengths too.
        half = _GROUP_SIZE // 2
        step = min(6, (len(sites) - half) // half)
        groups.append(np.concatenate([nearest[:half], nearest[half::step][:half]]))
    return groups


def predict(
    window: Window,
    recorded: Sites,
    columns: np.ndarray,
    targets: Sites,
    bands: list[Band],
    neighbours: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The columns at the targets, and the share of the signal's energy expected to be wrong."""
    result = np.zeros((len(targets), columns.shape[1]), np.float32)
    error = np.zeros(len(targets), np.float32)
    shares = np.array([band.power for band in bands]) / sum(band.power for band in bands)
    lengths = np.exp(shares @ np.log([band.covariance.lengths for band in bands]))

    def solve_tile(tile: tuple[np.ndarray, np.ndarray]) -> None:
        rows, near = tile
        known = recorded[near]
        inner = Separations(known, known)
        systems = []
        for band in bands:
            root = factorise(band.covariance.between(inner), band.covariance.noise)
            weights = lapack.spotrs(root, columns[near, band.columns], lower=True)[0]
            systems.append((weights, lapack.strtri(root, lower=True)[0]))
        for some in np.array_split(rows, -(-len(rows) // _TARGETS_AT_ONCE)):
            outer = Separations(targets[some], known)
            for band, share, (weights, whitener) in zip(bands, shares, systems, strict=True):
                cross = band.covariance.between(outer)
                result[some, band.columns] = cross @ weights
                white = blas.strmm(1.0, whitener, cross.T, lower=True, overwrite_b=True)
                explained = np.einsum("ij,ij->j", white, white)
                error[some] += share * (1 - explained / band.covariance.variance(targets[some]))

    window.map(solve_tile, tiles(recorded.place / lengths, targets.place / lengths, neighbours))
    return result, error.clip(0, 1)


def tiles(
    recorded: np.ndarray, targets: np.ndarray, neighbours: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Boxes of targets, each with the recorded traces that lie nearest to it.

    A box is halved until most of its neighbours lie outside it, as a margin.
    """
    pending = [np.arange(len(targets))]
    while pending:
        rows = pending.pop()
        if len(recorded) <= neighbours:
            yield rows, np.arange(len(recorded))
            return
        low, high = targets[rows].min(axis=0), targets[rows].max(axis=0)
        axis = np.argmax(high - low)
        width, middle = high[axis] - low[axis], (low + high) / 2
        outside = np.linalg.norm(np.maximum(abs(recorded - middle) - (high - low) / 2, 0), axis=1)
        if width > 1e-6 and np.count_nonzero(outside <= width / 5) > neighbours:
            left = targets[rows, axis] <= middle[axis]
            pending += [rows[left], rows[~left]]
        else:
            yield rows, np.sort(np.argpartition(outside, neighbours)[:neighbours])
