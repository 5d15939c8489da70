"""Accounts for every trace of the input: used, averaged, dead or left out, and why."""

from collections import Counter
from typing import TypedDict

import numpy as np

import flowcore.headers as fields
from flowcore.data import health
from flowcore.data.recorded_traces import Binning
from flowcore.data.table import FEW_CHUNKS, HeaderTable
from flowcore.runtime.runtime import Runtime

REMEDIES = {
    "without coordinates": "Bin by the headers that number them",
    "beyond `max_offset`": "Raise `max_offset` in `bin`",
    "in a cell centred beyond `max_offset`": "Raise `max_offset` in `bin`",
    "outside the grid": "Check each `origin` and `count` in `bin`",
}
# Cells are searched for shared ones in ranges that hold about this many traces.
_RANGE = 2**18


class Ledger(TypedDict):
    """Its numbers add up to the input's traces."""

    used: int
    """Live, and alone in their cell."""
    averaged: int
    """Live, and in a cell with others."""
    dead: dict[str, int]
    left_out: dict[str, int]


def without_binning(table: HeaderTable) -> Ledger:
    return Ledger(used=table.live, averaged=0, dead=table.dead, left_out={})


def of_binning(binning: Binning, runtime: Runtime) -> Ledger:
    grid, table, index = binning.grid, binning.table, binning.index
    ranges = -(-index.count // _RANGE)
    edges = [int(np.prod(grid.shape)) * n // ranges for n in range(ranges + 1)]

    def left_out(number: int) -> Counter[str]:
        rows, numbers = index.part(number)
        if len(rows) == np.diff(table.starts)[number] and grid.is_written(numbers).all():
            return Counter()
        chunk = table.chunk(number)
        cause = np.where(chunk.placed, 3, 0)
        if grid.max_offset:
            far = fields.offsets(chunk.headers, grid.bearing.positions) > grid.max_offset
            cause[far & chunk.placed] = 1
        cause[rows - chunk.rows[0]] = np.where(grid.is_written(numbers), -1, 2)
        counts = np.bincount(cause[(cause >= 0) & (chunk.status == health.LIVE)], minlength=4)
        return Counter(dict(zip(REMEDIES, counts.tolist(), strict=True)))

    def averaged(number: int) -> Counter[str]:
        rows, numbers = index.between(edges[number], edges[number + 1])
        shared = _shared(numbers) & grid.is_written(numbers)
        if table.dead:
            shared = _shared(numbers[shared][table.is_live(rows[shared])])
        return Counter(averaged=int(shared.sum()))

    def task(number: int) -> Counter[str]:
        return averaged(number) if number < ranges else left_out(number - ranges)

    tasks = range(ranges + len(table.chunks))
    parts = runtime.map(task, tasks) if len(table.chunks) > FEW_CHUNKS else None
    counts = runtime.once(lambda: sum(parts or map(task, tasks), Counter[str]()))
    return Ledger(
        used=table.live - counts.total(),
        averaged=counts.pop("averaged", 0),
        dead=table.dead,
        left_out=dict(counts),
    )


def in_words(ledger: Ledger) -> str:
    """A sentence on all of the input's traces."""
    used = total = ledger["used"] + ledger["averaged"]
    fates = [f"{used:,} {_were(used)} used"]
    for kind, causes in (("dead", ledger["dead"]), ("left out", ledger["left_out"])):
        if count := sum(causes.values()):
            reasons = ", ".join(f"{each:,} {cause}" for cause, each in causes.items())
            fates.append(f"{count:,} {_were(count)} {kind} ({reasons})")
            total += count
    if used < total:
        words = f"Of {total:,} input traces, {', '.join(fates[:-1])} and {fates[-1]}"
    else:
        words = f"All {total:,} input traces were used" if used > 1 else "The input trace was used"
    if sharing := ledger["averaged"]:
        words += f"; {sharing:,} of {'those used' if used < total else 'them'} share a cell"
    return words + "."


def _were(count: int) -> str:
    return "was" if count == 1 else "were"


def _shared(numbers: np.ndarray) -> np.ndarray:
    _, which, sizes = np.unique(numbers, return_inverse=True, return_counts=True)
    return sizes[which] > 1
