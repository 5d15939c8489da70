"""The main job, on the wave-equation survey."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.data.survey import Faults, WaveSurvey
from benchmarks.markdown import Table, rounded, spread
from benchmarks.missing import Missing
from benchmarks.settings import FIRST_SEED, Settings
from benchmarks.timing import FLOWCORE, FLOWS, Run, command, warm

_PROCESSED, _RAW = Faults(), Faults(statics=0.005, coupling=0.3, ground_roll=2, raw=True)
_GIVEN = "Processed, with `--velocity`"
_CASES = {
    _GIVEN: _PROCESSED,
    "Processed": _PROCESSED,
    "Statics and coupling": Faults(statics=_RAW.statics, coupling=_RAW.coupling),
    "Ground roll": Faults(ground_roll=_RAW.ground_roll),
    "Raw, with all three": _RAW,
}
_SOLVERS = ("auto", "dmo", "kriging", "mssa", "pmf")
_LARGE_TRACES, _LARGE_RANKS = 100_000_000, 1000


def fill(settings: Settings) -> Iterator[Table]:
    """`fill --onto` on the wave-equation survey, from processed to raw"""
    survey = WaveSurvey(settings.cache)
    jobs = list(product(_CASES, settings.seeds))
    folders = {
        (case, seed): survey.write(settings.scratch / str(n), _CASES[case], seed)
        for n, (case, seed) in enumerate(jobs)
    }

    def run(job: tuple[str, int]) -> Run:
        folder = folders[job]
        words = [FLOWCORE, "fill", folder / "shots.sgy", "predicted.sgy", "-j1"]
        words += ["--onto", folder / "targets.txt"]
        words += ["--velocity", folder / "velocity.txt"] if job[0] == _GIVEN else []
        return warm(words, folder / "out")

    runs = dict(zip(jobs, settings.each(run, jobs), strict=True))
    columns = (
        "Records",
        "dB",
        "`expected_db`",
        "Verdict",
        "Estimation, s",
        "Completion, s",
        "All, s",
    )
    table = Table("fill", columns)
    for case, faults in _CASES.items():
        own = [runs[case, seed] for seed in settings.seeds]
        outputs = [folders[case, seed] / "out/predicted.sgy" for seed in settings.seeds]
        estimation, completion, _ = np.mean([_steps(each) for each in own], axis=0)
        table.add(
            case,
            spread(survey.score(output, faults) for output in outputs),
            spread(each.record["expected_db"] for each in own),
            ", ".join(dict.fromkeys(each.record["verdict"]["grade"] for each in own)),
            *(f"{x:.0f}" for x in (estimation, completion, np.mean([each.cpu for each in own]))),
        )
    yield table


def solvers(settings: Settings) -> Iterator[Table]:
    """Each solver on that survey, processed, with the true velocities"""
    if not settings.release:
        raise Missing("Name an earlier release's command with --release, as `make bench` does.")
    survey = WaveSurvey(settings.cache)
    folders = [survey.write(settings.scratch / str(s), _PROCESSED, s) for s in settings.seeds]
    entrants = {f"`{name}`": (FLOWCORE, name) for name in _SOLVERS}
    entrants["The earlier release's `kriging`"] = settings.release, "kriging"
    jobs = list(product(entrants.values(), folders))

    def out(job: tuple[tuple[Path, str], Path]) -> Path:
        return settings.scratch / f"out{jobs.index(job)}"

    def run(job: tuple[tuple[Path, str], Path]) -> Run:
        (program, solver), folder = job
        words = [program, "run", FLOWS / "predict.yaml", f"survey={folder}", f"solver={solver}"]
        # A release may compile without saying so.
        if program != FLOWCORE and folder == folders[0]:
            command([*words, "out=.", "-j1"], out(job))
        return warm([*words, "out=.", "-j1"], out(job), watch=True)

    runs = dict(zip(jobs, settings.each(run, jobs), strict=True))
    table = Table("solvers", ("Solver", "dB", "Seconds", "Memory, MB"))
    for title, entrant in entrants.items():
        own = [(entrant, folder) for folder in folders]
        table.add(
            title,
            spread(survey.score(out(job) / "predicted.sgy", _PROCESSED) for job in own),
            spread((runs[job].cpu for job in own), ".0f"),
            f"{max(runs[job].memory for job in own) / 1e6:.0f}",
        )
    yield table


def estimate(settings: Settings) -> Iterator[Table]:
    """`fill` from raw shots to gathers and a stack, scaled to 100 million traces"""
    folder = WaveSurvey(settings.cache).write(settings.scratch, _RAW, FIRST_SEED)
    words = [FLOWCORE, "fill", folder / "shots.sgy", "gathers.sgy", "--stack", "stack.sgy", "-j1"]
    run = warm(words, folder / "out")
    traces, made = run.record["input"]["traces"], sum(run.record["traces"].values())
    scale = _LARGE_TRACES / traces
    large = f"Estimated for {_LARGE_TRACES:,} traces on {_LARGE_RANKS:,} ranks"
    table = Table("estimate", ("", f"Measured on {traces:,} traces, on one core", large))
    steps = "Estimation", "Completion", "Blending and writing"
    for step, seconds in zip(steps, _steps(run), strict=True):
        table.add(step, f"{seconds:.0f} s", f"{rounded(seconds * scale / _LARGE_RANKS / 60)} min")
    table.add("Traces written", f"{made:,}", f"{rounded(made * scale / 1e6)} million")
    sizes = {
        "Input": (folder / "shots.sgy").stat().st_size,
        "Scratch, at most": run.record["budget"]["scratch"],
        "Output": (folder / "out/gathers.sgy").stat().st_size,
    }
    for name, size in sizes.items():
        table.add(name, f"{size / 1e6:.0f} MB", f"{rounded(size * scale / 1e12)} TB")
    yield table


def _steps(run: Run) -> np.ndarray:
    """The processor's seconds for estimation, completion and writing, on one worker.

    `fill` starts to estimate before the run record's clock does, so estimation is all that is left.
    """
    phases = run.record["timings"]["phases"]
    later = [phases["solve"], phases["write"]]
    return np.array([run.clock - sum(later) - phases["report"], *later]) * run.cpu / run.clock
