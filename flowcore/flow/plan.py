"""What the stages of a flow add up to. A stage adds itself to the plan; the engine carries it out.

A plan has up to three legs: traces as they are read, traces as they are binned, and traces after
the windows have been solved and blended. Each leg is a list of operations on blocks of traces.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from flowcore.completion.selection import Rule, Sweep
from flowcore.data.source import Source
from flowcore.data.traces import Stream, Traces
from flowcore.errors import InputError, RunError
from flowcore.geometry.specification import GridSpecification
from flowcore.parameters import Plugin

Leg = Literal["read", "binned", "solved"]


@dataclass(frozen=True)
class Context:
    """What an operation may need to know of the run."""

    seed: int
    history: list[str]
    destinations: Mapping[Path, Path]
    """For each output, the file to write until the run is complete."""


class Operation:
    """A stage bound to its data. Blocks of traces come in any order, on any process."""

    may_kill = True
    """Whether `apply` can turn a live trace dead."""
    warnings: tuple[str, ...] = ()

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        """The stream that comes out."""

    def apply(self, traces: Traces) -> Traces:
        return traces

    def restore(self, traces: Traces) -> Traces:
        """Give completed traces any mute that `apply` gave the recorded ones, in place."""
        return traces


class Sink(Operation):
    """An operation that passes its traces on unchanged, and sees each one exactly once."""

    size = 0
    """The bytes that it will write."""
    path: Path | None = None

    def open(self) -> None:
        """Called on one process, before any block."""

    @abstractmethod
    def collect(self, traces: Traces) -> Any:
        """Take a block. What it returns goes to `conclude`."""

    def conclude(self, collected: list[Any]) -> dict[str, Any]:
        """Called on one process, after all blocks. Returns an entry for the run record."""
        return {}


@dataclass(frozen=True)
class Step:
    stage: "Stage"
    where: str
    bind: Callable[[Stream, Context], Operation]


@dataclass(frozen=True)
class Completion:
    sweep: Sweep
    keep_recorded: bool
    robust: bool
    holdout: float | None
    max_gap: float
    max_error: float | None
    on_failure: Literal["stop", "pass"]
    onto: Path | None
    rule: Rule = field(default_factory=Rule)


@dataclass
class Plan:
    where: str = ""
    """The file, line and name of the stage that is being planned."""
    open_source: Callable[[int], Source] | None = None
    """Given the flow's seed."""
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The header ranges of the traces to read."""
    binning: GridSpecification | None = None
    window_size: Mapping[str, int] = field(default_factory=dict)
    window_overlap: Mapping[str, float] = field(default_factory=dict)
    band: tuple[float, float] = (0.0, math.inf)
    completion: Completion | None = None
    outputs: list[Path] = field(default_factory=list)
    legs: dict[Leg, list[Step]] = field(default_factory=lambda: {"read": []})
    places: dict[str, str] = field(default_factory=dict)
    """Where the stages stand that a flow has only one of."""

    @property
    def steps(self) -> list[Step]:
        return [step for steps in self.legs.values() for step in steps]

    def start(self, open_source: Callable[[int], Source]) -> None:
        if self.open_source:
            raise InputError("a flow has one input. To read several files, give `path` a list.")
        self.open_source, self.places["read"] = open_source, self.where

    def add(self, stage: "Stage", bind: Callable[[Stream, Context], Operation]) -> None:
        """Append an operation on whole traces."""
        self._require_source()
        self.legs[next(reversed(self.legs))].append(Step(stage, self.where, bind))

    def once(self, name: str) -> None:
        """Note a stage that a flow may have only one of."""
        self._require_source()
        if name in self.places:
            raise InputError(
                f"a flow has one `{name}`. Write the result, and go on in another flow."
            )
        self.places[name] = self.where

    def need_grid(self) -> None:
        """From here on the traces are on the grid of `bin`, or on an array's own."""
        self._require_source()
        self.places.setdefault("grid", self.where)
        self.legs.setdefault("binned", [])

    def need_windows(self) -> None:
        """For `window`, `fft` and `complete`, which work on the same windows."""
        self.need_grid()
        if self.completion:
            raise InputError("it comes after `complete`. Put it before; to filter, use `bandpass`.")
        if self.legs.get("solved"):
            name = self.legs["solved"][0].stage.name
            raise InputError(
                f"`{name}` stands between the stages that share windows (`window`, `fft`, "
                f"`complete`). Move `{name}` before or after them."
            )
        self.legs.setdefault("solved", [])

    def choose_by(self, rule: Rule) -> None:
        if not self.completion or len(self.completion.sweep.solvers) < 2:
            raise InputError(
                "there is nothing to choose from. Before it, give `complete` a sweep such as "
                "`rank: {values: [2, 4, 8]}`."
            )
        self.completion = replace(self.completion, rule=rule)

    def _require_source(self) -> None:
        if not self.open_source:
            raise InputError("there are no traces yet. Start the flow with `read` or `synth`.")

    @staticmethod
    @contextmanager
    def blaming(where: str) -> Iterator[None]:
        """Put a stage's place in front of any `InputError` raised inside."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{where}: {error}" if where else str(error)) from None


class Stage(Plugin):
    """One entry of a flow's `stages`."""

    @abstractmethod
    def plan(self, plan: Plan) -> None:
        """Add this stage to the plan, or raise `InputError` if it cannot stand here."""


class TraceStage(Stage):
    """A stage that treats each trace on its own. Its fields are its parameters."""

    @abstractmethod
    def apply(self, traces: Traces) -> Traces:
        """Return the same traces with other samples, or with some no longer live.

        A trace's result must not depend on which others share its block. Before `complete`, a
        trace passes once for each window that holds it.
        """

    def plan(self, plan: Plan) -> None:
        plan.add(self, lambda stream, _: _Applying(stream, self))


class _Applying(Operation):
    def __init__(self, stream: Stream, stage: TraceStage) -> None:
        super().__init__(stream)
        self._stage = stage

    def apply(self, traces: Traces) -> Traces:
        result = self._stage.apply(traces)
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
        return replace(result, samples=samples, headers=headers)
