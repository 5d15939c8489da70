"""`flowcore plot`."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import flowcore.headers as fields
from flowcore.data.input import Input, scanned
from flowcore.data.source import Source
from flowcore.errors import InputError, suggest
from flowcore.formats.opening import open_source
from flowcore.report.charts import Chart, Colours, Scale, time_scale, trace_charts, trace_scale
from flowcore.report.destination import require_destination
from flowcore.report.maps import station_chart
from flowcore.report.picture import save_picture
from flowcore.terminal import say

VIEWS = ("gather", "section", "geometry")
_MOST_TRACES = 800
_MOST_SAMPLES = 2**23
# The sets of headers that can name a gather, the likeliest first.
_GATHERS = (("FieldRecord",), ("INLINE_3D", "CROSSLINE_3D"), ("CDP",), ("SourceX", "SourceY"))

Place = dict[str, float]


def plot(
    path: Path, view: str | None, at: dict[str, str], dt: float | None, output: Path | None
) -> None:
    if view and view not in VIEWS:
        raise InputError(f"--show cannot be {view!r}. {suggest(view, VIEWS)}")
    source = open_source([path], {"dt": dt})
    output = output or Path(f"{source.paths[0].name}.png")
    require_destination(output, ".png", source.paths)
    chart = chart_of(source, view, {name: _number(name, value) for name, value in at.items()})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        save_picture(replace(chart, title=f"{path.name}: {chart.title}"), output)
    say(f"Wrote {output}: {chart.title}")


def chart_of(source: Source, view: str | None, at: Place) -> Chart:
    if source.axes:
        return _of_array(source, source.axes, view, at)
    try:
        at = {fields.header_name(name): value for name, value in at.items()}
    except ValueError as error:
        raise InputError(f"--at: {error}") from None
    if view == "geometry" and source.positions == "none":
        raise InputError(
            f"{source.name} has no coordinates to draw: they are all zero. `flowcore info` lists "
            "the headers that are set."
        )
    with scanned(source, {name: (value, value) for name, value in at.items()}) as survey:
        if not len(survey.headers.sample):
            which = f"with {_named(at)} " if at else ""
            raise InputError(
                f"every trace {which}of {source.name} is dead, so there is no picture."
            )
        if view == "geometry":
            return replace(station_chart(survey), title=_title("geometry", at))
        return _of_traces(survey, view, at)


def _of_traces(survey: Input, view: str | None, at: Place) -> Chart:
    sample, kind = survey.headers.sample, survey.source.positions
    prestack = np.ptp(fields.offsets(sample, kind)) > 0 or not any(
        np.ptp(sample[name].astype(float)) for name in ("CDP", "INLINE_3D", "CROSSLINE_3D")
    )
    # In a sample of a huge survey few gathers repeat, so neighbours in the file are asked.
    nearby = survey.headers.chunk(int(np.diff(survey.headers.starts).argmax()))[1]
    keys = [k for k in _GATHERS if len(np.unique(sample[list(k)])) > 1 and _repeats(nearby, k)]
    keys = sorted(keys, key=lambda key: not _sorted_by(nearby, key)) if prestack else []
    if view == "gather" and not prestack and not at:
        raise InputError(
            f"{survey.source.name} is stacked, and has no gathers. Use `--show section`."
        )
    if view == "section" and keys:
        by_shot = keys[0] in (_GATHERS[0], _GATHERS[-1])
        line = {} if at or by_shot else _middle(sample, ("INLINE_3D",), unless_alone=True)
        rows = _nearest_offsets(survey, line, keys[0])
        title = _title("the nearest offset of each gather", at | line)
    else:
        if not at and keys:
            at = _middle(sample, keys[0])
        elif not at:
            at = _middle(sample, ("INLINE_3D",), unless_alone=True)
        chosen = {name: value for name, value in at.items() if name in (sample.dtype.names or ())}
        rows = _rows(survey, chosen)
        title = _title("traces" if prestack else "section", at)
    total = len(rows)
    rows = rows[_central(total, survey.samples)]
    order = np.argsort(rows)
    traces = survey.read(rows[order])[np.argsort(order)]
    title += f" ({len(rows):,} from the middle)" if len(rows) < total else ""
    return _image(title, traces.samples, _along(traces.headers, at), survey.dt, survey.t0)


def _repeats(headers: np.ndarray, names: tuple[str, ...]) -> bool:
    return 2 * len(np.unique(headers[list(names)])) <= len(headers)


def _sorted_by(headers: np.ndarray, names: tuple[str, ...]) -> bool:
    """Whether each group's traces mostly follow one another."""
    values = headers[list(names)]
    return int(np.count_nonzero(values[1:] != values[:-1])) < 1.5 * len(np.unique(values))


def _middle(sample: np.ndarray, names: tuple[str, ...], unless_alone: bool = False) -> Place:
    """The middle one of the fuller groups of traces that share these headers."""
    values = np.stack([fields.header_values(sample, name) for name in names], axis=1)
    groups, sizes = np.unique(values, axis=0, return_counts=True)
    if unless_alone and (len(groups) == 1 or sizes.max() == 1):
        return {}
    groups = groups[sizes >= sizes.max() / 2]
    middle = abs(groups - np.median(groups, axis=0)).sum(axis=1).argmin()
    return dict(zip(names, groups[middle].tolist(), strict=True))


