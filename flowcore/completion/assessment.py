"""Estimates how good a window's made traces are, against the signal without its noise.

Some traces x are withheld and predicted. What is missed, r = x - p, is the prediction's error and
the traces' own noise. Noise differs from one trace to the next, and an error of prediction does
not. So the error is the larger of

    c(r) / ALIKE                        c: the energy that neighbouring traces share
    <r, r> h / (2 - h) + c(s) / ALIKE   s: what is missed of a trace that the solver did see

The second holds where no two withheld traces are neighbours. Its last term is the signal that the
solver took for noise. In its first, h = <r, r - s> / <r, r> is a trace's pull on its own estimate,
which for a fixed and correct model is the error's share of r. Solvers learn their model from the
same traces, and in strong noise that about doubles the pull.

On one or two axes, aliased and jittering arrivals also differ from trace to trace. There only a
floor that is level in time and in frequency is taken for noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, spatial

from flowcore.completion.records import Assessment
from flowcore.completion.trial import NEIGHBOURING, half_offsets, is_redundant, places_of
from flowcore.completion.window import Points, Window
from flowcore.numerics import Frames, dominant_period

# The share of an error's energy that the next trace has too. It measured 0.6 to 0.8 on simulated
# surveys, and is near 1 for the errors that statics cause. Traces that the only solve spares get
# the middle of that range. A second solve lacks a tenth of the traces, and so errs more anyway.
_ALIKE, _ALIKE_IF_SPARED = 0.8, 0.7
_FRAME_PERIODS = 4
_STANDARD_ERRORS = 1.5
_FAINT = 0.01  # of the predicted energy
# What is missed is a loud noise, such as ground roll, at this many times the prediction.
_LOUD = 3.0
# Processors mute what moveout stretches by more than this share, so it is not judged.
STRETCH = 0.33
# Of the frames and frequencies, the share that is taken to hold nothing but a floor of noise.
_QUIETEST = 0.15
# Neighbours that are this coherent at a frequency share a wave, whatever its dip.
_COHERENT = 0.6


@dataclass(frozen=True)
class Sample:
    """Recorded traces and their estimates, in time, with each one's gain removed."""

    points: Points
    recorded: np.ndarray
    estimated: np.ndarray
    counted: np.ndarray
    """Which samples are judged. The others are zero in both."""

    @classmethod
    def of(cls, window: Window, estimated: np.ndarray, gains: np.ndarray) -> "Sample":
        """The window is in time. `gains` (traces, 1) are those of the recorded traces."""
        counted = judged(window)
        scale = counted * gains.astype(np.float32)
        return cls(window.recorded, window.traces * scale, estimated * scale, counted)

    @property
    def missed(self) -> np.ndarray:
        return self.recorded - self.estimated


def judged(window: Window) -> np.ndarray:
    """(traces, samples): those of the recorded traces that are known, and not much stretched."""
    known = np.ones(window.traces.shape, bool) if window.known is None else window.known
    kept = known & unstretched(window.recorded, window)
    return kept if kept.sum() > known.sum() / 4 else known


def unstretched(points: Points, window: Window) -> np.ndarray:
    if half_offsets(points) is None or window.velocity is None:
        return np.ones((len(points), window.transform.length), bool)
    return squared_sines(points, window) <= 1 - (1 + STRETCH) ** -2


def squared_sines(points: Points, window: Window) -> np.ndarray:
    """(traces, samples): of the angle of incidence on straight rays. One, if that is not known."""
    if (half := half_offsets(points)) is None or window.velocity is None:
        return np.ones((len(points), 1), np.float32)
    depths = window.velocity * (window.t0 + window.dt * np.arange(window.transform.length)) / 2
    squares = np.square(half).sum(axis=1, keepdims=True).astype(np.float32)
    return squares / (squares + np.square(depths, dtype=np.float32) + np.float32(1e-20))


