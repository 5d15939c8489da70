"""The ways in which a survey might be gridded. `evidence` judges them."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

import flowcore.headers as fields
from flowcore.geometry import additive, fitting, spacing
from flowcore.geometry.evidence import FEW, FILE_ORDER, SPARSEST, Candidate, Frame, Steps
from flowcore.geometry.grid import GEOMETRY_AXES
from flowcore.geometry.road import fit_road

COUNTERS = ("EnergySourcePoint", "ShotPoint", "CDP_TRACE", "TRACE_SEQUENCE_LINE")
"""Headers that may tell traces apart where the main ones do not."""
DEPTHS = ("ReceiverGroupElevation", "SourceDepth")
_SHOTS, _LINES = ("FieldRecord", "TraceNumber"), ("INLINE_3D", "CROSSLINE_3D")
_OFFSET_TILES = 9
# Stations of a breadth between these may follow a crooked line. A half circle has 0.44.
_STRAIGHT, _BROAD = 0.01, 0.7
# Offset-vector tiles merge some traces by design: up to this share, they are what is wanted.
_TILES_MERGE = 1 / 3
# Handicaps: of headers that do not follow the stations, of a 3-D survey left in its own lines, and
# of the file's order. The others only rank kinds that fit equally well.
_IRREGULAR, _UNBINNED, _LAST_RESORT = 1.5, 1.5, 2.5


class Candidates:
    """`flattened` says that moveout is corrected first, so that offsets may share a cell."""

    def __init__(
        self, sample: np.ndarray, kind: fields.Positions, live: int, whole: bool, flattened: bool
    ) -> None:
        self._sample, self._kind, self._flattened = sample, kind, flattened
        self._ends = fields.positions(sample, kind)
        self._line = fitting.is_line(sample, kind)
        self.straight = Frame(sample, fitting.fit_bearing(sample, kind), live, whole)
        self._frames = [self.straight]
        curved = _STRAIGHT < fitting.breadth(np.vstack(self._ends)) < _BROAD
        if curved and (bends := fit_road(*self._ends)) is not None:
            bearing = fitting.fit_bearing(sample, kind, bends=bends)
            self._frames.append(Frame(sample, bearing, live, whole))
        self._prestack = kind == "prestack" and np.ptp(fields.offsets(sample, kind)) > 1

    def __iter__(self) -> Iterator[Candidate]:
        frame = self.straight
        if not np.ptp(self._sample["offset"].astype(float)):
            yield from self._stacks()
        yield from self._of_stations() if self._prestack else self._of_headers()
        for name in DEPTHS:
            if self._in_a_well(name):
                for shots, handicap in (({}, 0.0), *self._shot_axes(frame, "x", "y")):
                    steps = shots | self._counted(name)
                    yield Candidate("a borehole profile", steps, frame, handicap + 0.1)
        for names in ((), ("FieldRecord",), ("CDP",)):
            for name in (n for n in COUNTERS if n in (self._sample.dtype.names or ())):
                steps = self._counted(*names, name)
                yield Candidate("traces placed by their headers", steps, frame, _IRREGULAR + 0.5)
        yield self.file_order("since no header places them better")

    def file_order(self, reason: str) -> Candidate:
        kind = f"traces in the file's order, {reason}"
        # Shot records laid end to end are no gather, however many traces the other axes merge.
        records = self._prestack and min(len(fitting.distinct(end)) for end in self._ends) > 1
        handicap = _LAST_RESORT * (8 if self._areal else 2 if records else 1)
        return Candidate(kind, {FILE_ORDER: 1}, self.straight, handicap)

    def named(self, wanted: dict[str, float | None]) -> Candidate:
        """The user's axes, with the steps that are not given taken from the traces."""
        frame, tiled = self._frames[-1], {"midpoint_x", "midpoint_y"} <= set(wanted)
        frame = self.straight if tiled or self._line else frame
        tiles = self._tiles() if self._prestack and tiled else {}
        if tiles:
            tiles["offset"] = tiles["offset_x"]

        def step(name: str) -> float:
            if name == "azimuth":
                return 30
            if name == FILE_ORDER:
                return 1
            if name not in GEOMETRY_AXES or (name == "offset" and not self._prestack):
                return spacing.counted(frame[name])
            apart = self._shot_interval if name.startswith("source") else self._receiver_interval
            guess = apart / 2 if name.startswith("midpoint") and self._prestack else apart
            return tiles.get(name) or self._step(frame, name, guess).get(name, guess)

        steps = {name: given or step(name) or 1 for name, given in wanted.items()}
        return Candidate("as named", steps, frame, 0)

    def stacking(self) -> dict[str, object]:
        """The `bin` of a stack: cells half a receiver interval wide, or else the numbered ones."""
        frame = self._frames[-1]
        if self._kind == "none":
            steps = self._counted(*_LINES) or ({"CDP": 1} if self._sample["CDP"].any() else {})
            return {"axes": steps} if steps else {}
        if self._kind != "prestack":
            steps = self._midpoints(frame) or {"midpoint_x": 1}
        else:
            half = (self._shot_interval if self._nodes else self._receiver_interval) / 2 or 1
            names = ("midpoint_x",) if self._is_line(frame) else ("midpoint_x", "midpoint_y")
            steps = {name: spacing.rhythm(frame[name], half, 1.25) for name in names}
        return {"axes": steps} | ({"crooked": True} if frame.bearing.bends else {})

    def _stacks(self) -> Iterator[Candidate]:
        frame, along = self.straight, self._is_line(self._frames[-1])
        yield Candidate("stacked traces on numbered lines", self._counted(*_LINES), frame, 0)
        # The traces of one shot each have a CDP too, but their offsets span twice their midpoints.
        span = np.hypot(np.ptp(frame["midpoint_x"]), np.ptp(frame["midpoint_y"]))
        if not self._prestack or np.ptp(frame["offset"]) < span / 2:
            yield Candidate("a stacked line", self._counted("CDP"), frame, 0.1 if along else 2)
            for each in self._frames if self._kind != "none" else ():
                steps = self._midpoints(each)
                kind = f"a stacked {'cube' if len(steps) > 1 else 'line'}"
                yield Candidate(kind, steps, each, 2 if self._prestack else 0.5)

    def _of_headers(self) -> Iterator[Candidate]:
        """For traces with one position each, or none."""
        frame, kind = self.straight, "gathers placed by their headers"
        yield Candidate("gathers on numbered lines", self._counted(*_LINES, "offset"), frame, 0.8)
        by_cdp = self._kind == "CDP" and self._line
        shots = self._counted(*_SHOTS)
        yield Candidate(kind, shots, frame, 1.5 if by_cdp or self._uneven(shots) else 0.7)
        yield Candidate(kind, self._counted("CDP", "offset"), frame, 0.7 if by_cdp else 1.2)
        yield Candidate(kind, self._counted("FieldRecord", "offset"), frame, 1.4)
        for each in self._frames if self._kind != "none" else ():
            steps = self._midpoints(each) | self._counted("offset")
            yield Candidate("gathers placed by position and offset", steps, each, 1.4)

    def _of_stations(self) -> Iterator[Candidate]:
        frame, areal = self.straight, self._areal
        unbinned = _UNBINNED if areal and not self._nodes else 0
        shots, regular = self._counted(*_SHOTS), self._regular_spread()
        line = self._is_line(self._frames[-1])
        kind = f"{'2-D' if line else '3-D'} shot records on a regular spread"
        if regular and (line or not (self._flattened or self._nodes)):
            yield Candidate(kind, shots, frame, 0)
        kind = kind if regular else "shot records placed by their numbers"
        yield Candidate(kind, shots, frame, unbinned + (0.7 if regular else _IRREGULAR))
        if areal:
            kind = "3-D prestack, in offset-vector tiles"
            for number, steps in enumerate(self._finer_tiles()):
                handicap = 0.3 + 0.1 * number + _UNBINNED * self._nodes
                yield Candidate(kind, steps, frame, handicap, _TILES_MERGE)
        for each in self._frames:
            for kind, steps, handicap in self._by_position(each):
                yield Candidate(kind, steps, each, handicap + unbinned + 0.05 * (each is not frame))
        for names in (_LINES, ("CDP",)):
            steps = self._counted(*names, "offset")
            yield Candidate("midpoint gathers by their numbers", steps, frame, unbinned + 1.2)

    def _by_position(self, frame: Frame) -> Iterator[tuple[str, Steps, float]]:
        """Shots by one or two axes, and their receivers by one or two more."""
        sideways = np.square(frame["offset_y"]).sum() > np.square(frame["offset_x"]).sum()
        along, across = "yx" if sideways and not self._is_line(frame) else "xy"
        apart, offset = self._receiver_interval, f"offset_{along}"
        spans = [np.ptp(frame[f"{name}_{along}"]) for name in ("midpoint", "offset")]
        if spans[0] < 0.05 * spans[1] and np.ptp(frame[f"midpoint_{across}"]) < 0.05 * spans[1]:
            for name in (offset, "offset"):
                gap = fitting.station_interval(frame[name].round(1)[:, None])
                for steps in self._finer(frame, self._step(frame, name, gap)):
                    yield "one midpoint gather", steps, 0.2 if name == offset else 0.4
            return
        spreads = [(self._step(frame, name, apart), 0.3) for name in (offset, f"receiver_{along}")]
        spreads.append((self._counted("TraceNumber"), 1.1))
        for shots, first in self._shot_axes(frame, along, across):
            for spread, second in spreads:
                base = shots | spread
                kind = "a 2-D prestack line" if self._is_line(frame) else "3-D shot records"
                kind = kind if shots and spread else f"one {'receiver' if shots else 'shot'} gather"
                for steps in self._finer(frame, base):
                    yield kind, steps, first + second
                if base and frame.lost(base) > FEW:
                    kind = "shots into several cables or lines" if shots else kind
                    kind = "shots over nodes" if self._nodes else kind
                    for name in (f"offset_{across}", f"receiver_{across}"):
                        if step := spacing.parting(frame[name], frame.numbers(base), apart / 4):
                            outer = shots | {name: step} | spread  # cables, then their channels
                            yield kind, outer, first + second + 0.05
        if self._is_line(frame):
            steps = self._step(frame, "midpoint_x", apart / 2)
            if step := spacing.parting(frame[offset], frame.numbers(steps), apart / 4):
                yield "a 2-D line of midpoint gathers", steps | {offset: step}, 0.6

    def _shot_axes(self, frame: Frame, along: str, across: str) -> list[tuple[Steps, float]]:
        options = [(self._counted("FieldRecord"), 1.0)]
        if self._kind == "prestack":
            names, apart = [f"source_{along}"], self._shot_interval
            if self._is_line(frame):
                apart = fitting.station_interval(frame[names[0]].round(1)[:, None])
            steps = self._step(frame, names[0], apart)
            shots = len(fitting.distinct(frame.stations[:, :2]))
            if not self._is_line(frame) and len(np.unique(frame.numbers(steps))) < 0.9 * shots:
                steps = self._step(frame, f"source_{across}", apart) | steps
            options.insert(0, (steps, 0.0))
        return options

    def _finer(self, frame: Frame, steps: Steps) -> Iterator[Steps]:
        """The steps and, if they merge traces, each axis in turn fine enough to part those."""
        yield steps
        for name in steps if steps and frame.lost(steps) > FEW else ():
            others = {other: step for other, step in steps.items() if other != name}
            if name in GEOMETRY_AXES and not self._areal:
                finer = spacing.parting(frame[name], frame.numbers(others), steps[name] / 50)
                cells = math.prod(frame.lengths(steps).values())
                floor = float(f"{1.1 * steps[name] * cells / (SPARSEST * frame.live):.2g}")
                if 0 < finer < steps[name] and floor < steps[name]:
                    yield steps | {name: max(finer, floor)}

    def _step(self, frame: Frame, name: str, guess: float) -> Steps:
        """Nothing if the traces do not spread along the axis. Off a line, it may cross lines."""
        if not guess or np.ptp(frame[name]) < guess / 3:
            return {}
        limits = (1.25, 0.8) if self._is_line(frame) else (np.inf, 0.4)
        return {name: spacing.rhythm(frame[name], guess, *limits)}

    def _is_line(self, frame: Frame) -> bool:
        return self._line or frame is not self.straight

    def _counted(self, *names: str) -> Steps:
        """Those of these headers that vary, each with its step."""
        return {name: step for name in names if (step := spacing.counted(self._sample[name]))}

    def _midpoints(self, frame: Frame) -> Steps:
        names = ("midpoint_x",) if self._is_line(frame) else ("midpoint_x", "midpoint_y")
        apart = fitting.station_interval(np.stack([frame[name] for name in names], axis=1))
        return {name: spacing.rhythm(frame[name], apart, 8) for name in names} if apart else {}

    def _in_a_well(self, name: str) -> bool:
        if name not in (self._sample.dtype.names or ()) or self._kind == "none":
            return name in (self._sample.dtype.names or ()) and not self._counted(*_SHOTS, "CDP")
        depth = fields.scaled(self._sample[name], self._sample["ElevationScalar"])
        return bool(np.ptp(depth) > np.hypot(*np.ptp(self._ends[name == DEPTHS[0]], axis=0)))

    def _uneven(self, steps: Steps) -> bool:
        """Whether a gather's one counter hides gaps in its offsets, besides one at the shot."""
        if len(steps) != 1 or len(self._sample) < 4:
            return False
        cells, first = np.unique(self.straight.cells(steps), return_index=True)
        places = self.straight.stations if self._prestack else self.straight["offset"][:, None]
        pace = np.linalg.norm(np.diff(places[first], axis=0), axis=1) / np.diff(cells)
        return len(pace) > 1 and (abs(pace - np.median(pace)) > 0.3 * np.median(pace)).sum() > 1

    def _regular_spread(self) -> bool:
        """Whether shot and channel numbers fix each station, as on a fixed spread or a streamer."""
        steps = self._counted(*_SHOTS)
        if not steps or self._uneven(steps):
            return False
        cells, stations = self.straight.cells(steps), self.straight.stations
        if len(steps) == 2:
            shots, first = np.unique(cells[:, 0], return_index=True)
            if len(cells) < 2 * len(shots) or np.diff(shots).max() > 10:
                return False
            # On a line, shots that were skipped must have skipped numbers too.
            pace = np.hypot(*np.diff(stations[first, :2], axis=0).T) / np.diff(shots)
            if self._line and np.ptp(pace) > 0.6 * np.median(pace):
                return False
        near = np.flatnonzero(cells[:, 0] < 200)[:8000]  # enough shots and traces to tell
        misfit = additive.predict(cells[near], stations[near], cells[near[:1]])[1]
        return bool(misfit.max() <= 0.25 * self._receiver_interval)

    @cached_property
    def _shot_interval(self) -> float:
        return fitting.station_interval(self._ends[0])

    @cached_property
    def _receiver_interval(self) -> float:
        """Within shots, since a towed spread puts its receivers anywhere over time."""
        source, receiver = (end[:, 0] + 1j * end[:, 1] for end in self._ends)
        overall = fitting.station_interval(self._ends[1])
        # A sample of a large survey thins out each shot, but still holds most fixed receivers.
        if len(np.unique(receiver)) < 0.5 * len(receiver):
            return overall or self._shot_interval
        _, shot, sizes = np.unique(source, return_inverse=True, return_counts=True)
        within = [
            fitting.station_interval(self._ends[1][shot == i]) for i in np.argsort(-sizes)[:20]
        ]
        return float(np.median(within)) or overall or self._shot_interval

    @cached_property
    def _areal(self) -> bool:
        """Whether shots and receivers each cover an area, and not just a line or a point."""
        if self._is_line(self._frames[-1]) or not self._prestack:
            return False
        widths = [np.sqrt(np.linalg.eigvalsh(np.cov(end.T))[0].clip(0)) for end in self._ends]
        return bool(widths[0] > self._shot_interval and widths[1] > self._receiver_interval / 4)

    @cached_property
    def _nodes(self) -> bool:
        """Whether a carpet of shots lies over receivers that stand far wider apart."""
        apart = self._shot_interval
        if not self._areal or self._receiver_interval < 2 * apart:
            return False
        shots = fitting.distinct(self.straight.stations[:, :2])
        return bool(np.prod(np.ptp(shots, axis=0)) < 4 * len(shots) * apart**2)

    def _tiles(self) -> Steps:
        frame = self.straight
        half = (self._shot_interval if self._nodes else self._receiver_interval) / 2
        longest = fields.offsets(self._sample, "prestack").max()
        tile = float(f"{2 * longest / _OFFSET_TILES:.2g}")
        natural = {name: spacing.rhythm(frame[name], half) for name in ("midpoint_x", "midpoint_y")}
        steps = natural | {"offset_x": tile, "offset_y": tile}
        cells = math.prod(frame.lengths(steps).values())
        coarser = math.ceil(math.sqrt(cells / (SPARSEST * frame.live)))
        return steps | {name: step * coarser for name, step in natural.items()}

    def _finer_tiles(self) -> Iterator[Steps]:
        """Where the fold is high, the tiles are halved along whichever axis parts more traces."""
        yield (steps := self._tiles())
        for _ in range(4):
            if self.straight.lost(steps) > _TILES_MERGE:
                halved = [steps | {name: steps[name] / 2} for name in ("offset_x", "offset_y")]
                yield (steps := min(halved, key=self.straight.lost))
