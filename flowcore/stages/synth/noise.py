"""Band-limited Gaussian noise, of which any trace can be drawn alone."""

import numpy as np
from scipy import fft

from flowcore import InputError
from flowcore.stages.scrambling import draw_key, scrambled


class Noise:
    """A flat spectrum within the band, and no correlation between traces."""

    def __init__(
        self,
        samples: int,
        dt: float,
        band: tuple[float, float],
        rms: float,
        rng: np.random.Generator,
    ) -> None:
        self._samples, self._length = samples, fft.next_fast_len(samples, real=True)
        frequencies = np.fft.rfftfreq(self._length, dt).round(9)
        bins = np.flatnonzero((frequencies >= band[0]) & (frequencies <= band[1]))
        if not len(bins):
            raise InputError(
                f"`noise_band` {list(band)} Hz holds none of the data's frequencies, which run to "
                f"{0.5 / dt:g} Hz in steps of {1 / (dt * self._length):.3g}. Widen it."
            )
        self._band, self._key = slice(bins[0], bins[-1] + 1), draw_key(rng)
        # Zero and Nyquist have no mirror image, and the inverse transform drops their sine part.
        self._real = bins[2 * bins % self._length == 0]
        freedom = 2 * len(bins) - len(self._real)
        # Sixteen random bits pick a coefficient from this table, far sooner than one is computed.
        table = rng.standard_normal((2**16, 2)).view(complex)[:, 0]
        table = (table - table.mean()) / table.std()
        self._table = (table * rms * self._length / np.sqrt(freedom)).astype(np.complex64)

    def traces(self, rows: np.ndarray) -> np.ndarray:
        width = self._band.stop - self._band.start
        words = -(-width // 4)
        bits = scrambled(rows[:, None] * words + np.arange(words), self._key)
        picks = bits.astype("<u8", copy=False).view("<u2")[:, :width]
        spectra = np.zeros((len(rows), self._length // 2 + 1), np.complex64)
        spectra[:, self._band] = self._table.take(picks)
        spectra[:, self._real] *= np.float32(np.sqrt(2))
        return fft.irfft(spectra, self._length, overwrite_x=True)[:, : self._samples]
