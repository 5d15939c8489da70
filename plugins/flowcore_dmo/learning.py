"""Fits the frames of one patch, each by a few sweeps through its frequencies."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from flowcore import Window
from flowcore.numerics import Frames, dominant_period
from flowcore_dmo.basis import Disc, Lattice, Shapes, principal_shapes
from flowcore_dmo.component import Component, Sum
from flowcore_dmo.mutes import FrameFill, LowCut
from flowcore_dmo.noise import Noise
from flowcore_dmo.sites import Sites, cell_size, is_prestack
from flowcore_dmo.spectrum import Smoother
from flowcore_dmo.waves import by_trace

_PERIODS = 5.5  # in a frame, which must hold a dipping event across a patch
_OVERLAP = 0.5
_NEGLIGIBLE = 1e-5  # of the energy of a frame's strongest frequency
_SEARCHED_BAND = 1.5  # dominant frequencies, above which dips are sought only next to live ones
_LEAST_KNOWN = 0.1  # of a trace's frame, for it to take part
_PROBES = 2  # draws of the error in each frame


class Frame(NamedTuple):
    """What was learned from one time frame."""

    number: int
    mixtures: np.ndarray
    """(features, shapes)"""
    reach: float
    """The longest half offset that is not muted."""
    signal: dict[int, Sum]
    """By the number of its frequency."""
    errors: list[Sum]
    """Random draws, whose summed energies are those expected of the error."""


class Learner:
    """What the frames of one patch share."""

    def __init__(self, window: Window, sites: Sites, reciprocity: bool) -> None:
        self._window, self.sites, self._prestack = window, sites, is_prestack(window)
        self._traces = window.to("time").traces
        self.low_cut = LowCut(window)
        if window.known is not None:
            self._traces = self.low_cut.restored(self._traces, window.known)
        self.period = dominant_period(self._traces, window.dt, window.recorded.coordinates)
        length = window.transform.length
        hop = min(max(round(_PERIODS * self.period / window.dt / 2), 4), length)
        size, band = 2 * fft.next_fast_len(hop, real=True), window.transform.band
        self.frames = Frames(length, window.dt, size, band, overlap=_OVERLAP, overhang=True)
        self.lattice = Lattice(sites, cell_size(window), self._prestack)
        self.shapes = Shapes(sites, reciprocity and self._prestack)
        self._features = self.shapes.features(sites.offset)

    def first_muted(self) -> np.ndarray:
        """(samples,): the half offset from which on every recorded trace is muted, or infinity."""
        known, order = self._window.known, np.argsort(self.sites.distance)
        if known is None or not self._prestack:
            return np.full(self.frames.length, np.inf)
        muted = np.argmax(np.vstack([known[order[::-1]], np.ones_like(known[:1])]), axis=0)
        return np.append(self.sites.distance[order], np.inf)[len(order) - muted]

    def learn(self, number: int, rng: np.random.Generator) -> Frame | None:
        """None if the frame holds nothing."""
        window, frames = self._window, self.frames
        taper = frames.cut(np.ones(frames.length), number)
        known = np.broadcast_to(taper, (len(self.sites), len(taper)))
        if window.known is not None:
            known = frames.cut(window.known, number)
        energy = np.square(known)
        share = energy.sum(axis=1) / (energy.sum(axis=1).max() or 1)
        trust = share**2 * (1 if window.trust is None else window.trust)
        rows = np.flatnonzero((share > _LEAST_KNOWN) & (trust > 0))
        data = by_trace(frames.split(self._traces, number)[rows])
        if not data.any():
            return None
        # Frames of any strength are alike to the thresholds.
        unit = abs(data).max()
        residual = np.stack([data.real, data.imag], axis=1) / unit
        sites, share, trust = self.sites[rows], share[rows], trust[rows]
        mixtures, variances = principal_shapes(self._features[rows], trust)
        middle = frames.starts[number] + np.average(
            np.arange(frames.size), weights=energy.sum(axis=0)
        )
        components = self._components(middle, sites, self._features[rows] @ mixtures, variances)
        noise = Noise(sites.distance, share, len(components))
        mutes = FrameFill(
            (known[rows] == 0) & (taper > 0), frames.frequencies * window.dt, residual
        )

        # Until their muted samples are filled, traces that have any are biased.
        weights = noise.weights(residual, by_trace(trust * share**2))
        strength, below = np.square(residual).sum(axis=(1, 2)), None
        for i, component in enumerate(components):
            if strength[i] > _NEGLIGIBLE * strength.max():
                search = component.disc.hz * self.period < _SEARCHED_BAND
                component.start(residual[i], weights[i], below, search or bool(below))
            below = component if component.is_live else None
        mutes.renew(residual)
        weights = noise.weights(residual, by_trace(trust))
        for i, component in reversed(list(enumerate(components))):
            if component.is_live:
                adjacent = [components[j] for j in (i - 1, i + 1) if 0 <= j < len(components)]
                component.improve(residual[i], weights[i], adjacent)

        signal = {i: _scaled(c.result(), unit) for i, c in enumerate(components) if c.is_live}
        if not signal:
            return None
        # Frequencies are drawn in proportion to the error that they are expected to hold.
        expected = np.array([component.error for component in components])
        marks = (np.arange(_PROBES) + 0.5) / _PROBES * expected.sum()
        errors = [
            _scaled(
                components[i].probe(weights[i], rng),
                unit * np.sqrt(expected.sum() / expected[i] / _PROBES),
            )
            for i in np.searchsorted(expected.cumsum(), marks)
        ]
        return Frame(number, mixtures, float(sites.distance.max()), signal, errors)

    def _components(
        self, sample: float, sites: Sites, shapes: np.ndarray, variances: np.ndarray
    ) -> list[Component]:
        window = self._window
        time = max(window.t0 + sample * window.dt, self.period)
        # Without velocities, the dominant frequency has every wave that the traces can hold.
        slowness = self.lattice.largest * self.period
        if self._prestack and window.velocity is not None:
            slowness = 2 / float(window.velocity[round(sample)])
        smoother = Smoother(variances, 1 / (self.frames.size * window.dt))
        positions, shapes = by_trace(np.hstack([sites.midpoint, sites.offset])), by_trace(shapes)
        return [
            Component(
                Disc(self.lattice, hz, slowness, self._prestack),
                hz * time,
                positions,
                shapes,
                smoother,
            )
            for hz in self.frames.frequencies
        ]


def _scaled(signal: Sum, factor: float) -> Sum:
    return signal._replace(values=signal.values * np.float32(factor))
