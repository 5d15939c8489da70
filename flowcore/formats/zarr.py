"""Zarr stores, which `xarray.open_zarr` opens.

Each block of a dataset is one chunk of every array, so no two workers touch one file.
"""

import base64
import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import xxhash

import flowcore.headers as fields
from flowcore import (
    Dataset,
    Format,
    InputError,
    Parameters,
    ReadOptions,
    Source,
    Traces,
    Volume,
    Writer,
)
from flowcore.toolkit import (
    GEOMETRY_AXES,
    Axis,
    Bearing,
    Binned,
    Completed,
    Grid,
    Tiles,
    sampling,
    spatial_axis,
    time_dimension,
)

ZARR_VERSION = 1
_ON_THE_MAP = tuple(f"map_{end}_{xy}" for end in ("source", "receiver") for xy in "xy")
# For each trace: the type, the value where none is written, and the meaning.
_PER_TRACE = {
    "fold": ("i4", 0, "recorded traces in the cell; 0 marks a made trace"),
    "error": ("f4", math.nan, "predicted error energy as a share of the signal's"),
    "live": ("bool", False, "false for a dead trace"),
} | dict.fromkeys(_ON_THE_MAP, ("f8", math.nan, "map coordinate"))


class ZarrOptions(ReadOptions):
    variable: str | None = None
    """The array to read from a Zarr store. Default: the only one with a time dimension."""


class Zarr(Format):
    """A Zarr store with named axes, coordinates, fold and predicted error. Needs flowcore[zarr]."""

    name = "zarr"
    suffixes = (".zarr",)
    folder = True
    Reading = ZarrOptions

    def recognises(self, path: Path) -> bool:
        return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))

    def open(self, paths: Sequence[Path], options: ZarrOptions) -> Source:
        path, zarr = paths[0], _library()
        if len(paths) > 1:
            raise InputError(f"{path} is a Zarr store, and those are read one at a time.")
        try:
            group = zarr.open_group(path, mode="r")
            ours = group.attrs.get("flowcore")
            if ours and options.variable in (None, "samples"):
                return _Written(path, group, ours)
            return _Foreign(path, group, options)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, OSError) as error:
            raise InputError(
                f"{path} is not a whole Zarr group ({error}). Copy it again, or save it with "
                "xarray's `to_zarr`."
            ) from None

    def create(self, path: Path, dataset: Dataset, options: Parameters) -> Writer:
        _library()
        return _ZarrWriter(path, dataset)


def _library() -> ModuleType:
    try:
        import zarr
    except ImportError:
        raise InputError(
            "Zarr needs a package that is not installed. Install flowcore with its `zarr` extra, "
            "or run: pip install 'zarr>=3'"
        ) from None
    return zarr


