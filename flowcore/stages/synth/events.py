"""Random events of four kinds, and the traces that they give with a Ricker wavelet.

With u a trace's place in cells from the centre, m its midpoint, h its offset, and s and r its
source and receiver, an event of time t0 arrives at

    plane       t0 + p . u
    curved      t0 + p . u + sum(q u^2) / 2
    hyperbolic  sqrt((t0 + g . m)^2 + h^2 / v^2)
    scatterers  (|s - x| + |r - x|) / v, from a point x at depth z = v t0 / 2,
                with its amplitude spread by z^2 / (|s - x| |r - x|)
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from flowcore.numerics import kernel
from flowcore.stages.synth.acquisition import Places, norm

Kind = Literal["plane", "curved", "hyperbolic", "scatterers"]

# Of pi f t. Beyond it the wavelet is under 1e-7 of its peak, which single precision cannot hold.
_REACH = 4.5


@dataclass(frozen=True)
class Event:
    kind: Kind
    time: float
    amplitude: float
    slopes: np.ndarray
    """Seconds per cell."""
    curvatures: np.ndarray
    gradient: np.ndarray
    """Of a reflector's time, in seconds per metre of midpoint."""
    point: np.ndarray
    """The midpoint above a scatterer."""
    velocity: float

    def arrival(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """The time and the amplitude on each trace."""
        amplitude = np.full(len(places.offset), self.amplitude)
        if self.kind == "scatterers":
            depth = self.velocity * self.time / 2
            down, up = (
                np.sqrt(norm(end - self.point[:, None]) ** 2 + depth**2)
                for end in (places.source, places.receiver)
            )
            return (down + up) / self.velocity, amplitude * depth**2 / (down * up)
        if self.kind == "hyperbolic":
            vertical = self.time + _dot(self.gradient, places.midpoint)
            return np.sqrt(vertical**2 + (places.offset / self.velocity) ** 2), amplitude
        time = self.time + _dot(self.slopes, places.cells)
        if self.kind == "curved":
            time += _dot(self.curvatures / 2, places.cells**2)
        return time, amplitude


def draw_events(
    counts: Mapping[Kind, int],
    outline: Places,
    duration: float,
    dip: float,
    velocity: float,
    rng: np.random.Generator,
) -> list[Event]:
    """Events spread over the middle of the record, in a survey that reaches as far as `outline`."""
    kinds = [kind for kind in sorted(counts) for _ in range(counts[kind])]
    cells, metres = (abs(each).max(axis=1) for each in (outline.cells, outline.midpoint))
    cells = np.maximum(cells, 1)
    per_metre = dip * cells.min() / max(metres.max(), 1e-9)
    return [
        Event(
            kind=kinds[which],
            time=duration * (0.15 + 0.65 * (slot + rng.uniform(0.3, 0.7)) / len(kinds)),
            amplitude=(-1) ** slot * rng.uniform(0.6, 1),
            slopes=rng.uniform(-dip, dip, len(cells)),
            curvatures=rng.choice([-dip, dip]) * rng.uniform(0.5, 1, len(cells)) / cells,
            gradient=rng.uniform(-per_metre, per_metre, len(metres)),
            point=metres * rng.uniform(-0.5, 0.5, len(metres)),
            velocity=velocity,
        )
        for slot, which in enumerate(rng.permutation(len(kinds)))
    ]


def render(
    events: list[Event], places: Places, samples: int, dt: float, peak_frequency: float
) -> np.ndarray:
    """(traces, samples), float32."""
    traces = np.zeros((len(places.offset), samples), np.float32)
    for event in events:
        time, amplitude = event.arrival(places)
        _add_wavelets(traces, time / dt, amplitude, math.pi * peak_frequency * dt)
    return traces


def _dot(weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """No BLAS, so that a trace's result is the same in any batch."""
    return sum((weight * row for weight, row in zip(weights, vectors, strict=True)), np.zeros(()))


@kernel
def _add_wavelets(
    traces: np.ndarray, centres: np.ndarray, amplitudes: np.ndarray, step: float
) -> None:
    """Add a (1 - 2 w^2) exp(-w^2), w = step (k - centre), taking each exponential from the last."""
    decay = math.exp(-2 * step * step)
    for i in range(len(traces)):
        first = max(centres[i] - _REACH / step, 0.0)
        last = min(centres[i] + _REACH / step, traces.shape[1] - 1.0)
        if first > last:
            continue
        w = step * (math.ceil(first) - centres[i])
        bell, ratio = amplitudes[i] * math.exp(-w * w), math.exp(-step * (2 * w + step))
        for k in range(math.ceil(first), math.floor(last) + 1):
            traces[i, k] += (1 - 2 * w * w) * bell
            w, bell, ratio = w + step, bell * ratio, ratio * decay
