"""`flowcore check`."""

import logging
import math
from pathlib import Path

import numpy as np

from flowcore.flow.model import Flow, load_flow
from flowcore.geometry.tiling import Tiles
from flowcore.pipeline.budget import Budget, size
from flowcore.pipeline.job import Job
from flowcore.running import planned
from flowcore.runtime.pool import Pool
from flowcore.runtime.workers import open_pool
from flowcore.terminal import say, say_table


def check(path: Path, variables: dict[str, str], jobs: int | None) -> None:
    with open_pool(jobs, shows_progress=True) as pool:
        # The header table goes in a temporary folder, which other nodes would not see.
        here = Pool(shows_progress=True) if pool.kind == "mpi" else pool
        pool.once(lambda: _check(load_flow(path, variables), here))


def _check(flow: Flow, pool: Pool) -> None:
    with planned(flow, pool) as (job, scratch):
        budget, survey = Budget.of(job), job.survey
        for warning in job.warnings:
            logging.getLogger("flowcore").warning(warning)
        rows = [
            (
                "input",
                f"{survey.source.name}: {survey.count:,} traces, {survey.count - survey.live:,} "
                "dead",
            ),
            ("time", f"{survey.samples:,} samples of {survey.dt * 1e3:g} ms from {survey.t0:g} s"),
            *(_grid(job) if job.gridded else ()),
            ("memory", f"about {size(budget.memory)} for each worker or rank"),
            ("scratch", f"{size(budget.scratch)} on disk in {scratch}"),
            *(
                ("output", f"{size(count)} on disk in {file}")
                for file, count in budget.outputs.items()
            ),
        ]
        say_table(rows)
        budget.require_memory(job, 1)
        budget.require_disk(scratch)
        say("The flow is valid.")


def _grid(job: Job) -> list[tuple[str, str]]:
    grid, tiles = job.grid, Tiles(job.grid, 2**22)
    occupied = traces = deepest = 0
    for number in range(len(tiles)):
        box = tiles.box(number)
        rows, numbers = job.index.find(box)
        fold = np.unique(
            numbers[np.isin(numbers, grid.written_in(box)) & job.survey.is_live(rows)],
            return_counts=True,
        )[1]
        occupied, traces = occupied + len(fold), traces + int(fold.sum())
        deepest = max(deepest, int(fold.max(initial=0)))
    stages = [step.stage.name for step in job.plan.steps]
    unseen = ", before `decimate`" if "decimate" in stages else ""
    turned = "" if grid.native else f", rotated {grid.bearing.rotation:g} degrees"
    length = min(job.window_size.get("time", math.inf), job.survey.samples)
    return [
        ("grid", f"{' x '.join(map(str, grid.shape))} cells, {grid.count:,} written{turned}"),
        *(
            (f"  {a.name}", f"{a.count:,} cells of {a.step:g} from {a.origin:.10g}")
            for a in grid.axes
        ),
        ("fold", f"{traces / max(occupied, 1):.2f} in a live cell on average, {deepest} at most"),
        ("missing", f"{100 * (1 - occupied / grid.count):.1f} % of the cells{unseen}"),
        (
            "windows",
            f"{len(job.windows):,} of {' x '.join(map(str, job.windows.shape))} cells, "
            f"{length:,} samples at a time",
        ),
    ]
