"""What a picture shows, apart from how it is drawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

INKS = ("#1f66ad", "#d9541e", "#2a9160", "#8a4fb0", "#b8900a", "#1a9fb5", "#c2407e", "#7a5a3c")
GREY = "#8c96a0"
BLANK = "#dde1e5"
DIVERGING = ("#0b2f63", "#3c86bf", "#ffffff", "#d9603f", "#6b0418")
RISING = ("#241650", "#345f8d", "#23968b", "#6bca5c", "#f9e738")
_MOST_PIXELS = 800


@dataclass(frozen=True)
class Scale:
    """An axis, from its left or bottom end to the other."""

    label: str
    start: float
    stop: float
    log: bool = False
    names: Sequence[tuple[float, str]] = ()
    """Ticks to use in place of round numbers."""
    whole: bool = False

    @classmethod
    def around(cls, label: str, values: np.ndarray, log: bool = False) -> "Scale":
        values = values[np.isfinite(values) & ((values > 0) | (not log))]
        values = np.log10(values) if log else values
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
        margin = 0.06 * (high - low) if high - low > 1e-9 * abs(high) else max(0.5, abs(high) / 20)
        low, high = low - margin, high + margin
        return cls(label, 10**low, 10**high, True) if log else cls(label, low, high)

    def share(self, values: np.ndarray | float) -> np.ndarray:
        """How far along the axis the values lie, from 0 to 1."""
        if not self.log:
            return (np.asarray(values) - self.start) / (self.stop - self.start)
        logs = np.log(np.maximum(np.asarray(values) / self.start, 1e-300))
        return logs / math.log(self.stop / self.start)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        if self.names:
            return list(self.names[:: -(-len(self.names) // most)])
        low, high = sorted((self.start, self.stop))
        if self.log and high > 4 * low:
            powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
            multiples = (1, 2, 5) if high < 100 * low else (1,)
            values = [v for p in powers for m in multiples if low <= (v := m * 10.0**p) <= high]
            return [(value, f"{value:g}") for value in values[:: -(-len(values) // most)]]
        least = max((high - low) / most, float(self.whole))
        unit = 10.0 ** math.floor(math.log10(least))
        step = next(unit * m for m in (1, 2, 5, 10) if unit * m >= least)
        counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
        return [(n * step, f"{n * step:.9g}") for n in counts]


@dataclass(frozen=True, eq=False)
class Colours:
    """Colours spread evenly along a scale. Charts that share one share its bar."""

    scale: Scale
    anchors: Sequence[str] = RISING
    classes: Sequence[str] = ()
    """If given, the values number these names, and each has one of the anchors."""

    @classmethod
    def for_amplitudes(cls, *panels: np.ndarray) -> "Colours":
        """For the first panel that is not empty, clipped so that spikes do not bleach it."""
        sizes = next((abs(panel[panel != 0]) for panel in panels if panel.any()), np.ones(1))
        clip = float(np.quantile(sizes, 0.99))
        return cls(Scale("Amplitude", -clip, clip), DIVERGING)


@dataclass(frozen=True)
class Series:
    x: np.ndarray
    y: np.ndarray
    label: str = ""
    colour: str = INKS[0]
    style: Literal["line", "faint", "dots"] = "line"
    """A line breaks at NaN."""
    size: float = 1.6
    tagged: bool = False
    """Whether the label stands by the first point, not in the legend."""


@dataclass(frozen=True)
class Chart:
    title: str
    x: Scale
    y: Scale
    series: Sequence[Series] = ()
    image: np.ndarray | None = None
    """(x, y), spanning both scales from start to stop. NaN is blank."""
    colours: Colours | None = None
    width: int = 300
    height: int = 300


@dataclass(frozen=True)
class Bar:
    label: str
    value: float
    text: str


@dataclass(frozen=True)
class Figure:
    title: str
    caption: str
    charts: Sequence[Chart] = ()
    bars: dict[str, list[Bar]] = field(default_factory=dict)


def ink(number: int) -> str:
    return INKS[number % len(INKS)]


def reduced(image: np.ndarray) -> np.ndarray:
    """Few enough pixels for a page: some of the columns, and means over runs of rows."""
    image = image[:: -(-len(image) // _MOST_PIXELS)]
    if image.shape[1] <= _MOST_PIXELS:
        return image
    edges = np.linspace(0, image.shape[1], _MOST_PIXELS + 1).astype(int)
    return np.add.reduceat(image, edges[:-1], axis=1, dtype=float) / np.diff(edges)


def time_scale(samples: int, dt: float, t0: float) -> Scale:
    """Downward, in samples where their interval is not known."""
    if not dt:
        return Scale("Sample", samples - 0.5, -0.5, whole=True)
    return Scale("Time (s)", t0 + (samples - 0.5) * dt, t0 - dt / 2)


def trace_scale(label: str, count: int) -> Scale:
    return Scale(label, 0.5, count + 0.5, whole=True)


def trace_charts(
    panels: dict[str, np.ndarray], x: Scale, time: Scale, colours: Colours, width: int = 300
) -> list[Chart]:
    """(traces, samples) panels side by side, with time downward."""
    return [
        Chart(title, x, time, image=panel[:, ::-1], colours=colours, width=width, height=340)
        for title, panel in panels.items()
    ]
