"""Fits the grid to the survey, and refuses one that cannot be what the user meant."""

import math
from collections.abc import Callable

import numpy as np

import flowcore.headers as fields
from flowcore.errors import InputError
from flowcore.geometry import fitting
from flowcore.geometry.grid import GEOMETRY_AXES, OFFSET_AXES, Axis, Bearing, Grid, nearest_cells
from flowcore.geometry.specification import AxisSpecification, GridSpecification
from flowcore.pipeline import health
from flowcore.pipeline.survey import Survey
from flowcore.runtime.pool import Pool

MAX_CELLS = 10**11
MAX_CELLS_PER_TRACE = 1000
_ALWAYS_ALLOWED = 10**6
_HEADER_MAP = "`headers: {SourceX: 181, ...}`"


def fit_grid(survey: Survey, wanted: GridSpecification, pool: Pool) -> Grid:
    names, kind = tuple(wanted.axes), survey.source.positions
    _require_headers(survey, names)
    bearing = pool.once(
        lambda: fitting.fit_bearing(
            survey.sample, kind, wanted.rotation, wanted.anchor, "azimuth" not in names
        )
    )
    sample = bearing.values(survey.sample, names)
    limits_of = _limits_finder(survey, bearing, wanted, sample)
    parts = pool.map(limits_of, survey.chunks, survey.describe)
    low, high = pool.once(lambda: (np.min(parts, axis=0)[0], np.max(parts, axis=0)[1]))
    if not np.isfinite(low).all():
        raise InputError(
            f"every trace lies beyond `max_offset` {wanted.max_offset:g}; the shortest offset is "
            f"about {fields.offsets(survey.sample, kind).min():g} {survey.source.unit}. Raise it."
        )
    axes = tuple(
        _axis(name, wanted.axes[name], sample[:, i], low[i], high[i])
        for i, name in enumerate(names)
    )
    _refuse_if_huge(survey, axes)
    by_midpoint = all(
        name.startswith("midpoint") or name in ("CDP", "INLINE_3D", "CROSSLINE_3D")
        for name in names
    )
    offsets = fields.offsets(survey.sample, kind)
    mixed = by_midpoint and bool(offsets.std() > 0.1 * offsets.mean())
    grid = Grid(axes, bearing, wanted.max_offset, stacked=mixed)
    if not grid.count:
        raise InputError("every cell's centre lies beyond `max_offset`. Raise it.")
    return grid


def doubts(survey: Survey, grid: Grid) -> list[str]:
    """Shot and channel numbers should name one trace; files that each count from one break that."""
    if "TraceNumber" not in grid.names or any(axis.step != 1 for axis in grid.axes):
        return []
    cells = nearest_cells(grid.coordinates(survey.sample))
    places = np.hstack([cells, grid.bearing.stations(survey.sample).round()])
    if len(np.unique(places, axis=0)) == len(np.unique(cells, axis=0)):
        return []
    return [
        f"traces from different positions share their {' and '.join(grid.names)}, and are "
        "averaged. Read one line at a time, or bin by position."
    ]


def usable(grid_names: tuple[str, ...], status: np.ndarray) -> np.ndarray:
    """Live traces and, where headers alone make the grid, dead ones: they mark places to fill."""
    if any(name in GEOMETRY_AXES for name in grid_names):
        return status == health.LIVE
    return status != health.AUXILIARY


def _limits_finder(
    survey: Survey, bearing: Bearing, wanted: GridSpecification, sample: np.ndarray
) -> Callable[[int], np.ndarray]:
    names = tuple(wanted.axes)
    steps = np.array([axis.step for axis in wanted.axes.values()])
    margin = np.maximum(np.ptp(sample, axis=0), 8 * steps)
    low, high = sample.min(axis=0) - margin, sample.max(axis=0) + margin

    def limits_of(chunk: int) -> np.ndarray:
        _, headers, status, _ = survey.table(chunk)
        values = bearing.values(headers, names)
        # A dead trace's headers may be blank or junk.
        credible = ((values >= low) & (values <= high)).all(axis=1) & values.any(axis=1)
        counted = (status == health.LIVE) | (usable(names, status) & credible)
        if wanted.max_offset:
            counted &= fields.offsets(headers, bearing.positions) <= wanted.max_offset
        values = values[counted]
        return np.stack([values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)])

    return limits_of


