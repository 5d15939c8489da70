"""The delays that flatten reflections, across midpoints and across offsets, in each time frame.

Once they are taken out, a folded or faulted reflection is nearly the same in every trace, and many
more traces inform each prediction. A delay is a phase factor, so putting it back loses nothing.
"""

import numpy as np
import scipy  # which loads `interpolate` only on use
from scipy import linalg, ndimage, spatial

from flowcore_kriging.basis import Basis
from flowcore_kriging.delays import advance
from flowcore_kriging.sites import Sites, distinct, summing

_NODES = 700  # in a surface, roughly at most
_BLUR = 0.5  # nodes
_STIFFNESS = 0.05  # the weight of no dip, as a share of the mean weight of measured dips
# A frame is hardly moved unless its stack has this many times the energy of the stack's noise.
_DOUBT = 50
_OFFSET_BOX = 1 / 6  # of the longest offset
_MOVEOUT_STEPS = 5  # each of which can remove about a quarter of a period
_RIDGE = 1e-3  # holds the terms of the moveout that the offsets leave open
_SUPPORT = 1.5  # nodes, beyond the traces' spacing, at which a hole begins
_HELD, _SLACK = 100, 0.01  # the weights of a step between supported nodes, and of one in a hole

Steps = tuple[np.ndarray, np.ndarray]
"""Delays times their weights, and the weights."""


class Mesh:
    """The nodes at which delays are measured: a cell apart, or more in a large patch."""

    def __init__(self, basis: Basis, place: np.ndarray) -> None:
        extent = basis.high - basis.low
        self.step = max(1.0, (np.prod(extent + 1) / _NODES) ** (1 / len(extent)))
        self.counts = np.ceil(extent / self.step).astype(int) + 2
        self.origin = basis.low + (extent - (self.counts - 1) * self.step) / 2
        nodes = self.origin + self.step * np.indices(self.counts).reshape(len(extent), -1).T
        self._rows = basis.members[0]
        self._waves = basis.waves(nodes)[:, self._rows]
        spacing = (np.prod(extent + 1) / len(place)) ** (1 / len(extent))
        gap = spatial.KDTree(place).query(nodes)[0] / (_SUPPORT * self.step + spacing)
        support = np.exp(-np.minimum(gap**4, 10), dtype=np.float32)
        self.support = support.reshape(self.counts[0], -1)
        """(rows, columns): 1 among the traces, and nearly 0 in a hole."""

    def stack(self, weights: np.ndarray) -> np.ndarray:
        """(rows, columns, frames and frequencies): a fit's stack, where traces support it."""
        values = (self._waves @ weights[self._rows]).view(np.complex64)
        return values.reshape(*self.support.shape, -1) * self.support[..., None]


class Structure:
    """A surface of delays for each frame, measured on the stack of a first fit."""

    def __init__(
        self, mesh: Mesh, weights: np.ndarray, omega: np.ndarray, noise: np.ndarray
    ) -> None:
        """`noise` is (frames, frequencies): its variance in the mean of all traces."""
        self._mesh, self._omega, self._doubt = mesh, omega, _DOUBT * noise @ omega**2 + 1e-20
        stack = mesh.stack(weights).reshape(*mesh.support.shape, *noise.shape)
        delays = np.zeros(stack.shape[:3], np.float32)
        for improve in (self._follow_dips, self._follow_dips, self._match_mean, self._match_mean):
            delays += improve(stack * advance(delays, omega))
        surfaces = [_bridge(surface, mesh.support) for surface in np.moveaxis(delays, -1, 0)]
        self._spline = _spline(np.stack(surfaces, axis=-1).reshape(*mesh.counts, -1))

    def delays(self, place: np.ndarray) -> np.ndarray:
        """(places, frames), in seconds."""
        mesh = self._mesh
        return self._spline(((place - mesh.origin) / mesh.step).clip(0, mesh.counts - 1))

    def _lag(self, later: np.ndarray, earlier: np.ndarray) -> Steps:
        cross = later * earlier.conj()
        sums = -cross.imag @ self._omega, abs(cross) @ self._omega**2
        lag, weight = (ndimage.gaussian_filter(x, (_BLUR, _BLUR, 0)) for x in sums)
        return lag, weight

    def _follow_dips(self, stack: np.ndarray) -> np.ndarray:
        """The surfaces whose steps from node to node best match the stack's."""
        down = self._lag(stack[1:], stack[:-1])
        across = self._lag(stack[:, 1:], stack[:, :-1])
        stiffness = _STIFFNESS * down[1].mean(axis=(0, 1)) + self._doubt
        surfaces = [
            integrate(
                (down[0][..., i] / least, down[1][..., i] / least + 1),
                (across[0][..., i] / least, across[1][..., i] / least + 1),
            )
            for i, least in enumerate(stiffness)
        ]
        return np.stack(surfaces, axis=-1)

    def _match_mean(self, stack: np.ndarray) -> np.ndarray:
        """Each node's delay after the mean of all, which undoes the drift of summed steps."""
        lag, weight = self._lag(stack, stack.mean(axis=(0, 1)))
        return lag / (weight + 2 * _STIFFNESS * weight.mean(axis=(0, 1)) + self._doubt)


