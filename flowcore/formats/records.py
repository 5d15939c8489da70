"""Writes a file that is a preamble and records of one length, each at a known offset."""

from abc import abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from flowcore.data.traces import Traces
from flowcore.formats.format import Writer
from flowcore.formats.rows import write_rows


class RecordWriter(Writer):
    """For `count` records of `record` bytes. Those that are never written are zeros."""

    def __init__(self, path: Path, preamble: bytes, count: int, record: int) -> None:
        self.path, self.preamble, self.count, self.record = path, preamble, count, record
        self.size = len(preamble) + count * record

    @abstractmethod
    def encode(self, rows: np.ndarray, traces: Traces) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of these traces' records, and their (traces, record) bytes."""

    def begin(self) -> None:
        with self.path.open("xb") as file:
            file.write(self.preamble)
            file.truncate(self.size)

    def write(self, rows: np.ndarray, traces: Traces) -> Any:
        return write_rows(self.path, len(self.preamble), *self.encode(rows, traces))