class _ZarrWriter(Writer):
    def __init__(self, path: Path, dataset: Dataset) -> None:
        self._path, self._dataset, grid, blocks = path, dataset, dataset.grid, dataset.blocks
        self._names = grid.names if grid else ("trace",)
        self._shape = grid.shape if grid else (dataset.count,)
        self._chunk = blocks.shape if isinstance(blocks, Tiles) else (blocks.size,)
        self._chunk = tuple(map(min, self._chunk, self._shape))
        for name in {*self._names} & {*_PER_TRACE, "samples", "headers", "header_byte"}:
            raise InputError(f"a Zarr store has an array called {name}. Rename that axis.")
        self.size = math.prod(self._shape) * (4 * dataset.samples + 100)
        source = dataset.source
        self._has_fold = any(isinstance(each, Binned | Completed) for each in dataset.lineage())
        self._has_fold |= getattr(source, "has_fold", "flowcore " in source.text.decode("cp037"))

    def begin(self) -> None:
        dataset, grid, source = self._dataset, self._dataset.grid, self._dataset.source
        described = {
            "version": ZARR_VERSION,
            "dt": dataset.dt,
            "t0": dataset.t0,
            "unit": source.unit,
            "positions": dataset.positions,
            "has_fold": self._has_fold,
            "grid": asdict(grid) if grid else None,
            "history": list(dataset.runtime.step.history),
            "file_headers": [base64.b64encode(h).decode() for h in (source.text, source.binary)],
        }
        group = _library().open_group(self._path, mode="w-", attributes={"flowcore": described})

        def array(name: str, kind: str, last: dict[str, int], **more: Any) -> None:
            shape, chunks = ((*lead, *last.values()) for lead in (self._shape, self._chunk))
            names = (*self._names, *last)
            group.create_array(
                name, shape=shape, chunks=chunks, dtype=kind, dimension_names=names, **more
            )

        array("samples", "f4", {"time": dataset.samples}, fill_value=0, compressors=None)
        array("headers", "u1", {"header_byte": fields.HEADER.itemsize}, fill_value=0)
        for name, (kind, absent, meaning) in _PER_TRACE.items():
            array(name, kind, {}, fill_value=absent, attributes={"long_name": meaning})
        coordinates = {"time": (dataset.times, "s")}
        for axis in grid.axes if grid else ():
            length = axis.name in GEOMETRY_AXES and not (grid and grid.native)
            unit = "degrees" if axis.name == "azimuth" else source.unit
            coordinates[axis.name] = axis.origin + axis.step * np.arange(axis.count), unit * length
        for name, (values, unit) in coordinates.items():
            attributes = {"units": unit} if unit else {}
            group.create_array(
                name, shape=values.shape, dtype="f8", dimension_names=[name], attributes=attributes
            )[:] = values

    def write(self, rows: np.ndarray, traces: Traces) -> "_WrittenChunks":
        headers, grid = np.ascontiguousarray(traces.headers), self._dataset.grid
        error = headers[fields.ERROR] * self._has_fold
        values = {
            "samples": np.where(traces.live[:, None], traces.samples, np.float32(0)),
            "headers": headers.view(np.uint8).reshape(len(rows), -1),
            "fold": headers[fields.FOLD] if self._has_fold else traces.live,
            "error": np.where(error > 0, error / 1e6, np.nan),
            "live": traces.live,
            **dict(zip(_ON_THE_MAP, np.hstack([traces.source, traces.receiver]).T, strict=True)),
        }
        cells = grid.unravel(grid.numbers(rows)) if grid else rows[:, None]
        low = cells[0] // self._chunk * self._chunk
        high = np.minimum(low + self._chunk, self._shape)
        box, checksums = tuple(map(slice, low.tolist(), high.tolist())), {}
        for name, column in values.items():
            array = _library().open_array(self._path / name, mode="r+")
            chunk = np.full((*(high - low), *column.shape[1:]), array.fill_value, array.dtype)
            chunk[tuple((cells - low).T)] = column
            array[box], checksums[name] = chunk, _checksum(chunk)
        return _WrittenChunks(self._path, box, checksums)

    def commit(self, written: list[Any]) -> None:
        # xarray asks for the summary, and zarr warns that the standard does not have it yet.
        with warnings.catch_warnings(action="ignore"):
            _library().consolidate_metadata(self._path)


@dataclass(frozen=True)
class _WrittenChunks:
    path: Path
    box: tuple[slice, ...]
    checksums: dict[str, bytes]

    def intact(self) -> bool:
        return all(
            _checksum(_library().open_array(self.path / name, mode="r")[self.box]) == checksum
            for name, checksum in self.checksums.items()
        )


def _checksum(chunk: np.ndarray) -> bytes:
    """Blind to the sign of a zero or a NaN, which is lost with a chunk that holds nothing else."""
    if chunk.dtype.kind == "f":
        chunk = np.where(np.isnan(chunk), np.nan, chunk + 0)
    return xxhash.xxh3_128_digest(np.ascontiguousarray(chunk).data)