class Moveout:
    """What moveout correction left: for each frame, a delay that is quadratic in offset."""

    def __init__(
        self, sites: Sites, data: np.ndarray, omega: np.ndarray, noise: np.ndarray
    ) -> None:
        """`data` is (traces, frames, frequencies), with the structure flattened."""
        self._mirrored = sites.mirrored
        # Traces of like offset are averaged first: that is cheaper, and the means are less noisy.
        which = distinct(sites.offset, _OFFSET_BOX)[1]
        fold, total = np.bincount(which).astype(np.float32), summing(which)
        stacks = (total @ data.reshape(len(data), -1) / fold[:, None]).reshape(-1, *data.shape[1:])
        terms = total @ self._terms(sites.offset) / fold[:, None]
        share = fold / len(sites)
        self._centre = share @ terms
        terms -= self._centre
        normal = terms.T * share @ terms + _RIDGE * np.eye(terms.shape[1])
        regress = np.linalg.solve(normal, terms.T * share)
        doubt = _DOUBT * noise @ omega**2 + 1e-20
        self._weights = np.zeros((terms.shape[1], data.shape[1]))
        for _ in range(_MOVEOUT_STEPS):
            flat = stacks * advance(terms @ self._weights, omega)
            cross = flat * np.tensordot(share, flat, 1).conj()
            self._weights -= (
                regress @ (cross.imag @ omega) / (share @ (abs(cross) @ omega**2) + doubt)
            )

    def delays(self, offset: np.ndarray) -> np.ndarray:
        """(offsets, frames), in seconds."""
        return (self._terms(offset) - self._centre) @ self._weights

    def _terms(self, offset: np.ndarray) -> np.ndarray:
        first, second = np.triu_indices(offset.shape[1])
        even = offset[:, first] * offset[:, second]
        return even if self._mirrored else np.hstack([even, offset])


def _spline(values: np.ndarray) -> "scipy.interpolate.NdBSpline":
    """The spline through (*nodes, frames), as a function of position in nodes."""
    knots, degrees = [], []
    for axis, count in enumerate(values.shape[:-1]):
        along = scipy.interpolate.make_interp_spline(
            np.arange(count), values, min(3, count - 1), axis=axis
        )
        values = np.moveaxis(along.c, 0, axis)
        knots.append(along.t)
        degrees.append(along.k)
    return scipy.interpolate.NdBSpline(tuple(knots), values, tuple(degrees))


def _bridge(surface: np.ndarray, support: np.ndarray) -> np.ndarray:
    """The surface as it is where supported, and stretched like a membrane across holes."""
    if support.min() > 0.5:
        return surface
    down, across = _HELD * support[1:] * support[:-1], _HELD * support[:, 1:] * support[:, :-1]
    return integrate(
        (down * np.diff(surface, axis=0), down + _SLACK),
        (across * np.diff(surface, axis=1), across + _SLACK),
    )


def integrate(down: Steps, across: Steps) -> np.ndarray:
    """The surface of zero mean that best fits the steps between rows and between columns."""
    rows, columns = len(across[0]), down[0].shape[1]
    bands, pull = np.zeros((columns + 1, rows, columns)), np.zeros((rows, columns))
    for (step, weight), first, second, band in (
        (down, np.s_[:-1, :], np.s_[1:, :], columns),
        (across, np.s_[:, :-1], np.s_[:, 1:], 1),
    ):
        bands[0][first] += weight
        bands[0][second] += weight
        bands[band][first] -= weight
        pull[first] -= step
        pull[second] += step
    bands[0, 0, 0] += 1  # Steps leave the level open, so pin one corner.
    surface = linalg.solveh_banded(bands.reshape(columns + 1, -1), pull.ravel(), lower=True)
    return (surface - surface.mean()).reshape(rows, columns)
