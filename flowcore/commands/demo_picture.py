"""The demo's picture: a raw shot, gathers before and after, and the stack beside the truth."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import flowcore.headers as fields
from flowcore.commands.demo_survey import LandSurvey, decay
from flowcore.data.traces import Traces

_FIRST_TIME = 0.12


def draw(survey: LandSurvey, shots: Traces, gathers: Traces, stack: Traces, path: Path) -> None:
    """Every panel has one scale, and a gain that undoes the survey's decay."""
    records = shots.headers["FieldRecord"]
    shot = shots[records == np.bincount(records).argmax()]
    gather = _middle_gathers(gathers)
    ends, stations = (np.hstack([each.source, each.receiver]) for each in (gather, shots))
    nearest = np.linalg.norm(ends[:, None] - stations, axis=2).argmin(axis=1)
    recorded = shots.samples[nearest] * (gather.headers[fields.FOLD] > 0)[:, None]
    section = stack[stack.headers["CROSSLINE_3D"] == stack.headers["CROSSLINE_3D"].max() // 2]
    panels = [
        ("A raw shot", "Channel", shot.samples),
        ("Two midpoint gathers, raw", "Trace, by offset", recorded),
        ("Filled", "Trace, by offset", gather.samples),
        ("The stack", "Midpoint", section.samples),
        ("True zero-offset section", "Midpoint", survey.signal(section.source, section.receiver)),
    ]
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    row, end = figure.subplots(1, len(panels), sharey=True), survey.samples * survey.dt
    for axes, (title, label, samples) in zip(row, panels, strict=True):
        axes.imshow(
            (samples / decay(shots.times)).T,
            cmap="RdBu_r",
            vmin=-1.1,
            vmax=1.1,
            aspect="auto",
            extent=(0, len(samples), end - survey.dt / 2, -survey.dt / 2),
            interpolation="nearest",
        )
        axes.set(xlabel=label, ylim=(end - survey.dt, _FIRST_TIME))
        axes.set_title(title, fontsize="medium")
    row[0].set_ylabel("Time (s)")
    figure.savefig(path, dpi=100)


def _middle_gathers(gathers: Traces) -> Traces:
    inline, crossline = gathers.headers["INLINE_3D"], gathers.headers["CROSSLINE_3D"]
    wanted = np.isin(inline, inline.max() // 2 + np.array([-4, 5]))
    chosen = np.flatnonzero(wanted & (crossline == crossline.max() // 2))
    return gathers[chosen[np.lexsort((gathers.offset[chosen], inline[chosen]))]]
