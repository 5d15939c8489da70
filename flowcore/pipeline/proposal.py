"""Works out a grid, windows and a band from a survey, for users who have written no flow."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

from flowcore.errors import InputError
from flowcore.formats import headers as fields
from flowcore.geometry import additive, fitting
from flowcore.geometry.grid import Bearing
from flowcore.pipeline import health
from flowcore.pipeline.survey import Survey

# A grid with more cells than this for each trace is mostly guesswork, and is made coarser.
_SPARSEST = 25
_OFFSET_TILES = 9
_WINDOW_SAMPLES = 2**24
# The share of the energy that the band may leave out at either end.
_OUT_OF_BAND = 1e-6
# Where loud traces are this many times the quiet ones, their errors would drown those.
_UNEVEN = 20


@dataclass
class Proposal:
    bin: dict[str, Any] = field(default_factory=dict)
    window: dict[str, int] = field(default_factory=dict)
    band: list[float] | None = None
    balance: bool = False
    reasons: list[str] = field(default_factory=list)

    def stages(
        self,
        source: Path,
        velocity: Path | None,
        dt: float | None,
        complete: dict[str, Any],
        output: Path,
    ) -> list[Any]:
        stages: list[Any] = [
            {"read": {"path": source} | ({"dt": dt} if dt else {})},
            self.balance and {"gain": {"balance": True}},
            velocity and {"nmo": {"velocity": velocity}},
            self.bin and {"bin": self.bin},
            {"window": {"size": self.window, "overlap": 0.25}} if self.window else None,
            self.band and {"fft": {"band": self.band}},
            {"complete": complete},
            self.band and "ifft",
            velocity and "inverse_nmo",
            self.balance and "remove_gain",
            {"write": {"path": output}},
        ]
        return [stage for stage in stages if stage]


def propose(survey: Survey, flattened: bool) -> Proposal:
    """`flattened` says that moveout will be corrected first."""
    source, proposal = survey.source, Proposal()
    if not survey.live:
        raise InputError(f"{source.name} has no live trace. Check the input.")
    if source.axes:
        lengths, kind = dict(source.axes), "an array, kept in its own shape"
    else:
        if source.angles:
            raise InputError(source.angles)
        kind, steps, bearing = _axes(survey, flattened)
        lengths = _lengths(survey, bearing, steps)
        proposal.bin = {"axes": steps}
        if "offset_y" in steps:
            proposal.bin["max_offset"] = _rounded_up(
                fields.offsets(survey.sample, "prestack").max()
            )
        kind += "; axes " + ", ".join(f"{name} every {step:g}" for name, step in steps.items())
    proposal.window = _window(lengths, survey.samples)
    samples = _some_traces(survey)
    proposal.band = _band(samples, survey.dt)
    quiet, loud = np.percentile(np.linalg.norm(samples, axis=1), [10, 90])
    proposal.balance = bool(loud > _UNEVEN * quiet)
    sizes = " x ".join(str(proposal.window.get(name, n)) for name, n in lengths.items())
    proposal.reasons = [
        f"Geometry: {kind}.",
        f"Grid: about {' x '.join(map(str, lengths.values()))} cells, in windows of {sizes}.",
        "Band: {:g} to {:g} Hz holds the energy.".format(*proposal.band or (0, 0.5 / survey.dt)),
    ]
    if proposal.balance:
        proposal.reasons.append(
            f"Gain: loud traces are {loud / quiet:.0f} times the quiet ones, so all are balanced "
            "for the fill and scaled back after it."
        )
    if "offset_y" in lengths and not flattened:
        proposal.reasons.append(
            "With --velocity, moveout is corrected first, which fills far better."
        )
    return proposal


def _axes(survey: Survey, flattened: bool) -> tuple[str, dict[str, float], Bearing]:
    sample, positions = survey.sample, survey.source.positions
    bearing = fitting.fit_bearing(sample, positions)
    line = fitting.is_line(sample, positions)
    by_headers = _header_axes(sample)
    if positions == "prestack" and np.ptp(fields.offsets(sample, positions)) > 0:
        shots = ("FieldRecord", "TraceNumber")
        if (line or not flattened) and _regular_spread(sample, bearing):
            kind = f"{'2-D' if line else '3-D'} shot records on a regular spread"
            return kind, {name: _counting_step(sample[name]) for name in shots}, bearing
        if line:
            return "a 2-D prestack line", _line_axes(survey, bearing), bearing
        return "3-D prestack, in offset-vector tiles", _tile_axes(survey, bearing), bearing
    if by_headers and (positions == "none" or "FieldRecord" not in by_headers):
        stacked = not by_headers.keys() & {"offset", "FieldRecord"}
        return (
            f"{'stacked' if stacked else 'prestack'} traces, placed by their headers",
            by_headers,
            bearing,
        )
    if positions != "none":
        names = ("midpoint_x",) if line else ("midpoint_x", "midpoint_y")
        values = bearing.values(sample, names)
        apart = fitting.station_interval(values)
        if apart:
            steps = {name: _rhythm(v, apart, 8) for name, v in zip(names, values.T, strict=True)}
            return f"a stacked {'line' if line else 'cube'}", steps, bearing
    for name in ("TraceNumber", "TRACE_SEQUENCE_LINE"):
        if name in (sample.dtype.names or ()) and len(np.unique(sample[name])) == len(sample) > 1:
            return "one gather", {name: _counting_step(sample[name])}, bearing
    raise InputError(
        f"{survey.source.name} has no coordinates, and no line, CDP, shot or channel numbers that "
        "tell its traces apart. If they are at other bytes, write a flow whose `read` has a header "
        "map, `headers: {SourceX: 181, ...}`. `flowcore info` lists the headers that are set."
    )


def _header_axes(sample: np.ndarray) -> dict[str, float]:
    """The first usual set of headers under which the traces have cells of their own."""
    for names in (
        ("INLINE_3D", "CROSSLINE_3D"),
        ("CDP",),
        ("INLINE_3D", "CROSSLINE_3D", "offset"),
        ("FieldRecord", "TraceNumber"),
        ("CDP", "offset"),
    ):
        varying = [name for name in names if np.ptp(sample[name].astype(float))]
        if varying and len(np.unique(sample[varying])) > 0.9 * len(sample):
            return {name: _counting_step(sample[name]) for name in varying}
    return {}


def _counting_step(values: np.ndarray) -> int:
    """The common divisor of a header's steps or, if they are ragged, their usual size."""
    gaps: np.ndarray = np.diff(np.unique(values).astype(np.int64))
    if not len(gaps):
        return 1
    divisor, usual = int(np.gcd.reduce(gaps)), int(np.median(gaps))
    return divisor if usual <= 10 * divisor else usual


