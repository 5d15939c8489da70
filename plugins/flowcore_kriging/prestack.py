"""Kriging of midpoint-offset data, with a covariance that follows dip, structure and time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import spatial

from flowcore import Estimate, Window
from flowcore.numerics import dominant_period
from flowcore_kriging.basis import Basis
from flowcore_kriging.delays import advance, frames_of
from flowcore_kriging.sites import Sites, distinct
from flowcore_kriging.spectrum import Fit, Regression
from flowcore_kriging.structure import Mesh, Moveout, Structure

_FUNCTIONS = 800  # at most: the time grows with their square
_TRACES_PER_FUNCTION = 2  # so that the misfit still measures the noise
ENOUGH_TRACES = _FUNCTIONS * _TRACES_PER_FUNCTION
_PERIODS = 2.8  # in a frame: about one reflection
_PILOT_ROUNDS, _ROUNDS = 2, 4  # renewals of the spectrum: for the stack alone, and for the answer
_COLUMNS_AT_ONCE = 100  # frames times frequencies: enough for fast matrix products
_SAMPLES_AT_ONCE = 2**20  # bounds the temporary arrays
_SAME_PLACE, _SAME_OFFSET = 1e-4, 1e-5  # cells and longest offsets, within which targets coincide
# How far the model is believed: past the data's edge, where its waves wrap round, and into a hole,
# both in periods of the basis; and from a recorded offset, in longest offsets.
_EDGE_REACH, _HOLE_REACH, _OFFSET_REACH = 0.25, 0.45, 0.6


class Block(NamedTuple):
    """What was learned from some of the frames."""

    structure: Structure
    moveout: Moveout
    fit: Fit


class Model:
    """The signal as a function of midpoint and offset, and its uncertainty."""

    def __init__(self, window: Window, sites: Sites) -> None:
        self.sites, self.frequencies = sites, window.traces.shape[1]
        self.basis = basis = Basis(sites, min(_FUNCTIONS, len(sites) // _TRACES_PER_FUNCTION))
        traces = window.transform.inverse(window.traces)
        period = dominant_period(traces, window.dt, window.recorded.coordinates)
        frames, omega = frames_of(window, _PERIODS * period)
        self._count, self._omega = len(frames), omega
        self._join = frames.joiner(window.transform.forward)
        regression, data = Regression(basis, sites, window.trust), frames.split(traces)
        mesh = Mesh(basis, sites.place)

        def learn(chosen: slice) -> Block:
            some = data[:, chosen].copy()
            pilot = regression.learn(some, _PILOT_ROUNDS)
            noise = pilot.noise / len(sites)
            structure = Structure(mesh, pilot.weights, omega, noise)
            some *= advance(structure.delays(sites.place), omega)
            moveout = Moveout(sites, some, omega, noise)
            some *= advance(moveout.delays(sites.offset), omega)
            return Block(structure, moveout, regression.learn(some, _ROUNDS))

        step = max(1, _COLUMNS_AT_ONCE // len(omega))
        self._blocks = window.map(learn, [slice(i, i + step) for i in range(0, len(frames), step)])
        self._weights = np.hstack([block.fit.weights for block in self._blocks])
        self.width = max(self._weights.shape)
        """About how many numbers one target needs while it is evaluated."""
        variance = _pooled([block.fit for block in self._blocks])
        self._spread = regression.posterior(variance)
        self._power = np.array([variance[rows].sum() for rows in basis.members])

    def at(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """The spectrum and the predicted error at each site."""
        design = self.basis.at(sites)
        flat = (design @ self._weights).view(np.complex64).reshape(len(sites), self._count, -1)
        flat *= advance(-self._structure(sites.place) - self._moveout(sites.offset), self._omega)
        power = self.basis.shapes(sites.offset) ** 2 @ self._power
        return self._join(flat), np.square(design @ self._spread).sum(axis=1) / power

    def on_grid(self, places: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`at` for every offset at every place. The waves are summed only once for each place."""
        shapes = self.basis.shapes(offsets)
        flat = (shapes @ self.basis.by_shape(places, self._weights)).view(np.complex64)
        flat = flat.reshape(len(places), len(offsets), self._count, -1)
        flat *= advance(-self._structure(places), self._omega)[:, None]
        flat *= advance(-self._moveout(offsets), self._omega)
        spectra = self._join(flat)
        spread = self.basis.by_shape(places, self._spread)
        error = (shapes @ (spread @ spread.swapaxes(1, 2)) * shapes).sum(axis=-1)
        return spectra, error / (shapes**2 @ self._power)

    def _structure(self, place: np.ndarray) -> np.ndarray:
        return np.hstack([block.structure.delays(place) for block in self._blocks])

    def _moveout(self, offset: np.ndarray) -> np.ndarray:
        return np.hstack([block.moveout.delays(offset) for block in self._blocks])


def predict(model: Model, targets: Sites) -> Estimate:
    """Evaluate the model, and fade it out where it is far from every recorded trace."""
    recorded, basis = model.sites, model.basis
    places, where = distinct(targets.place, _SAME_PLACE)
    offsets, which = distinct(targets.offset, _SAME_OFFSET)
    result = np.empty((len(targets), model.frequencies), np.complex64)
    error = np.empty(len(targets), np.float32)
    if len(offsets) >= 4 and len(places) * len(offsets) <= 2 * len(targets):
        for part in _slices(len(places), model.width * max(len(offsets), 16) // 2):
            rows = np.flatnonzero((where >= part.start) & (where < part.stop))
            cells = where[rows] - part.start, which[rows]
            spectra, errors = model.on_grid(places[part], offsets)
            result[rows], error[rows] = spectra[cells], errors[cells]
    else:
        for part in _slices(len(targets), model.width):
            result[part], error[part] = model.at(targets[part])

    known = np.vstack([recorded.offset, -recorded.offset]) if recorded.mirrored else recorded.offset
    outside = np.linalg.norm((places - places.clip(basis.low, basis.high)) / basis.period, axis=1)
    gap = spatial.KDTree(recorded.place / basis.period).query(places / basis.period)[0]
    trust = _trust(np.maximum(outside / _EDGE_REACH, gap / _HOLE_REACH))[where]
    trust *= _trust(spatial.KDTree(known).query(offsets)[0] / _OFFSET_REACH)[which]
    result *= trust[:, None]
    error = (1 - trust**2 * (1 - error)).clip(0, 1)
    return Estimate(result, error=error, notes={"covariance": "spectral"})


def _pooled(fits: list[Fit]) -> np.ndarray:
    """One spectrum to stand for those of all the frames and frequencies that hold signal."""
    noise = np.concatenate([fit.noise.ravel() for fit in fits]).astype(float)
    power = np.hstack([fit.variance for fit in fits]) * noise
    signal = power.sum(axis=0)
    weight = np.minimum(signal / signal.mean(), 1)
    return (power @ weight / (noise @ weight)).astype(np.float32)


def _trust(distance: np.ndarray) -> np.ndarray:
    """Nearly 1 up to a distance of one half, and nearly 0 from one and a half."""
    return np.exp(-np.minimum(distance**4, 20)).astype(np.float32)


def _slices(count: int, width: int) -> Iterator[slice]:
    step = max(1, _SAMPLES_AT_ONCE // width)
    return (slice(i, i + step) for i in range(0, count, step))
