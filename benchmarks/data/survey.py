"""The simulated shots as a processor would get them, and the score of a prediction."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import fft

import flowcore
from benchmarks.data import acquisition, earth, simulation
from benchmarks.data.acquisition import DT, SAMPLES, SIDE, Spread, on_the_map
from flowcore.diagnostics import quality_db

TIMES = DT * np.arange(SAMPLES)
GAIN = np.maximum(TIMES, 0.05) ** 1.5
SNR_DB, _NOISE_BAND = 10.0, (4.0, 65.0)
_SCORED_TIMES, _MOST_STRETCH = (0.25, 0.85), 1.3
_FULL_FOLD = 0.2 * SIDE  # how far from the centre, in x and y, a scored midpoint may lie
_PADDED = 4 * SAMPLES  # so that nothing wraps round in time
_HERTZ = fft.rfftfreq(_PADDED, DT)


@dataclass(frozen=True)
class Faults:
    statics: float = 0.0
    """The standard deviation of each station's delay, in seconds."""
    coupling: float = 0.0
    """That of the logarithm of its strength."""
    ground_roll: float = 0.0
    """Its RMS over the signal's, where traces are scored."""
    raw: bool = False
    """Without the gain, and with the first breaks."""


class WaveSurvey:
    def __init__(self, cache: Path) -> None:
        self._fired, unfired = acquisition.fired(), acquisition.unfired()
        self._traces = simulation.records(self._fired, cache)[*self._fired.pairs.T]
        central = abs((unfired.source + unfired.receiver - SIDE) / 2).max(axis=1) < _FULL_FOLD
        self.targets = Spread(unfired.shots, unfired.receivers, unfired.pairs[central])
        self._truth = GAIN * simulation.records(unfired, cache)[*self.targets.pairs.T]

    def write(self, folder: Path, faults: Faults, seed: int) -> Path:
        """shots.sgy, velocity.txt and targets.txt, in this folder."""
        spread, zone = self._fired, _scored(self._fired.offset)
        noise_rng, station_rng, roll_rng = np.random.default_rng(seed).spawn(3)

        def level(traces: np.ndarray) -> float:
            return float(np.sqrt(np.mean((GAIN * traces)[zone] ** 2)))

        traces, signal = self._traces, level(self._traces)
        if faults.ground_roll:
            roll = _ground_roll(spread, roll_rng)
            traces = traces + roll * (faults.ground_roll * signal / level(roll))
        if faults.statics or faults.coupling:
            delay, strength = (_by_station(spread, station_rng)[:, None] for _ in range(2))
            response = faults.coupling * strength - 2j * np.pi * _HERTZ * faults.statics * delay
            traces = fft.irfft(fft.rfft(traces, _PADDED) * np.exp(response))[:, :SAMPLES]
        noise = band_limited_noise(noise_rng, traces.shape, _NOISE_BAND)
        traces = traces + noise * (signal / level(noise) / 10 ** (SNR_DB / 20))
        if not faults.raw:
            past_first_breaks = TIMES - 0.05 - spread.offset[:, None] / earth.TOP_VELOCITY
            traces = traces * GAIN * np.clip(past_first_breaks / 0.02, 0, 1)
        write_shots(folder, spread, traces)
        positions = np.hstack([on_the_map(self.targets.source), on_the_map(self.targets.receiver)])
        np.savetxt(folder / "targets.txt", positions, "%.2f", header="sx sy gx gy", comments="")
        return folder

    def score(self, prediction: Path, faults: Faults) -> float:
        traces = flowcore.read(prediction)
        if not np.allclose(traces.receiver, on_the_map(self.targets.receiver), rtol=0, atol=1):
            raise RuntimeError(f"{prediction} does not hold the targets in their order.")
        zone = _scored(self.targets.offset)
        return quality_db(self._truth[zone], (traces.samples * (GAIN if faults.raw else 1))[zone])


