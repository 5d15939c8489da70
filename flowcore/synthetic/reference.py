"""Finds, for the traces at one point of a flow, the traces that they should equal."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

import flowcore.headers as fields
from flowcore.data.source import Source
from flowcore.data.traces import Stream
from flowcore.errors import InputError
from flowcore.geometry.grid import nearest_cells
from flowcore.pipeline import health
from flowcore.synthetic.volume import SyntheticVolume


class Reference:
    """Traces are matched by their order or, between a binned grid and a file with headers, by cell.

    `ranges` are the header ranges of the source's traces that count.
    """

    def __init__(
        self, source: Source, stream: Stream, ranges: Mapping[str, tuple[float, float]]
    ) -> None:
        self._source, self._ranges, grid = source, ranges, stream.grid
        self._grid = grid if grid and not grid.native and not source.axes else None
        _require_same_times(source, stream)
        if self._grid:
            if len(self._grid.header_axes) < len(self._grid.axes) and source.positions == "none":
                raise InputError(
                    f"{source.name} has no coordinates to place it on the grid. Give a file that "
                    f"has, or an array of shape {(*self._grid.shape, stream.samples)}."
                )
        elif grid and source.axes and tuple(source.axes.values()) != grid.shape:
            raise InputError(
                f"{source.name} has shape {(*source.axes.values(), source.samples)}, and the "
                f"traces here have {(*grid.shape, stream.samples)}. Give a reference of that shape."
            )
        elif not (grid and source.axes) and not ranges and source.count != stream.count:
            raise InputError(
                f"{source.name} has {source.count:,} traces, and there are {stream.count:,} here. "
                "Give a reference with the same traces in the same order."
            )

    def traces(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these traces have a live counterpart, and its samples: the mean, of several."""
        owners, rows = np.arange(len(index)), index
        if self._grid or self._ranges:
            keys, all_rows = self._table
            first, stop = np.searchsorted(keys, [index, index + 1])
            owners = np.repeat(owners, stop - first)
            rows = all_rows[(stop - np.cumsum(stop - first))[owners] + np.arange(len(owners))]
        order = np.argsort(rows, kind="stable")
        owners, rows = owners[order], rows[order]
        if not len(rows):
            return owners, np.zeros((0, self._source.samples), np.float32)
        if isinstance(self._source, SyntheticVolume):
            return owners, self._source.reference(rows)
        live = health.condition(*self._source.read(rows), self._source.zero_is_dead) == health.LIVE
        found, slots, fold = np.unique(owners[live], return_inverse=True, return_counts=True)
        shares = (1 / fold[slots], (slots, np.flatnonzero(live)))
        mean = sparse.csr_array(shares, (len(found), len(rows)))
        return found, mean @ self._source.reference(rows)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """The stream's indices, rising, and the source's rows for them: 16 bytes a trace."""
        source, grid = self._source, self._grid
        if grid:
            grid = replace(grid, bearing=replace(grid.bearing, positions=source.positions))
        keys, kept, block = [], [], max(1, 2**19 // source.samples)
        for start in range(0, source.count, block):
            rows = np.arange(start, min(start + block, source.count))
            headers, chosen = source.labels(rows), np.ones(len(rows), bool)
            for name, (low, high) in self._ranges.items():
                values = fields.header_values(headers, name)
                chosen &= (values >= low) & (values <= high)
            if grid:
                cells = nearest_cells(grid.coordinates(headers))
                chosen &= ((cells >= 0) & (cells < grid.shape)).all(axis=1)
                if grid.max_offset:
                    chosen &= fields.offsets(headers, source.positions) <= grid.max_offset
                keys.append(grid.ravel(cells[chosen]))
            kept.append(rows[chosen])
        rows = np.concatenate(kept)
        numbers = np.concatenate(keys) if grid else np.arange(len(rows))
        order = np.argsort(numbers, kind="stable")
        return numbers[order], rows[order]


def _require_same_times(source: Source, stream: Stream) -> None:
    dt, t0 = source.dt or stream.dt, stream.t0
    if source is not stream.source and not source.axes:
        t0 = float(fields.delays(source.labels(np.arange(1)))[0])
    drift = abs(t0 - stream.t0) + abs(dt - stream.dt) * stream.samples
    if source.samples != stream.samples or drift > 0.01 * stream.dt:
        raise InputError(
            f"{source.name} has {source.samples:,} samples of {dt:g} s from {t0:g} s, and the "
            f"traces here have {stream.samples:,} of {stream.dt:g} s from {stream.t0:g} s. Give a "
            "`reference` on the same time axis."
        )
