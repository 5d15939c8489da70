"""What the engine needs from anything that holds traces."""

from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np

from flowcore.headers import Positions


class Source(ABC):
    """Traces of one length that can be read in any order, by any process."""

    name: str
    """What messages call it."""
    form: str
    count: int
    samples: int
    dt: float | None
    """Seconds; None if the file does not settle it, and `dt_problem` then says why."""
    dt_problem: str = ""
    t0: float | None = None
    """Seconds; None to take it from the trace headers."""
    positions: Positions = "none"
    unit: str = "m"
    angles: str = ""
    """Why the coordinates cannot be used as lengths, if they cannot."""
    axes: dict[str, int] | None = None
    """The spatial axes and their lengths, if the traces already fill a grid in C order."""
    zero_is_dead: bool = True
    text: bytes = b""
    binary: bytes = b""
    paths: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    """Warnings for the user."""

    @abstractmethod
    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The headers and float32 samples of these traces. `rows` rise. Both may be read-only."""

    def labels(self, rows: np.ndarray) -> np.ndarray:
        """The headers alone, for a source with `axes`."""
        return self.read(rows)[0]

    def reference(self, rows: np.ndarray) -> np.ndarray:
        """The samples that `quality` compares a result with."""
        return self.read(rows)[1]

    def describe(self, row: int) -> str:
        return f"trace {row + 1:,} of {self.name}"
