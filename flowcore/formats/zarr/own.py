"""A store that flowcore wrote. It may have been cut or edited since, so its arrays count first."""

import base64
import math
from dataclasses import replace

import numpy as np

import flowcore.headers as fields
from flowcore import InputError, Source
from flowcore.formats.zarr.variables import Store
from flowcore.formats.zarr.writing import ON_THE_MAP, ZARR_VERSION
from flowcore.toolkit import Grid, sampling, spatial_axis, time_dimension

# Positions that differ from the headers' by more than this have been edited.
_MOVED = 1.0


class OwnStore(Source):
    def __init__(self, store: Store, dt: float | None) -> None:
        path, described, samples = store.path, store.attributes["flowcore"], store["samples"]
        if described["version"] > ZARR_VERSION:
            raise InputError(
                f"{path} has version {described['version']} of flowcore's Zarr layout, and this "
                f"flowcore reads up to {ZARR_VERSION}. Upgrade flowcore."
            )
        time = time_dimension(str(path), samples.dimensions)
        self._store, self._names = store, [name for name in samples.dimensions if name != time]
        self.form, self.has_fold, self.unit = "Zarr", described["has_fold"], described["unit"]
        self.text, self.binary = map(base64.b64decode, described["file_headers"])
        self.positions, self.samples = described["positions"], samples.lengths[time]
        self.dt, self.t0, times = described["dt"], described["t0"], store.coordinate(time)
        unedited = described["t0"] + described["dt"] * np.arange(self.samples)
        self._retimed = times is not None and not np.array_equal(times, unedited)
        if self._retimed:
            self.dt, self.t0 = sampling(str(path), times, {"units": store[time].unit}, dt)
        self._micros = 1e6 * (dt or self.dt or 0)
        if described["grid"] and (grid := self._grid(Grid.from_dict(described["grid"]))):
            self.grid, self._names = grid, [name for name in grid.names if name in self._names]
            self.axes = dict(zip(grid.names, grid.shape, strict=True)) if grid.native else None
        self._shape = [samples.lengths[name] for name in self._names]
        self.count = self.grid.count if self.grid else math.prod(self._shape)
        beside = store["headers"].lengths
        if not self.count * self.samples or math.prod(beside.values()) != 240 * math.prod(
            self._shape
        ):
            raise InputError(f"{path}: its headers do not fit its samples. Cut all arrays alike.")
        self._moved = False
        """Whether the positions are edited throughout, so that a small change counts too."""
        self._on_the_map = self.positions == "prestack" and set(ON_THE_MAP) <= store.keys()
        if self._on_the_map:
            rows = np.unique(np.linspace(0, self.count - 1, 4).astype(np.int64))
            held = fields.coordinates(self._stored_headers(rows), fields.COORDINATES[:4])
            self._moved = bool((abs(self._ends(rows) - held) > _MOVED).any())

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        samples = self._store["samples"].values(self._names, self._cells(rows))
        killed = self._killed(rows)
        samples[killed] = 0  # a code other than 1 names a kind of trace, and so cannot mark it
        return self._labelled(rows, killed), np.ascontiguousarray(samples, np.float32)

    def labels(self, rows: np.ndarray) -> np.ndarray:
        return self._labelled(rows, self._killed(rows))

    def _killed(self, rows: np.ndarray) -> np.ndarray:
        if "live" not in self._store:
            return np.zeros(len(rows), bool)
        return ~(self._store["live"].raw(self._names, self._cells(rows)) > 0)

    def _stored_headers(self, rows: np.ndarray) -> np.ndarray:
        raw = self._store["headers"].raw(self._names, self._cells(rows))
        if raw.dtype.kind == "f":  # as xarray's `where` leaves them
            raw = np.nan_to_num(raw)
        return raw.astype(np.uint8, copy=False).view(fields.HEADER)[:, 0]

    def _labelled(self, rows: np.ndarray, killed: np.ndarray) -> np.ndarray:
        headers = self._stored_headers(rows)
        if (
            self._retimed
            or abs(self._micros - headers["TRACE_SAMPLE_INTERVAL"].max(initial=0)) >= 1
        ):
            headers["TRACE_SAMPLE_INTERVAL"] = 0
        code = headers["TraceIdentificationCode"]
        code[killed & (code == 1)] = 2
        if self._on_the_map:
            ends, held = self._ends(rows), fields.coordinates(headers, fields.COORDINATES[:4])
            rounding = fields.scaled(np.ones(len(rows)), headers["SourceGroupScalar"])
            moved = (abs(ends - held) > np.maximum(rounding, _MOVED)[:, None]).any(axis=1)
            if (moved := moved | self._moved).any():
                ends, some = np.nan_to_num(ends[moved]), headers[moved]
                six = np.hstack([ends, (ends[:, :2] + ends[:, 2:]) / 2])
                fields.set_coordinates(some, six, -100)
                headers[moved] = some
        return headers

    def _grid(self, grid: Grid) -> Grid | None:
        """As the coordinates now have it; None if they no longer make a grid."""
        axes, lengths = [], self._store["samples"].lengths
        for axis in grid.axes:
            values, count = self._store.coordinate(axis.name), lengths.get(axis.name, 1)
            if values is None or len(values) != count:
                return None
            if not np.array_equal(values, axis.centres):
                found, uneven = spatial_axis(axis.name, count, values)
                if uneven or grid.kept or (found.step < 0 and not grid.native):
                    return None
                axis = found if count > 1 else replace(found, step=axis.step)
            axes.append(axis)
        return replace(grid, axes=tuple(axes)) if set(self._names) <= set(grid.names) else None

    def _cells(self, rows: np.ndarray) -> np.ndarray:
        numbers = self.grid.numbers(rows) if self.grid else rows
        if not self._shape:
            return np.zeros((len(rows), 0), np.int64)
        return np.stack(np.unravel_index(numbers, self._shape), axis=1)

    def _ends(self, rows: np.ndarray) -> np.ndarray:
        cells = self._cells(rows)
        return np.column_stack([self._store[name].raw(self._names, cells) for name in ON_THE_MAP])
