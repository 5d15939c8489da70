"""Regular volumes with traces removed, sampled at 4 ms with time last."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.data import acquisition, simulation
from benchmarks.data.acquisition import DT
from benchmarks.data.survey import GAIN, band_limited_noise, ricker
from flowcore.diagnostics import quality_db

_PEAK_FREQUENCY = 22.0


@dataclass(frozen=True)
class Case:
    truth: np.ndarray
    observed: np.ndarray
    live: np.ndarray
    band: tuple[float, float]
    """In Hz. Every method that takes a band is given this one."""

    def score(self, estimate: np.ndarray) -> float:
        """On the removed traces alone. A method that diverges scores minus infinity."""
        made = estimate[~self.live]
        return quality_db(self.truth[~self.live], made) if np.isfinite(made).all() else -np.inf


def observe(
    truth: np.ndarray, missing: float, highest: float, seed: int, snr_db: float | None = None
) -> Case:
    rng, recorded, band = np.random.default_rng(seed), truth, (1.0, highest)
    live = rng.permutation(truth[..., 0].size).reshape(truth.shape[:-1])
    live = live >= missing * live.size
    if snr_db is not None:
        noise = band_limited_noise(rng, truth.shape, band)
        recorded = truth + noise * (truth.std() / noise.std() / 10 ** (snr_db / 20))
    return Case(truth, (recorded * live[..., None]).astype(np.float32), live, band)


def events(shape: tuple[int, ...], samples: int, count: int, curved: bool, seed: int) -> np.ndarray:
    """Events that dip up to a sample a cell along each axis, as planes or as parabolas."""
    rng, volume = np.random.default_rng([seed, 1]), np.zeros((*shape, samples), np.float32)
    for centre in np.linspace(0.3, 0.7, count) * samples:
        arrival = np.full(shape, centre)
        for cells, length in zip(np.indices(shape), shape, strict=True):
            x, (slope, bend) = cells - (length - 1) / 2, rng.uniform(-1, 1, 2)
            arrival += slope * x + curved * bend * x**2 / length
        strength = rng.choice([-1, 1]) * rng.uniform(0.6, 1)
        volume += strength * ricker(DT * (np.arange(samples) - arrival[..., None]), _PEAK_FREQUENCY)
    return volume


def cross_spread(cache: Path, stations: int = 24) -> np.ndarray:
    """(shots, receivers, samples): the middle two lines of the wave-equation survey, gained."""
    spread, middle = acquisition.fired(), acquisition.SIDE / 2

    def line(points: np.ndarray, across: int) -> np.ndarray:
        on_it = np.flatnonzero(abs(points[:, across] - middle) < 2 * acquisition.STATION)
        return on_it[(len(on_it) - stations) // 2 :][:stations]

    records = simulation.records(spread, cache)[line(spread.shots, 0)]
    return (GAIN * records[:, line(spread.receivers, 1)]).astype(np.float32)
