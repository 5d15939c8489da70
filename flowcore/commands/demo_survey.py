"""A small orthogonal land survey over a dome, with the exact trace at any source and receiver."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import segyio

from flowcore.geometry.grid import Bearing

_MAP = Bearing(rotation=-18.0, anchor=(431_000.0, 4_612_000.0))
# Zero-offset time in seconds, amplitude, and its change out to the longest offset.
_REFLECTORS = (
    (0.30, 1.0, -0.4),
    (0.41, -0.7, 0.3),
    (0.50, 0.8, -0.2),
    (0.63, -0.9, -0.5),
    (0.74, 0.6, 0.4),
)


@dataclass(frozen=True)
class LandSurvey:
    side: float = 750.0
    max_offset: float = 450.0
    samples: int = 220
    noise: float = 0.16
    seed: int = 0
    dt = 0.004

    @staticmethod
    def velocity(time: np.ndarray | float) -> np.ndarray | float:
        return 1900 + 900 * time

    def traces(self, source: np.ndarray, receiver: np.ndarray) -> np.ndarray:
        """Noise-free, for (traces, 2) map positions."""
        x, y = (_MAP.to_grid((source + receiver) / 2) - self.side / 2).T
        offset = np.hypot(*(receiver - source).T)
        dome = np.exp(-(x**2 + 1.5 * y**2) / (2 * 170.0**2))
        times = np.arange(self.samples, dtype=np.float32) * np.float32(self.dt)
        traces = np.zeros((len(x), self.samples), np.float32)
        for flat, amplitude, change in _REFLECTORS:
            vertical = flat * (1 - 0.05 * dome) + 2.5e-5 * x
            arrival = np.hypot(vertical, offset / self.velocity(vertical)).astype(np.float32)
            phase = np.minimum((np.float32(np.pi * 28) * (times - arrival[:, None])) ** 2, 30)
            strength = amplitude * (1 + change * (offset / self.max_offset) ** 2)
            traces += strength[:, None].astype(np.float32) * (1 - 2 * phase) * np.exp(-phase)
        return traces

    def write(self, shots: Path, velocities: Path) -> None:
        """Noisy shot records, with stations off their pegs and one in ten absent."""
        rng = np.random.default_rng(self.seed)

        def stations(line_spacing: float, order: list[int]) -> np.ndarray:
            pegs = np.mgrid[0 : self.side + 1 : line_spacing, 15 : self.side : 30].reshape(2, -1).T
            kept = pegs[rng.random(len(pegs)) > 0.1][:, order]
            return _MAP.to_map(kept + rng.normal(0, 2.5, kept.shape)).round(2)

        sources, receivers = stations(187.5, [0, 1]), stations(150, [1, 0])
        shot, channel = np.nonzero(
            np.linalg.norm(sources[:, None] - receivers, axis=2) < self.max_offset
        )
        source, receiver = sources[shot], receivers[channel]
        white = np.fft.rfft(rng.standard_normal((len(shot), self.samples)))
        noise = np.fft.irfft(white * (np.fft.rfftfreq(self.samples, self.dt) < 75), self.samples)
        samples = self.traces(source, receiver) + (self.noise * noise / noise.std()).astype(
            np.float32
        )

        spec = segyio.spec()
        spec.format, spec.tracecount = 5, len(shot)
        spec.samples = np.arange(self.samples) * self.dt * 1e3
        words = {
            segyio.su.fldr: shot + 1,
            segyio.su.tracf: channel + 1,
            segyio.su.offset: np.hypot(*(receiver - source).T),
            segyio.su.sx: 100 * source[:, 0],
            segyio.su.sy: 100 * source[:, 1],
            segyio.su.gx: 100 * receiver[:, 0],
            segyio.su.gy: 100 * receiver[:, 1],
        }
        constant = {segyio.su.trid: 1, segyio.su.scalco: -100, segyio.su.ns: self.samples}
        with segyio.create(shots, spec) as file:
            file.text[0] = segyio.tools.create_text_header(
                {1: "Synthetic land survey made by flowcore"}
            )
            file.trace = samples
            for i, values in enumerate(np.rint(list(words.values())).astype(int).T.tolist()):
                file.header[i] = constant | dict(zip(words, values, strict=True))
        picks = "".join(f"{time} {self.velocity(time):g}\n" for time in (0.0, 0.5, 1.0))
        velocities.write_text("time(s) velocity(m/s)\n" + picks)