def assess(
    window: Window,
    held: Sample,
    seen: Sample,
    refitted: np.ndarray | None,
    unlike: float,
    windows: int,
    forecast: float | None,
) -> Assessment:
    """`refitted` is what is missed of the withheld traces when the solver does see them.

    `unlike` is the error in the made traces over that in the withheld, as far as it is known.
    So many `windows` are measured in all. `forecast` is the solver's own, of its error in the
    withheld traces over their signal's energy.
    """
    places, held_places = places_of(seen.points, window), places_of(held.points, window)
    period = dominant_period(seen.recorded, window.dt, places)
    size = max(8, round(_FRAME_PERIODS * period / window.dt))
    frames = Frames(window.transform.length, window.dt, size)
    x, p = frames.split(held.recorded), frames.split(held.estimated)
    s, kept = frames.split(seen.missed), frames.split(seen.estimated)
    r, as_many = x - p, held.counted.sum() / max(seen.counted.sum(), 1)

    calm, step = _not_loud(r, p), NEIGHBOURING * np.median(_nearest(places)[0])
    removed = _dot(s, s) * as_many
    lost = _shared(s * _not_loud(s, kept), places, step) * as_many / _ALIKE
    missed, whole, pull = _dot(r, r), _dot(r * calm, r * calm), 0.0
    if refitted is not None:
        pull = np.clip(_dot(r * calm, (r - frames.split(refitted)) * calm) / (whole or 1), 0, 1)
    # Noise shares a little by chance. Where nothing is predicted, only far more than that counts.
    loud, quiet = (r * calm * each for each in _with_and_without_signal(p))
    alike = _ALIKE_IF_SPARED if refitted is None else _ALIKE
    shared, beside = (_shared(each, held_places, step) / alike for each in (loud, quiet))
    shared += beside * (beside > 3 * _by_chance(quiet))
    doubt = _STANDARD_ERRORS * _by_chance(loud)
    if forecast is not None:  # it settles what the measurement leaves open
        shared = float(np.clip(forecast * _dot(p, p), shared - doubt, shared + doubt))
    chance = doubt / np.sqrt(windows)  # no smaller error can be shown
    error = float(min(max(shared, whole * pull / (2 - pull) + lost, chance), missed))
    sines = squared_sines(held.points, window)
    wide = _predicted_share(
        frames.split(held.recorded * sines),
        frames.split(held.estimated * sines),
        lambda r: max(
            _shared(r * calm, held_places, step) / _ALIKE, _dot(r, r) * error / (missed or 1)
        ),
    )
    if not is_redundant(window):
        error = max(error, missed - _floor(r, frames, window))
        lost = max(lost, _dipping(s, places) * as_many)
    signal = max(_dot(x, x) - (missed - error), error)
    if window.lattice and not is_redundant(window):
        unlike = _at_half_the_gap(x, r)
    # What a solver misses even of the traces that it sees does not grow with the distance.
    fixed = min(lost, error) if is_redundant(window) else 0
    return Assessment(
        withheld=len(r),
        holdout=[_dot(x, x), missed],
        expected=[signal, min(fixed + (error - fixed) * unlike, max(error, signal))],
        noise=missed - error,
        at_wide_angles=wide,
        lost=min(lost, removed),
        removed=removed,
        redundant=is_redundant(window),
        period=period,
        spectra=[],
    )


