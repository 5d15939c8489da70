"""The spectra of all the patches, learned together by raising the likelihood of the traces."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from flowcore import Window
from flowcore.numerics import Frames
from flowcore_slant.layout import Layout, smooth
from flowcore_slant.moveout import Moveout
from flowcore_slant.patch import Evidence, Gather, Patch, Spectrum
from flowcore_slant.waves import Waves

# Over how much each factor's evidence is pooled: apertures, then samples of the factor's own axes.
_SLOPE_POOL = 0.2, 0.7, 0.5  # frames, slopes
_COLOUR_POOL = 1.5, 1.3, 1.5  # slopes, frequencies
_POWER_POOL = 0.2, 0.7, 0.7  # frames, frequencies
_NOISE_POOL = 0.9, 3.0, 1.5  # frames, frequencies
_TRACE_POOL = 6.0, 3.0  # frames, frequencies: within one trace
_LEVEL_POOL = 0.5, 0.7  # likewise, within one patch

# Exponents of the steps. Slopes converge slowly; a colour must not explain away an alias first.
_SLOPE_STEP, _COLOUR_STEP = 1.6, 0.5
_LARGEST_STEP = 4.0  # a ratio: on clean data, one bad fit would throw the noise up everywhere
# Noise can pass for waves of every slope, and the likelihood cannot tell. Each round favours
# noise by this much where its share is `_NOISY`, and less where aliased signal is the likelier.
_NOISE_BIAS, _NOISY = 0.4, 0.2
_FIRST_NOISE = 0.1  # of the power
_REVIVAL = 0.003  # of the prior, returned in each round so that no slope is ruled out for good
# Bounds that keep every factor able to recover, and single precision safe.
_SIGNAL_RANGE, _NOISE_RANGE, _TRACE_RANGE, _FAINT = (1e-3, 5), (1e-4, 2), (1, 300), 1e-4
_SLIGHT, _SLIGHT_IN_TRACE = 1e-3, 0.05  # degrees of freedom, with fewer of which a factor stays
_SILENCE = 1e-6  # of the mean power
_NOISY_TRACE = 1.3  # times the usual misfit, from which a trace gets noise of its own
_SETTLING = 2  # rounds before that, while a misfit is more likely the model's fault
_PEAKEDNESS = 4  # the power of the weights under which the mean slope is the dominant one
_RESOLVED = 0.9  # of the energy lies below the frequency at which slopes are just resolved
# On one, two, and more axes: the distance between patches in apertures, and a taper's reach in
# such distances. Overlap costs more with each axis.
_STEP, _REACH = (0.3, 0.6, 0.8), (1.5, 1.0, 1.0)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """One pass over a gather. Slopes are in samples a cell."""

    traces: int
    frame: int
    """In samples."""
    rounds: int
    steepest: float
    knee: float
    """Up to which slopes are evenly spaced."""
    typical: float
    """The median size of a slope, before the data are seen."""
    band: float
    """The share of the energy that the frequencies must hold."""
    coherence: float
    """In apertures."""
    detailed: bool
    """Whether each slope has its own spectrum, and each trace its own noise."""


class Model:
    """Patches over a gather, flattened along `moveout`. `window` lends its threads."""

    def __init__(
        self,
        window: Window,
        gather: Gather,
        targets: np.ndarray,
        settings: Settings,
        moveout: Moveout | None = None,
    ) -> None:
        self._map, self._targets, self._settings = window.map, targets, settings
        kind = min(targets.shape[1], len(_STEP)) - 1
        self._reach = _REACH[kind]
        self._layout = layout = Layout(gather.positions, targets, settings.traces, _STEP[kind])
        self._length = length = gather.traces.shape[1]
        running = np.cumsum(np.square(abs(fft.rfft(gather.traces))).sum(axis=0), dtype=float)
        high, top = np.searchsorted(running / running[-1], [_RESOLVED, settings.band]).clip(1)
        self._frames = frames = Frames(
            length + settings.frame, 1, settings.frame, (0, top / length)
        )
        self._waves = [
            Waves(
                2 * np.pi * frames.frequencies,
                length / (2 * high * aperture),
                settings.knee,
                settings.steepest,
                settings.coherence * aperture,
            )
            for aperture in layout.aperture
        ]
        self._patches = self._map(
            lambda job: Patch(gather, job[0], job[1], frames, self._waves, moveout),
            zip(layout.rows, layout.centres, strict=True),
        )
        level = smooth(np.array([patch.level for patch in self._patches]), 0, *_LEVEL_POOL)
        self._level = level = level + np.float32(_SILENCE * level.mean() + 1e-12)
        self._priors = [waves.prior(settings.typical) for waves in self._waves]
        self._slopes = [np.tile(prior, (*level.shape[:2], 1)) for prior in self._priors]
        self._colours = [
            np.ones((len(level), len(prior), level.shape[2]), np.float32) for prior in self._priors
        ]
        # The signal's power and the noise's are shares of the level, which lets patches pool them.
        self._signal, self._noise = np.ones_like(level), np.full_like(level, _FIRST_NOISE)
        self._trace_noise = np.ones((len(gather.traces), *level.shape[1:]), np.float32)
        for number in range(settings.rounds):
            self._learn(settings.detailed and number >= _SETTLING)

    def moveout(self) -> Moveout:
        """The field of the dominant slopes."""
        coherent = (self._signal * self._level).sum(axis=2) / self._level.sum(axis=2)
        means, weights = [], []
        for waves, slopes in zip(self._waves, self._slopes, strict=True):
            peaked = self._layout.smooth(slopes * coherent[..., None], *_SLOPE_POOL).astype(float)
            peaked **= _PEAKEDNESS
            weights.append(peaked.sum(axis=2))
            means.append(peaked @ waves.slopes / weights[-1])
        times = self._frames.centres - self._settings.frame // 2
        return Moveout(self._layout, times, np.array(means), np.array(weights))

    def predict(self) -> tuple[np.ndarray, np.ndarray]:
        """The traces at the targets, and their predicted error."""
        total = np.zeros((len(self._targets), self._length), np.float32)
        error = np.zeros(len(total), np.float32)
        tapers = self._layout.tapers(self._targets, self._reach)

        def predict_patch(i: int) -> tuple[np.ndarray, np.ndarray]:
            return self._patches[i].predict(self._spectrum(i), self._targets[tapers[i][0]])

        wanted = [i for i, (rows, _) in enumerate(tapers) if len(rows)]
        for i, (traces, share) in zip(wanted, self._map(predict_patch, wanted), strict=True):
            rows, taper = tapers[i]
            total[rows] += taper[:, None] * traces
            error[rows] += taper * share
        return total, error.clip(0, 1)

    def noise_share(self) -> float:
        """The noise's share of the recorded energy."""
        return min(1.0, float((self._noise * self._level).sum() / self._level.sum()))

    def _spectrum(self, i: int) -> Spectrum:
        slopes, power = [each[i] for each in self._slopes], self._signal[i] * self._level[i]
        colours = [each[i] for each in self._colours] if self._settings.detailed else None
        if colours:
            power /= math.prod(a @ b for a, b in zip(slopes, colours, strict=True))
        noise = self._noise[i] * self._level[i] * self._trace_noise[self._layout.rows[i]]
        return Spectrum(power, slopes, colours, noise)

    def _learn(self, by_trace: bool) -> None:
        """One round: scale each factor by the power found over the power expected."""
        pool = self._layout.smooth
        evidence = self._map(
            lambda i: self._patches[i].weigh(self._spectrum(i)), range(len(self._patches))
        )
        for axis, prior in enumerate(self._priors):
            ratio = self._ratio([each.slopes[axis] for each in evidence], _SLOPE_POOL)
            slopes = pool(self._slopes[axis], *_SLOPE_POOL) * ratio ** np.float32(_SLOPE_STEP)
            slopes *= (1 - _REVIVAL) / slopes.sum(axis=2, keepdims=True)
            self._slopes[axis] = slopes + _REVIVAL * prior
            if self._settings.detailed:
                ratio = self._ratio(
                    [each.colours[axis] for each in evidence], _COLOUR_POOL, _SLIGHT
                )
                colours = self._colours[axis] * ratio ** np.float32(_COLOUR_STEP)
                self._colours[axis] = colours / colours.mean(axis=1, keepdims=True) + _FAINT
        ratio = self._ratio([each.power for each in evidence], _POWER_POOL)
        self._signal = (pool(self._signal, *_POWER_POOL) * ratio).clip(*_SIGNAL_RANGE)
        ratio = self._ratio([each.noise.sum(axis=1) for each in evidence], _NOISE_POOL)
        noise = pool(self._noise, *_NOISE_POOL)
        if self._settings.detailed:
            ratio *= 1 + _NOISE_BIAS * np.minimum(noise / _NOISY, 1)
        self._noise = (noise * ratio).clip(*_NOISE_RANGE)
        if by_trace:
            self._learn_trace_noise(evidence)

    def _ratio(
        self, evidence: list[np.ndarray], widths: tuple[float, ...], slight: float = 1e-9
    ) -> np.ndarray:
        """Found over expected, both pooled. Where both are `slight`, it tends to one."""
        both = np.maximum(np.stack(evidence, axis=1), 0)
        found, expected = (self._layout.smooth(each, *widths) + slight for each in both)
        return np.minimum(found / expected, _LARGEST_STEP)

    def _learn_trace_noise(self, evidence: list[Evidence]) -> None:
        layout, sums = self._layout, np.zeros((2, *self._trace_noise.shape), np.float32)
        for rows, centre, each in zip(layout.rows, layout.centres, evidence, strict=True):
            # A trace at the edge of a patch fits worse through no fault of its own.
            away = np.square(4 * (layout.positions[rows] - centre) / layout.aperture).sum(axis=1)
            sums[:, rows] += each.noise * np.exp(-away / 2, dtype=np.float32)[:, None, None]
        found, expected = smooth(sums, 0, 0, *_TRACE_POOL) + _SLIGHT_IN_TRACE
        ratio = found / expected
        ratio /= _NOISY_TRACE * np.median(ratio, axis=0)
        self._trace_noise = (self._trace_noise * np.minimum(ratio, _LARGEST_STEP)).clip(
            *_TRACE_RANGE
        )
