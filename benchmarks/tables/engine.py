"""The engine's time and memory, apart from any solver's."""

import fcntl
import shutil
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import segyio
import xxhash
import yaml

import flowcore
from benchmarks.data import volumes
from benchmarks.data.acquisition import DT
from benchmarks.data.survey import write_flat_survey
from benchmarks.markdown import Table, rounded, spread
from benchmarks.methods import flowcore_identity
from benchmarks.missing import Missing
from benchmarks.settings import FIRST_SEED, Settings
from benchmarks.timing import FLOWCORE, FLOWS, Run, command, mpiexec, timed, warm
from flowcore.formats import rows
from flowcore.formats.segy.reading import SegyFiles, SegyOptions

_FLOW = FLOWS / "regularise.yaml"
_SCANNED = (
    *("SourceX", "SourceY", "GroupX", "GroupY", "SourceGroupScalar", "offset", "FieldRecord"),
    *("TraceNumber", "CDP", "CDP_X", "CDP_Y", "INLINE_3D", "CROSSLINE_3D"),
    *("TraceIdentificationCode", "DelayRecordingTime", "TRACE_SAMPLE_INTERVAL"),
)


def identity(settings: Settings) -> Iterator[Table]:
    """A flow whose solver does nothing, beside an earlier release"""
    if not settings.release:
        raise Missing("Name an earlier release's command with --release, as `make bench` does.")
    survey = write_flat_survey(settings.scratch)
    programs = {"The earlier release": settings.release, "flowcore": FLOWCORE}
    rounds = [
        [_idle(program, survey) for program in programs.values()]
        for _ in range(1 + settings.repeats)
    ][1:]  # the first compiles
    table = Table("identity", ("", "Seconds", "Over the release's", "Memory, MB"))
    for name, runs in zip(programs, zip(*rounds, strict=True), strict=True):
        ratios = (run.cpu / both[0].cpu for run, both in zip(runs, rounds, strict=True))
        memory = spread((run.memory / 1e6 for run in runs), ".0f")
        table.add(name, spread(run.cpu for run in runs), spread(ratios, ".2f"), memory)
    yield table


def scan(settings: Settings) -> Iterator[Table]:
    """Reading trace headers, beside segyio"""
    path = write_flat_survey(settings.scratch) / "shots.sgy"

    def ours() -> list[np.ndarray]:
        source = SegyFiles([path], SegyOptions())
        headers = source.headers(np.arange(source.count))
        return [headers[name].astype(np.int32) for name in _SCANNED]

    def theirs(mapped: bool) -> list[np.ndarray]:
        with segyio.open(path, ignore_geometry=True) as file:
            if mapped:
                file.mmap()
            return [file.attributes(segyio.tracefield.keys[name])[:] for name in _SCANNED]

    readers = {
        "flowcore": ours,
        "segyio's `attributes`": partial(theirs, False),
        "The same after `mmap`": partial(theirs, True),
    }
    if any(not np.array_equal(read(), ours()) for read in readers.values()):
        raise RuntimeError("The readers disagree.")
    rounds = [[timed(read)[1] for read in readers.values()] for _ in range(3 * settings.repeats)]
    seconds = np.median(rounds, axis=0)
    table = Table("scan", (f"Reading {len(_SCANNED)} header fields", "ms", "Time over flowcore's"))
    for name, each in zip(readers, seconds, strict=True):
        table.add(name, rounded(1e3 * each), rounded(each / seconds[0]))
    yield table


def safety(settings: Settings) -> Iterator[Table]:
    """What locks, checksums and reading back add to a run"""
    survey = write_flat_survey(settings.scratch)
    rounds = [_safeguards(survey) for _ in range(1 + settings.repeats)][1:]  # the first compiles
    table = Table("safety", ("", "Share of the run, %"))
    for name in rounds[0]:
        table.add(name, spread(100 * shares[name] for shares in rounds))
    yield table