def _with_and_without_signal(predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the frames and frequencies: those that hold nearly all that is predicted."""
    power = np.square(abs(predicted)).mean(axis=0, dtype=float)
    rising = np.sort(power, axis=None)
    faint = power < rising[np.searchsorted(rising.cumsum(), _FAINT * rising.sum())]
    return ~faint, faint


def _by_chance(spectra: np.ndarray) -> float:
    """The standard error of `_shared`, if these are noise. Pairs repeat, and frames overlap."""
    power = np.square(abs(spectra)).mean(axis=0, dtype=float)
    return float(np.sqrt(5 * len(spectra) * np.square(power).sum())) / _ALIKE


def _at_half_the_gap(recorded: np.ndarray, missed: np.ndarray) -> float:
    """The error in regular gaps, over that in the test's, which are twice as wide.

    A plane wave crosses half the gap as one of half its frequency crosses the whole.
    """
    power, error = (
        np.square(abs(each)).sum(axis=(0, 1), dtype=float) for each in (recorded, missed)
    )
    share, bins = error / (power + 1e-300), np.arange(len(power))
    halved = np.minimum(np.interp(bins / 2, bins, share), share)
    return float(power @ halved / (error.sum() or 1))


def _predicted_share(
    x: np.ndarray, p: np.ndarray, error_in: Callable[[np.ndarray], float]
) -> float:
    """<s, p> / <s, s>, for the signal s of x."""
    missed = _dot(x - p, x - p)
    signal = _dot(x, x) - missed + min(error_in(x - p), missed)
    return float(np.clip(_dot(x, p) / signal, 0, 1)) if signal > 0 else 0.0


def _nearest(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each place, the distance to the nearest other one, and which that is."""
    distance, which = spatial.KDTree(places).query(places, 2)
    other = np.where(which[:, 1] == np.arange(len(places)), which[:, 0], which[:, 1])
    return distance[:, 1], other


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    """Of one-sided spectra, and so the product of their samples."""
    return 2 * float((first * second.conj()).real.sum(dtype=float))


def _shared(spectra: np.ndarray, places: np.ndarray, step: float) -> float:
    """The energy that traces share with a neighbour, scaled up to all; 0 if few have one."""
    if len(places) < 2:
        return 0.0
    distance, other = _nearest(places)
    near = np.flatnonzero(distance <= step)
    if 2 * len(near) < len(places):
        return 0.0
    return max(_dot(spectra[near], spectra[other[near]]), 0) * len(places) / len(near)


def _dipping(spectra: np.ndarray, places: np.ndarray) -> float:
    """The energy in waves too steep for `_shared`, along the axis that shows the most of it."""
    tree, found = spatial.KDTree(places), [0.0]
    step = np.median(_nearest(places)[0])
    for along in step * np.eye(places.shape[1]):
        distance, other = tree.query(places + along)
        if len(near := np.flatnonzero(distance < step / 4)) >= 20:
            first, second = spectra[near], spectra[other[near]]
            product = abs((first * second.conj()).sum(axis=0))
            coherent = product > _COHERENT * (abs(first) ** 2 + abs(second) ** 2).sum(axis=0) / 2
            found.append(2 * float(product[coherent].sum()) * len(places) / len(near))
    return max(found)


def _floor(missed: np.ndarray, frames: Frames, window: Window) -> float:
    """The energy of the strongest white noise that these spectra could hold."""
    low, high = window.transform.band
    power = np.square(abs(missed[..., (low <= frames.frequencies) & (frames.frequencies <= high)]))
    if not power.size:
        return 0.0
    level = ndimage.uniform_filter(power.mean(axis=0, dtype=float), 3)
    tapers = np.square(frames.tapers).mean(axis=1, keepdims=True)
    # By chance alone, that quantile lies a standard deviation under the mean.
    floor = np.quantile(level / tapers, _QUIETEST) * (1 + 0.5 / np.sqrt(len(power)))
    return 2 * float(floor * tapers.sum()) * power.shape[0] * power.shape[2]


def _not_loud(missed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Gains that turn loud noise down to the largest error that the prediction could have."""
    power = ndimage.uniform_filter1d(np.square(abs(missed)), 3, axis=2)
    signal = np.square(abs(predicted)).mean(axis=0)
    live = np.sort(np.where(power > 0, power, np.inf), axis=0)  # muted traces set no level
    quartile = np.take_along_axis(live, (power > 0).sum(axis=0, keepdims=True) // 4, axis=0)[0]
    usual = quartile / np.log(4 / 3)  # the mean, if all were Gaussian
    return np.where(power > _LOUD * (signal + usual), 0, 1).astype(np.float32)
