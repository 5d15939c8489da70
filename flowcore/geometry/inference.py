"""Infers from a sample of headers what kind of survey it is, and the axes and steps that fit it."""

import math
from collections.abc import Iterator

import numpy as np

import flowcore.headers as fields
from flowcore.geometry import additive, fitting
from flowcore.geometry.grid import GEOMETRY_AXES, Bearing

Steps = dict[str, float]
FILE_ORDER = "TRACE_SEQUENCE_FILE"

# A grid with more cells than this for each trace is mostly guesswork.
_SPARSEST = 25
_OFFSET_TILES = 9
_SHOTS, _LINES = ("FieldRecord", "TraceNumber"), ("INLINE_3D", "CROSSLINE_3D")


class Inference:
    """`sample` holds the headers of some of the survey's `count` live traces."""

    def __init__(self, sample: np.ndarray, kind: fields.Positions, count: int) -> None:
        self._sample, self._kind, self._count = sample, kind, count
        self._bearing: Bearing = fitting.fit_bearing(sample, kind)
        self._line = fitting.is_line(sample, kind)

    def axes(self, flattened: bool, placed: bool = False) -> tuple[str, Steps]:
        """What the survey is, and its axes. `flattened` says that moveout is corrected first.

        If they must be `placed`, the axes are positions.
        """
        for kind, steps in self._candidates(flattened):
            if placed and not set(steps) <= set(GEOMETRY_AXES):
                continue
            if steps and self._separates(steps):
                return kind, steps
        if self._kind == "prestack" and np.ptp(fields.offsets(self._sample, self._kind)):
            return "3-D prestack, in offset-vector tiles", self._tiles()
        if placed:
            return "traces placed by position", self._midpoints()
        return "one gather in the file's order, since no header places its traces", {FILE_ORDER: 1}

    def lengths(self, steps: Steps) -> dict[str, int]:
        if FILE_ORDER in steps:
            return {FILE_ORDER: self._count}
        return dict(zip(steps, (self._cells(steps).max(axis=0) + 1).tolist(), strict=True))

    def _candidates(self, flattened: bool) -> Iterator[tuple[str, Steps]]:
        sample, line = self._sample, self._line
        one_offset = not np.ptp(sample["offset"].astype(float))
        if one_offset:
            yield "stacked traces on numbered lines", self._counted(_LINES)
        if self._kind == "prestack" and np.ptp(fields.offsets(sample, self._kind)) > 1:
            if (line or not flattened) and self._regular_spread():
                kind = f"{'2-D' if line else '3-D'} shot records on a regular spread"
                yield kind, self._counted(_SHOTS)
            if line:
                yield from self._along_a_line()
            return
        if one_offset and line:
            yield "a stacked line", self._counted(("CDP",))
        if one_offset and self._kind != "none":
            yield f"a stacked {'line' if line else 'cube'}", self._midpoints()
        yield "gathers on numbered lines", self._counted((*_LINES, "offset"))
        orders = (_SHOTS, ("CDP", "offset"))
        for names in orders[::-1] if self._kind == "CDP" and line else orders:
            yield "gathers placed by their headers", self._counted(names)
        if self._kind != "none":
            offset = self._counted(("offset",))
            yield "gathers placed by position and offset", self._midpoints() | offset

    def _cells(self, steps: Steps) -> np.ndarray:
        values = self._bearing.values(self._sample, tuple(steps))
        phases = [fitting.fit_phase(n, v, steps[n]) for n, v in zip(steps, values.T, strict=True)]
        cells = np.floor((values - phases) / list(steps.values()) + 0.5).astype(np.int64)
        return cells - cells.min(axis=0)

    def _separates(self, steps: Steps) -> bool:
        """Whether traces of different places get different cells, and leave few enough empty."""
        sample, cells = self._sample, self._cells(steps)
        places = np.column_stack([self._bearing.stations(sample), sample["offset"]])
        distinct = len(np.unique(places, axis=0)) if self._kind == "prestack" else len(sample)
        size = math.prod((cells.max(axis=0) + 1).tolist())
        return len(np.unique(cells, axis=0)) > 0.9 * distinct and size <= _SPARSEST * self._count

    def _counted(self, names: tuple[str, ...]) -> Steps:
        """Those of these headers that vary, each with its step."""
        steps = {}
        for name in names:
            values = np.unique(self._sample[name]).astype(np.int64)
            if len(values) > 1:
                gaps: np.ndarray = np.diff(values)
                divisor, usual = int(np.gcd.reduce(gaps)), float(np.median(gaps))
                # Offsets 12.5 apart are stored as whole numbers, with no common divisor.
                rounded = gaps.min() > 4 * divisor or usual > 10 * divisor
                steps[name] = _rhythm(values * 1.0, float(gaps.min()), 1.25) if rounded else divisor
        return steps

    def _midpoints(self) -> Steps:
        names = ("midpoint_x",) if self._line else ("midpoint_x", "midpoint_y")
        values = self._bearing.values(self._sample, names)
        if not (apart := fitting.station_interval(values)):
            return {}
        return {name: _rhythm(v, apart, 8) for name, v in zip(names, values.T, strict=True)}

    def _regular_spread(self) -> bool:
        """Whether shot and channel numbers fix each station, as on a fixed spread or a streamer."""
        steps = self._counted(_SHOTS)
        if "TraceNumber" not in steps:
            return False
        cells, stations = self._cells(steps), self._bearing.stations(self._sample)
        if len(steps) == 2:
            shots, first = np.unique(cells[:, 0], return_index=True)
            if len(cells) < 2 * len(shots) or np.diff(shots).max() > 10:
                return False
            # On a line, shots that were skipped must have skipped numbers too.
            pace = np.hypot(*np.diff(stations[first, :2], axis=0).T) / np.diff(shots)
            if self._line and np.ptp(pace) > 0.6 * np.median(pace):
                return False
        near = cells[:, 0] < 200  # enough shots to tell
        misfit = additive.predict(cells[near], stations[near], cells[:1])[1]
        return bool(misfit.max() <= 0.25 * self._receiver_interval())

    def _receiver_interval(self) -> float:
        """Within shots, since a towed spread puts its receivers anywhere over time."""
        source, receiver = fields.positions(self._sample, "prestack")
        _, shot, sizes = np.unique(source, axis=0, return_inverse=True, return_counts=True)
        within = [fitting.station_interval(receiver[shot == i]) for i in np.argsort(-sizes)[:20]]
        overall = fitting.station_interval(receiver)
        # A sample of a large survey thins out each shot, but still holds most fixed receivers.
        fixed = len(np.unique(receiver, axis=0)) < 0.5 * len(receiver)
        interval = overall if fixed else float(np.median(within))
        return interval or overall or fitting.station_interval(source)

    def _along_a_line(self) -> Iterator[tuple[str, Steps]]:
        names = ("source_x", "midpoint_x", "receiver_x", "offset_x", "receiver_y", "offset_y")
        values = dict(zip(names, self._bearing.values(self._sample, names).T, strict=True))

        def step(name: str, guess: float = 0) -> Steps:
            guess = guess or fitting.station_interval(values[name].round(1)[:, None])
            return {name: _rhythm(values[name], guess, 1.25)} if guess else {}

        if np.ptp(values["midpoint_x"]) < 0.05 * np.ptp(values["offset_x"]):
            yield "one midpoint gather", step("offset_x")
        fixed = np.ptp(values["receiver_x"]) < 0.999 * np.ptp(values["offset_x"])
        spread = "receiver" if fixed else "offset"
        steps = step("source_x") | step(f"{spread}_x", self._receiver_interval())
        yield "a 2-D prestack line", steps
        yield "one line of shots into several cables", steps | step(f"{spread}_y")

    def _tiles(self) -> Steps:
        x, y = self._bearing.values(self._sample, ("midpoint_x", "midpoint_y")).T
        half = self._receiver_interval() / 2
        tile = float(f"{2 * fields.offsets(self._sample, 'prestack').max() / _OFFSET_TILES:.2g}")
        natural = {"midpoint_x": _rhythm(x, half, 1.25), "midpoint_y": _rhythm(y, half, 1.25)}
        steps = natural | {"offset_x": tile, "offset_y": tile}
        cells = math.prod(self.lengths(steps).values())
        coarser = math.ceil(math.sqrt(cells / (_SPARSEST * self._count)))
        return steps | {name: step * coarser for name, step in natural.items()}


def _rhythm(values: np.ndarray, guess: float, reach: float) -> float:
    """The round step, from a little under the guess to `reach` times it, that the values keep."""
    steps = np.unique([float(f"{s:.3g}") for s in guess * np.geomspace(0.8, reach, 2000)])
    values = np.unique(values - values.min())
    values = values[:: -(-len(values) // 2000)]
    strength = abs(np.exp(2j * np.pi * values / steps[:, None]).mean(axis=1))
    if strength.max() < 0.3 or np.ptp(values) < guess:
        return float(f"{guess:.2g}")
    # Half a true step keeps the rhythm too, so take the longest strong one, at its own peak.
    longest = steps[strength >= 0.9 * strength.max()].max()
    return float(steps[np.argmax(strength * (steps > 0.75 * longest))])
