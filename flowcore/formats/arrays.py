"""Gridded volumes with time last, in memory or in a `.npy` file."""

import math
import tokenize
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from flowcore.data.source import Source
from flowcore.errors import InputError
from flowcore.formats.rows import read_rows
from flowcore.headers import HEADER


class Volume(Source):
    """A source whose traces fill a grid in C order."""

    def __init__(
        self,
        name: str,
        shape: tuple[int, ...],
        dtype: np.dtype,
        dt: float | None,
        t0: float | None = None,
        axes: Sequence[str] | None = None,
    ) -> None:
        if dtype.kind not in "fiu":
            raise InputError(f"{name} holds {dtype} values. Give real floats or integers.")
        if not 2 <= len(shape) <= 5 or min(shape) < 1:
            raise InputError(
                f"{name} has shape {shape}. Give one to four spatial axes and then time, none "
                "of them empty."
            )
        names = axes or [f"axis{i}" for i in range(len(shape) - 1)]
        if len(set(names) - {"time"}) != len(shape) - 1 or len(names) != len(shape) - 1:
            raise InputError(
                f"{name} has {len(shape) - 1} spatial axes, but `axes` is {list(names)}. Give each "
                "its own name, and leave time out."
            )
        self.name, self.form = name, f"array of {dtype.name}, shape {shape}"
        self.count, self.samples = math.prod(shape[:-1]), shape[-1]
        self.axes = dict(zip(names, shape[:-1], strict=True))
        self.shape = shape
        self.dt, self.t0 = dt, t0 or 0.0
        self.dt_problem = f"{name} is an array, which does not hold its sample interval."

    def labels(self, rows: np.ndarray) -> np.ndarray:
        """Headers that number the first two axes as lines, and the rest within the gather."""
        headers = np.zeros(len(rows), HEADER)
        gather, within = np.divmod(rows, math.prod(self.shape[2:-1]))
        inline, crossline = np.divmod(gather, self.shape[min(1, len(self.shape) - 2)])
        headers["INLINE_3D"], headers["CROSSLINE_3D"] = inline + 1, crossline + 1
        headers["CDP"], headers["CDP_TRACE"] = gather + 1, within + 1
        headers["TRACE_SEQUENCE_LINE"] = rows + 1
        headers["TraceIdentificationCode"] = 1
        return headers

    def _take(self, volume: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if volume.flags.c_contiguous and len(rows) and rows[-1] - rows[0] == len(rows) - 1:
            return _single(volume.reshape(self.count, -1)[rows[0] : rows[-1] + 1])
        return _single(volume[np.unravel_index(rows, self.shape[:-1])])


class ArrayVolume(Volume):
    """A caller's array. It is never written to."""

    def __init__(
        self, volume: np.ndarray, dt: float | None, live: np.ndarray | None = None
    ) -> None:
        super().__init__("the volume", volume.shape, volume.dtype, dt)
        if live is not None and (live.shape != volume.shape[:-1] or live.dtype.kind not in "biuf"):
            raise InputError(
                f"`live` has shape {live.shape} and type {live.dtype}. Give one true or false for "
                f"each trace: shape {volume.shape[:-1]}."
            )
        self._volume = volume.view()
        self._volume.flags.writeable = False
        self._live = None if live is None else live.reshape(-1) != 0
        self.zero_is_dead = live is None

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        headers = self.labels(rows)
        if self._live is not None:
            headers["TraceIdentificationCode"] = np.where(self._live[rows], 1, 2)
        return headers, self._take(self._volume, rows)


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

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        path, dtype = self.paths[0], self._dtype
        if self._fortran:
            mapped = np.memmap(path, dtype, "r", self._first, self.shape, "F")
            return self.labels(rows), np.array(self._take(mapped, rows))
        raw = read_rows(path, self._first, self.samples * dtype.itemsize, rows)
        return self.labels(rows), _single(raw.view(dtype))


def _single(samples: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.ascontiguousarray(samples, np.float32)
