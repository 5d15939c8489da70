"""One patch: a few neighbouring traces, flattened and cut into frames, and their equations."""

import math
from typing import NamedTuple

import numpy as np

from flowcore.numerics import Frames, solve_stationary
from flowcore_slant.moveout import Moveout, is_within, resample
from flowcore_slant.waves import Lags, Waves, correlation

_LEAST_NOISE = 2e-4  # of the power; single precision cannot invert the covariance with much less
_LEAST_KNOWN = 1e-3  # share of a frame, at which a trace has next to no weight there
_ERROR_COLUMNS = 48  # frames and frequencies at which the error is worked out
_KNOTS = 3  # in each frame, between which the moveout is linear


class Gather(NamedTuple):
    """Recorded traces in time, as `Window` has them, with their positions on the long axes."""

    traces: np.ndarray
    positions: np.ndarray
    known: np.ndarray | None
    trust: np.ndarray


class Spectrum(NamedTuple):
    """A patch's part of the model."""

    power: np.ndarray
    """(frames, frequencies): scales the variance of every wave."""
    slopes: list[np.ndarray]
    """For each axis, (frames, slopes): the weight of a slope, at all frequencies."""
    colours: list[np.ndarray] | None
    """For each axis, (slopes, frequencies): the spectrum of a slope, in all frames."""
    noise: np.ndarray
    """(traces, frames, frequencies): the noise's variance."""


class Evidence(NamedTuple):
    """For each factor of a `Spectrum`, the power found and the power expected, on a first axis.

    The likelihood rises with a factor where more is found than expected.
    """

    power: np.ndarray
    slopes: list[np.ndarray]
    colours: list[np.ndarray]
    noise: np.ndarray


class _Mute(NamedTuple):
    traces: np.ndarray
    muted: np.ndarray
    frames: slice
    """Those that hold a muted sample."""


