"""The `bursts` stage."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import Field
from scipy import ndimage

from flowcore import Dataset, GatherStage, Traces
from flowcore.numerics import Frames
from flowcore.stages.sampling import shot_keys

_FRAME = 32  # samples
_NEIGHBOURS = 4  # on either side, by offset
_AT_ONCE = 2**19  # samples
# A trace that is drowned over this share of its neighbours' energy has no signal left. It is turned
# down so far that a robust completion leaves it out, and does not take it for a weak reflection.
_DROWNED, _HUSH = 0.9, 1e-3


class Bursts(GatherStage):
    """Turns down whatever is far louder, at its time and frequency, than at the offsets around."""

    name = "bursts"
    applies = "burst edit"
    samples_only = True
    _copies: ClassVar[float] = 1
    _sample_seconds: ClassVar[float] = 1.5e-7

    threshold: float = Field(5, gt=1)
    """How many times the neighbours' amplitude makes a burst."""

    def gathered_by(self, dataset: Dataset) -> list[str]:
        return shot_keys(dataset)

    def apply(self, traces: Traces) -> Traces:
        live = np.flatnonzero(traces.live)
        if len(live) <= 2 * _NEIGHBOURS:
            return traces
        live = live[np.argsort(traces.offset[live], kind="stable")]
        length, samples = traces.samples.shape[1], traces.samples
        frames, step = Frames(length, traces.dt, _FRAME, overhang=True), _AT_ONCE // length + 1
        for start in range(0, len(live), step):
            first = max(start - _NEIGHBOURS, 0)
            near = traces.samples[live[first : start + step + _NEIGHBOURS]]
            # Amplitude rises so steeply towards the shot that the nearest traces have no peers.
            judged = slice(max(start, _NEIGHBOURS) - first, start + step - first)
            touched, excess = self._excess(frames.split(near), judged)
            if len(rows := live[first + touched]):
                samples = samples.copy() if samples is traces.samples else samples
                samples[rows] -= frames.join(excess) * traces[rows].known
        return replace(traces, samples=samples)

    def _excess(self, spectra: np.ndarray, judged: slice) -> tuple[np.ndarray, np.ndarray]:
        """Which of the judged traces hold a burst, and the spectra of what they have too much."""
        size = abs(spectra)
        # An event reaches a neighbour a little earlier or later.
        around = ndimage.maximum_filter(size, (1, 3, 3))
        heard = ndimage.median_filter(around, (2 * _NEIGHBOURS + 1, 1, 1), mode="mirror")
        usual = np.maximum(heard, np.quantile(heard.max(axis=2), 0.5, axis=1)[:, None, None] / 4)
        loud = size > self.threshold * usual
        touched = judged.start + np.flatnonzero(loud[judged].any(axis=(1, 2)))
        size, usual = size[touched], usual[touched]
        loud = ndimage.binary_dilation(loud[touched], np.ones((1, 3, 5), bool)) & (size > usual)
        kept = np.divide(usual, size, out=np.ones_like(size), where=loud) ** 2
        signal = np.square(heard[touched], dtype=float)
        kept[(signal * loud).sum(axis=(1, 2)) > _DROWNED * signal.sum(axis=(1, 2))] *= _HUSH
        return touched, spectra[touched] * (1 - kept)
