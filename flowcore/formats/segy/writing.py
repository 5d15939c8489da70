"""The file headers and trace records of the formats that flowcore writes.

Any process can then write any trace at its known offset. segyio's own writer is not used: it needs
one process and a call for each header, and it drops the delay.
"""

import re
import struct
import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import flowcore.headers as fields
from flowcore import Dataset, InputError, RecordWriter, Traces


class SuEncoder(RecordWriter):
    """Trace headers and IEEE floats."""

    def __init__(self, path: Path, dataset: Dataset, order: str = ">") -> None:
        self._dataset, self._order = dataset, order
        self._interval = round(dataset.dt * 1e6)
        if not 0 < self._interval < 2**15 or abs(self._interval - dataset.dt * 1e6) > 1e-3:
            raise InputError(
                f"SEG-Y and SU hold a whole number of microseconds up to 32,767 between samples, "
                f"and the data has {dataset.dt * 1e6:g}. Write .npy, or correct `dt` in `read`."
            )
        if dataset.samples >= 2**16:
            raise InputError(
                f"SEG-Y and SU hold up to 65,535 samples, and the data has {dataset.samples:,}. "
                "Write .npy instead."
            )
        self._delay = _delay_and_scalar(dataset.t0)
        super().__init__(path, b"", dataset.count, 240 + 4 * dataset.samples)
        if type(self) is SuEncoder and dataset.source.unit == "ft":
            self.warnings = ["SU has no word for feet: read it with `coordinate_unit: ft`."]

    def encode(self, rows: np.ndarray, traces: Traces) -> tuple[np.ndarray, np.ndarray]:
        records = np.empty((len(traces), self.record), np.uint8)
        records[:, 240:].view(f"{self._order}f4")[:] = traces.samples
        headers = records[:, :240].view(fields.HEADER)[:, 0]
        headers[:] = traces.headers
        headers["TRACE_SAMPLE_COUNT"] = self._dataset.samples
        headers["TRACE_SAMPLE_INTERVAL"] = self._interval
        # Other readers would apply the junk that old files hold in the time scalar.
        junk = (fields.time_unit(headers) == 1e-3) & (abs(headers["ScalarTraceHeader"]) != 1)
        headers["ScalarTraceHeader"][junk] = 0
        stale = abs(fields.delays(headers) - traces.t0) > 1e-8
        headers["DelayRecordingTime"][stale], headers["ScalarTraceHeader"][stale] = self._delay
        muted = (traces.unmuted[:, 0] > 0) & (self._dataset.muted | (headers["MuteTimeEND"] != 0))
        ends = (traces.t0 + traces.dt * traces.unmuted[:, 0]) / fields.time_unit(headers)
        headers["MuteTimeEND"][muted] = np.rint(ends[muted]).clip(0, 2**15 - 1)
        if self._order == "<":
            records[:, :240] = records.take(fields.SWAPPED, axis=1)
        return rows, records


class SegyEncoder(SuEncoder):
    """Revision 1, big-endian, with no extended text headers: the form that every reader opens."""

    def __init__(self, path: Path, dataset: Dataset, order: str = ">") -> None:
        super().__init__(path, dataset, order)
        words = list(struct.unpack(">3i24h", dataset.source.binary[:60].ljust(60, b"\0")))
        if dataset.grid and not dataset.grid.native:
            ensemble = min(dataset.grid.ensemble, 2**15 - 1)
            words[3:5] = ensemble, 0
            if any(name.startswith("midpoint") for name in dataset.grid.names):
                words[10:12] = ensemble, 2 if ensemble > 1 else 4  # CDP gathers, or stacked
        words[5] = self._interval
        words[7] = dataset.samples - 2**16 * (dataset.samples >= 2**15)
        words[9] = 5
        words[24] = 2 if dataset.source.unit == "ft" else 1
        binary = bytearray(400)
        struct.pack_into(f"{order}3i24h", binary, 0, *words)
        struct.pack_into(f"{order}Hhh", binary, 300, 0x0100, 1, 0)
        history = dataset.runtime.step.history
        self.preamble = _with_history(text_lines(dataset.source.text), history) + bytes(binary)
        self.size += len(self.preamble)


def text_lines(raw: bytes) -> list[str]:
    """The 40 lines of a text header in EBCDIC or ASCII, as printable ASCII."""
    readings = [raw.decode(encoding) for encoding in ("cp037", "latin-1")]
    text = max(readings, key=lambda text: len(re.findall(r"[A-Za-z0-9 ]", text)))
    text = re.sub(r"[^ -~]", " ", text).ljust(3200)
    return [text[start : start + 80] for start in range(0, 3200, 80)]


def _with_history(lines: list[str], history: Sequence[str]) -> bytes:
    """Write the history on blank lines or, failing those, in the margin beside the last ones.

    Only a header with no room at all loses a line; the run record keeps it whole.
    """
    story = re.sub(r"[^ -~]", "?", "; ".join(history))
    blank = [i for i, line in enumerate(lines) if re.fullmatch(r"\s*C?\s*\d*\s*", line)]
    below = [i for i in blank if set(range(i, 38)) <= set(blank)]
    for i in blank:
        lines[i] = f"C{i + 1:2d} "
    free, width = below if len(below) >= 4 else blank, 76
    if len(free) < 4 and (short := [i for i in range(40) if len(lines[i].rstrip()) < 44]):
        free, width = short[-(len(story) // 24 + 2) :], 34
    free = free or [39]
    parts = textwrap.wrap(story, width, max_lines=len(free), placeholder=" ...")
    for i, part in zip(free, parts, strict=False):
        lines[i] = lines[i].ljust(80)[: 78 - width] + ("| " if width < 76 else lines[i][2:4]) + part
    return "".join(line.ljust(80) for line in lines).encode("cp037")


def _delay_and_scalar(t0: float) -> tuple[int, int]:
    for scalar in (0, -10, -100, -1000, -10000, 10, 100, 1000):
        delay = t0 * 1e3 * max(-scalar, 1) / max(scalar, 1)
        if abs(delay) < 2**15 and abs(delay - round(delay)) < 1e-4:
            return round(delay), scalar
    raise InputError(f"a trace header cannot hold a delay of {t0} s. Round `t0` in `read`.")