class Patch:
    """The traces at `rows`. The frames cover their length and an equal margin at either end."""

    def __init__(
        self,
        gather: Gather,
        rows: np.ndarray,
        centre: np.ndarray,
        frames: Frames,
        waves: list[Waves],
        moveout: Moveout | None,
    ) -> None:
        self._positions, self._centre = gather.positions[rows], centre
        self._frames, self._waves, self._moveout = frames, waves, moveout
        self._length = length = gather.traces.shape[1]
        self._times = np.arange(frames.length) - (frames.length - length) // 2
        self._knots = np.linspace(
            self._times[0], self._times[-1], _KNOTS * frames.length // frames.size + 1
        )
        arrivals = self._arrivals(self._positions)
        times = np.array([np.interp(self._times, self._knots, each) for each in arrivals])
        traces, known = resample(gather.traces[rows], times), is_within(times, length)
        self._mute: _Mute | None = None
        if gather.known is not None and not gather.known[rows].all():
            muted = ~gather.known[rows[:, None], np.rint(times).astype(int).clip(0, length - 1)]
            muted &= known
            known &= ~muted
            if len(touched := np.flatnonzero(frames.cut(muted.any(axis=0)).any(axis=1))):
                self._mute = _Mute(traces, muted, slice(touched[0], touched[-1] + 1))
        self._data = frames.split(traces)

        # What all the traces lack alike, as at the ends of the record, sets none of them apart.
        share = np.square(frames.cut(known)).sum(axis=-1) + np.float32(1e-9)
        share = np.maximum(share / share.max(axis=0), _LEAST_KNOWN)[..., None]
        self.level = _power(self._data).sum(axis=0) / share.sum(axis=0)
        """(frames, frequencies): the power of the known samples."""
        self._doubt = 1 / np.maximum(share * gather.trust[rows, None, None], _LEAST_KNOWN) - 1
        self._pairs = later, earlier = np.tril_indices(len(rows))
        self._lags = Lags(self._positions[later] - self._positions[earlier])
        self._lower = np.zeros((len(rows), len(rows)), np.intp)
        self._lower[later, earlier] = self._lags.of_pair

    def weigh(self, spectrum: Spectrum) -> Evidence:
        """Solve the equations, and say how the spectrum should change."""
        tables, factors, covariance = self._covariance(spectrum, self._lags)
        dual, precision, expected = self._solve(covariance, self._noise(spectrum, covariance))
        later, earlier = self._pairs
        by_pair = dual[later]
        by_pair *= dual.conj()[earlier]
        by_pair[later == earlier] *= np.float32(0.5)
        by_lag = np.stack([2 * self._lags.sum_pairs(by_pair), expected], axis=1)
        by_lag *= spectrum.power

        slopes, colours = [], []
        for axis, (table, weights) in enumerate(zip(tables, spectrum.slopes, strict=True)):
            along = by_lag
            if others := factors[:axis] + factors[axis + 1 :]:
                along = self._lags.sum_along(axis, by_lag * _product(others).conj()[:, None])
            rows = np.ascontiguousarray(along.transpose(1, 2, 0, 3)).view(np.float32)
            rows, columns = rows.reshape(2, len(weights), -1), table.view(np.float32)
            slopes.append(rows @ columns.reshape(len(table), -1).T * weights)
            if spectrum.colours:
                parts = np.einsum(
                    "kplf,plf->kpf", (weights.T @ rows).reshape(2, *columns.shape), columns
                )
                colours.append(parts[..., ::2] + parts[..., 1::2])
        power = (by_lag * _product(factors).conj()[:, None]).sum(axis=0).real
        return Evidence(
            power, slopes, colours, np.stack([_power(dual), precision]) * spectrum.noise
        )

    def predict(self, spectrum: Spectrum, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The traces at `targets`, and the share of their energy that is expected to be wrong."""
        covariance = self._covariance(spectrum, self._lags)[2]
        noise = self._noise(spectrum, covariance)
        dual = self._solve(covariance, noise)[0]
        lags = Lags((targets[:, None] - self._positions).reshape(-1, targets.shape[1]))
        by_lag, pairs = self._covariance(spectrum, lags)[2], lags.of_pair.reshape(len(targets), -1)
        spectra = np.array([(by_lag[each] * dual).sum(axis=0) for each in pairs])
        error = _unexplained(covariance, self._lower, noise, by_lag, pairs)

        samples = np.arange(self._length)
        times = [np.interp(samples, each, self._knots) for each in self._arrivals(targets)]
        return resample(self._frames.join(spectra), np.array(times) - self._times[0]), error

    def _arrivals(self, positions: np.ndarray) -> np.ndarray:
        if self._moveout is None:
            return np.tile(self._knots, (len(positions), 1))
        return self._moveout.arrivals(self._centre, positions, self._knots)

    def _covariance(
        self, spectrum: Spectrum, lags: Lags
    ) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
        """Each axis's table of waves and its factor of the covariance, and the covariance."""
        tables = [waves.table(each) for waves, each in zip(self._waves, lags.values, strict=True)]
        if spectrum.colours:
            tables = [
                t * colour[:, None] for t, colour in zip(tables, spectrum.colours, strict=True)
            ]
        factors = [
            correlation(table, weights)[part]
            for table, weights, part in zip(tables, spectrum.slopes, lags.parts, strict=True)
        ]
        return tables, factors, _product(factors) * spectrum.power

    def _noise(self, spectrum: Spectrum, covariance: np.ndarray) -> np.ndarray:
        """The noise's variance, and more of it where a trace is doubted or partly unknown."""
        signal = covariance[self._lags.of_pair[0]].real
        return spectrum.noise + (self._doubt + np.float32(_LEAST_NOISE)) * (signal + self.level)

    def _solve(
        self, covariance: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        dual, precision, by_lag = solve_stationary(covariance, self._lower, noise, self._data)
        if self._mute:
            # Unknown samples take the value that the other traces predict, for the next round.
            traces, muted, part = self._mute
            missed = dual[:, part] / precision[:, part]
            predicted = self._frames.join(self._data[:, part] - missed, part)
            self._data[:, part] = self._frames.split(np.where(muted, predicted, traces), part)
        return dual, precision, by_lag


def _unexplained(
    covariance: np.ndarray,
    lower: np.ndarray,
    noise: np.ndarray,
    by_lag: np.ndarray,
    pairs: np.ndarray,
) -> np.ndarray:
    """The posterior variance over the prior's, at columns that are drawn by their energy."""
    signal = covariance[lower[0, 0]].real
    running = np.cumsum(signal, dtype=float)
    levels = running[-1] * (np.arange(_ERROR_COLUMNS) + 0.5) / _ERROR_COLUMNS
    frame, frequency = np.unravel_index(np.searchsorted(running, levels), signal.shape)
    cross = np.ascontiguousarray(by_lag[:, frame, frequency][pairs].transpose(2, 0, 1))
    matrix = np.tril(covariance[:, frame, frequency].T[:, lower], -1)
    matrix += matrix.conj().swapaxes(1, 2)
    np.einsum("cii->ic", matrix)[:] = (signal + noise)[:, frame, frequency]
    weights = cross @ np.linalg.inv(matrix)
    explained = (weights * cross.conj()).sum(axis=2).real / signal[frame, frequency, None]
    return (1 - explained.mean(axis=0)).clip(0, 1)


def _product(factors: list[np.ndarray]) -> np.ndarray:
    return math.prod(factors[1:], start=factors[0])


def _power(spectra: np.ndarray) -> np.ndarray:
    return spectra.real**2 + spectra.imag**2
