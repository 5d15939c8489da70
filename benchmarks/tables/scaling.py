"""The default `fill` of production patches of several windows: on two ranks, and step by step."""

from collections.abc import Iterator
from typing import Any

from benchmarks.markdown import Table, rounded, spread
from benchmarks.production.earth import SAMPLES
from benchmarks.production.patch import Patch
from benchmarks.settings import FIRST_SEED, Settings
from benchmarks.timing import FLOWCORE, mpiexec, warm

_SIDES, _SMALL_SIDE = (1000.0, 2200.0), 600.0


def scaling(settings: Settings) -> Iterator[Table]:
    """The default `fill` of patches of several windows, on two MPI ranks against one"""
    columns = "Traces in", "Traces out", "Windows", "One rank, s", "Two ranks, s", "Speed-up"
    table = Table("scaling", (*columns, "Processor time, two over one", "Serial, s", "Serial, %"))
    for side in (_SMALL_SIDE,) if settings.small else _SIDES:
        folder = Patch(side, FIRST_SEED).write(settings.scratch / "patch")
        words = [FLOWCORE, "fill", folder / "shots.sgy", "gathers.sgy"]
        words += ["--velocity", folder / "velocity.txt"]
        ways = [*words, "-j1"], [mpiexec(), "-n", 2, *words]
        rounds = [[warm(way, folder / "out") for way in ways] for _ in range(settings.repeats)]
        record, timings = rounds[0][0].record, [two.record["timings"] for _, two in rounds]
        sizes = record["input"]["traces"], record["results"][-1]["traces"], record["windows"]
        table.add(
            *(f"{each:,}" for each in sizes),
            *(spread((run.clock for run in runs), ".0f") for runs in zip(*rounds, strict=True)),
            spread((one.clock / two.clock for one, two in rounds), ".2f"),
            spread((two.cpu / one.cpu for one, two in rounds), ".2f"),
            spread(each["serial"] for each in timings),
            spread(100 * each["serial"] / each["total"] for each in timings),
        )
    yield table
    yield _steps(record)


def _steps(record: dict[str, Any]) -> Table:
    """Of a run on one rank."""
    phases, windows = record["timings"]["phases"], record["window_details"]
    in_windows = sum(sum(window["seconds"].values()) for window in windows)
    solver = sum(w["seconds"].get(name, 0) for w in windows for name in ("complete", "measure"))
    read = "read", record["input"]["traces"]
    held = "recorded in a window", sum(window["traces"] for window in windows)
    written = "written", record["results"][-1]["traces"]
    steps = {
        "Scan": (phases["scan"], *read),
        "Planning and the report": (phases["plan"] + phases["report"], *read),
        "Residual moveout": (phases["residual_moveout"], *read),
        "Reading, preparing and saving windows": (in_windows - solver, *held),
        "Solving": (solver, *held),
        "Blending, writing and reading back": (
            phases["solve"] + phases["write"] - in_windows,
            *written,
        ),
    }
    table = Table("steps", ("Step", "Seconds", "ns", "For each sample that is"))
    for name, (seconds, kind, traces) in steps.items():
        table.add(name, f"{seconds:.1f}", rounded(1e9 * seconds / (traces * SAMPLES)), kind)
    return table
