"""Scans the input once, in parallel, into a table of headers on scratch; then serves its traces."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

import flowcore.headers as fields
from flowcore.data.source import Source
from flowcore.data.traces import Traces
from flowcore.errors import InputError
from flowcore.geometry.inference import FILE_ORDER
from flowcore.pipeline import health
from flowcore.runtime.pool import Pool
from flowcore.runtime.store import DiskStore, Store

# Enough traces to fit a grid to. They are chosen by their headers, whatever their order.
_SAMPLE = 40_000
_KEPT = (
    *fields.COORDINATES,
    *("SourceGroupScalar", "offset", "FieldRecord", "TraceNumber"),
    *("CDP", "INLINE_3D", "CROSSLINE_3D"),
)


@dataclass
class _Summary:
    """What a scan finds; chunks' summaries are merged into the survey's."""

    counts: list[int]
    digest: bytes
    sample: np.ndarray
    keys: np.ndarray
    delays: set[float] = field(default_factory=set)
    codes: set[int] = field(default_factory=set)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)


class Survey:
    """The selected traces of a source, all on one time axis. No process holds its whole table."""

    def __init__(
        self,
        source: Source,
        pool: Pool,
        store: Store,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        extra_headers: Sequence[str] = (),
        with_ranges: bool = False,
    ) -> None:
        self.source, self._store, self._with_ranges = source, store, with_ranges
        self._selection = ranges or {}
        names = ["offset"] if source.axes else dict.fromkeys((*_KEPT, *extra_headers))
        self._columns = np.dtype([(name, fields.HEADER[name].newbyteorder("=")) for name in names])
        self.block = max(1, 2**19 // source.samples)
        """How many traces to hold at a time."""
        self._chunk = max(min(16_384, 32 * self.block), source.count // 1024)
        self.chunks = range(-(-source.count // self._chunk))

        label = "scanning" if len(self.chunks) > 4 else ""
        summaries = pool.map(self._scan, self.chunks, self.describe, label)
        summary = pool.once(lambda: _merged(summaries))
        self.starts = np.cumsum([0, *summary.counts])
        self.count, self.digest, self.ranges = int(self.starts[-1]), summary.digest, summary.ranges
        if not self.count:
            wanted = " and ".join(
                f"{name} {low:g}" + f" to {high:g}" * (high > low)
                for name, (low, high) in self._selection.items()
            )
            raise InputError(
                f"no trace of {source.name} has {wanted}. `flowcore info` shows the ranges that "
                "the file has."
            )
        self.warnings = list(source.notes)
        self.extent = health.Extent()
        self.sample = summary.sample
        if source.positions != "none" and not source.axes:
            self.extent = health.Extent.of(summary.sample, source.positions)
            self.sample = summary.sample[self.extent.judge(summary.sample) == health.LIVE]
        self._settle_time_axis(sorted(summary.delays))
        tallies = (
            pool.map(self._tally, self.chunks, self.describe) if len(self.chunks) > 8 else None
        )
        self.dead, wild = pool.once(lambda: _totals(tallies or list(map(self._tally, self.chunks))))
        self.components = sorted(summary.codes & health.SENSOR_CODES)
        self.warnings += self._doubts(wild)

    @property
    def live(self) -> int:
        return self.count - sum(self.dead.values())

    @cached_property
    def coordinate_form(self) -> tuple[np.ndarray, int | None]:
        """The largest value of each coordinate, and the scalar if every trace has the same."""
        scalars = np.unique(self.sample["SourceGroupScalar"])
        largest = abs(fields.coordinates(self.sample)).max(axis=0)
        return largest, int(scalars[0]) if len(scalars) == 1 else None

    def describe(self, chunk: int) -> str:
        return f"reading from {self.source.describe(chunk * self._chunk)}"

    def table(self, chunk: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A chunk's rows in the source, main headers, status, and which have a true position."""
        rows, headers, status = self._store.load("table", chunk).arrays.values()
        placement = self.extent.judge(headers)
        return rows, headers, np.where(status == health.LIVE, placement, status), placement == 0

    def is_live(self, rows: np.ndarray) -> np.ndarray:
        """From the table, for rising rows that it holds."""
        live = np.zeros(len(rows), bool)
        for chunk in np.unique(rows // self._chunk).tolist():
            held, _, status, _ = self.table(chunk)
            here = slice(*np.searchsorted(rows, [chunk * self._chunk, (chunk + 1) * self._chunk]))
            live[here] = status[np.searchsorted(held, rows[here])] == health.LIVE
        return live

    def traces(self, rows: np.ndarray, by_position: bool = True) -> Traces:
        """These rows of the source. With `by_position`, a trace without a true one is dead."""
        headers, samples = self._read(rows)
        status = health.condition(headers, samples, self.source.zero_is_dead)
        live = status == health.LIVE
        if by_position:
            live &= self.extent.judge(headers) == health.LIVE
        if not live.all() and (broken := ~np.isfinite(samples).all(axis=1)).any():
            samples = np.where(broken[:, None], np.float32(0), samples)
            headers["TraceIdentificationCode"][broken] = 2
        unmuted = np.tile([0, self.source.samples], (len(rows), 1))
        if self.samples > self.source.samples:
            samples, unmuted = self._aligned(headers, samples, unmuted)
        if headers["MuteTimeEND"].any():  # believed only as far as the samples bear it out
            ends = (headers["MuteTimeEND"] * fields.time_unit(headers) - self.t0) / self.dt
            cleared = np.minimum(np.rint(ends), (samples != 0).argmax(axis=1))
            unmuted[:, 0] = np.maximum(unmuted[:, 0], cleared)
        source, receiver = fields.positions(headers, self.source.positions)
        return Traces(
            samples=samples,
            dt=self.dt,
            t0=self.t0,
            headers=headers,
            source=source,
            receiver=receiver,
            offset=fields.offsets(headers, self.source.positions),
            live=live,
            unmuted=unmuted,
            balance=np.ones(len(rows)),
            index=rows,
        )

    def _doubts(self, wild: list[int]) -> Iterator[str]:
        source = self.source
        if wild:
            named = "; ".join(source.describe(row) for row in wild[:3])
            yield (
                f"{self.dead['wild coordinates']:,} traces lie far outside the rest of the survey "
                f"and count as dead: {named}."
            )
        if (broken := self.dead.get("NaN or infinite")) and not source.axes:
            yield f"{broken:,} traces hold NaN or infinity and count as dead."
        if len(self.components) > 1:
            yield f"the traces come from several kinds of sensor, with codes {self.components}."
        if source.positions == "prestack" and not source.angles and len(self.sample):
            stated = np.median(abs(self.sample["offset"].astype(float)))
            measured = np.median(fields.offsets(self.sample, "prestack"))
            if stated and abs(stated - measured) > 0.1 * stated + 2:
                yield (
                    f"the median offset is {measured:g} by the coordinates, which are used, and "
                    f"{stated:g} by the offset header. Check the coordinate scalar; "
                    "`coordinate_scalar` in `read` overrules it."
                )

    def _read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        headers, samples = self.source.read(rows)
        if FILE_ORDER in (self._columns.names or ()):  # as an axis, it need not be set
            headers[FILE_ORDER] = np.where(headers[FILE_ORDER] != 0, headers[FILE_ORDER], rows + 1)
        return headers, samples

    def _scan(self, chunk: int) -> _Summary:
        source, digest = self.source, xxhash.xxh3_128()
        stop = min((chunk + 1) * self._chunk, source.count)
        found = _Summary([], b"", np.empty(0, self._columns), np.empty(0))
        parts = []
        for start in range(chunk * self._chunk, stop, self.block):
            rows = np.arange(start, min(start + self.block, stop))
            headers, samples = self._read(rows)
            if source.paths:
                digest.update(headers.view(np.uint8).data)
                digest.update(samples.reshape(-1).data)
            status = health.condition(headers, samples, source.zero_is_dead)
            if self._selection:
                chosen = np.ones(len(rows), bool)
                for name, (low, high) in self._selection.items():
                    values = fields.header_values(headers, name)
                    chosen &= (values >= low) & (values <= high)
                rows, headers, status = rows[chosen], headers[chosen], status[chosen]
            if not source.axes:
                self._inspect(rows, headers, status, found)
            parts.append(
                (rows, headers[list(self._columns.names or ())].astype(self._columns), status)
            )
        rows, table, status = (np.concatenate(column) for column in zip(*parts, strict=True))
        self._store.save("table", chunk, {"rows": rows, "headers": table, "status": status}, {})
        found.counts, found.digest = [len(rows)], digest.digest()
        if not source.axes:
            usable = table[status == health.LIVE]
            keys = _keys(usable)
            threshold = max(_SAMPLE / source.count, np.sort(keys)[:64].max(initial=0))
            found.sample, found.keys = usable[keys <= threshold], keys[keys <= threshold]
        return found

    def _inspect(
        self, rows: np.ndarray, headers: np.ndarray, status: np.ndarray, found: _Summary
    ) -> None:
        """Note the delays and header ranges, and refuse a change of sample interval."""
        live = status == health.LIVE
        found.delays |= set(np.unique(fields.delays(headers)[live]).tolist())
        found.codes |= set(np.unique(headers["TraceIdentificationCode"][live]).tolist())
        if self.source.dt:
            interval = headers["TRACE_SAMPLE_INTERVAL"]
            odd = live & (interval > 0) & (abs(interval - self.source.dt * 1e6) >= 1)
            for at in np.flatnonzero(odd)[:1]:
                raise InputError(
                    f"{self.source.describe(rows[at])} has a sample interval of {interval[at]} "
                    f"microseconds, and the file {self.source.dt * 1e6:g}. Resample the traces to "
                    "one interval or, if the header is wrong, give `read` the right `dt`."
                )
        for name in fields.NAMES if self._with_ranges and len(rows) else ():
            values = fields.header_values(headers, name)
            _widen(found.ranges, name, (values.min(), values.max()))

    def _tally(self, chunk: int) -> tuple[np.ndarray, list[int]]:
        rows, _, status, _ = self.table(chunk)
        return np.bincount(status), rows[status == health.WILD][:3].tolist()

    def _settle_time_axis(self, delays: list[float]) -> None:
        source = self.source
        if not delays and source.t0 is None:  # every trace is dead
            delays = fields.delays(source.read(np.arange(1))[0]).tolist()
        self.dt, self.samples = source.dt or 0.0, source.samples
        self.t0 = delays[0] if source.t0 is None else source.t0
        if source.t0 is not None or len(delays) == 1 or not self.dt:
            return
        shifts = (np.array(delays) - self.t0) / self.dt
        spread = f"{source.name}: the delay varies from {delays[0]:g} to {delays[-1]:g} s"
        if abs(shifts - np.rint(shifts)).max() > 1e-3 or shifts[-1] > 10 * source.samples:
            raise InputError(
                f"{spread}, by fractions of a sample or by many trace lengths. Bring the traces "
                "to one delay or, if the headers are wrong, give `read` the right `t0`."
            )
        self.samples += round(shifts[-1])
        self.warnings.append(f"{spread}; the traces are padded to one time axis.")

    def _aligned(
        self, headers: np.ndarray, samples: np.ndarray, unmuted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        shifts = np.rint((fields.delays(headers) - self.t0) / self.dt).astype(int)
        shifts = shifts.clip(0, self.samples - samples.shape[1])[:, None]
        padded = np.zeros((len(samples), self.samples), np.float32)
        np.put_along_axis(padded, shifts + np.arange(samples.shape[1]), samples, axis=1)
        return padded, unmuted + shifts


def _keys(table: np.ndarray) -> np.ndarray:
    """A number in [0, 1) for each trace that depends only on where it is and what it is called."""
    mixed = np.zeros(len(table), np.uint64)
    for name in table.dtype.names or ():
        if name != "SourceGroupScalar":
            value = np.rint(fields.header_values(table, name) * 1000).astype(np.int64)
            mixed = (mixed + value.view(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(32)
    return (mixed >> np.uint64(11)) / 2**53


def _widen(ranges: dict[str, tuple[float, float]], name: str, found: tuple[float, float]) -> None:
    low, high = ranges.get(name, found)
    ranges[name] = float(min(low, found[0])), float(max(high, found[1]))


def _merged(summaries: list[_Summary]) -> _Summary:
    keys, first = np.unique(np.concatenate([each.keys for each in summaries]), return_index=True)
    sample = np.concatenate([each.sample for each in summaries])[first[:_SAMPLE]]
    digest = xxhash.xxh3_128_digest(b"".join(each.digest for each in summaries))
    merged = _Summary([each.counts[0] for each in summaries], digest, sample, keys[:0])
    for each in summaries:
        merged.delays |= each.delays
        merged.codes |= each.codes
        for name, found in each.ranges.items():
            _widen(merged.ranges, name, found)
    return merged


def _totals(tallies: list[tuple[np.ndarray, list[int]]]) -> tuple[dict[str, int], list[int]]:
    dead: Counter[Any] = Counter()
    for counts, _ in tallies:
        dead.update({health.CAUSES[code]: int(n) for code, n in enumerate(counts) if code and n})
    return dict(dead), [row for _, rows in tallies for row in rows]


@contextmanager
def scanned(
    source: Source,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    with_ranges: bool = False,
) -> Iterator[Survey]:
    """A survey outside any flow, scanned by this process into a temporary folder."""
    with tempfile.TemporaryDirectory(prefix="flowcore-") as folder:
        yield Survey(source, Pool(), DiskStore(Path(folder)), ranges, with_ranges=with_ranges)
