"""Solves one window and saves its piece, which is also the checkpoint."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from flowcore.completion import selection
from flowcore.completion.erratic import quieten
from flowcore.completion.patches import solve_in_patches
from flowcore.completion.solver import Estimate, Solver, solve
from flowcore.completion.window import Domain, Points, Window
from flowcore.errors import InputError, SolverError
from flowcore.geometry import placement
from flowcore.geometry.grid import OFFSET_AXES
from flowcore.numerics import smooth_fill
from flowcore.pipeline.job import Gathered, Job
from flowcore.runtime.pool import explain
from flowcore.runtime.progress import Stopwatch
from flowcore.runtime.store import jsonable

Method = Callable[[Window], Estimate]


@dataclass(frozen=True)
class Prepared:
    """A window as the solver gets it, and what the blend needs to know of its targets."""

    window: Window
    ids: np.ndarray
    """Rising: the numbers of cells, or the rows of the user's geometry."""
    taper: np.ndarray
    balance: np.ndarray
    erratic: int


def piece_domain(job: Job) -> Domain:
    """A band takes less room than time samples, and is blended before one inverse FFT."""
    return "time" if job.transform.keeps_all else "frequency"


def describe_window(job: Job, number: int) -> str:
    sides = zip(job.grid.names, job.windows.box(number), strict=True)
    return f"window {number} ({', '.join(f'{name} {a}-{b - 1}' for name, (a, b) in sides)})"


def prepare(job: Job, number: int, threads: int, clock: Stopwatch) -> Prepared:
    grid, box, completion = job.grid, job.windows.box(number), job.plan.completion
    start, shape = np.array(box)[:, 0], job.windows.shape
    everything = job.gather(box, "solved", clock)
    with clock.timing("bin"):
        found = everything[everything.traces.live]
        ids, cells, targets = _targets(job, number, everything)
        recorded = _points(job, found.coordinates, _stations(job, found))
        window = Window(
            traces=found.traces.samples,
            recorded=replace(recorded, coordinates=recorded.coordinates - start),
            targets=replace(targets, coordinates=targets.coordinates - start),
            shape=shape,
            axes=grid.names,
            spacing=tuple(axis.step for axis in grid.axes),
            transform=job.transform,
            rng=np.random.default_rng([job.seed, number]),
            threads=threads,
            known=found.traces.known,
            t0=job.survey.t0,
            velocity=_velocity(job, found),
        )
        supported = _supported(window.live, completion.max_gap if completion else 0)
        if not (kept := supported[tuple((cells - start).T)]).all():
            ids, cells, window = (
                ids[kept],
                cells[kept],
                replace(window, targets=window.targets[kept]),
            )
        balance = np.zeros(len(ids), np.float32)
        if (found.traces.balance != 1).any():
            logs = np.log(found.traces.balance).astype(np.float32)[:, None]
            filled = smooth_fill(replace(window, traces=logs - logs.mean()).data, window.live)
            balance = window.at_targets(filled)[:, 0] + logs.mean()
    erratic = 0
    if completion and completion.robust and len(ids):
        with clock.timing("erratic noise"):
            window, touched = quieten(window)
            erratic = int(touched.sum())
    with clock.timing("fft"):
        window = window.to(piece_domain(job))
    return Prepared(window, ids, job.windows.taper(number, cells), balance, erratic)


def solve_window(job: Job, chosen: Solver | None, threads: int, number: int) -> dict[str, Any]:
    """The window's entry in the run record. A whole piece from an earlier run is kept."""
    if job.store.holds(job.pieces, number):
        return job.store.load(job.pieces, number).notes | {"resumed": True}
    clock = Stopwatch()
    prepared = prepare(job, number, threads, clock)
    window = prepared.window
    notes: dict[str, Any] = {
        "index": number,
        "box": job.windows.box(number),
        "traces": len(window.traces),
        "erratic": prepared.erratic,
    }
    weight = prepared.taper
    with clock.timing("complete"):
        try:
            estimate = _in_time_windows(job, _method(job, chosen), window)
        except SolverError as error:
            if not job.plan.completion or job.plan.completion.on_failure == "stop":
                raise SolverError(
                    f"{str(error).rstrip('.')}. Change the solver's parameters, or give `complete` "
                    "`on_failure: pass` to keep such a window's recorded traces."
                ) from error
            notes["failed"] = str(error)
            estimate = _pass_through(window)
            weight = weight * window.live[tuple(window.targets.cells(window.shape).T)]
    notes |= {"notes": estimate.notes, "holdout": estimate.holdout, "seconds": dict(clock)}
    if estimate.holdout:
        notes["holdout_db"] = selection.decibels(*estimate.holdout)
    arrays = {
        "ids": prepared.ids,
        "weight": weight,
        "balance": prepared.balance,
        "error": np.full(len(weight), np.nan) if estimate.error is None else estimate.error,
        "samples": estimate.data,
    }
    notes = jsonable(notes)
    with clock.timing("save"):
        job.store.save(job.pieces, number, arrays, notes)
    return notes | {"seconds": dict(clock), "resumed": False}