def ranks(settings: Settings) -> Iterator[Table]:
    """Two MPI ranks and two local workers against one, on the clock"""
    launcher, survey = mpiexec(), write_flat_survey(settings.scratch)
    table = Table("ranks", ("Solver", "Run by", "Seconds", "Speed-up"))
    for solver in "auto", "pmf":
        words = [FLOWCORE, "run", _FLOW, f"survey={survey}", f"solver={solver}", "out=."]
        ways = {
            "One worker": [*words, "-j1"],
            "Two local workers": [*words, "-j2"],
            "Two MPI ranks": [launcher, "-n", 2, *words],
        }
        rounds = range(settings.repeats)
        clock = np.array([[warm(w, survey / "out").clock for w in ways.values()] for _ in rounds])
        for name, seconds in zip(ways, clock.T, strict=True):
            table.add(f"`{solver}`", name, spread(seconds), spread(clock[:, 0] / seconds, ".2f"))
    yield table


def first(settings: Settings) -> Iterator[Table]:
    """The first `fill` after an install, against the second"""
    gather = volumes.events((96,), 500, 12, True, FIRST_SEED)
    path = settings.scratch / "gather.npy"
    np.save(path, volumes.observe(gather, 0.4, 65, FIRST_SEED, snr_db=10).observed)
    words = [FLOWCORE, "fill", path, "filled.npy", "--dt", DT]
    rounds = []
    for n in range(settings.repeats):
        empty = {"NUMBA_CACHE_DIR": str(settings.scratch / f"kernels{n}")}
        rounds.append([command(words, settings.scratch / "out", **empty) for _ in range(2)])
    table = Table("first", ("", "First, s", "Second, s", "Ratio"))
    for name, kind in (("On the clock", "clock"), ("Of the processor", "cpu")):
        cold, again = np.array([[getattr(run, kind) for run in pair] for pair in rounds]).T
        table.add(name, spread(cold), spread(again), spread(cold / again))
    yield table


def _idle(program: Path, survey: Path) -> Run:
    """The flow on one worker, with the identity solver installed for this command alone."""
    about = survey / "site" / "flowcore_identity-1.dist-info"
    about.mkdir(parents=True, exist_ok=True)
    (about / "METADATA").write_text("Name: flowcore-identity\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[flowcore]\nidentity = flowcore_identity\n")
    shutil.copy(flowcore_identity.__file__, about.parent)
    words = [program, "run", _FLOW, f"survey={survey}", "solver=identity", "out=.", "-j1"]
    return warm(words, survey / "out", watch=True, PYTHONPATH=str(about.parent))


def _safeguards(survey: Path) -> dict[str, float]:
    """Their shares of one run. They cannot be turned off, so they are timed where they stand."""
    spent: Counter[str] = Counter()

    def counted(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            before, start = spent.copy(), time.perf_counter()
            result = function(*arguments)
            spent.clear()  # or what it called would count twice
            spent.update(before + Counter({name: time.perf_counter() - start}))
            return result

        return call

    def digest() -> SimpleNamespace:
        state = xxhash.xxh3_128()
        return SimpleNamespace(update=counted("Checksums", state.update), digest=state.digest)

    flow = yaml.safe_load(_FLOW.read_text())
    settings = {"survey": survey, "solver": flowcore_identity.Identity(), "out": survey / "out"}
    with (
        mock.patch.object(fcntl, "lockf", counted("Locks", fcntl.lockf)),
        mock.patch.object(rows, "xxhash", SimpleNamespace(xxh3_128=digest)),
        mock.patch.object(
            rows.WrittenRows, "intact", counted("Reading back", rows.WrittenRows.intact)
        ),
    ):
        total = flowcore.run(flow, settings, jobs=1)["timings"]["total"]
    shutil.rmtree(survey / "out")
    return {name: seconds / total for name, seconds in [*spent.items(), ("All", spent.total())]}
