"""Carries out a job: chooses, solves the windows, then sends each leg's traces to its sinks."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

import flowcore.headers as fields
from flowcore.completion import selection
from flowcore.completion.solver import Solver
from flowcore.data.traces import Traces
from flowcore.flow.plan import Leg, Sink
from flowcore.pipeline import assembly, pieces
from flowcore.pipeline.job import TILE_SAMPLES, Job
from flowcore.runtime.pool import Pool
from flowcore.runtime.progress import Stopwatch


@dataclass
class Outcome:
    """What happened, as the leader saw it."""

    windows: list[dict[str, Any]] = field(default_factory=list)
    selection: dict[str, Any] | None = None
    traces: dict[str, int] = field(default_factory=dict)
    """How many of the grid's traces were recorded, made, or left dead."""
    results: list[dict[str, Any]] = field(default_factory=list)
    """What each sink has to say."""
    phases: Stopwatch = field(default_factory=Stopwatch)
    """Wall time."""
    stages: Stopwatch = field(default_factory=Stopwatch)
    """Time summed over the workers."""


def carry_out(job: Job, pool: Pool) -> Outcome:
    outcome = Outcome()
    for _, sink in job.sinks():
        pool.once(sink.open)
    if job.sinks("solved"):
        with outcome.phases.timing("solve"):
            _solve(job, pool, outcome)
    with outcome.phases.timing("write"):
        for leg in job.legs:
            if job.sinks(leg):
                _deliver(job, leg, pool, outcome)
    return outcome


def _solve(job: Job, pool: Pool, outcome: Outcome) -> None:
    describe = partial(pieces.describe_window, job)
    # The costliest first, so that no long window is left for the end.
    order = np.argsort(-job.index.loads, kind="stable").tolist()
    chosen: Solver | None = None
    if (completion := job.plan.completion) and len(completion.sweep.solvers) == 1:
        chosen = completion.sweep.solvers[0]
    elif completion and completion.rule.scope == "survey":
        loads, rng = job.index.loads, np.random.default_rng(job.seed)
        count = min(completion.rule.windows, int(np.count_nonzero(loads)))
        sample = np.sort(
            rng.choice(len(loads), count, replace=False, p=loads / loads.sum())
        ).tolist()
        measure = partial(pieces.measure_window, job, _threads(pool, count))
        parts = pool.map(measure, sample, describe, "choosing")
        index, notes = pool.once(
            lambda: selection.pick(completion.sweep, selection.combine(parts), completion.rule)
        )
        chosen, outcome.selection = completion.sweep.solvers[index], notes | {"windows": sample}
    solve = partial(pieces.solve_window, job, chosen, _threads(pool, len(order)))
    outcome.windows = sorted(pool.map(solve, order, describe, "windows"), key=lambda w: w["index"])
    for window in outcome.windows:
        outcome.stages.add({} if window["resumed"] else window["seconds"])


def _threads(pool: Pool, windows: int) -> int:
    """With fewer windows than workers, each window's solver gets the idle ones' cores."""
    return max(1, pool.neighbours // min(windows, pool.neighbours))


def blocks(job: Job, leg: Leg) -> range:
    """The units in which a leg's traces are shared out."""
    if leg == "read":
        return job.survey.chunks
    if leg == "solved" and job.stations:
        return range(-(-job.stations.count // _target_block(job)))
    return range(len(job.tiles(leg)))


def traces_of(job: Job, leg: Leg, block: int, clock: Stopwatch) -> Iterator[Traces]:
    """The traces with which a leg starts, for one of its blocks."""
    survey = job.survey
    if leg == "read":
        rows = survey.table(block)[0]
        for start in range(0, len(rows), survey.block):
            with clock.timing("read"):
                traces = survey.traces(rows[start : start + survey.block], by_position=False)
            yield traces
    elif leg == "solved" and job.stations:
        size = _target_block(job)
        rows = np.arange(block * size, min((block + 1) * size, job.stations.count))
        yield assembly.target_traces(job, rows, clock)
    elif len(traces := assembly.grid_traces(job, job.tiles(leg).box(block), leg, clock)):
        yield traces


def _target_block(job: Job) -> int:
    return max(1, TILE_SAMPLES // job.survey.samples)


def _deliver(job: Job, leg: Leg, pool: Pool, outcome: Outcome) -> None:
    sinks = job.sinks(leg)
    last = max(i for i, bound in enumerate(job.legs[leg]) if isinstance(bound.operation, Sink))

    def deliver(block: int) -> tuple[list[list[Any]], np.ndarray, dict[str, float]]:
        clock, tally = Stopwatch(), np.zeros(3, np.int64)
        collected: list[list[Any]] = [[] for _ in sinks]
        done = job.survey.starts[block] if leg == "read" else 0
        for traces in traces_of(job, leg, block, clock):
            recorded = traces.live & (traces.headers[fields.FOLD] > 0)
            tally += recorded.sum(), (traces.live & ~recorded).sum(), (~traces.live).sum()
            # Operations know a trace by its row in the input; a file has only the selected ones.
            places = done + np.arange(len(traces)) if leg == "read" else None
            done += len(traces)
            lists = iter(collected)
            for bound in job.legs[leg][: last + 1]:
                if isinstance(bound.operation, Sink):
                    with clock.timing(bound.step.stage.name):
                        placed = traces if places is None else replace(traces, index=places)
                        next(lists).append(bound.operation.collect(placed))
                else:
                    traces = bound.apply(traces, clock)
        return collected, tally, dict(clock)

    parts = pool.map(deliver, blocks(job, leg), lambda block: f"writing block {block}", "writing")
    if not pool.leads:
        return
    for i, (step, sink) in enumerate(sinks):
        result = sink.conclude([each for collected, _, _ in parts for each in collected[i]])
        outcome.results.append({"stage": step.stage.name} | result)
    for _, _, seconds in parts:
        outcome.stages.add(seconds)
    if leg != "read":
        counts = np.sum([tally for _, tally, _ in parts], axis=0).tolist()
        outcome.traces = dict(zip(("recorded", "made", "dead"), counts, strict=True))
