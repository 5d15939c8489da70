"""Completes an array in the calling process, through the same stages as a flow."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flowcore.data.traces import Stream, Traces
from flowcore.errors import InputError
from flowcore.flow.model import validate_flow
from flowcore.flow.plan import Context, Plan, Sink
from flowcore.formats.arrays import ArrayVolume
from flowcore.pipeline.budget import Budget
from flowcore.pipeline.job import Job
from flowcore.pipeline.phases import carry_out
from flowcore.report.record import outcome_warnings
from flowcore.runtime.pool import Pool
from flowcore.runtime.store import Store
from flowcore.runtime.workers import one_blas_thread

_WHERE = "flowcore.complete"


def complete(
    volume: ArrayLike,
    dt: float,
    solver: str = "auto",
    *,
    band: Sequence[float] | None = None,
    live: ArrayLike | None = None,
    window: Mapping[str, Any] | None = None,
    select: Mapping[str, Any] | None = None,
    seed: int = 0,
    **parameters: Any,
) -> np.ndarray:
    """Fill and denoise a volume with one to four spatial axes and time last, on one core.

    Missing traces are all zero or NaN, or are those where `live` is false. `dt` is in seconds and
    `band` in Hz. `window` and `select` take the keys of those stages, with the axes named `axis0`,
    `axis1`... and `time`. `parameters` are the solver's and the `complete` stage's. Returns float32
    in the volume's shape. Raises `InputError` for a bad argument.
    """
    if not isinstance(dt, int | float | np.number) or not 1e-9 <= dt <= 1e3:
        raise InputError(
            f"{_WHERE}: dt is {dt!r}. Give the sample interval in seconds, like 0.004."
        )
    if np.ma.isMaskedArray(volume):
        volume = np.ma.filled(np.ma.asarray(volume, float), np.nan)
    source = ArrayVolume(np.asarray(volume), float(dt), None if live is None else np.asarray(live))
    stages = {
        "window": window,
        "fft": {"band": None if band is None else np.asarray(band).tolist()},
        "complete": {"solver": solver, **parameters},
        "select": select,
    }
    entries = [{name: dict(given)} for name, given in stages.items() if given is not None]
    flow = validate_flow({"seed": seed, "stages": entries}, lambda _: _WHERE, None)
    plan = Plan(where=_WHERE)
    plan.start(lambda _: source)
    flow.plan(plan)
    result = np.empty((source.count, source.samples), np.float32)
    plan.add(flow.stages[-1][1], lambda stream, _: _IntoArray(stream, result))
    with one_blas_thread():
        job = Job(plan, source, Context(seed, [], {}), Pool(), Store())
        Budget.of(job).require_memory(job, 1)
        outcome = carry_out(job, Pool())
    for warning in job.warnings + outcome_warnings(outcome):
        logging.getLogger("flowcore").warning(warning)
    return result.reshape(source.shape)


class _IntoArray(Sink):
    def __init__(self, stream: Stream, array: np.ndarray) -> None:
        super().__init__(stream)
        self._array = array

    def collect(self, traces: Traces) -> None:
        self._array[traces.index] = traces.samples
