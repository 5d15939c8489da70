"""The main headers of a dataset's traces, in chunks on scratch. No process holds them all."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

import flowcore.headers as fields
from flowcore.data import health
from flowcore.data.partition import Chunks, grouped
from flowcore.geometry.surface import ELEVATIONS
from flowcore.runtime.runtime import Runtime
from flowcore.runtime.store import PartStore

MAIN_HEADERS = (
    *fields.COORDINATES,
    *("SourceGroupScalar", "offset", "FieldRecord", "TraceNumber"),
    *("CDP", "INLINE_3D", "CROSSLINE_3D"),
)
# What made traces need besides. They have no say in the choice of the sample.
_INCIDENTAL = (
    *ELEVATIONS,
    *("ElevationScalar", "CoordinateUnits", "ScalarTraceHeader", "TraceIdentificationCode"),
    *("LagTimeA", "LagTimeB"),
    *("SourceUpholeTime", "GroupUpholeTime", "WeatheringVelocity", "SubWeatheringVelocity"),
    *("SourceStaticCorrection", "GroupStaticCorrection", "TotalStaticApplied"),
)
# Enough traces to fit a grid to. They are chosen by their headers, whatever their order.
_SAMPLE = 40_000
# Every process keeps a few numbers for each chunk, so a larger survey gets larger chunks.
_MOST_CHUNKS = 1024
# A scan holds this many samples at a time, which stay in the cache.
_SCAN_SAMPLES = 2**19
# Up to this many chunks, one process is done before workers would have started.
FEW_CHUNKS = 8
_ALL = slice(None)


class Chunk(NamedTuple):
    rows: np.ndarray
    """Of the dataset, consecutive."""
    headers: np.ndarray
    status: np.ndarray
    """`health.LIVE`, or why not."""
    placed: np.ndarray
    """Which traces have a true position."""


@dataclass(frozen=True)
class HeaderTable:
    shelf: PartStore
    starts: np.ndarray
    """The first row of each chunk, and then the number of rows."""
    sample: np.ndarray
    """The headers of some live traces with true positions; of all, in a small survey."""
    positions: fields.Positions
    extent: health.Extent
    components: list[int]
    """The codes of the kinds of sensor."""
    code: int
    """The identification code for a made trace: the live ones', if that says more than 1."""
    dead: dict[str, int]
    """How many traces are dead, by cause."""
    wild: list[int]
    """Some rows whose positions are far from all others."""
    last: tuple[int, int] = (0, 0)
    """The largest shot and channel numbers."""
    numbered: bool = False
    """Whether it is a stack, whose traces are placed by their numbers even without coordinates."""

    @property
    def count(self) -> int:
        return int(self.starts[-1])

    @property
    def live(self) -> int:
        return self.count - sum(self.dead.values())

    @property
    def chunks(self) -> range:
        return range(len(self.starts) - 1)

    @property
    def sampled_whole(self) -> bool:
        """Whether the sample lacks only traces that repeat another's headers."""
        return self.count <= _SAMPLE

    def has(self, names: Iterable[str]) -> bool:
        return set(names) <= set(self.sample.dtype.names or ())

    def chunk(self, number: int, some: np.ndarray | slice = _ALL) -> Chunk:
        start, stop = self.starts[number : number + 2]
        whole = isinstance(some, slice) or some.dtype == bool
        own = np.arange(stop - start)[some] if whole else np.asarray(some)
        arrays = self.shelf.excerpt(number, ("headers", "status"), None if whole else own).arrays
        headers, status = arrays["headers"][some], arrays["status"][some]
        placement = self.extent.judge(headers)
        rows = start + own
        placed = placement == health.LIVE
        if self.numbered and not placed.all():
            has_number = (headers["CDP"] != 0) | (headers["INLINE_3D"] != 0)
            placement[(placement == health.ZEROED) & has_number] = health.LIVE
        return Chunk(rows, headers, np.where(status == health.LIVE, placement, status), placed)

    def is_live(self, rows: np.ndarray) -> np.ndarray:
        return self.columns(rows, ())[0] if self.dead else np.ones(len(rows), bool)

    def columns(self, rows: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Which of these rows are live, and their (rows, names) headers."""
        live, values = np.zeros(len(rows), bool), np.zeros((len(rows), len(names)), np.int64)
        for number, at in grouped(np.searchsorted(self.starts, rows, "right") - 1):
            chunk = self.chunk(number, rows[at] - self.starts[number])
            live[at] = chunk.status == health.LIVE
            for i, name in enumerate(names):
                values[at, i] = chunk.headers[name]
        return live, values

    def drawn(self, rows: np.ndarray, share: float) -> np.ndarray:
        """A mask of about that share of the rows, chosen by their coordinates alone."""
        keys, names = np.zeros(len(rows)), [*fields.COORDINATES, "SourceGroupScalar"]
        for number, at in grouped(np.searchsorted(self.starts, rows, "right") - 1):
            keys[at] = _keys(self.chunk(number, rows[at] - self.starts[number]).headers[names])
        return keys < share

    def origins(self, rows: np.ndarray) -> np.ndarray:
        """The rows that these had in what was scanned, of which the table may hold a selection."""
        origins = np.zeros(len(rows), np.int64)
        for number, at in grouped(np.searchsorted(self.starts, rows, "right") - 1):
            own = rows[at] - self.starts[number]
            origins[at] = self.shelf.excerpt(number, ["origins"], own).arrays["origins"][own]
        return origins


class Extract(NamedTuple):
    """What the leading rank needs to know of a chunk."""

    traces: int
    sample: np.ndarray
    keys: np.ndarray
    codes: set[int]
    last: list[int]


class Scan:
    """Makes a table: workers `add` its chunks, and then everyone calls `finish`.

    Without `names` it keeps only which traces are live.
    """

    def __init__(self, runtime: Runtime, count: int, samples: int, names: Sequence[str]) -> None:
        self._runtime, self._shelf, self._placed = runtime, runtime.shelf("table"), bool(names)
        kept = dict.fromkeys((*MAIN_HEADERS, *names, *_INCIDENTAL) if names else ["offset"])
        self._columns = np.dtype([(name, fields.HEADER[name].newbyteorder("=")) for name in kept])
        self._keyed = [name for name in kept if name in names or name not in _INCIDENTAL]
        self._block = max(1, _SCAN_SAMPLES // samples)
        self.chunks = Chunks(count, max(min(2**14, 32 * self._block), count // _MOST_CHUNKS))
        self.label = "scanning" if len(self.chunks) > FEW_CHUNKS / 2 else ""

    def blocks(self, chunk: int) -> list[np.ndarray]:
        rows = self.chunks.rows(chunk)
        return np.split(rows, range(self._block, len(rows), self._block))

    def add(
        self, chunk: int, blocks: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]
    ) -> Extract:
        """Each block is rows, their headers and their status."""
        parts, codes, names = [], set(), list(self._columns.names or ())
        opaque = f"V{self._columns.itemsize}"
        for rows, headers, status in blocks:
            # As opaque records, which NumPy joins and picks from without a pass for each field.
            parts.append((rows, headers[names].astype(self._columns).view(opaque), status))
            if self._placed:
                live = status == health.LIVE
                codes |= set(np.unique(headers["TraceIdentificationCode"][live]).tolist())
        rows, records, status = (np.concatenate(column) for column in zip(*parts, strict=True))
        table = records.view(self._columns)
        self._shelf.save(chunk, {"origins": rows, "headers": table, "status": status})
        usable = records[(status == health.LIVE) & self._placed].view(self._columns)
        keys = _keys(usable[self._keyed])
        chosen = keys <= max(_SAMPLE / self.chunks.count, np.sort(keys)[:64].max(initial=0))
        last = [
            int(usable[n].max(initial=0)) if n in names else 0
            for n in ("FieldRecord", "TraceNumber")
        ]
        sample = usable.view(opaque)[chosen].view(self._columns)
        return Extract(len(rows), sample, keys[chosen], codes, last)

    def finish(self, extracts: list[Extract], positions: fields.Positions) -> HeaderTable:
        """`extracts` are what `Runtime.map` returned."""
        runtime = self._runtime
        table = runtime.once(lambda: self._merged(extracts, positions))

        def tally(number: int) -> tuple[np.ndarray, list[int]]:
            chunk = table.chunk(number)
            return np.bincount(chunk.status), chunk.rows[chunk.status == health.WILD][:3].tolist()

        tallies = runtime.map(tally, table.chunks) if len(table.chunks) > FEW_CHUNKS else None
        dead, wild = runtime.once(lambda: _totals(tallies or list(map(tally, table.chunks))))
        shot, channel = runtime.once(lambda: np.max([e.last for e in extracts], axis=0).tolist())
        return replace(table, dead=dead, wild=wild, last=(shot, channel))

    def _merged(self, extracts: list[Extract], positions: fields.Positions) -> HeaderTable:
        first = np.unique(np.concatenate([each.keys for each in extracts]), return_index=True)[1]
        opaque = [each.sample.view(f"V{self._columns.itemsize}") for each in extracts]
        sample = np.concatenate(opaque)[first[:_SAMPLE]].view(self._columns)
        extent = health.Extent()
        if positions != "none" and self._placed:
            extent = health.Extent.of(sample, positions)
            sample = sample[extent.judge(sample) == health.LIVE]
        starts = np.cumsum([0, *(each.traces for each in extracts)])
        codes = set().union(*(each.codes for each in extracts))
        sensors, telling = sorted(codes & health.SENSOR_CODES), codes - {0, 1}
        code = telling.pop() if len(telling) == 1 and (sensors or 1 not in codes) else 1
        table = HeaderTable(self._shelf, starts, sample, positions, extent, sensors, code, {}, [])
        return replace(table, numbered=self._placed and _is_stack(sample))


def _is_stack(sample: np.ndarray) -> bool:
    """One offset, and one trace for each CDP or for each inline and crossline."""
    if len(sample) < 2 or np.ptp(sample["offset"] * 1.0):
        return False
    lines = sample["INLINE_3D"] * np.int64(2**32) + sample["CROSSLINE_3D"]
    return any(len(np.unique(numbers)) == len(sample) for numbers in (sample["CDP"], lines))


def _keys(table: np.ndarray) -> np.ndarray:
    """A number in [0, 1) for each trace that depends only on where it is and what it is called."""
    mixed = np.zeros(len(table), np.uint64)
    for name in table.dtype.names or ():
        if name != "SourceGroupScalar":
            value = np.rint(fields.header_values(table, name) * 1000).astype(np.int64)
            mixed = (mixed + value.view(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(32)
    return (mixed >> np.uint64(11)) / 2**53


def _totals(tallies: list[tuple[np.ndarray, list[int]]]) -> tuple[dict[str, int], list[int]]:
    dead: Counter[str] = Counter()
    for counts, _ in tallies:
        dead.update({health.CAUSES[code]: int(n) for code, n in enumerate(counts) if code and n})
    return dict(dead), [row for _, rows in tallies for row in rows][:3]