def measure_window(job: Job, threads: int, number: int) -> selection.Curves:
    """The sweep's curves in one window, for a choice that is made once for the survey."""
    completion = job.plan.completion
    assert completion

    def curves_as_notes(patch: Window) -> Estimate:
        nothing = np.zeros((len(patch.targets), patch.traces.shape[1]), patch.traces.dtype)
        return Estimate(nothing, notes=selection.measure(completion.sweep, patch, completion.rule))

    window = prepare(job, number, threads, Stopwatch()).window
    notes = _in_time_windows(job, curves_as_notes, window).notes
    return selection.combine(notes.get("patches", [notes]))


def _method(job: Job, chosen: Solver | None) -> Method:
    completion = job.plan.completion
    if completion is None:
        return _pass_through
    if chosen is None:
        return partial(selection.solve_sweep, completion.sweep, completion.rule)
    if completion.holdout:
        return partial(selection.solve_and_score, chosen, completion.holdout)
    return partial(solve, chosen)


def _in_time_windows(job: Job, method: Method, window: Window) -> Estimate:
    if not len(window.targets):
        return _pass_through(window)
    size = {"time": job.window_size.get("time", window.transform.length)}
    try:
        return solve_in_patches(method, window, size, job.window_overlap)
    except InputError as error:
        raise InputError(f"{job.plan.places['complete']}: {error}") from None
    except (SolverError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        name = job.plan.completion.sweep.solvers[0].name if job.plan.completion else "the flow"
        raise SolverError(f"{name} raised {explain(error)}") from error


def _pass_through(window: Window) -> Estimate:
    return Estimate(window.data[tuple(window.targets.cells(window.shape).T)])


def _supported(live: np.ndarray, max_gap: float) -> np.ndarray:
    """The cells within `max_gap` cells of a recorded trace."""
    if not live.any() or not max_gap:
        return live
    # Blocks this small that each hold a trace settle it, far sooner than the distances do.
    side, occupied = int(max_gap / np.sqrt(live.ndim)) + 1, live
    for axis, length in enumerate(live.shape):
        occupied = np.logical_or.reduceat(occupied, np.arange(0, length, min(side, length)), axis)
    if occupied.all():
        return np.ones(live.shape, bool)
    return ndimage.distance_transform_edt(~live) <= max_gap


def _velocity(job: Job, found: Gathered) -> np.ndarray | None:
    moveouts = [b.operation for b in job.preparation("solved") if b.step.stage.name == "nmo"]
    if not moveouts or not len(found.traces):
        return None
    return moveouts[-1].field.at(found.traces[:: len(found.traces) // 64 + 1]).mean(axis=0)  # type: ignore


def _stations(job: Job, found: Gathered) -> np.ndarray:
    return np.hstack(
        [job.grid.bearing.to_grid(p) for p in (found.traces.source, found.traces.receiver)]
    )


def _points(job: Job, coordinates: np.ndarray, stations: np.ndarray) -> Points:
    if job.grid.bearing.positions == "none":
        return Points(coordinates)
    # Map coordinates are too large for a solver's single precision.
    centre = np.tile(job.centre, 2)
    return Points(coordinates, (stations - centre)[:, :2], (stations - centre)[:, 2:])


def _targets(job: Job, number: int, near: Gathered) -> tuple[np.ndarray, np.ndarray, Points]:
    grid, box = job.grid, job.windows.box(number)
    known = grid.unravel(near.numbers)
    if job.stations:
        rows, numbers = job.targets.find(box)
        headers, theirs = job.stations.headers(rows), job.target_grid
        cells, stations = grid.unravel(numbers), theirs.bearing.stations(headers)
        # The axes of a 2-D line do not show how far to its side a position lies.
        aside = stations - placement.place(grid, cells, known, _stations(job, near))
        lateral = [axis.step for axis in grid.axes if axis.name not in OFFSET_AXES]
        step = max(lateral, default=np.inf)
        reach = job.plan.completion.max_gap * step if job.plan.completion else 0
        close = np.hypot(*(aside[:, :2] + aside[:, 2:]).T) / 2 <= reach
        points = _points(job, theirs.coordinates(headers), stations)
        return rows[close], cells[close], points[close]
    numbers = grid.written_in(box)
    cells = grid.unravel(numbers)
    stations = placement.place(grid, cells, known, _stations(job, near))
    return numbers, cells, _points(job, cells.astype(float), stations)