def _taken(array: Any, cells: np.ndarray, axis: int = -1) -> np.ndarray:
    """The lines along one axis that stand at (lines, other axes) places, a chunk at a time."""
    axis %= array.ndim
    result = np.empty((len(cells), array.shape[axis]), array.dtype)
    homes = np.unique(cells // np.delete(array.chunks, axis), axis=0, return_inverse=True)[1]
    order = np.argsort(homes, kind="stable")
    for at in np.split(order, np.flatnonzero(np.diff(homes[order])) + 1) if len(cells) else ():
        low, high = cells[at].min(axis=0), cells[at].max(axis=0) + 1
        box = list(map(slice, low.tolist(), high.tolist()))
        box.insert(axis, slice(None))
        result[at] = np.moveaxis(array[tuple(box)], axis, -1)[tuple((cells[at] - low).T)]
    return result


class _Written(Source):
    """A store of our own, with its headers and its grid."""

    def __init__(self, path: Path, group: Any, described: Any) -> None:
        if described["version"] > ZARR_VERSION:
            raise InputError(
                f"{path} has version {described['version']} of flowcore's Zarr layout, and this "
                f"flowcore reads up to {ZARR_VERSION}. Upgrade flowcore."
            )
        self._arrays = {name: group[name] for name in ("samples", "headers", "live")}
        *shape, self.samples = self._arrays["samples"].shape
        self.form, self.has_fold = "Zarr", described["has_fold"]
        self.dt, self.t0, self.unit = described["dt"], described["t0"], described["unit"]
        self.text, self.binary = map(base64.b64decode, described["file_headers"])
        self.positions, self.count = described["positions"], shape[0]
        if grid := described["grid"]:
            stored = grid["bearing"]
            bends = tuple(map(tuple, stored["bends"]))
            bearing = Bearing(**stored | {"anchor": tuple(stored["anchor"]), "bends": bends})
            axes = tuple(Axis(**axis) for axis in grid["axes"])
            self.grid = Grid(**grid | {"axes": axes, "bearing": bearing})
            self.count = self.grid.count
            self.axes = dict(zip(self.grid.names, shape, strict=True)) if grid["native"] else None

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.labels(rows), _taken(self._arrays["samples"], self._cells(rows))

    def labels(self, rows: np.ndarray) -> np.ndarray:
        return _taken(self._arrays["headers"], self._cells(rows)).view(fields.HEADER)[:, 0]

    def _cells(self, rows: np.ndarray) -> np.ndarray:
        return self.grid.unravel(self.grid.numbers(rows)) if self.grid else rows[:, None]


class _Foreign(Volume):
    """One array of any store that names its dimensions."""

    def __init__(self, path: Path, group: Any, options: ZarrOptions) -> None:
        arrays = dict(group.arrays())
        named = {name: _dimensions(array) for name, array in arrays.items()}
        volumes = sorted(name for name, dimensions in named.items() if len(dimensions) > 1)
        if not options.variable and len(volumes) > 1:
            most = max(len(named[name]) for name in volumes)
            volumes = [name for name in volumes if len(named[name]) == most]
        variable = options.variable or (volumes[0] if len(volumes) == 1 else "")
        if variable not in volumes:
            raise InputError(
                f"{path} has these arrays with named dimensions: {', '.join(volumes) or 'none'}. "
                "Give `read` the one with the traces as `variable`."
            )
        self._array, names = arrays[variable], named[variable]
        time = time_dimension(str(path), names)
        self._time, axes = names.index(time), [name for name in names if name != time]
        values = {name: arrays[name][:] if name in arrays else None for name in names}
        attributes = arrays[time].attrs if time in arrays else {}
        dt, t0 = sampling(str(path), values[time], attributes, options.dt)
        lengths = dict(zip(names, self._array.shape, strict=True))
        shape = tuple(lengths[name] for name in (*axes, time))
        super().__init__(str(path), shape, self._array.dtype, dt, t0, axes)
        found = [spatial_axis(name, lengths[name], values[name]) for name in axes]
        self.grid = Grid(tuple(axis for axis, _ in found), native=True)
        self.notes = tuple(doubt for _, doubts in found for doubt in doubts)
        self.form = f"Zarr, {self.form}"

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells = np.stack(np.unravel_index(rows, self.shape[:-1]), axis=1)
        return self.labels(rows), _taken(self._array, cells, self._time).astype(np.float32)


def _dimensions(array: Any) -> list[str]:
    """Version 3 of Zarr has a place for their names; in version 2 xarray uses an attribute."""
    names = getattr(array.metadata, "dimension_names", None)
    return list(names or array.attrs.get("_ARRAY_DIMENSIONS", ()))
