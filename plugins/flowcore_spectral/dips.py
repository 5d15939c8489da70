"""Tells a dip from its aliases.

An event of dip p lies at the wavenumber k = f p at every frequency f, while its aliases drift
against that line. A sum of the amplitude along each line through the origin therefore peaks at
the true dips (after Naghizadeh's f-k interpolation and denoising).
"""

import numpy as np
from scipy import fft

from flowcore_spectral.wavenumbers import Wavenumbers, apply_trailing, power


def is_regular(live: np.ndarray) -> bool:
    """Whether the gaps repeat so well that they copy a wave to another wavenumber."""
    if live.all():
        return False
    live = live[tuple(slice(i.min(), i.max() + 1) for i in np.nonzero(live))]
    share, padded = live.mean(), [2 * n - 1 for n in live.shape]
    copies = abs(fft.fftn(live - share, padded)) / live.sum()
    # Long waves of the pattern are holes and ragged edges, which blur a wave but do not copy it.
    copies[np.ix_(*(np.flatnonzero(abs(fft.fftfreq(m, 1 / m)) < 4) for m in padded))] = 0
    by_chance = np.sqrt((1 - share) / live.sum() * (np.log(live.size) + 5))
    return bool(copies.max() > max(0.45, min(by_chance, 0.9)))


def dip_weights(
    waves: Wavenumbers, spectrum: np.ndarray, frequencies: np.ndarray, contrast: float
) -> np.ndarray:
    """Weights for a power spectrum, (columns, wavenumbers): its dip sums to a power."""
    spectrum = spectrum.reshape(-1, len(frequencies), waves.size)
    by_frequency = spectrum.sum(axis=(0, 2), dtype=float)
    running = np.cumsum(by_frequency)
    top = max(float(frequencies[np.searchsorted(running, 0.9 * running[-1])]), 1.0)
    # How many cycles a cell the steepest dips span at `top`, on a grid that must fit in memory.
    reach, density = (2.0, 2.0) if len(waves.shape) <= 2 else (1.0, 1.25)
    halves = [round(reach * density * m / 2) for m in waves.shape]
    dips = [np.linspace(-reach / 2, reach / 2, 2 * half + 1) / top for half in halves]
    lines = [
        [_sampling(f * along, m) for along, m in zip(dips, waves.shape, strict=True)]
        for f in frequencies
    ]
    amplitude = np.sqrt(spectrum)
    scan = sum(apply_trailing(line, amplitude[:, f]) for f, line in enumerate(lines))
    scan = np.reshape(scan, (-1, len(spectrum))).T
    scan = np.maximum(scan / (scan.max(axis=1, keepdims=True) + 1e-30), 0.01) ** contrast
    weights = np.empty_like(spectrum)
    for f, line in enumerate(lines):
        spread = [matrix.T / np.maximum(matrix.sum(axis=0), 1)[:, None] for matrix in line]
        weights[:, f] = apply_trailing(spread, scan).reshape(waves.size, -1).T
    weights = weights.reshape(-1, waves.size)
    return weights / (weights.max(axis=1, keepdims=True) + 1e-30) + np.float32(1e-5)


def unalias(
    waves: Wavenumbers, rows: np.ndarray, spectrum: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    """Move power towards the strong dips, among the waves that the cells `rows` confuse."""
    period = waves.periodic()
    pattern = power(waves.analyse(rows, np.ones((len(rows), 1))))
    pairs = period.synthesise((pattern / pattern.sum()).astype(np.complex64))

    def with_aliases(spectra: np.ndarray) -> np.ndarray:
        covariance = period.synthesise(spectra.astype(np.complex64))
        return abs(period.analyse(slice(None), covariance * pairs))

    steered = spectrum * dip_weights(waves, spectrum, frequencies, contrast=2)
    rounding = 1e-6 * steered.max(axis=1, keepdims=True)
    return steered * (with_aliases(spectrum) / (with_aliases(steered) + rounding))


def _sampling(wavenumbers: np.ndarray, count: int) -> np.ndarray:
    """The matrix that interpolates a periodic spectrum at `wavenumbers`, in cycles a cell."""
    distance = (wavenumbers[:, None] * count - np.arange(count) + count / 2) % count - count / 2
    return np.maximum(1 - abs(distance), 0).astype(np.float32)
