"""Traces that a caller holds in memory."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import flowcore.headers as fields
from flowcore.data import labelled
from flowcore.data.source import Source, Volume
from flowcore.data.traces import Traces
from flowcore.errors import InputError
from flowcore.geometry.grid import Grid


def source_of(data: Any, dt: float | None, live: ArrayLike | None = None) -> Source:
    """Traces, a DataArray, or an array with time last."""
    if dt is not None:
        require_interval(dt)
    if isinstance(data, Traces):
        return HeldTraces(data, dt, live)
    if hasattr(data, "data_vars"):
        raise InputError(f"this is a whole xarray Dataset. Give one of {list(data.data_vars)}.")
    if hasattr(data, "dims") and hasattr(data, "coords"):
        source: Source = LabelledVolume(data, dt, live)
    else:
        source = ArrayVolume(_plain(data), dt, None if live is None else np.asarray(live))
    require_interval(source.dt)
    return source


def require_interval(dt: object) -> None:
    if not isinstance(dt, int | float | np.number) or not 1e-9 <= dt <= 1e3:
        raise InputError(f"dt is {dt!r}. Give the sample interval in seconds, like 0.004.")


def _plain(data: Any) -> np.ndarray:
    if np.ma.isMaskedArray(data):
        return np.ma.filled(np.ma.asarray(data, float), np.nan)
    return np.asarray(data)


class ArrayVolume(Volume):
    """A caller's array. It is never written to."""

    hashed = False  # its run saves nothing to resume from

    def __init__(
        self,
        volume: np.ndarray,
        dt: float | None,
        live: np.ndarray | None = None,
        axes: Sequence[str] | None = None,
    ) -> None:
        super().__init__("the volume", volume.shape, volume.dtype, dt and float(dt), None, axes)
        if live is not None and (live.shape != volume.shape[:-1] or live.dtype.kind not in "biuf"):
            raise InputError(
                f"`live` has shape {live.shape} and type {live.dtype}. Give one true or false for "
                f"each trace: shape {volume.shape[:-1]}."
            )
        self._volume = volume.view()
        self._volume.flags.writeable = False
        self._live = None if live is None else live.reshape(-1) != 0
        self.zero_is_dead = live is None
        self.notes = self.doubts_of(volume) if live is None and not axes else ()

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        headers = self.labels(rows)
        if self._live is not None:
            headers["TraceIdentificationCode"] = np.where(self._live[rows], 1, 2)
        return headers, self.take(self._volume, rows)


class LabelledVolume(ArrayVolume):
    """A DataArray, understood by the names of its dimensions."""

    def __init__(self, array: Any, dt: float | None, live: Any) -> None:
        what, names = "the DataArray", [str(name) for name in array.dims]
        time = labelled.time_dimension(what, names)
        axes = [name for name in names if name != time]
        values = {name: array[name].values if name in array.coords else None for name in names}
        dt, t0 = labelled.sampling(what, values[time], array[time].attrs, dt)
        if live is not None:
            live = np.asarray(live.transpose(*axes) if hasattr(live, "dims") else live)
        super().__init__(np.moveaxis(array.values, names.index(time), -1), dt, live, axes)
        found = [labelled.spatial_axis(name, array.sizes[name], values[name]) for name in axes]
        self.name, self.t0, self.like = what, t0, (array, time)
        self.grid = Grid(tuple(axis for axis, _ in found), native=True)
        self.notes = tuple(doubt for _, doubts in found for doubt in doubts)


class HeldTraces(Source):
    """A caller's traces. They are never written to."""

    name, form, hashed = "the traces", "traces in memory", False

    def __init__(self, traces: Traces, dt: float | None, live: ArrayLike | None) -> None:
        if (
            traces.samples.ndim != 2
            or len(traces.samples) != len(traces.headers)
            or not len(traces)
        ):
            raise InputError(
                f"the traces have samples of shape {traces.samples.shape} and "
                f"{len(traces.headers):,} headers. Give one row for each trace, and at least one."
            )
        self._samples, self._headers = traces.samples, traces.headers.astype(fields.HEADER)
        (self.count, self.samples), self.dt, self.t0 = (
            traces.samples.shape,
            dt or traces.dt,
            traces.t0,
        )
        self.unit, self.text = traces.unit, traces.text_header
        headers, ends = self._headers, np.hstack([traces.source, traces.receiver])
        kinds: tuple[fields.Positions, ...] = ("none", "prestack", "CDP", "Source", "Group")
        agreeing = (
            k for k in kinds if np.array_equal(np.hstack(fields.positions(headers, k)), ends)
        )
        self.positions = next(agreeing, "prestack")
        held = np.hstack(fields.positions(headers, self.positions))
        if not np.allclose(held, ends, rtol=0, atol=_step_of(headers)):  # the caller moved them
            _place(headers, traces.source, traces.receiver)
        dead = ~(traces.live if live is None else _for_each("live", live, self.count) != 0)
        code = headers["TraceIdentificationCode"]
        code[dead & (code < 2) & traces.samples.any(axis=1)] = 2
        code[~dead & ((code == 2) | (code == 3))] = 1
        headers["TRACE_SAMPLE_INTERVAL"] = 0

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._headers[rows], np.ascontiguousarray(self._samples[rows], np.float32)


