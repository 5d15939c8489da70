"""A block of whole traces on its way through a flow, and the stream that it is part of."""

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import sparse

from flowcore.numerics.jit import kernel

if TYPE_CHECKING:
    from flowcore.data.source import Source
    from flowcore.geometry.grid import Grid


@dataclass(frozen=True, kw_only=True)
class Traces:
    """Some traces of a survey. A stage returns a changed copy, made by `dataclasses.replace`."""

    samples: np.ndarray
    """(traces, samples), float32."""
    dt: float
    """The sample interval in seconds."""
    t0: float
    """The time of the first sample in seconds."""
    headers: np.ndarray
    """One record for each trace, with segyio's field names: `headers["FieldRecord"]`."""
    source: np.ndarray
    """(traces, 2): map coordinates, with the scalar applied. Zeros if the file has none."""
    receiver: np.ndarray
    """Likewise."""
    offset: np.ndarray
    """The distance from source to receiver."""
    live: np.ndarray
    """False for a dead trace."""
    unmuted: np.ndarray
    """(traces, 2): the first sample that no mute has cleared, and one past the last."""
    balance: np.ndarray
    """What `gain` divided each trace by."""
    index: np.ndarray
    """Each trace's place in the input or, after `bin`, the number of its cell in C order."""

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v[chosen] for k, v in values.items() if k not in ("dt", "t0")})

    @property
    def known(self) -> np.ndarray:
        """(traces, samples): which samples were recorded, and cleared by no mute."""
        at = np.arange(self.samples.shape[1])
        return (at >= self.unmuted[:, :1]) & (at < self.unmuted[:, 1:])

    @property
    def times(self) -> np.ndarray:
        """The time of each sample in seconds."""
        return self.t0 + self.dt * np.arange(self.samples.shape[1])


@dataclass(frozen=True, kw_only=True)
class Stream:
    """What is known of all the traces at one point of a flow."""

    source: "Source"
    count: int
    samples: int
    dt: float
    t0: float
    grid: "Grid | None"
    """The grid whose cells `Traces.index` numbers, if it does."""
    headers: np.ndarray
    """A sample of the input's main headers."""

    def rows(self, traces: Traces) -> np.ndarray:
        """Where these traces go in a file that holds the stream."""
        return traces.index if self.grid is None else self.grid.rows(traces.index)


def mean_unmuted(traces: Traces, groups: np.ndarray, count: int) -> np.ndarray:
    """(count, samples): each group's sum, divided by its live traces not muted at that time."""
    live = np.flatnonzero(traces.live)
    ones = np.ones(len(live), np.float32)
    total = sparse.csr_array((ones, (groups[live], live)), (count, len(traces))) @ traces.samples
    width = traces.samples.shape[1] + 1
    starts, stops = (
        np.bincount(groups[live] * width + edge, minlength=count * width)
        for edge in traces.unmuted[live].T
    )
    fold = (starts - stops).reshape(count, width).cumsum(axis=1)[:, :-1]
    return total / np.maximum(fold, 1).astype(np.float32)


def clear_outside(traces: Traces, unmuted: np.ndarray) -> Traces:
    """Zero the samples outside this (traces, 2) range, in place, and note the mute."""
    first = np.maximum(traces.unmuted[:, 0], unmuted[:, 0])
    stop = np.maximum(np.minimum(traces.unmuted[:, 1], unmuted[:, 1]), first)
    _clear(traces.samples, first, stop)
    return replace(traces, unmuted=np.stack([first, stop], axis=1))


@kernel
def _clear(samples: np.ndarray, first: np.ndarray, stop: np.ndarray) -> None:
    for i in range(len(samples)):
        samples[i, : first[i]] = 0
        samples[i, stop[i] :] = 0