def _regular_spread(sample: np.ndarray, bearing: Bearing) -> bool:
    """Whether shot and channel numbers fix each receiver, as on a fixed spread or a streamer."""
    cells = np.stack([sample[name].astype(np.int64) for name in ("FieldRecord", "TraceNumber")], 1)
    cells = (cells - cells.min(axis=0)) // [_counting_step(column) for column in cells.T]
    size = math.prod((np.ptp(cells, axis=0) + 1).tolist())
    if len(np.unique(cells, axis=0)) < 0.99 * len(cells) or size > 1000 * len(cells):
        return False
    stations = bearing.stations(sample)
    near = cells[:, 0] < 200  # enough shots to tell
    misfit = additive.predict(cells[near], stations[near], cells[:1])[1]
    return bool(misfit.max() <= 0.25 * _receiver_interval(sample))


def _receiver_interval(sample: np.ndarray) -> float:
    """Within shots, since a towed or rolled spread puts its receivers anywhere over time."""
    source, receiver = fields.positions(sample, "prestack")
    _, shot, sizes = np.unique(source, axis=0, return_inverse=True, return_counts=True)
    within = [fitting.station_interval(receiver[shot == i]) for i in np.argsort(-sizes)[:20]]
    overall = fitting.station_interval(receiver)
    # A sample of a large survey thins out each shot, but still holds most fixed receivers.
    fixed = len(np.unique(receiver, axis=0)) < 0.5 * len(receiver)
    return (
        (overall if fixed else float(np.median(within)))
        or overall
        or fitting.station_interval(source)
    )


