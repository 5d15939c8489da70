"""Works out a grid, windows and a band from a survey, for users who have written no flow."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

import flowcore.headers as fields
from flowcore.data import health
from flowcore.data.input import Input
from flowcore.errors import InputError
from flowcore.filling.options import FillOptions
from flowcore.filling.reach import USUAL_GAP, reach
from flowcore.formats.tables.stations import open_stations
from flowcore.geometry.inference import Inference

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
    max_gap: int = USUAL_GAP
    reasons: list[str] = field(default_factory=list)

    def stages(self, options: FillOptions, first: Any, last: Any) -> list[Any]:
        """The flow, between the stage that gives the traces and the one that takes the result."""
        velocity, complete = options.velocity, {"solver": options.solver}
        complete |= {"keep_recorded": True} if options.keep_recorded else {}
        complete |= {} if options.onto is None else {"onto": options.onto}
        complete |= {"max_gap": self.max_gap} if self.max_gap > USUAL_GAP else {}
        stages: list[Any] = [
            first,
            self.balance and {"gain": {"balance": True}},
            velocity and {"nmo": {"velocity": velocity}},
            self.bin and {"bin": self.bin},
            {"window": {"size": self.window, "overlap": 0.25}} if self.window else None,
            self.band and {"fft": {"band": self.band}},
            {"complete": complete},
            self.band and "ifft",
            velocity and "inverse_nmo",
            self.balance and "remove_gain",
            last,
        ]
        return [stage for stage in stages if stage]


def propose(survey: Input, options: FillOptions, output: Path | None = None) -> Proposal:
    """Tables that the flow makes are saved beside the `output`, if there is one."""
    flattened = options.velocity is not None
    source, proposal = survey.source, Proposal()
    if not survey.headers.live:
        raise InputError(health.none_live(source.name, survey.headers.dead))
    added: dict[str, int] = {}
    if options.onto is not None and (source.axes or source.positions == "none"):
        raise InputError(
            f"{source.name} has no coordinates, so no position of --onto can be placed among its "
            "traces. --upsample makes new traces between them."
        )
    if source.axes:
        lengths, kind = dict(source.axes), "an array, kept in its own shape"
    else:
        if source.angles and options.onto is not None:
            raise InputError(source.angles)
        positions = "none" if source.angles else source.positions  # headers need no lengths
        inference = Inference(survey.headers.sample, positions, survey.headers.live)
        kind, steps = inference.axes(flattened, placed=options.onto is not None)
        lengths = inference.lengths(steps)
        proposal.bin = {"axes": steps}
        if _is_tiled(steps):
            proposal.bin["max_offset"] = _rounded_up(
                fields.offsets(survey.headers.sample, "prestack").max()
            )
        if options.onto is not None:
            proposal.bin, lengths, added, proposal.max_gap = reach(
                survey, proposal.bin, open_stations(options.onto)
            )
        kind += "; axes " + ", ".join(f"{name} every {step:g}" for name, step in steps.items())
    proposal.window = _window(lengths, survey.samples, added)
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
    if _is_tiled(lengths) and not flattened:
        proposal.reasons.append(
            "With --velocity, moveout is corrected first, which fills far better."
        )
    if source.positions == "none" and not source.axes:
        proposal.reasons.append(
            "The coordinates are all zero. If they are at other bytes, give `read` a header map."
        )
    if not options.keep_recorded and options.onto is None:
        proposal.reasons.append("Recorded traces are denoised too; --keep-recorded keeps them.")
    return proposal


def _is_tiled(axes: Collection[str]) -> bool:
    return "midpoint_y" in axes and "offset_y" in axes


def _window(lengths: dict[str, int], samples: int, added: dict[str, int]) -> dict[str, int]:
    """Whole traces, and the longest axes cut down until a window is a comfortable size."""
    size = dict(lengths)
    if _is_tiled(size):
        size |= {name: min(size[name], 20) for name in ("midpoint_x", "midpoint_y")}
    while math.prod(size.values()) * samples > _WINDOW_SAMPLES and max(size.values()) > 20:
        longest = max(size, key=lambda name: size[name])
        size[longest] = max(20, size[longest] * 2 // 3)
    # A window that holds added cells must hold more recorded ones.
    size = {name: max(n, 3 * added.get(name, 0)) for name, n in size.items()}
    return {name: n for name, n in size.items() if n < lengths[name]}


def _some_traces(survey: Input) -> np.ndarray:
    """Live traces from all over the survey."""
    blocks = [np.zeros((0, survey.samples))]
    for chunk in survey.headers.chunks:
        if chunk % -(-len(survey.headers.chunks) // 16) == 0 or not any(map(len, blocks)):
            rows, _, status, _ = survey.headers.chunk(chunk)
            rows = rows[status == health.LIVE]
            most = int(np.clip(2**19 // survey.samples, 1, 256))
            blocks += [survey.read(rows[:: -(-len(rows) // most)]).samples] if len(rows) else []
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
