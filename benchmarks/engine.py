"""The engine's speed, scaling and memory, on the reference land survey. Times are whole commands.

python benchmarks/engine.py [path] [scan] [start] [workers] [safety] [scale] [liu] [--solver NAME]
"""

import argparse
import fcntl
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

from harness import SHARED, heading, kit, row, timed  # isort: skip

import numpy as np
import psutil
import segyio
import xxhash
from scipy import fft

import flowcore
from flowcore.formats import rows
from flowcore.formats.segy.reading import SegyFiles, SegyOptions

HERE = Path(__file__).resolve().parent
BIN = Path(sys.executable).parent


class Run(NamedTuple):
    seconds: float
    record: dict[str, Any]
    private: int
    """The peak private memory of any one process, in bytes; 0 if it was not watched."""

    @property
    def traces(self) -> int:
        return sum(result.get("traces", 0) for result in self.record["results"])


def run(flow: Path, out: Path, *arguments: str, ranks: int = 0, watch: bool = False) -> Run:
    launcher = [str(BIN / "mpiexec"), "-n", str(ranks)] if ranks else []
    command = [*launcher, str(BIN / "flowcore"), "run", str(flow), f"out={out}", *arguments]
    os.sync()
    start, peak = time.perf_counter(), 0
    job = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    while watch and job.poll() is None:
        with suppress(psutil.Error):
            family = (job, *job.children(recursive=True))
            peak = max(peak, *(each.memory_full_info().uss for each in family))
        time.sleep(0.1)
    errors = job.communicate()[1]
    seconds = time.perf_counter() - start
    if job.returncode:
        raise SystemExit(errors.decode())
    record = json.loads(next(out.glob("*.run.json")).read_text())
    shutil.rmtree(out)
    return Run(seconds, record, peak)


def land(survey: Path, solver: str, *arguments: str, out: str = "out", **options: Any) -> Run:
    flow = SHARED / "flows" / "land.yaml"
    return run(flow, survey / out, f"survey={survey}", f"solver={solver}", *arguments, **options)


def path(survey: Path, solver: str) -> None:
    block = np.random.default_rng(0).random((2000, 376), np.float32)

    def transform(traces: int) -> None:
        """In blocks that stay in the cache, which is faster than all at once."""
        for first in range(0, traces, len(block)):
            fft.irfft(fft.rfft(block[: traces - first]), 376)

    def side_by_side() -> tuple[Run, float]:
        done = land(survey, "identity", "-j1")
        os.sync()  # or removing the outputs slows the yardstick
        return done, min(timed(lambda: transform(done.traces))[1] for _ in range(3))

    side_by_side()  # compiles
    pairs = sorted((side_by_side() for _ in range(5)), key=lambda pair: pair[0].seconds / pair[1])
    done, yardstick = pairs[2]
    print("Ratios:", *(f"{run.seconds / seconds:.1f}" for run, seconds in pairs))
    heading("Traces written", "land.yaml, identity solver", "FFT and inverse", "Ratio")
    row(
        [
            f"{done.traces:,}",
            f"{done.seconds:.1f} s",
            f"{yardstick:.2f} s",
            f"{done.seconds / yardstick:.1f}",
        ]
    )
    print(
        {
            kind: {k: round(v, 2) for k, v in done.record["timings"][kind].items()}
            for kind in ("phases", "stages")
        }
    )


def scan(survey: Path, solver: str) -> None:
    names = ["SourceX", "SourceY", "GroupX", "GroupY", "SourceGroupScalar", "offset", "FieldRecord"]
    names += ["TraceNumber", "CDP", "CDP_X", "CDP_Y", "INLINE_3D", "CROSSLINE_3D"]
    names += ["TraceIdentificationCode", "DelayRecordingTime", "TRACE_SAMPLE_INTERVAL"]

    def ours() -> list[np.ndarray]:
        source = SegyFiles([survey / "shots.sgy"], SegyOptions())
        headers = source.headers(np.arange(source.count))
        return [headers[name].astype(np.int32) for name in names]

    def theirs() -> list[np.ndarray]:
        with segyio.open(survey / "shots.sgy", ignore_geometry=True) as file:
            return [file.attributes(segyio.tracefield.keys[name])[:] for name in names]

    (mine, fast), (same, slow) = timed(ours, 7), timed(theirs, 7)
    if not np.array_equal(mine, same):
        raise SystemExit("the two readers disagree")
    heading("Header fields", "flowcore", "segyio attributes", "Faster by")
    row([len(names), f"{fast * 1e3:.0f} ms", f"{slow * 1e3:.0f} ms", f"{slow / fast:.0f}"])


def start(survey: Path, solver: str) -> None:
    command = [str(BIN / "flowcore"), "--help"]
    _, seconds = timed(lambda: subprocess.run(command, check=True, capture_output=True), 9)
    print(f"flowcore --help: {seconds:.2f} s")


