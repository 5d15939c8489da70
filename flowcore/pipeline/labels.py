"""True headers for the traces of a grid, made ones too."""

import numpy as np

import flowcore.headers as fields
from flowcore.geometry import additive, numbering, placement
from flowcore.pipeline.job import Gathered, Job

# Not carried to made traces by the additive model: set elsewhere, or not true of a made trace.
_OWNED = {
    *fields.COORDINATES,
    *("SourceGroupScalar", "TraceIdentificationCode", "TRACE_SEQUENCE_LINE", "TRACE_SEQUENCE_FILE"),
    *("MuteTimeStart", "MuteTimeEND", "DelayRecordingTime", fields.FOLD, fields.ERROR),
    *("YearDataRecorded", "DayOfYear", "HourOfDay", "MinuteOfHour", "SecondOfMinute"),
}


def label(
    job: Job, numbers: np.ndarray, cells: np.ndarray, near: Gathered, keeps: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Headers, sources and receivers. With `keeps`, recorded traces stay where they were."""
    grid, source = job.grid, job.survey.source
    if grid.native:
        headers = source.labels(numbers)
        return headers, *fields.positions(headers, source.positions)

    headers = np.zeros(len(numbers), fields.HEADER)
    known, recorded = grid.unravel(near.numbers), near.traces
    exact = _carry_headers(recorded.headers, known, headers, cells) if grid.header_axes else set()
    occupied, first = np.unique(near.numbers, return_index=True)
    ours = np.isin(occupied, numbers)
    slots = np.searchsorted(numbers, occupied[ours])
    headers[slots] = recorded.headers[first[ours]]

    stations = np.hstack([grid.bearing.to_grid(p) for p in (recorded.source, recorded.receiver)])
    along_grid = placement.place(grid, cells, known, stations)
    ends = np.hstack([grid.bearing.to_map(along_grid[:, i : i + 2]) for i in (0, 2)])
    bin_centres = (ends[:, :2] + ends[:, 2:]) / 2
    by_headers = len(grid.header_axes) == len(grid.axes)
    if (keeps or by_headers) and not grid.stacked and len(slots):
        sums = np.add.reduceat(np.hstack([recorded.source, recorded.receiver]), first)
        ends[slots] = (sums / np.diff(first, append=len(recorded))[:, None])[ours]

    centres = grid.centres(cells)
    if source.positions != "none":
        _set_positions(job, headers, ends, bin_centres, by_headers, slots)
    if source.positions == "prestack" and not (
        by_headers and "offset" in exact and recorded.headers["offset"].any()
    ):
        sign = np.ones(len(headers))
        if grid.bearing.signed_offset:
            sign = np.where((along_grid[:, 2] - along_grid[:, 0]) * grid.bearing.forward < 0, -1, 1)
        _set(headers, "offset", sign * np.hypot(*(ends[:, 2:] - ends[:, :2]).T))
    elif "offset" in centres:
        own = headers["offset"][slots]
        _set(headers, "offset", centres["offset"])
        if keeps:
            headers["offset"][slots] = own
    if grid.stacked:
        headers["offset"] = 0
    numbering.number(grid, headers, numbers)
    for name in grid.header_axes:
        scale = (
            fields.scaled(np.ones(1), headers["SourceGroupScalar"])
            if name in fields.COORDINATES
            else 1
        )
        _set(headers, name, centres[name] / scale)
    return headers, ends[:, :2], ends[:, 2:]


def label_targets(job: Job, headers: np.ndarray, cells: np.ndarray) -> None:
    """Complete the headers of the user's geometry, keeping whatever the user's file has set."""
    assert job.stations
    kind = job.stations.positions
    six = fields.coordinates(headers)
    six[:, 4:] = np.mean(fields.positions(headers, kind), axis=0)
    fields.set_coordinates(headers, six, headers["SourceGroupScalar"])
    sign = np.where(headers["offset"] < 0, -1, 1)
    _set(headers, "offset", sign * fields.offsets(headers, kind))
    binned = np.zeros(len(headers), fields.HEADER)
    numbering.number_midpoints(job.grid, binned, cells)
    for name in ("CDP", "INLINE_3D", "CROSSLINE_3D"):
        headers[name] = np.where(headers[name] != 0, headers[name], binned[name])
    headers[fields.FOLD] = headers["MuteTimeEND"] = 0


def _carry_headers(
    recorded: np.ndarray, known: np.ndarray, headers: np.ndarray, cells: np.ndarray
) -> set[str]:
    """Give made traces each header that the additive model fits exactly. Returns their names."""
    names = [name for name in fields.NAMES if name not in _OWNED and recorded[name].any()]
    if not names:
        return set()
    values = np.stack([recorded[name].astype(float) for name in names], axis=1)
    predicted, misfit = additive.predict(known, values, cells)
    exact = {name for name, worst in zip(names, misfit, strict=True) if worst < 0.25}
    for name, column in zip(names, predicted.T, strict=True):
        if name == "offset":
            _set(headers, name, column)
        elif name in exact:  # a count does not go on below zero
            _set(headers, name, column.clip(0) if recorded[name].min() >= 0 else column)
    return exact


def _set_positions(
    job: Job,
    headers: np.ndarray,
    ends: np.ndarray,
    bin_centres: np.ndarray,
    by_headers: bool,
    slots: np.ndarray,
) -> None:
    largest, own_scalar = job.survey.coordinate_form
    six, scalar = np.hstack([ends, bin_centres]), int(fields.fitting_scalar(2 * largest.max()))
    if by_headers:
        scalar = scalar if own_scalar is None else own_scalar
    if by_headers and not job.grid.stacked:  # recorded traces keep every coordinate that they had
        six[slots] = np.where(largest > 0, fields.coordinates(headers[slots]), six[slots])
    fields.set_coordinates(headers, six, scalar)
    headers["CoordinateUnits"] = 1


def _set(headers: np.ndarray, name: str, values: np.ndarray) -> None:
    limits = np.iinfo(fields.HEADER[name])
    headers[name] = np.rint(values).clip(limits.min, limits.max)
