"""What a sample of headers shows of how a survey was shot."""

from functools import cached_property

import numpy as np

import flowcore.headers as fields
from flowcore.geometry import additive, fitting, spacing
from flowcore.geometry.evidence import Frame, Steps
from flowcore.geometry.road_fitting import fit_road

DEPTHS = ("ReceiverGroupElevation", "SourceDepth")
SHOTS, LINES = ("FieldRecord", "TraceNumber"), ("INLINE_3D", "CROSSLINE_3D")
# Stations broader than this for their length may follow a crooked line.
_STRAIGHT = 0.01
# A stack that has kept the stations of one trace in each gather names each of them at most this
# often. Shot records name them once for every channel.
_STALE = 8


class Acquisition:
    """`frames` has the straight view and, if the stations follow a road, the view along that."""

    def __init__(self, sample: np.ndarray, kind: fields.Positions, live: int, whole: bool) -> None:
        self.sample, self.kind = sample, kind
        self.ends = fields.positions(sample, kind)
        self.line = fitting.is_line(sample, kind)
        self.straight = Frame(sample, fitting.fit_bearing(sample, kind), live, whole)
        self.frames = [self.straight]
        curved = fitting.breadth(np.vstack(self.ends)) > _STRAIGHT
        if curved and (bends := fit_road(*self.ends)) is not None:
            bearing = fitting.fit_bearing(sample, kind, bends=bends)
            self.frames.append(Frame(sample, bearing, live, whole))
        self.prestack = kind == "prestack" and np.ptp(fields.offsets(sample, kind)) > 1

    def is_line(self, frame: Frame) -> bool:
        return self.line or frame is not self.straight

    def in_a_well(self, name: str) -> bool:
        if name not in (self.sample.dtype.names or ()) or self.kind == "none":
            return name in (self.sample.dtype.names or ()) and not self.counted(*SHOTS, "CDP")
        depth = fields.scaled(self.sample[name], self.sample["ElevationScalar"])
        return bool(np.ptp(depth) > np.hypot(*np.ptp(self.ends[name == DEPTHS[0]], axis=0)))

    def uneven(self, steps: Steps) -> bool:
        """Whether a gather's one counter hides gaps in its offsets, besides one at the shot."""
        if len(steps) != 1 or len(self.sample) < 4:
            return False
        cells, first = np.unique(self.straight.cells(steps), return_index=True)
        frame = self.straight
        places = frame.stations if self.kind == "prestack" else frame["offset"][:, None]
        pace = np.linalg.norm(np.diff(places[first], axis=0), axis=1) / np.diff(cells)
        return len(pace) > 1 and (abs(pace - np.median(pace)) > 0.3 * np.median(pace)).sum() > 1

    def regular_spread(self) -> bool:
        """Whether shot and channel numbers fix each station, as on a fixed spread or a streamer."""
        steps = self.counted(*SHOTS)
        if not steps or self.uneven(steps):
            return False
        cells, stations = self.straight.cells(steps), self.straight.stations
        if len(steps) == 2:
            shots, first = np.unique(cells[:, 0], return_index=True)
            if len(cells) < 2 * len(shots) or np.diff(shots).max() > 10:
                return False
            # On a line, shots that were skipped must have skipped numbers too.
            pace = np.hypot(*np.diff(stations[first, :2], axis=0).T) / np.diff(shots)
            if self.line and np.ptp(pace) > 0.6 * np.median(pace):
                return False
        near = np.flatnonzero(cells[:, 0] < 200)[:8000]  # enough shots and traces to tell
        misfit = additive.predict(cells[near], stations[near], cells[near[:1]])[1]
        return bool(misfit.max() <= 0.25 * self.receiver_interval)

    def counted(self, *names: str) -> Steps:
        """Those of these headers that vary, each with its step."""
        return {name: step for name in names if (step := spacing.counted(self.sample[name]))}

    @cached_property
    def stations(self) -> list[np.ndarray]:
        """The distinct sources, and the distinct receivers."""
        return [fitting.distinct(end) for end in self.ends]

    @cached_property
    def one_offset(self) -> bool:
        return not np.ptp(self.sample["offset"].astype(float))

    @cached_property
    def one_midpoint(self) -> bool:
        midpoints, offsets = (
            max(np.ptp(self.straight[f"{name}_{axis}"]) for axis in "xy")
            for name in ("midpoint", "offset")
        )
        return bool(midpoints < 0.05 * offsets)

    @cached_property
    def stale(self) -> bool:
        """Whether the stations may be those that a stack has kept of its gathers."""
        fewest = min(map(len, self.stations))
        often = self.straight.live / fewest
        return self.prestack and often <= min(_STALE, fewest / 2) and not self.one_midpoint

    @cached_property
    def shot_interval(self) -> float:
        return fitting.station_interval(self.stations[0])

    @cached_property
    def receiver_interval(self) -> float:
        """Within shots, since a towed spread puts its receivers anywhere over time."""
        overall = fitting.station_interval(self.stations[1])
        # A sample of a large survey thins out each shot, but still holds most fixed receivers.
        if len(self.stations[1]) < 0.5 * len(self.sample):
            return overall or self.shot_interval
        source = self.ends[0][:, 0] + 1j * self.ends[0][:, 1]
        _, shot, sizes = np.unique(source, return_inverse=True, return_counts=True)
        within = [
            fitting.station_interval(self.ends[1][shot == i]) for i in np.argsort(-sizes)[:20]
        ]
        return float(np.median(within)) or overall or self.shot_interval

    @cached_property
    def areal(self) -> bool:
        """Whether shots and receivers each cover an area, and not just a line or a point."""
        if self.is_line(self.frames[-1]) or not self.prestack or self.one_midpoint:
            return False
        source, receiver = self.ends
        # Parallel 2-D lines cover an area too, but their offsets do not.
        widths = [
            np.sqrt(np.linalg.eigvalsh(np.cov(points.T))[0].clip(0))
            for points in (source, receiver, receiver - source)
        ]
        return bool(widths[0] > self.shot_interval and min(widths[1:]) > self.receiver_interval / 4)

    @cached_property
    def nodes(self) -> bool:
        """Whether a carpet of shots lies over receivers that are far fewer or wider apart."""
        apart, (shots, receivers) = self.shot_interval, map(len, self.stations)
        if not self.areal or (self.receiver_interval < 2 * apart and shots < 8 * receivers):
            return False
        return bool(np.prod(np.ptp(self.straight.stations[:, :2], axis=0)) < 4 * shots * apart**2)