def _line_axes(survey: Survey, bearing: Bearing) -> dict[str, float]:
    sample = survey.sample
    shots, receivers, offsets = bearing.values(sample, ("source_x", "receiver_x", "offset_x")).T
    interval = _receiver_interval(sample)
    along = {"source_x": _rhythm(shots, fitting.station_interval(shots[:, None]) or interval, 1.25)}
    if np.ptp(receivers) <= np.ptp(offsets):
        return along | {"receiver_x": _rhythm(receivers, interval, 1.25)}
    return along | {"offset_x": _rhythm(offsets, interval, 1.25)}


def _tile_axes(survey: Survey, bearing: Bearing) -> dict[str, float]:
    sample = survey.sample
    x, y = bearing.values(sample, ("midpoint_x", "midpoint_y")).T
    half = _receiver_interval(sample) / 2
    tile = float(f"{2 * fields.offsets(sample, 'prestack').max() / _OFFSET_TILES:.2g}")
    natural = {"midpoint_x": _rhythm(x, half, 1.25), "midpoint_y": _rhythm(y, half, 1.25)}
    steps = natural | {"offset_x": tile, "offset_y": tile}
    cells = math.prod(_lengths(survey, bearing, steps).values())
    coarser = math.ceil(math.sqrt(cells / (_SPARSEST * survey.live)))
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


def _lengths(survey: Survey, bearing: Bearing, steps: dict[str, float]) -> dict[str, int]:
    spans = np.ptp(bearing.values(survey.sample, tuple(steps)), axis=0)
    return {
        name: round(span / step) + 1
        for (name, step), span in zip(steps.items(), spans, strict=True)
    }


def _window(lengths: dict[str, int], samples: int) -> dict[str, int]:
    """Whole traces, and the longest axes cut down until a window is a comfortable size."""
    size = dict(lengths)
    if "offset_y" in size:
        size |= {name: min(size[name], 20) for name in ("midpoint_x", "midpoint_y")}
    while math.prod(size.values()) * samples > _WINDOW_SAMPLES and max(size.values()) > 20:
        longest = max(size, key=lambda name: size[name])
        size[longest] = max(20, size[longest] * 2 // 3)
    return {name: n for name, n in size.items() if n < lengths[name]}


def _some_traces(survey: Survey) -> np.ndarray:
    """Live traces from all over the survey."""
    blocks = [np.zeros((0, survey.samples))]
    for chunk in survey.chunks:
        if chunk % -(-len(survey.chunks) // 16) == 0 or not any(map(len, blocks)):
            rows, _, status, _ = survey.table(chunk)
            rows = rows[status == health.LIVE]
            blocks.append(
                survey.traces(rows[:: -(-len(rows) // min(survey.block, 256)) or 1]).samples
            )
    return np.vstack(blocks)


def _band(samples: np.ndarray, dt: float) -> list[float] | None:
    """None where the data fills nearly all of it."""
    spectra = abs(fft.rfft(samples)) ** 2
    power = (spectra / spectra.sum(axis=1, keepdims=True)).sum(axis=0)
    first, last = np.searchsorted(np.cumsum(power) / power.sum(), [_OUT_OF_BAND, 1 - _OUT_OF_BAND])
    hertz = fft.rfftfreq(samples.shape[1], dt)
    if last - first + 1 > 0.9 * len(hertz):
        return None
    return [max(0, math.floor(hertz[first] - 1e-6)), _rounded_up(hertz[last] + hertz[1])]


def _rounded_up(value: float) -> float:
    """To two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.2g}")