def _axis(
    name: str, wanted: AxisSpecification, sample: np.ndarray, low: float, high: float
) -> Axis:
    step, origin = wanted.step, wanted.origin
    if name == "azimuth":
        return Axis(name, origin or 0.0, step, wanted.count or math.ceil(360 / step - 1e-9))

    def cell_of(value: float, start: float) -> int:
        return int(nearest_cells(np.array(round((value - start) / step, 6))))

    if origin is None:
        phase = fitting.fit_phase(name, sample, step)
        origin = phase + step * cell_of(low, phase)
        if wanted.count and name in ("offset_x", "offset_y") and low < 0 < high:
            origin = phase + step * (cell_of(0, phase) - (wanted.count - 1) // 2)
    last = cell_of(high, origin)
    if last < 0 or cell_of(low, origin) >= (wanted.count or math.inf):
        frame = (
            "" if name in OFFSET_AXES or name not in GEOMETRY_AXES else ", along the rotated grid"
        )
        raise InputError(
            f"{name} starts at {origin:g}, and no trace falls on the axis: they lie from "
            f"{low:.8g} to "
            f"{high:.8g}{frame}. Correct `origin`, or leave it out to have it fitted."
        )
    return Axis(name, origin, step, wanted.count or last + 1)


def _require_headers(survey: Survey, names: tuple[str, ...]) -> None:
    source = survey.source
    if source.axes:
        raise InputError(f"{source.name} is on a grid already. Remove `bin`.")
    if source.angles:
        raise InputError(source.angles)
    if len(survey.components) > 1 and "TraceIdentificationCode" not in names:
        raise InputError(
            f"{source.name} mixes sensor components {survey.components}, which must not be "
            f"averaged. Give `read` one at a time: `where: {{trid: {survey.components[0]}}}`."
        )
    for name in names:
        needs_both = name in GEOMETRY_AXES and not name.startswith("midpoint") and name != "offset"
        if name in GEOMETRY_AXES and name != "offset" and source.positions == "none":
            raise InputError(
                f"{name} needs coordinates, and those of {source.name} are all zero. If they are "
                f"at other bytes, give `read` a header map, {_HEADER_MAP}; or bin by headers, "
                "which `flowcore info` lists."
            )
        if (
            needs_both
            and source.positions != "prestack"
            and not name.startswith(source.positions.lower())
        ):
            raise InputError(
                f"{name} needs source and receiver coordinates, and {source.name} has only "
                f"{source.positions} ones; the others are all zero. If they are at other bytes, "
                f"give `read` a header map, {_HEADER_MAP}; or bin by midpoint and `offset`."
            )
        if name not in GEOMETRY_AXES and survey.live > 1 and not survey.sample[name].any():
            raise InputError(
                f"the header {name} is zero on every trace of {source.name}. If it is at other "
                f"bytes, give `read` a header map, `headers: {{{name}: BYTE}}`. `flowcore info` "
                "lists the headers that are set."
            )


def _refuse_if_huge(survey: Survey, axes: tuple[Axis, ...]) -> None:
    cells = math.prod(axis.count for axis in axes)
    if cells <= min(MAX_CELLS, max(_ALWAYS_ALLOWED, MAX_CELLS_PER_TRACE * survey.live)):
        return
    worst, unit = max(axes, key=lambda axis: axis.count), survey.source.unit
    advice = "Use a larger step, or leave out traces with wild headers by `where` in `read`."
    if worst.name in GEOMETRY_AXES and survey.source.positions != "none":
        receivers = fields.positions(survey.sample, survey.source.positions)[1]
        apart = fitting.station_interval(receivers)
        spacing = f"its stations are about {apart:.3g} {unit} apart"
        advice = f"Steps are in the file's unit ({unit}); {spacing}. {advice}"
    raise InputError(
        f"{worst.name} step {worst.step:g} gives {' x '.join(f'{a.count:,}' for a in axes)} cells "
        f"for {survey.live:,} traces; the limit is {MAX_CELLS_PER_TRACE:,} cells a trace and "
        f"{MAX_CELLS:.0e} in all. {advice}"
    )
