"""The ways in which a survey might be gridded. `evidence` judges them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

import flowcore.headers as fields
from flowcore.geometry import additive, fitting, spacing
from flowcore.geometry.evidence import FEW, FILE_ORDER, SPARSEST, Candidate, Frame, Steps
from flowcore.geometry.grid import GEOMETRY_AXES
from flowcore.geometry.road_fitting import fit_road

COUNTERS = ("EnergySourcePoint", "ShotPoint", "CDP_TRACE", "TRACE_SEQUENCE_LINE")
"""Headers that may tell traces apart where the main ones do not."""
DEPTHS = ("ReceiverGroupElevation", "SourceDepth")
_SHOTS, _LINES = ("FieldRecord", "TraceNumber"), ("INLINE_3D", "CROSSLINE_3D")
_OFFSET_TILES = 9
# Stations broader than this for their length may follow a crooked line.
_STRAIGHT = 0.01
# A stack that has kept the stations of one trace in each gather names each of them at most this
# often. Shot records name them once for every channel.
_STALE = 8
# Neighbours at different offsets are this alike only if their moveout is gone.
_STACKED = 0.65
# Cables that trail more than this many degrees off the boat's track get a grid along them too.
_FEATHERED = 1
# Midpoint gathers this full were made regular, and are wanted as they are. Those of shot records
# have every other offset at most.
_REGULAR = 0.6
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
        curved = fitting.breadth(np.vstack(self._ends)) > _STRAIGHT
        if curved and (bends := fit_road(*self._ends)) is not None:
            bearing = fitting.fit_bearing(sample, kind, bends=bends)
            self._frames.append(Frame(sample, bearing, live, whole))
        self._prestack = kind == "prestack" and np.ptp(fields.offsets(sample, kind)) > 1

    def __iter__(self) -> Iterator[Candidate]:
        frame = self.straight
        if self._one_offset or self._stale:
            yield from self._stacks()
        yield from self._of_stations() if self._prestack else self._of_headers()
        wells = [name for name in DEPTHS if self._in_a_well(name)]
        for name in wells:
            for shots, handicap in (({}, 0.0), *self._shot_axes(frame, "x", "y")):
                steps = shots | self._counted(name)
                yield Candidate("a borehole profile", steps, frame, handicap + 0.1)
        if len(wells) > 1:
            yield Candidate("a survey between two wells", self._counted(*wells[::-1]), frame, 0.1)
        for names in ((), ("FieldRecord",), ("CDP",)):
            for name in (n for n in COUNTERS if n in (self._sample.dtype.names or ())):
                steps = self._counted(*names, name)
                yield Candidate("traces placed by their headers", steps, frame, _IRREGULAR + 0.5)
        yield self.file_order("since no header places them better")

    def file_order(self, reason: str) -> Candidate:
        kind = f"traces in the file's order, {reason}"
        # Shot records laid end to end are no gather, however many traces the other axes merge.
        shots, receivers = map(len, self._stations)
        records = self._prestack and min(shots, receivers) > 1
        if records and len(fitting.distinct(np.hstack(self._ends))) < 1.5 * shots:
            offsets = fields.offsets(self._sample, "prestack")
            records = offsets.std() > 0.25 * offsets.mean()  # else one channel, drifting in tow
        handicap = _LAST_RESORT * (8 if self._areal or records else 1)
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
        # One offset for all outweighs the stations. Several may be true, as of a few channels.
        doubt = (-0.25 if self._one_offset else 0.15) * self._stale
        alike = -1 if self._one_offset else _STACKED

        def stack(kind: str, steps: Steps, handicap: float, frame: Frame = frame) -> Candidate:
            return Candidate(kind, steps, frame, handicap + doubt, stacked=True, alike=alike)

        yield stack("stacked traces on numbered lines", self._counted(*_LINES), 0)
        # The traces of one shot each have a CDP too, but their offsets span twice their midpoints.
        span = np.hypot(np.ptp(frame["midpoint_x"]), np.ptp(frame["midpoint_y"]))
        if self._stale or not self._prestack or np.ptp(frame["offset"]) < span / 2:
            yield stack(
                "a stacked line", self._counted("CDP"), 0.1 + 0.1 * self._stale if along else 2
            )
            for each in self._frames if self._kind != "none" else ():
                steps = self._midpoints(each)
                kind = f"a stacked {'cube' if len(steps) > 1 else 'line'}"
                one_gather = min(map(len, self._stations)) == 1
                unlikely = one_gather or (self._prestack and not self._stale)
                yield stack(kind, steps, 2 if unlikely else 0.5, each)
        if not self._prestack:  # before revision 1 had words for them, lines were numbered here
            steps = self._counted("FieldRecord", "CDP")
            yield stack("stacked traces on numbered lines", steps, 0.9 if len(steps) > 1 else 2)

    def _of_headers(self) -> Iterator[Candidate]:
        """For traces with one position each, or none."""
        frame, kind = self.straight, "gathers placed by their headers"
        steps = self._counted(*_LINES, "offset")
        lined = "gathers on numbered lines" if set(steps) - {"offset"} else "one gather"
        yield Candidate(lined, steps, frame, 0.8)
        by_cdp = self._kind == "CDP" and self._line
        shots = self._counted(*_SHOTS)
        yield Candidate(kind, shots, frame, 1.5 if by_cdp or self._uneven(shots) else 0.7)
        yield Candidate(kind, self._counted("CDP", "offset"), frame, 0.7 if by_cdp else 1.2)
        yield Candidate(kind, self._counted("FieldRecord", "offset"), frame, 1.4)
        yield Candidate(kind, self._counted("CDP", "TraceNumber"), frame, 1.4)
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
        for each in self._along_cables():
            for kind, steps, handicap in self._by_position(each):
                if "offset_y" in steps:
                    yield Candidate(kind, steps, each, handicap + 0.05, turned=True)
        if line and min(map(len, self._stations)) > 1 and not self._one_midpoint:
            each = self._frames[-1]
            area = np.ptp(each["midpoint_x"]) * np.ptp(each["offset_x"])
            if step := float(f"{math.sqrt(area / (6 * each.live)):.2g}"):  # three cells a trace
                kind, steps = "a 2-D line, in bins", {"midpoint_x": step, "offset_x": 2 * step}
                yield Candidate(kind, steps, each, _LAST_RESORT + 0.5, _TILES_MERGE)
        for names in (_LINES, ("CDP",)):
            steps = self._counted(*names, "offset")
            cells = math.prod(frame.lengths(steps).values())
            regular = len(steps) > len(names) and frame.live > _REGULAR * cells
            handicap = 0.2 if regular and not frame.lost(steps) else unbinned + 1.2
            yield Candidate("midpoint gathers by their numbers", steps, frame, handicap)

    def _by_position(self, frame: Frame) -> Iterator[tuple[str, Steps, float]]:
        """Shots by one or two axes, and their receivers by one or two more."""
        sideways = np.square(frame["offset_y"]).sum() > np.square(frame["offset_x"]).sum()
        along, across = "yx" if sideways and not self._is_line(frame) else "xy"
        apart, offset = self._receiver_interval, f"offset_{along}"
        if self._one_midpoint:
            for name in (offset, "offset"):
                gap = fitting.station_interval(frame[name].round(1)[:, None])
                for steps in self._finer(frame, self._step(frame, name, gap)):
                    yield "one midpoint gather", steps, 0.2 if name == offset else 0.4
            return
        spreads = [(self._step(frame, name, apart), 0.3) for name in (offset, f"receiver_{along}")]
        if channels := self._counted("TraceNumber"):
            spreads += [(channels, 1.1)]
        spreads += self._numbered_nodes()
        for shots, first in self._shot_axes(frame, along, across):
            for spread, second in spreads:
                base = shots | spread
                kind = "a 2-D prestack line" if self._is_line(frame) else "3-D shot records"
                kind = "shots over nodes" if self._nodes else kind
                kind = kind if shots and spread else f"one {'receiver' if shots else 'shot'} gather"
                cables = list(self._across(frame, shots, spread, across))
                # Cables would also be parted by a step so fine that it shuffles them together.
                parted = any(frame.lost(steps) < frame.lost(base) / 4 for steps in cables)
                for steps in [base] if parted else self._finer(frame, base):
                    yield kind, steps, first + second
                if shots and not self._nodes:
                    kind = "shots into several cables or lines"
                for steps in cables:
                    # Channel numbers are at their best along a cable, however it drifts.
                    yield kind, steps, first + min(second, 0.45) + 0.05
            if self._nodes and (nodes := self._scattered_nodes):
                yield "shots over nodes", shots | nodes, first + 0.4
        if self._is_line(frame):
            steps = self._step(frame, "midpoint_x", apart / 2)
            if step := spacing.parting(frame[offset], frame.numbers(steps), apart / 4):
                yield "a 2-D line of midpoint gathers", steps | {offset: step}, 0.6

    def _across(self, frame: Frame, shots: Steps, spread: Steps, across: str) -> Iterator[Steps]:
        """With one more axis between these, for cables, if they merge traces."""
        if (base := shots | spread) and frame.lost(base) > FEW:
            cells, noise = frame.numbers(base), self._receiver_interval / 4
            for name in (f"offset_{across}", f"receiver_{across}"):
                if step := spacing.parting(frame[name], cells, noise):
                    yield shots | {name: step} | spread

    def _shot_axes(self, frame: Frame, along: str, across: str) -> list[tuple[Steps, float]]:
        numbers = self._counted("FieldRecord")
        options = [(numbers, 1.0)] if numbers or len(self._stations[0]) == 1 else []
        if self._kind == "prestack":
            names, apart = [f"source_{along}"], self._shot_interval
            if self._is_line(frame):
                apart = fitting.station_interval(frame[names[0]].round(1)[:, None])
            steps = self._step(frame, names[0], apart)
            shots = len(fitting.distinct(frame.stations[:, :2]))
            if not self._is_line(frame) and len(np.unique(frame.numbers(steps))) < 0.9 * shots:
                lines = self._step(frame, name := f"source_{across}", apart)
                # Between two or three lines the rhythm is too short to be heard.
                gap = spacing.parting(frame[name], frame.numbers(steps), apart / 2) if lines else 0
                steps = {name: max(step, gap) for name, step in lines.items()} | steps
            options.insert(0, (steps, 0.0))
        return options

    def _numbered_nodes(self) -> Iterator[tuple[Steps, float]]:
        """A header that names each of a few receivers keeps them where they truly are."""
        shots, receivers = map(len, self._stations)
        for name in _SHOTS if shots >= 8 * receivers > 8 else ():
            named = np.column_stack([self._sample[name], self._ends[1]])
            if len(np.unique(self._sample[name])) == len(fitting.distinct(named)) == receivers:
                yield self._counted(name), 0.4

    def _along_cables(self) -> Iterator[Frame]:
        """Feathered cables keep to the rows of a grid only if it is turned with them."""
        frame = self.straight
        trailing = np.ptp(frame["offset_x"]) > np.ptp(frame["offset_y"]) > self._receiver_interval
        if trailing and not self._areal:
            feather = np.polyfit(frame["offset_x"], frame["offset_y"], 1)[0]
            if abs(angle := math.degrees(math.atan(feather))) > _FEATHERED:
                bearing = replace(frame.bearing, rotation=round(frame.bearing.rotation + angle, 2))
                yield Frame(self._sample, bearing, frame.live, frame.whole)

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
        frame = self.straight
        places = frame.stations if self._kind == "prestack" else frame["offset"][:, None]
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
    def _stations(self) -> list[np.ndarray]:
        """The distinct sources, and the distinct receivers."""
        return [fitting.distinct(end) for end in self._ends]

    @cached_property
    def _one_offset(self) -> bool:
        return not np.ptp(self._sample["offset"].astype(float))

    @cached_property
    def _one_midpoint(self) -> bool:
        midpoints, offsets = (
            max(np.ptp(self.straight[f"{name}_{axis}"]) for axis in "xy")
            for name in ("midpoint", "offset")
        )
        return bool(midpoints < 0.05 * offsets)

    @cached_property
    def _stale(self) -> bool:
        """Whether the stations may be those that a stack has kept of its gathers."""
        fewest = min(map(len, self._stations))
        often = self.straight.live / fewest
        return self._prestack and often <= min(_STALE, fewest / 2) and not self._one_midpoint

    @cached_property
    def _shot_interval(self) -> float:
        return fitting.station_interval(self._stations[0])

    @cached_property
    def _receiver_interval(self) -> float:
        """Within shots, since a towed spread puts its receivers anywhere over time."""
        overall = fitting.station_interval(self._stations[1])
        # A sample of a large survey thins out each shot, but still holds most fixed receivers.
        if len(self._stations[1]) < 0.5 * len(self._sample):
            return overall or self._shot_interval
        source = self._ends[0][:, 0] + 1j * self._ends[0][:, 1]
        _, shot, sizes = np.unique(source, return_inverse=True, return_counts=True)
        within = [
            fitting.station_interval(self._ends[1][shot == i]) for i in np.argsort(-sizes)[:20]
        ]
        return float(np.median(within)) or overall or self._shot_interval

    @cached_property
    def _areal(self) -> bool:
        """Whether shots and receivers each cover an area, and not just a line or a point."""
        if self._is_line(self._frames[-1]) or not self._prestack or self._one_midpoint:
            return False
        source, receiver = self._ends
        # Parallel 2-D lines cover an area too, but their offsets do not.
        widths = [
            np.sqrt(np.linalg.eigvalsh(np.cov(points.T))[0].clip(0))
            for points in (source, receiver, receiver - source)
        ]
        return bool(
            widths[0] > self._shot_interval and min(widths[1:]) > self._receiver_interval / 4
        )

    @cached_property
    def _nodes(self) -> bool:
        """Whether a carpet of shots lies over receivers that are far fewer or wider apart."""
        apart, (shots, receivers) = self._shot_interval, map(len, self._stations)
        if not self._areal or (self._receiver_interval < 2 * apart and shots < 8 * receivers):
            return False
        return bool(np.prod(np.ptp(self.straight.stations[:, :2], axis=0)) < 4 * shots * apart**2)

    @cached_property
    def _scattered_nodes(self) -> Steps:
        """The fewest cells that give each node its own, where they keep to no lattice."""
        for trial in range(16):
            step = float(f"{2 * self._receiver_interval * 0.85**trial:.2g}")
            mesh = dict.fromkeys(("receiver_x", "receiver_y"), step)
            if len(np.unique(self.straight.numbers(mesh))) == len(self._stations[1]):
                return mesh
        return {}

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
