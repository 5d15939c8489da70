"""What a solver is given: recorded traces, where they lie, and where estimates are wanted."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self, TypeVar

import numpy as np
from scipy import sparse

from flowcore.completion.transform import Transform
from flowcore.numerics.threads import on_threads

Domain = Literal["time", "frequency"]
Item = TypeVar("Item")
Result = TypeVar("Result")

_OFF_CENTRE = 0.1  # cells: a mean distance at which gridding blurs a steep event
# On a lattice, a live cell is followed by another at the lattice's step more often than this, and
# this many times more often than by chance.
_FOLLOWED, _ABOVE_CHANCE = 0.5, 1.5


@dataclass(frozen=True)
class Points:
    """The positions of traces. Index it like an array to take some of them."""

    coordinates: np.ndarray
    """(traces, axes): position in cells of the window, whole numbers at the cell centres."""
    source: np.ndarray | None = None
    """(traces, 2): x and y along the grid's axes, in the file's unit. None without geometry."""
    receiver: np.ndarray | None = None
    """Likewise. On stacked data it equals `source`."""

    def __len__(self) -> int:
        return len(self.coordinates)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Points":
        if self.source is None or self.receiver is None:
            return Points(self.coordinates[chosen])
        return Points(self.coordinates[chosen], self.source[chosen], self.receiver[chosen])

    def cells(self, shape: tuple[int, ...]) -> np.ndarray:
        """(traces, axes): the index of the nearest cell."""
        return np.floor(self.coordinates + 0.5).astype(np.intp).clip(0, np.subtract(shape, 1))


@dataclass(frozen=True, kw_only=True)
class Window:
    """A part of the survey, both as a grid (`data`, `fold`, `live`) and as scattered traces.

    Treat its arrays as read-only. `dataclasses.replace` gives a changed copy.
    """

    traces: np.ndarray
    """(recorded traces, samples): float32 in time, complex64 at `frequencies` in frequency."""
    recorded: Points
    """Where `traces` were recorded."""
    targets: Points
    """Where estimates are wanted: the cell centres, withheld traces, or the user's geometry."""
    shape: tuple[int, ...]
    """Cells along each of the one to four spatial axes."""
    axes: tuple[str, ...]
    """The names of the spatial axes."""
    spacing: tuple[float, ...]
    """The size of a cell along each axis, in that axis's unit."""
    transform: Transform
    """Has `length`, `dt`, `band`, and `forward` and `inverse` between time and frequency."""
    domain: Domain = "time"
    """What the last axis of `traces` and `data` is."""
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    """The only source of randomness, seeded from the flow's seed and the window's index."""
    warm: Any = None
    """In a sweep, the `Estimate.state` of the previous candidate on the same traces."""
    threads: int = 1
    """How many cores `map` may use."""
    known: np.ndarray | None = None
    """(recorded traces, `transform.length`): false where a time sample was muted or not recorded,
    and so is zero in `traces`. None if all are known, or if the solver is not `weighted`."""
    trust: np.ndarray | None = None
    """(recorded traces,): from 0 to 1, how far each trace is trusted. None if all are fully, or if
    the solver is not `weighted`."""
    t0: float = 0.0
    """The time of the first sample in seconds."""
    velocity: np.ndarray | None = None
    """(`transform.length`,): the RMS velocity with which moveout was corrected here, in the file's
    unit per second. None if the flow has not corrected it."""

    @classmethod
    def from_volume(
        cls,
        volume: np.ndarray,
        dt: float,
        *,
        live: np.ndarray | None = None,
        band: tuple[float, float] = (0.0, math.inf),
        seed: int = 0,
    ) -> Self:
        """A window of a gridded volume with time last, whose missing traces are zeros."""
        shape = volume.shape[:-1]
        live = np.asarray(volume.any(axis=-1) if live is None else live, bool)
        return cls(
            traces=volume[live].astype(np.float32),
            recorded=Points(np.argwhere(live).astype(float)),
            targets=Points(np.argwhere(np.ones(shape, bool)).astype(float)),
            shape=shape,
            axes=tuple(f"axis{i}" for i in range(len(shape))),
            spacing=(1.0,) * len(shape),
            transform=Transform(volume.shape[-1], dt, band),
            rng=np.random.default_rng(seed),
        )

    @classmethod
    def from_sizes(
        cls,
        shape: tuple[int, ...],
        axes: tuple[str, ...],
        traces: int,
        targets: int,
        transform: Transform,
        *,
        prestack: bool = False,
        corrected: bool = False,
    ) -> Self:
        """A window with no samples and with traces at random, for `appraise` to judge by.

        `prestack` traces lie off the cell centres. `corrected` says that moveout is out.
        """
        rng = np.random.default_rng(0)

        def points(count: int) -> Points:
            at = rng.random((count, len(shape)), np.float32) * shape - 0.5
            if not prestack:
                return Points(np.rint(at))
            centred = at - np.subtract(shape, 1) / 2
            midpoint, half = at[:, [0, 1 % len(shape)]], centred[:, [-2 % len(shape), -1]] / 2
            return Points(at, midpoint - half, midpoint + half)

        return cls(
            traces=np.broadcast_to(np.float32(0), (traces, transform.length)),
            recorded=points(traces),
            targets=points(targets),
            shape=shape,
            axes=axes,
            spacing=(1.0,) * len(shape),
            transform=transform,
            velocity=np.ones(transform.length) if corrected else None,
        )

    @property
    def dt(self) -> float:
        """The sample interval in seconds."""
        return self.transform.dt

    @property
    def frequencies(self) -> np.ndarray:
        """The frequencies of the band, in Hz."""
        return self.transform.frequencies

    @property
    def dimensions(self) -> int:
        """How many of the spatial axes have more than one cell."""
        return sum(n > 1 for n in self.shape)

    @cached_property
    def binned(self) -> bool:
        """Whether the traces lie off the cell centres, so that gridding them moves them."""
        position = self.recorded.coordinates
        return bool(len(position) and abs(position - np.rint(position)).max(1).mean() > _OFF_CENTRE)

    @cached_property
    def lattice(self) -> tuple[int, ...] | None:
        """The cells from one trace to the next along each axis, if the gaps are regular.

        A wave and its aliases then agree on all the traces. None for any other gaps.
        """
        if self.binned or not len(self.recorded):
            return None
        # A grid may reach beyond the traces.
        live = self.live[tuple(slice(i.min(), i.max() + 1) for i in np.nonzero(self.live))]
        steps = tuple(_lattice_step(np.moveaxis(live, axis, 0)) for axis in range(live.ndim))
        return steps if max(steps) > 1 else None

    @cached_property
    def fold(self) -> np.ndarray:
        """(*shape): how many recorded traces each cell holds."""
        return np.bincount(self._flat_cells, minlength=math.prod(self.shape)).reshape(self.shape)

    @cached_property
    def live(self) -> np.ndarray:
        """(*shape): which cells hold a recorded trace."""
        return self.fold > 0

    @cached_property
    def data(self) -> np.ndarray:
        """(*shape, samples): the mean of each cell's traces, and zero in empty cells."""
        cells, count = self._flat_cells, len(self.traces)
        share = (1 / self.fold.ravel()[cells]).astype(np.float32)
        mean = sparse.csr_array((share, (cells, np.arange(count))), (self.fold.size, count))
        return (mean @ self.traces).reshape(*self.shape, self.traces.shape[-1])

    @cached_property
    def _flat_cells(self) -> np.ndarray:
        return np.ravel_multi_index(tuple(self.recorded.cells(self.shape).T), self.shape)

    def to(self, domain: Domain) -> Self:
        """This window in time or in frequency."""
        if domain == self.domain:
            return self
        if len(self.traces) > 1 and not any(self.traces.strides):  # `from_sizes` holds no samples
            one = self.convert(self.traces[:1], self.domain, domain)
            traces = np.broadcast_to(one, (len(self.traces), one.shape[1]))
        else:
            traces = self.convert(self.traces, self.domain, domain)
        return replace(self, traces=traces, domain=domain)

    def convert(self, samples: np.ndarray, given: Domain, wanted: Domain) -> np.ndarray:
        """Take an array's last axis from one domain to the other, if they differ."""
        if given == wanted:
            return samples
        return (self.transform.inverse if wanted == "time" else self.transform.forward)(samples)

    def withhold(self, withheld: np.ndarray) -> Self:
        """This window without the traces where `withheld` is true; they become its targets."""
        return replace(self.take(~withheld), targets=self.recorded[withheld])

    def take(self, chosen: np.ndarray | slice) -> Self:
        """This window with some of its recorded traces, and the same targets."""
        return replace(
            self,
            traces=self.traces[chosen],
            recorded=self.recorded[chosen],
            known=None if self.known is None else self.known[chosen],
            trust=None if self.trust is None else self.trust[chosen],
        )

    def between(self, start: int, stop: int) -> Self:
        """This window, which must be in time, from one sample up to another."""
        return replace(
            self,
            traces=self.traces[:, start:stop],
            transform=replace(self.transform, length=stop - start),
            known=None if self.known is None else self.known[:, start:stop],
            t0=self.t0 + start * self.dt,
            velocity=None if self.velocity is None else self.velocity[start:stop],
        )

    def at_targets(self, grid: np.ndarray) -> np.ndarray:
        """(*shape, ...) to (targets, ...), interpolated linearly between cell centres."""
        rows = grid.reshape(math.prod(self.shape), *grid.shape[len(self.shape) :])
        top = np.subtract(self.shape, 1)
        position = self.targets.coordinates.clip(0, top)
        below = position.astype(np.intp)
        fraction = (position - below).astype(np.float32)
        if not fraction.any():
            return rows[np.ravel_multi_index(tuple(below.T), self.shape)]
        corners = np.array(list(itertools.product((0, 1), repeat=len(self.shape))))[:, None]
        weights = np.where(corners, fraction, 1 - fraction).prod(axis=-1).T
        cells = np.ravel_multi_index(tuple(np.minimum(below + corners, top).T), self.shape)
        starts = np.arange(len(below) + 1) * len(corners)
        blend = sparse.csr_array((weights.ravel(), cells.ravel(), starts), (len(below), len(rows)))
        return blend @ rows

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item], *, progress: bool = False
    ) -> list[Result]:
        """Call `function` on each item, on spare cores when there are any.

        Use it over frequencies or blocks of them. The result must not depend on `threads`: fix the
        items and draw random numbers beforehand. With `progress`, each item moves the progress bar.
        """
        return on_threads(function, items, self.threads, progress)


def _lattice_step(lines: np.ndarray) -> int:
    """The distance at which live cells repeat along the first axis, if hardly any two adjoin."""
    for step in range(1, len(lines) // 3 + 1):
        followed = (lines[:-step] & lines[step:]).sum() / max(lines[:-step].sum(), 1)
        if followed > lines.mean() / 2:
            return step if followed > max(_ABOVE_CHANCE * lines.mean(), _FOLLOWED) else 1
    return 1