def write_shots(folder: Path, spread: Spread, traces: np.ndarray) -> None:
    """shots.sgy and velocity.txt."""
    ends = {"source": on_the_map(spread.source), "receiver": on_the_map(spread.receiver)}
    flowcore.write(folder / "shots.sgy", flowcore.Traces.from_arrays(traces, DT, **ends))
    times = np.linspace(0, 1.1, 12)
    np.savetxt(folder / "velocity.txt", np.c_[times, earth.rms_velocity(times)], "%.1f")


def write_flat_survey(folder: Path, side: float = SIDE) -> Path:
    """A survey of any size over flat reflectors, which needs no simulation."""
    spread, rng = acquisition.fired(side), np.random.default_rng(0)
    metres = np.arange(acquisition.MAX_OFFSET + 1)[:, None]
    by_offset = np.zeros((len(metres), SAMPLES), np.float32)
    for time in np.linspace(0.3, 0.85, 7):
        arrival = np.hypot(time, metres / earth.rms_velocity(time))
        by_offset += rng.normal() * ricker(TIMES - arrival, simulation.PEAK_FREQUENCY)
    traces = by_offset[spread.offset.round().astype(int)]
    traces += 0.1 * rng.standard_normal(traces.shape, np.float32)
    write_shots(folder, spread, traces)
    return folder


def ricker(times: np.ndarray, peak: float) -> np.ndarray:
    phase = (np.pi * peak * times) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


def band_limited_noise(
    rng: np.random.Generator, shape: tuple[int, ...], band: tuple[float, float]
) -> np.ndarray:
    hertz = fft.rfftfreq(shape[-1], DT)
    inside = (band[0] <= hertz) & (hertz <= band[1])
    return fft.irfft(fft.rfft(rng.standard_normal(shape, np.float32)) * inside, shape[-1])


def _scored(offset: np.ndarray) -> np.ndarray:
    """(traces, samples): the reflections, where moveout stretches them little."""
    moveout = offset[:, None] / earth.rms_velocity(TIMES)
    vertical = np.sqrt(np.maximum(TIMES**2 - moveout**2, 0))
    return (vertical > np.maximum(_SCORED_TIMES[0], TIMES / _MOST_STRETCH)) & (
        vertical < _SCORED_TIMES[1]
    )


def _by_station(spread: Spread, rng: np.random.Generator) -> np.ndarray:
    """For each trace, its shot's number plus its receiver's, each of unit deviation.

    Their cubic trends are removed, since no method could tell those from the geology.
    """
    total = np.zeros(len(spread.pairs))
    for stations, which in zip((spread.shots, spread.receivers), spread.pairs.T, strict=True):
        trends = np.polynomial.legendre.legvander2d(*(2 * stations / SIDE - 1).T, [3, 3])
        trends = trends[:, np.add.outer(range(4), range(4)).ravel() <= 3]
        values = rng.standard_normal(len(stations))
        values -= trends @ np.linalg.lstsq(trends, values)[0]
        total += (values / values.std())[which]
    return total - total.mean()


def _ground_roll(spread: Spread, rng: np.random.Generator, scatterers: int = 8) -> np.ndarray:
    """A dispersive surface wave, aliased above about 8 Hz, and its echoes from buried blocks."""
    hertz = _HERTZ[_HERTZ < 35]
    speed, quality_factor = 480 + 380 / (1 + (hertz / 9) ** 2), 25
    wavenumber = 2 * np.pi * hertz / speed * (1 - 0.5j / quality_factor)

    def between(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        distance = np.linalg.norm(ends - starts, axis=-1)[:, None]
        return np.exp(-1j * wavenumber * distance) / np.sqrt(1 + distance / 25)

    spectra, (shots, receivers) = between(spread.source, spread.receiver), spread.pairs.T
    for block in rng.uniform(0, SIDE, (scatterers, 2)):
        echo = between(spread.shots, block)[shots] * between(block, spread.receivers)[receivers]
        spectra += 0.3 * echo
    source = hertz**3 * np.exp(-1.5 * (hertz / 12) ** 2)
    return fft.irfft(spectra * source, _PADDED)[:, :SAMPLES]
