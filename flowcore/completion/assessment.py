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
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage, spatial

from flowcore.completion.records import Assessment
from flowcore.completion.solver import Estimate
from flowcore.completion.window import Points, Window
from flowcore.numerics import Frames, choose_withheld, dominant_period

# The share of an error's energy that the next trace has too. It measured 0.7 to 0.8 on noise-free
# surveys, and is near 1 for the errors that statics cause.
_ALIKE = 0.8
# The share to withhold: a tenth costs the solver little, but of few traces it would say little.
_SHARE, _SHARE_OF_FEW, _FEW = 0.1, 0.2, 200
# Withheld traces count as neighbours up to this many times the usual step between recorded ones.
_NEIGHBOURING = 1.5
_FRAME_PERIODS = 4
# What is missed is a loud noise, such as ground roll, at this many times the prediction.
_LOUD = 3.0
# Where a solver predicts more error in the made traces than in the withheld ones, it is believed up
# to this factor. It is not believed when it predicts less.
_MOST_UNLIKE = 2.0
# At most this many samples of recorded traces are compared with their estimates.
_MOST_SAMPLES = 2**22
_OCTAVES = 5


def withheld_from(window: Window, rng: np.random.Generator) -> np.ndarray:
    share = _SHARE if len(window.traces) > _FEW else _SHARE_OF_FEW
    return choose_withheld(replace(window, rng=rng), share)


def seen_rows(window: Window, withheld: np.ndarray) -> np.ndarray:
    """The recorded traces whose estimates `assess` needs: all, or those nearest to the withheld."""
    most = max(_MOST_SAMPLES // window.transform.length, int(withheld.sum()))
    if len(withheld) <= most:
        return np.arange(len(withheld))
    places = _places(window.recorded)
    distance = spatial.KDTree(places[withheld]).query(places)[0] - withheld
    return np.sort(np.argsort(distance, kind="stable")[:most])


def assess(
    window: Window,
    withheld: np.ndarray,
    weights: np.ndarray,
    made: Estimate,
    fitted: np.ndarray,
    trial: Estimate,
) -> Assessment:
    """`weights` are the blend's at the recorded traces; `fitted` estimates the `seen_rows`."""
    seen = seen_rows(window, withheld)
    given, held, weights = window.take(seen), withheld[seen], weights[seen]
    known = 1 if given.known is None else given.known
    scale = np.float32(abs(given.traces).max() or 1)

    def in_time(traces: np.ndarray) -> np.ndarray:
        return window.convert(traces / scale, window.domain, "time")

    recorded = in_time(given.traces) * known
    predicted = in_time(trial.data) * (1 if given.known is None else given.known[held])
    removed, missed = recorded - in_time(fitted) * known, recorded[held] - predicted
    places = _places(given.recorded)
    period = dominant_period(recorded, window.dt, places)
    frames = Frames(
        recorded.shape[1], window.dt, max(8, round(_FRAME_PERIODS * period / window.dt))
    )
    root = np.sqrt(weights)[:, None, None]
    x, p, r = (frames.split(each) * root[held] for each in (recorded[held], predicted, missed))
    s, kept = frames.split(removed) * root, frames.split(recorded - removed) * root

    calm, calm_seen = _not_loud(r, p), _not_loud(s, kept)
    step = _NEIGHBOURING * np.median(_nearest(places)[0])
    lost = _shared(s * calm_seen, places, step) * weights[held].sum() / weights.sum()
    whole = _dot(r * calm, r * calm)
    pull = np.clip(_dot(r * calm, (r - s[held]) * calm) / (whole or 1), 0, 1)
    error = max(_shared(r * calm, places[held], step), whole * pull / (2 - pull) * _ALIKE + lost)
    error /= _ALIKE
    error, found = min(error, _dot(r, r)), max(_dot(x, p), 0)
    gaps = ~window.live[tuple(window.targets.cells(window.shape).T)]
    gaps |= not gaps.any()
    unlike = 1.0
    if made.error is not None and trial.error is not None and trial.error.any():
        ratio = made.error[gaps].mean() / np.average(trial.error, weights=weights[held] + 1e-9)
        unlike = float(np.clip(np.nan_to_num(ratio, nan=1), 1, _MOST_UNLIKE))
    some = np.flatnonzero(gaps)[:: -(-int(gaps.sum()) * recorded.shape[1] // _MOST_SAMPLES)]
    power = float(scale) ** 2
    return Assessment(
        withheld=int(held.sum()),
        holdout=[_dot(x, x) * power, _dot(r, r) * power],
        expected=[(found + error) * power, min(error * unlike, max(error, found + error)) * power],
        lost=lost / _ALIKE * power,
        spectra=[
            _by_octave(each, period, window.dt)
            for each in (recorded - removed, in_time(made.data[some]))
        ],
    )


def _places(points: Points) -> np.ndarray:
    if points.source is None or points.receiver is None:
        return points.coordinates
    ends = np.hstack([points.source, points.receiver])
    return ends if np.ptp(ends, axis=0).any() else points.coordinates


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


def _not_loud(missed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Gains that turn loud noise down to the largest error that the prediction could have."""
    power = ndimage.uniform_filter1d(np.square(abs(missed)), 3, axis=2)
    signal = np.square(abs(predicted)).mean(axis=0)
    usual = np.quantile(power, 0.25, axis=0) / np.log(4 / 3)  # the mean, if all were Gaussian
    return np.where(power > _LOUD * (signal + usual), 0, 1).astype(np.float32)


def _by_octave(traces: np.ndarray, period: float, dt: float) -> list[float]:
    """The mean power of a trace in the octaves round the dominant frequency."""
    power = np.square(abs(np.fft.rfft(traces))).mean(axis=0, dtype=float)
    cycles = np.fft.rfftfreq(traces.shape[1], dt).clip(1e-9) * period
    octave = np.rint(np.log2(cycles) + _OCTAVES // 2).clip(0, _OCTAVES - 1).astype(int)
    return np.bincount(octave, power, _OCTAVES).tolist()
