"""Refuses a flow before the minutes that the scan of its input takes, where that can be done."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

import numpy as np

from flowcore.data.dataset import Dataset
from flowcore.data.source import Source
from flowcore.errors import InputError, blaming
from flowcore.flow.chain import fold
from flowcore.flow.model import Flow
from flowcore.flow.stage import role_of
from flowcore.geometry.grid import Axis, Bearing, Grid
from flowcore.geometry.specification import GridSpecification
from flowcore.runtime.pool import Pool
from flowcore.runtime.runtime import Run, Runtime, Step
from flowcore.runtime.store import Store

# A scan of fewer samples takes about a second.
_LARGE = 2**27
# The stages that name axes, and whose refusals on a grid of one cell hold on any with those axes.
_NAME_AXES = ("window", "upsample", "stack")


class NeedsWork(BaseException):
    """Ends a fold that may not work. It passes the handlers that turn faults into messages."""


def _stop(*_: object) -> NoReturn:
    raise NeedsWork


class _Unscanned(Dataset):
    """All that is known of an input whose shape is given."""

    def read(self, rows: np.ndarray) -> NoReturn:
        _stop()

    def table(self, names: Sequence[str] = ()) -> NoReturn:
        _stop()


def refuse_unscanned(flow: Flow, destinations: Mapping[Path, Path], source: Source) -> None:
    """Bind the stages that need no traces or headers, and raise what they raise."""
    run = Run(Pool(), Store(), destinations=destinations, resumes=False, logs=False)
    run.before_work, run.plans_only = _stop, True
    first = _Unscanned(
        None,
        Runtime(run, Step(flow.stages[0][1])),
        source=source,
        count=source.count,
        samples=source.samples,
        dt=source.dt,
        t0=source.t0 or 0.0,
        positions=source.positions,
    )
    large = source.count * source.samples >= _LARGE
    if large and source.axes and source.dt:
        with _as_far_as_known():
            fold(flow, run, _on(source.grid or Grid.of_array(source.axes), first))
    _refuse_axes(flow, first, gridless=large and not (source.axes or source.grid))


def _on(grid: Grid, first: Dataset) -> Dataset:
    names = ("source", "count", "samples", "dt", "t0", "positions")
    return _Unscanned(None, first.runtime, grid=grid, **{n: getattr(first, n) for n in names})


def _refuse_axes(flow: Flow, first: Dataset, gridless: bool) -> None:
    """A `bin` names its axes, though only the scan tells their lengths."""
    known = first if gridless else None
    for where, stage in flow.stages[1 : flow.used]:
        role = role_of(stage)
        if not type(stage).__module__.startswith("flowcore.stages."):
            known = None  # a plugin may make any grid
        elif role == "binning" and isinstance(stage, GridSpecification):
            axes = tuple(Axis(name, 0.0, axis.step, 1) for name, axis in stage.axes.items())
            known = _on(Grid(axes, Bearing()), first)
        elif known and (stage.name in _NAME_AXES or (role == "filling" and not known.grid)):
            with _as_far_as_known(), blaming(where):
                stage.bind(known, first.runtime)
        if role in ("stacking", "sorting") or getattr(stage, "onto", None) is not None:
            known = None


@contextmanager
def _as_far_as_known() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (NeedsWork, Exception):  # a stage may count on what only a scanned input has
        return