def traces_from(
    samples: ArrayLike,
    dt: float,
    t0: float,
    source: ArrayLike | None,
    receiver: ArrayLike | None,
    live: ArrayLike | None,
    given: Mapping[str, ArrayLike],
) -> Traces:
    """See `Traces.from_arrays`."""
    require_interval(dt)
    values = _plain(samples)
    if values.ndim != 2 or not values.size or values.dtype.kind not in "fiu":
        raise InputError(
            f"the samples are {values.dtype} of shape {values.shape}. Give real numbers, one row "
            "for each trace, with time last."
        )
    if (source is None) != (receiver is None):
        raise InputError(
            "give both `source` and `receiver`; for stacked traces, the same for both."
        )
    count, values = len(values), values.astype(np.float32, order="C")
    headers = np.zeros(count, fields.HEADER)
    headers["TRACE_SEQUENCE_LINE"] = headers["TraceNumber"] = np.arange(count) + 1
    ends = [np.zeros((count, 2))] * 2
    if source is not None and receiver is not None:
        ends = [_for_each("source", source, count, 2), _for_each("receiver", receiver, count, 2)]
        _place(headers, *ends)
        _, first, shot = np.unique(ends[0], axis=0, return_index=True, return_inverse=True)
        shot, order = np.argsort(np.argsort(first))[shot], np.argsort(first[shot], kind="stable")
        headers["FieldRecord"] = shot + 1
        headers["TraceNumber"][order] = (
            np.arange(count) - np.searchsorted(shot[order], shot[order]) + 1
        )
    for name, column in given.items():
        try:
            limits = np.iinfo(fields.HEADER[field := fields.header_name(name)])
        except ValueError as error:
            raise InputError(f"headers: {error}") from None
        whole = np.rint(_for_each(name, column, count))
        if whole.min() < limits.min or whole.max() > limits.max:
            raise InputError(f"the header {name} holds {limits.min} to {limits.max}. Scale it.")
        headers[field] = whole
    finite = np.isfinite(values).all(axis=1)
    alive = finite & (values.any(axis=1) if live is None else _for_each("live", live, count) != 0)
    values[~finite] = 0
    headers["TraceIdentificationCode"] = np.where(alive, 1, 2)
    distance = abs(headers["offset"] * 1.0) if source is None else np.hypot(*(ends[1] - ends[0]).T)
    return Traces(
        samples=values,
        dt=float(dt),
        t0=float(t0),
        headers=headers,
        source=ends[0],
        receiver=ends[1],
        offset=distance,
        live=alive,
        unmuted=np.tile([0, values.shape[1]], (count, 1)),
        balance=np.ones(count),
        index=np.arange(count),
    )


def _for_each(name: str, given: ArrayLike, count: int, *width: int) -> np.ndarray:
    values = np.asarray(given, float)
    if values.shape not in (width, (count, *width)) or not np.isfinite(values).all():
        raise InputError(
            f"`{name}` has shape {values.shape}, and the samples have {count:,} traces. Give "
            f"finite values of shape {(count, *width)}. If time is the first axis, transpose them."
        )
    return np.broadcast_to(values, (count, *width)).copy()


def _place(headers: np.ndarray, source: np.ndarray, receiver: np.ndarray) -> None:
    six = np.hstack([source, receiver, (source + receiver) / 2])
    fields.set_coordinates(headers, six, fields.fitting_scalar(abs(six).max()))
    headers["offset"], headers["CoordinateUnits"] = np.rint(np.hypot(*(receiver - source).T)), 1


def _step_of(headers: np.ndarray) -> float:
    """The coarsest unit in which the headers hold a coordinate."""
    return float(fields.scaled(np.ones(len(headers)), headers["SourceGroupScalar"]).max())