def workers(survey: Path, solver: str) -> None:
    """Two separate runs at once show what the machine's second core is worth at that moment."""

    def both_cores() -> float:
        with ThreadPoolExecutor() as pool:
            runs = pool.map(lambda out: land(survey, solver, "-j1", out=out), ("first", "second"))
            return statistics.mean(each.seconds for each in runs) / 2

    ways: dict[str, Callable[[], float]] = {
        "One worker": lambda: land(survey, solver, "-j1").seconds,
        "Two local workers": lambda: land(survey, solver, "-j2").seconds,
        "Two MPI ranks": lambda: land(survey, solver, ranks=2).seconds,
        "Two separate runs at once, halved": both_cores,
    }
    rounds = np.array([[way() for way in ways.values()] for _ in range(3)])
    heading(f"land.yaml, {solver}", "Median time", "Speed-up in each round")
    for name, seconds in zip(ways, rounds.T, strict=True):
        gains = ", ".join(f"{gain:.2f}" for gain in rounds[:, 0] / seconds)
        row([name, f"{np.median(seconds):.1f} s", gains])


def safety(survey: Path, solver: str) -> None:
    """Locks, checksums and reading back, timed within the run that they are a share of."""
    spent = {"lock": 0.0, "checksum": 0.0}

    def counted(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            result, seconds = timed(lambda: function(*arguments))
            spent[name] += seconds
            return result

        return call

    def digest() -> SimpleNamespace:
        state = xxhash.xxh3_128()
        return SimpleNamespace(update=counted("checksum", state.update), digest=state.digest)

    def verified(receipt: rows.WrittenRows) -> bool:
        before = dict(spent)
        try:
            return intact(receipt)
        finally:
            spent.update(before)  # the run record has the whole of this

    intact, rows.WrittenRows.intact = rows.WrittenRows.intact, verified
    rows.xxhash = SimpleNamespace(xxh3_128=digest)
    rows.fcntl = SimpleNamespace(**vars(fcntl) | {"lockf": counted("lock", fcntl.lockf)})
    heading("land.yaml, identity solver", "Locks", "Checksums", "Reading back", "Share")
    for round_ in range(4):
        spent.update(lock=0.0, checksum=0.0)
        settings = {"survey": survey, "solver": "identity", "out": survey / "out"}
        timings = flowcore.run(SHARED / "flows" / "land.yaml", settings, jobs=1)["timings"]
        shutil.rmtree(survey / "out")
        parts = [*spent.values(), timings["stages"]["verify"]]
        if round_:  # the first compiles
            cells = (f"{seconds:.2f} s" for seconds in (timings["total"], *parts))
            row([*cells, f"{sum(parts) / timings['total']:.1%}"])


def scale(survey: Path, solver: str) -> None:
    large = survey.with_name("large")
    kit("survey").make(large, size=3800.0)
    heading(
        "Traces in",
        "Traces out",
        "Windows",
        "Time",
        "For each trace out",
        "Peak private memory",
        "Predicted",
        "Report's share",
    )
    for folder in (survey, large):
        done = land(folder, solver, "-j2", watch=True)
        timings = done.record["timings"]
        row(
            [
                f"{done.record['input']['traces']:,}",
                f"{done.traces:,}",
                done.record["windows"],
                f"{done.seconds:.0f} s",
                f"{done.seconds / done.traces * 1e6:.0f} µs",
                f"{done.private / 1e6:.0f} MB",
                f"{done.record['budget']['memory'] / 1e6:.0f} MB",
                f"{timings['phases']['report'] / done.seconds:.1%}",
            ]
        )
    print(json.dumps({"timings": timings, "budget": done.record["budget"]}))


def liu(survey: Path, solver: str) -> None:
    done = run(HERE.parent / "flows/papers/liu_field_size.yaml", survey / "out", "-j2")
    print(f"liu_field_size.yaml on two workers: {done.seconds:.0f} s; {done.record['results']}")


PARTS = {part.__name__: part for part in (path, scan, start, workers, safety, scale, liu)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; default: all")
    parser.add_argument("--solver", default="pmf", help="for workers and scale")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        installed = Path(scratch, "identity-1.dist-info")
        installed.mkdir()
        (installed / "METADATA").write_text("Name: identity\nVersion: 1\n")
        (installed / "entry_points.txt").write_text("[flowcore]\nidentity = identity\n")
        os.environ["PYTHONPATH"] = os.pathsep.join([scratch, str(HERE)])
        sys.path.append(scratch)
        kit("survey").make(Path(scratch, "land"))
        for name in options.parts or PARTS:
            PARTS[name](Path(scratch, "land"), options.solver)
            print()
