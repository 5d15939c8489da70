"""NumPy's `.npy` files: gridded volumes with time last."""

import io
import math
import tokenize
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from flowcore import (
    Dataset,
    Format,
    InputError,
    Parameters,
    ReadOptions,
    RecordWriter,
    Traces,
    Volume,
    read_rows,
)


class NpyOptions(ReadOptions):
    axes: list[str] | None = None
    """Names for an array's spatial axes. Default: axis0, axis1 and so on."""


class Npy(Format):
    """A NumPy array with one to four spatial axes and time last."""

    name = "npy"
    suffixes = (".npy",)
    Reading = NpyOptions

    def recognises(self, path: Path) -> bool:
        with path.open("rb") as file:
            magic = file.read(6)
        zipped = path.suffix.lower() in (".npy", ".npz", ".pkl") and magic[:1] in (b"\x80", b"P")
        return magic == npy.MAGIC_PREFIX or zipped

    def open(self, paths: Sequence[Path], options: NpyOptions) -> "NpyVolume":
        with paths[0].open("rb") as file:
            if file.read(6) != npy.MAGIC_PREFIX:
                raise InputError(
                    f"{paths[0]} is a pickle or an archive, not one array. Save the array with "
                    "numpy.save."
                )
        if len(paths) > 1:
            raise InputError(f"{paths[0]} is an array, and arrays are read one at a time.")
        return NpyVolume(paths[0], options.dt, options.t0, options.axes)

    def create(self, path: Path, dataset: Dataset, options: Parameters) -> "NpyWriter":
        return NpyWriter(path, dataset)


class NpyVolume(Volume):
    """A `.npy` file of any real type, byte order and memory order."""

    def __init__(
        self, path: Path, dt: float | None, t0: float | None, axes: Sequence[str] | None
    ) -> None:
        try:
            with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
                first_version = npy.read_magic(file) == (1, 0)
                read = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
                shape, self._fortran, self._dtype = read(file)
                self._first = file.tell()
        except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
            raise InputError(
                f"{path} has a damaged .npy header ({error}). Save it again with numpy.save."
            ) from None
        if self._dtype.hasobject:
            raise InputError(
                f"{path} holds pickled Python objects, which are not safe to load. Save a numeric "
                "array with numpy.save."
            )
        super().__init__(str(path), shape, self._dtype, dt, t0, axes)
        self.paths = (path,)
        size, needed = path.stat().st_size, self._first + math.prod(shape) * self._dtype.itemsize
        if size < needed:
            raise InputError(
                f"{path} is truncated: shape {shape} needs {needed:,} bytes and it has {size:,}. "
                "Copy it again."
            )
        order: Any = "F" if self._fortran else "C"
        self.notes = self.doubts_of(np.memmap(path, self._dtype, "r", self._first, shape, order))

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        path, dtype = self.paths[0], self._dtype
        if self._fortran:
            mapped = np.memmap(path, dtype, "r", self._first, self.shape, "F")
            return self.labels(rows), np.array(self.take(mapped, rows))
        raw = read_rows(path, self._first, self.samples * dtype.itemsize, rows)
        with np.errstate(over="ignore", invalid="ignore"):
            return self.labels(rows), np.ascontiguousarray(raw.view(dtype), np.float32)


class NpyWriter(RecordWriter):
    """The whole grid as float32, with zeros for dead and unwritten cells."""

    def __init__(self, path: Path, dataset: Dataset) -> None:
        self._grid = grid = dataset.grid
        shape = (*(grid.shape if grid else (dataset.count,)), dataset.samples)
        header = io.BytesIO()
        npy.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": shape})
        super().__init__(path, header.getvalue(), math.prod(shape[:-1]), 4 * dataset.samples)

    def encode(self, rows: np.ndarray, traces: Traces) -> tuple[np.ndarray, np.ndarray]:
        samples = traces.samples
        if not traces.live.all():
            samples = np.where(traces.live[:, None], samples, 0)
        places = self._grid.numbers(rows) if self._grid else rows
        return places, np.ascontiguousarray(samples, "<f4").view(np.uint8)
