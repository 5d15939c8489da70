"""Stages that need to know nothing of datasets: by trace, by gather, and over the survey."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

import flowcore.headers as fields
from flowcore.data.dataset import Dataset, Saved
from flowcore.data.derived import Mapped
from flowcore.data.ordering import Gathers, key_names
from flowcore.data.partition import Partition
from flowcore.data.table import MAIN_HEADERS, HeaderTable
from flowcore.data.traces import Traces, joined
from flowcore.errors import InputError, RunError
from flowcore.flow.stage import Stage
from flowcore.runtime.budget import available_memory, size
from flowcore.runtime.meter import timing
from flowcore.runtime.runtime import Runtime
from flowcore.runtime.store import jsonable

Key = str | Sequence[str]
# A pass over a survey is cut into this many tasks at most, whatever the number of workers, so that
# sums are made in one order and the leading rank holds few results.
_MOST_TASKS = 256
# Copies of a gather's samples that a stage is likely to hold.
_GATHER_COPIES = 6


class _Applying(Stage):
    samples_only: ClassVar[bool] = False
    """Promises that `apply` changes no header, position or `live`, which saves later work."""


class TraceStage(_Applying):
    """A stage that treats each trace on its own. Its fields are its parameters."""

    @abstractmethod
    def apply(self, traces: Traces) -> Traces:
        """Return the same traces with other samples or headers, or with some no longer live.

        A trace's result must not depend on which others share its block. Before `complete`, a
        trace passes once for each window that holds it.
        """

    def bind(self, dataset: Dataset, runtime: Runtime) -> Dataset:
        change = functools.partial(_checked, self.apply, dataset.positions)
        return Mapped(dataset, runtime, change, self.samples_only)


class GatherStage(_Applying):
    """A stage that gets each gather whole, once. Set `gather` to what its traces have in common:
    a header, a position such as `source_x`, an axis of the grid, or a list of them.
    """

    @abstractmethod
    def apply(self, traces: Traces) -> Traces:
        """Return the gather's traces, dead ones too, with other samples or headers.

        They come in the order of their cells on a grid; otherwise by channel in a shot record, and
        by offset in any other gather.
        """

    def gathered_by(self, dataset: Dataset) -> Key:
        """By default, `gather`. With no names, the whole dataset is one gather."""
        if not (key := getattr(self, "gather", None)):
            raise InputError('it does not say what a gather is. Set `gather = "FieldRecord"`.')
        return key

    def bind(self, dataset: Dataset, runtime: Runtime) -> Dataset:
        return _ByGather(dataset.stored(), runtime, self)


class SurveyStage(_Applying):
    """A stage that measures the whole survey in parallel, combines that, and then applies it.

    Measurements are numbers, text and arrays, alone or in lists, tuples and dicts. If it has a
    `gather`, `measure` gets whole gathers; otherwise blocks of any traces.
    """

    passes: ClassVar[int] = 1
    """How often to measure. A later pass sees the traces as `apply` leaves them."""

    @abstractmethod
    def measure(self, traces: Traces) -> Any:
        """What these traces add to the survey's total."""

    def combine(self, first: Any, second: Any) -> Any:
        """Two measurements as one. They meet in the same order with any number of workers."""
        return first + second

    def conclude(self, total: Any, found: Any) -> Any:
        """What `apply` needs, from this pass's total and what the last pass `found`, or None."""
        return total

    @abstractmethod
    def apply(self, traces: Traces, found: Any) -> Traces:
        """As for a `TraceStage`."""

    def summary(self, found: Any) -> dict[str, Any]:
        """An entry for the `results` of the run record, if it has any keys."""
        return {}

    def bind(self, dataset: Dataset, runtime: Runtime) -> Dataset:
        key = getattr(self, "gather", None)
        return _Measured(dataset.stored() if key else dataset, runtime, self, key)


# Declared here, and not in the classes, so that a subclass may make it a parameter instead.
for _kind in (GatherStage, SurveyStage):
    _kind.__class_vars__.add("gather")


class _ByGather(Saved):
    _parts: Gathers

    def __init__(self, parent: Dataset, runtime: Runtime, stage: GatherStage) -> None:
        super().__init__(parent, runtime, "gathers")
        self._stage, self._names = stage, key_names(parent, stage.gathered_by(parent))

    def prepare(self) -> None:
        self._parts = _gathers(self.parent, self.runtime, self._names)
        super().prepare()

    def table(self, names: Sequence[str] = MAIN_HEADERS) -> HeaderTable:
        return self.parent.table(names) if self._stage.samples_only else super().table(names)

    @property
    def _phase(self) -> str:
        return self._stage.name

    def _computed(self, number: int, rows: np.ndarray) -> Traces:
        traces, results, places = self.parent.read(rows), [], []
        with timing(self._stage.name), self.runtime.blaming():
            for at in _in_order(self.parent, traces, self._parts.members(number), self._names):
                results.append(_checked(self._stage.apply, self.positions, traces[at]))
                places.append(at)
                if not np.array_equal(results[-1].index, traces.index[at]):
                    raise RunError("`apply` must return a gather's traces in the order given.")
        return joined(results)[np.argsort(np.concatenate(places))]


