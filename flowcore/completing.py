"""Completes an array in the calling process, through the same stages as a flow."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flowcore.completion.solver import Solver
from flowcore.data.arrays import ArrayVolume
from flowcore.data.dataset import Dataset
from flowcore.data.traces import Traces
from flowcore.errors import InputError
from flowcore.flow.memory import Given, Kept
from flowcore.flow.model import validate_flow
from flowcore.running import run_in_memory

_WHERE = "flowcore.complete"


def complete(
    volume: ArrayLike,
    dt: float,
    solver: str | Solver = "auto",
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
    result = np.empty((source.count, source.samples), np.float32)

    def keep(dataset: Dataset, rows: np.ndarray, traces: Traces) -> None:
        result[rows] = traces.samples

    content = {"seed": seed, "stages": [Given(source), *entries, Kept(keep)]}
    run_in_memory(validate_flow(content, lambda _: _WHERE, None))
    return result.reshape(source.shape)
