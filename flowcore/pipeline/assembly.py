"""Builds the whole traces of one output tile, from recorded traces and from blended pieces."""

from dataclasses import replace

import numpy as np
from scipy import spatial

import flowcore.headers as fields
from flowcore.data.traces import Traces, mean_unmuted
from flowcore.flow.plan import Leg
from flowcore.geometry import placement
from flowcore.geometry.grid import Box
from flowcore.pipeline import labels
from flowcore.pipeline.blending import Blend, blend
from flowcore.pipeline.job import Gathered, Job
from flowcore.runtime.progress import Stopwatch

# How many cells beyond a tile are searched for traces that show where its made traces stand.
HALO = 16
# A wanted position within this share of a cell of a recorded one is that trace.
_SAME_PLACE = 0.005


def grid_traces(job: Job, box: Box, leg: Leg, clock: Stopwatch) -> Traces:
    """The written cells of a box, as binned or as solved."""
    grid, completion = job.grid, job.plan.completion
    numbers = grid.written_in(box)
    cells = grid.unravel(numbers)
    halo = HALO if placement.needs_neighbours(grid) else 0
    wider = tuple(
        (max(a - halo, 0), min(b + halo, n)) for (a, b), n in zip(box, grid.shape, strict=True)
    )
    keeps = leg == "binned" or bool(completion and completion.keep_recorded)
    near = job.gather(wider, leg, clock, samples=keeps)
    found = near[near.traces.live & np.isin(near.numbers, numbers)]
    slots = np.searchsorted(numbers, found.numbers)
    with clock.timing("headers"):
        headers, source, receiver = labels.label(job, numbers, cells, near, keeps or not completion)
    traces = _blank(job, numbers, headers, source, receiver)
    if leg == "binned":
        traces = replace(traces, samples=np.zeros((len(numbers), job.survey.samples), np.float32))
    elif len(numbers):
        traces = _solved(job, traces, blend(job, numbers, cells, clock), clock)
    return _finished(traces, found, slots, keeps)


def target_traces(job: Job, rows: np.ndarray, clock: Stopwatch) -> Traces:
    """These rows of the user's geometry."""
    assert job.stations and job.plan.completion
    headers, kind = job.stations.headers(rows), job.stations.positions
    source, receiver = fields.positions(headers, kind)
    cells, reached = job.target_cells(headers)
    labels.label_targets(job, headers, cells)
    traces = _solved(
        job, _blank(job, rows, headers, source, receiver), blend(job, rows, cells, clock), clock
    )
    keeps = job.plan.completion.keep_recorded
    # Window by window, so that a shot's wide spread of midpoints is never read at once.
    homes = job.windows.nearest(cells)
    for home in np.unique(homes[reached]) if keeps else ():
        own = np.flatnonzero(reached & (homes == home))
        box = tuple(
            zip(cells[own].min(axis=0).tolist(), (cells[own].max(axis=0) + 1).tolist(), strict=True)
        )
        near = job.gather(box, "solved", clock)
        near = near[near.traces.live]
        tree = spatial.KDTree(np.hstack([near.traces.source, near.traces.receiver]))
        tolerance = _SAME_PLACE * min(axis.step for axis in job.grid.axes)
        distance, which = tree.query(
            np.hstack([source, receiver])[own], distance_upper_bound=tolerance
        )
        met = np.isfinite(distance)
        _put_back(traces, near.traces[which[met]], own[met])
        headers[fields.FOLD][own[met]] = 1
    headers["TraceIdentificationCode"] = np.where(traces.live, 1, 2)
    return traces


def _blank(
    job: Job, index: np.ndarray, headers: np.ndarray, source: np.ndarray, receiver: np.ndarray
) -> Traces:
    survey = job.survey
    prestack = survey.source.positions == "prestack" and not job.grid.native
    return Traces(
        samples=np.empty((len(index), survey.samples), np.float32),
        dt=survey.dt,
        t0=survey.t0,
        headers=headers,
        source=source,
        receiver=receiver,
        # Rounded, so that cells at one offset share their moveout curve.
        offset=np.hypot(*(receiver - source).T).round(5)
        if prestack
        else abs(headers["offset"].astype(float)),
        live=np.zeros(len(index), bool),
        unmuted=np.tile([0, survey.samples], (len(index), 1)),
        balance=np.ones(len(index)),
        index=index,
    )


def _solved(job: Job, traces: Traces, blended: Blend, clock: Stopwatch) -> Traces:
    predicted = np.isfinite(blended.error) & blended.live
    traces.headers[fields.ERROR] = np.where(predicted, np.rint(1e6 * blended.error).clip(1, 1e9), 0)
    traces = replace(traces, samples=blended.samples, live=blended.live, balance=blended.balance)
    for bound in job.preparation("solved"):
        with clock.timing(bound.step.stage.name):
            traces = bound.operation.restore(traces)
    return traces


def _finished(traces: Traces, found: Gathered, slots: np.ndarray, keeps: bool) -> Traces:
    if keeps:
        _put_back(traces, found.traces, slots)
    headers = traces.headers
    headers[fields.FOLD] = np.bincount(slots, minlength=len(traces))
    code = headers["TraceIdentificationCode"]
    code[(headers[fields.FOLD] == 0) | (code == 0)] = 1
    code[~traces.live] = 2
    return traces


def _put_back(traces: Traces, recorded: Traces, slots: np.ndarray) -> None:
    """In place, the mean of the recorded traces in each slot, over those not muted at each time."""
    if not len(slots):
        return
    filled, first, fold = np.unique(slots, return_index=True, return_counts=True)
    if fold.max() == 1:
        traces.samples[slots] = recorded.samples
    else:
        traces.samples[filled] = mean_unmuted(recorded, np.searchsorted(filled, slots), len(filled))
    traces.live[filled] = True
    traces.unmuted[filled, 0] = np.minimum.reduceat(recorded.unmuted[:, 0], first)
    traces.unmuted[filled, 1] = np.maximum.reduceat(recorded.unmuted[:, 1], first)
    traces.balance[filled] = np.exp(np.add.reduceat(np.log(recorded.balance), first) / fold)