def _matches(survey: Input, at: Place) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Chunk by chunk, the rows and main headers of the traces that have these values."""
    for chunk in survey.headers.chunks:
        rows, headers, _, _ = survey.headers.chunk(chunk)
        chosen = np.ones(len(rows), bool)
        for name, value in at.items():
            chosen &= fields.header_values(headers, name) == value
        yield rows[chosen], headers[chosen]


def _rows(survey: Input, at: Place) -> np.ndarray:
    """All that match or, of very many, more than a picture holds from their middle."""
    total = sum(len(rows) for rows, _ in _matches(survey, at))
    first, seen, kept = max(0, total // 2 - _MOST_TRACES), 0, []
    for rows, _ in _matches(survey, at):
        kept.append(rows[max(0, first - seen) : max(0, first + 2 * _MOST_TRACES - seen)].copy())
        seen += len(rows)
    return np.concatenate(kept)


def _nearest_offsets(survey: Input, at: Place, key: tuple[str, ...]) -> np.ndarray:
    """One row for each gather in the order of its key; of very many, for those round the middle."""
    centre = list(_middle(survey.headers.sample, key).values())
    best = np.zeros((0, len(key) + 2))
    for rows, headers in _matches(survey, at):
        offsets = np.where(
            survey.headers.is_live(rows), fields.offsets(headers, survey.source.positions), np.inf
        )
        columns = [*(fields.header_values(headers, name) for name in key), offsets, rows]
        best = np.vstack([best, np.stack(columns, axis=1)])
        best = best[np.argsort(best[:, -2], kind="stable")]
        best = best[np.unique(best[:, :-2], axis=0, return_index=True)[1]]
        near = np.argsort(abs(best[:, :-2] - centre).sum(axis=1), kind="stable")
        best = best[np.sort(near[: 2 * _MOST_TRACES])]
    return best[:, -1].astype(np.int64)


def _along(headers: np.ndarray, at: Place) -> Scale:
    """By a header that rises through the traces, if one does."""
    for name in ("CROSSLINE_3D", "INLINE_3D", "FieldRecord", "TraceNumber", "CDP"):
        values = headers[name].astype(np.int64)
        steps = np.diff(values)
        if name not in at and len(steps) and (steps > 0).all():
            if (steps == steps[0]).all():
                return Scale(name, values[0] - steps[0] / 2, values[-1] + steps[0] / 2, whole=True)
            names = [(i + 1.0, str(value)) for i, value in enumerate(values)]
            return replace(trace_scale(name, len(values)), names=names)
    return trace_scale("Trace", len(headers))


def _of_array(source: Source, axes: dict[str, int], view: str | None, at: Place) -> Chart:
    if view == "geometry":
        raise InputError(
            f"{source.name} is an array, which holds no coordinates. Show a gather or a section."
        )
    for name, value in at.items():
        if name not in axes:
            raise InputError(f"--at: {source.name} has no axis {name!r}. {suggest(name, axes)}")
        if value % 1 or not 0 <= value < axes[name]:
            raise InputError(
                f"--at: {name} cannot be {value:g}. Give a whole number from 0 to {axes[name] - 1}."
            )
    free = [name for name in axes if name not in at]
    if not free:
        raise InputError("--at fixes every axis, which leaves one trace. Leave one axis free.")
    longest = max(reversed(free), key=lambda name: axes[name])
    along = {"gather": free[-1], "section": free[0]}.get(view or "", longest)
    place = {name: at.get(name, length // 2) for name, length in axes.items() if name != along}
    cells = np.arange(axes[along])[_central(axes[along], source.samples)]
    index = [cells if name == along else int(place[name]) for name in axes]
    samples = source.read(np.ravel_multi_index(index, tuple(axes.values())))[1]
    x = Scale(f"{along} (index)", cells[0] - 0.5, cells[-1] + 0.5, whole=True)
    title = _title(f"traces along {along}", place)
    title += f" ({len(cells):,} from the middle)" if len(cells) < axes[along] else ""
    return _image(title, np.nan_to_num(samples, posinf=0, neginf=0), x, source.dt or 0, 0)


def _image(title: str, samples: np.ndarray, x: Scale, dt: float, t0: float) -> Chart:
    title += "" if samples.any() else ", all empty"
    time = time_scale(samples.shape[1], dt, t0)
    return trace_charts({title: samples}, x, time, Colours.for_amplitudes(samples))[0]


def _central(count: int, samples: int) -> slice:
    most = min(_MOST_TRACES, max(1, _MOST_SAMPLES // samples))
    first = max(0, (count - most) // 2)
    return slice(first, first + most)


def _number(name: str, text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise InputError(f"--at: {name} cannot be {text!r}. Give one number, like FieldRecord=12.")


def _named(at: Place) -> str:
    return ", ".join(f"{name} {value:.12g}" for name, value in at.items())


def _title(what: str, at: Place) -> str:
    return f"{what} at {_named(at)}" if at else what
