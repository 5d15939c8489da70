"""Reads and writes fixed-length records at known offsets, a run of neighbours at a time."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from flowcore.errors import InputError


def read_rows(path: Path, first: int, size: int, rows: np.ndarray) -> np.ndarray:
    """(rows, size) bytes of the records that start at byte `first`."""
    records = np.empty((len(rows), size), np.uint8)
    with path.open("rb", buffering=0) as file:
        for part, offset in _runs(records, first, rows):
            while len(part):
                done = os.preadv(file.fileno(), [part], offset)
                if not done:
                    raise InputError(f"{path} shrank while it was being read. Run again.")
                part, offset = part[done:], offset + done
    return records


def write_rows(path: Path, first: int, rows: np.ndarray, records: np.ndarray) -> None:
    """Write (rows, size) bytes into an existing file. Other processes may write other rows."""
    with path.open("r+b", buffering=0) as file:
        for part, offset in _runs(records, first, rows):
            while len(part):
                done = os.pwrite(file.fileno(), part, offset)
                part, offset = part[done:], offset + done


def _runs(records: np.ndarray, first: int, rows: np.ndarray) -> Iterator[tuple[memoryview, int]]:
    if not records.size:
        return
    size, flat = records.shape[1], records.reshape(-1).data
    starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1)
    stops = [*starts[1:].tolist(), len(rows)]
    for start, stop, row in zip(starts.tolist(), stops, rows[starts].tolist(), strict=True):
        yield flat[start * size : stop * size], first + row * size
