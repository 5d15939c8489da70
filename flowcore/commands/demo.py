"""`flowcore demo`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import flowcore.headers as fields
from flowcore.commands.demo_survey import LandSurvey
from flowcore.commands.run import summarise
from flowcore.diagnostics import quality_db
from flowcore.errors import InputError
from flowcore.flow.model import load_flow
from flowcore.formats.segy.reading import SegyFiles, SegyOptions
from flowcore.running import run_flow
from flowcore.runtime.workers import open_pool
from flowcore.terminal import say

_FLOW = "demo.yaml"


def example_flows() -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "flows" if (package / "flows").is_dir() else package.parent / "flows"


def demo(folder: Path, jobs: int | None) -> None:
    survey = LandSurvey()
    with open_pool(jobs, shows_progress=True) as pool:
        pool.once(lambda: _set_up(survey, folder))
        record = run_flow(load_flow(folder / _FLOW), pool, fixed=jobs is not None)
        if pool.leads:
            summarise(record)
            _show(survey, folder)


def _set_up(survey: LandSurvey, folder: Path) -> None:
    names = ("shots.sgy", "velocity.txt", "gathers.sgy", "stack.sgy")
    if not (folder / _FLOW).exists() and any((folder / name).exists() for name in names):
        raise InputError(
            f"{folder} holds files that the demo would overwrite. Name another folder."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _FLOW).write_text((example_flows() / _FLOW).read_text())
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written: {error.strerror}. Name another folder."
        ) from None
    survey.write(folder / "shots.sgy", folder / "velocity.txt")
    say(f"Made a noisy land survey in {folder}. The first run also compiles its kernels.")


def _read(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    file = SegyFiles([path], SegyOptions())
    headers, samples = file.read(np.arange(file.count))
    return headers, samples, *fields.positions(headers, "prestack")


def _show(survey: LandSurvey, folder: Path) -> None:
    """Score the survey's full-fold middle, and draw a few of its gathers."""
    _, shots, *stations = _read(folder / "shots.sgy")
    headers, filled, source, receiver = _read(folder / "gathers.sgy")
    lines = np.stack([headers["INLINE_3D"], headers["CROSSLINE_3D"]], axis=1)
    from_centre = lines - lines.max(axis=0) // 2
    middle = (abs(from_centre) <= lines.max(axis=0) / 4).all(axis=1)
    truth = survey.traces(source[middle], receiver[middle])
    made = headers[fields.FOLD] == 0
    before = quality_db(survey.traces(*stations), shots)
    say(
        f"Before: {before:.1f} dB on the recorded traces, and {made[middle].mean():.0%} of the "
        "cells empty"
    )
    say(
        f"After:  {quality_db(truth, filled[middle]):.1f} dB on all cells, in the survey's "
        "full-fold middle"
    )

    chosen = np.flatnonzero((from_centre[:, 0] == 3) & (abs(from_centre[:, 1] - 4) <= 2))
    chosen = chosen[np.lexsort((headers["offset"][chosen], lines[chosen, 1]))]
    ends = np.hstack([source, receiver])[chosen]
    nearest = np.linalg.norm(ends[:, None] - np.hstack(stations), axis=2).argmin(axis=1)
    panels = {
        "Recorded": shots[nearest] * ~made[chosen, None],
        "Reconstructed": filled[chosen],
        "True": survey.traces(source[chosen], receiver[chosen]),
    }
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    extent = (0, len(chosen), survey.samples * survey.dt, 0)
    for axes, (title, panel) in zip(
        figure.subplots(1, 3, sharey=True), panels.items(), strict=True
    ):
        axes.imshow(
            panel.T,
            cmap="RdBu_r",
            vmin=-1,
            vmax=1,
            aspect="auto",
            extent=extent,
            interpolation="nearest",
        )
        axes.set(
            title=title, xlabel="Trace (five midpoint gathers, by offset)", ylim=(extent[2], 0.2)
        )
    figure.axes[0].set_ylabel("Time (s)")
    figure.savefig(folder / "before_after.png", dpi=100)
    say(f"Picture: {folder / 'before_after.png'}")