class _Measured(Mapped):
    def __init__(
        self, parent: Dataset, runtime: Runtime, stage: SurveyStage, key: Key | None
    ) -> None:
        super().__init__(parent, runtime, samples_only=stage.samples_only)
        self._stage, self._names = stage, key_names(parent, key) if key else []
        self.found: Any = None

    def apply(self, traces: Traces) -> Traces:
        return _checked(lambda t: self._stage.apply(t, self.found), self.positions, traces)

    def prepare(self) -> None:
        blocks: Partition = self.parent.blocks
        if self._names:
            blocks = _gathers(self.parent, self.runtime, self._names)
        for number in range(self._stage.passes):
            self.found = self._pass(number, blocks)
        if entry := jsonable(self._stage.summary(self.found)):
            self.runtime.record(entry)

    def _pass(self, number: int, blocks: Partition) -> Any:
        stage, runtime = self._stage, self.runtime
        shelf = runtime.shelf(f"measured{number}", resumes=True)
        tasks = np.array_split(range(len(blocks)), min(len(blocks), _MOST_TASKS))

        def measured(task: int) -> Iterator[Any]:
            for block in tasks[task].tolist():
                if len(rows := blocks.rows(block)):
                    traces = (self if number else self.parent).read(rows)
                    parts: Any = [slice(None)]
                    if isinstance(blocks, Gathers):
                        parts = _in_order(self, traces, blocks.members(block), self._names)
                    with timing(stage.name):
                        yield from (stage.measure(traces[at]) for at in parts)

        def total(task: int) -> list[Any]:
            with runtime.blaming():
                parts = measured(task)
                for first in parts:
                    return [functools.reduce(stage.combine, parts, first)]
            return []

        def conclude(totals: list[list[Any]]) -> Any:
            with runtime.blaming():
                whole = functools.reduce(stage.combine, (t for each in totals for t in each))
                return stage.conclude(whole, self.found)

        return runtime.reduce(
            lambda task: shelf.remembered(task, total), len(tasks), conclude, stage.name
        )


def _gathers(dataset: Dataset, runtime: Runtime, names: list[str]) -> Gathers:
    gathers = Gathers(dataset, runtime, names)
    need = _GATHER_COPIES * 4 * gathers.largest * dataset.samples
    if need > runtime.once(available_memory):
        raise InputError(
            f"{runtime.step.where}: a gather by {' and '.join(names)} has {gathers.largest:,} "
            f"traces, and needs about {size(need)} of memory. Gather by more keys."
        )
    return gathers


def _in_order(
    dataset: Dataset, traces: Traces, members: list[np.ndarray], names: list[str]
) -> list[np.ndarray]:
    """Each gather's members in an order that does not depend on the file's."""
    if dataset.grid:
        return members
    content = np.ascontiguousarray(traces.samples).view(np.uint32).sum(axis=1, dtype=np.uint64)
    channel, signed = traces.headers["TraceNumber"], traces.headers["offset"]
    keys = [content, channel, *traces.receiver.T, *traces.source.T, traces.offset, signed]
    if any(name.lower().startswith(("fieldrecord", "source", "energy", "shot")) for name in names):
        keys.append(channel)
    rank = np.argsort(np.lexsort(keys))
    return [at[np.argsort(rank[at])] for at in members]


def _checked(apply: Callable[[Traces], Traces], kind: fields.Positions, traces: Traces) -> Traces:
    """What `apply` returns, if it keeps the contract, with its headers and positions agreeing."""
    result = apply(traces)
    if not isinstance(result, Traces) or result.samples.shape != traces.samples.shape:
        raise RunError("`apply` must return Traces whose samples keep their shape.")
    if (result.dt, result.t0) != (traces.dt, traces.t0):
        raise RunError("`apply` cannot change `dt` or `t0`.")
    samples, headers = np.require(result.samples, np.float32, ["C"]), result.headers
    if (killed := traces.live & ~result.live).any():
        samples, headers = np.where(killed[:, None], np.float32(0), samples), headers.copy()
        headers["TraceIdentificationCode"][killed] = 2
    if not np.isfinite(samples).all():
        raise RunError("`apply` returned NaN or infinite samples.")
    return _reconciled(traces, replace(result, samples=samples, headers=headers), kind)


def _reconciled(before: Traces, after: Traces, kind: fields.Positions) -> Traces:
    """A stage may move a trace by its positions or by its headers. The other follows."""
    ends = np.hstack([after.source, after.receiver])
    if not np.array_equal(ends, np.hstack([before.source, before.receiver])):
        headers, offset = after.headers.copy(), np.hypot(*(after.receiver - after.source).T)
        six = np.hstack([ends, (after.source + after.receiver) / 2])
        fields.set_coordinates(headers, six, -100)
        headers["offset"] = np.rint(offset) * np.where(headers["offset"] < 0, -1, 1)
        return replace(after, headers=headers, offset=offset)
    placing = (*fields.COORDINATES, "SourceGroupScalar", "offset")
    if after.headers is before.headers or all(
        np.array_equal(after.headers[name], before.headers[name]) for name in placing
    ):
        return after
    if kind == "none" and fields.coordinates(after.headers)[:, :4].any():
        kind = "prestack"
    source, receiver = fields.positions(after.headers, kind)
    offset = fields.offsets(after.headers, kind)
    return replace(after, source=source, receiver=receiver, offset=offset)
