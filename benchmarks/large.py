"""Takes a large survey of short traces through `fill` on two MPI ranks, beside a tenth of it.

    python -m benchmarks.large --traces 10e6

The solver returns its window, so that the engine is all there is to measure. The large survey is
filled once unbroken, and once with every rank killed at a third and at two thirds of the writing.
"""

import argparse
import hashlib
import json
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xxhash

import flowcore
import flowcore.headers as fields
from benchmarks.markdown import Table
from benchmarks.methods import flowcore_identity
from benchmarks.settings import Settings
from benchmarks.timing import FLOWCORE, mpiexec

TRACES = 10_000_000
_SAMPLES, _DT, _VELOCITY = 32, 0.032, 4000.0
# An orthogonal survey with bins of 25 m and a fold of 36, in which one shot in five is not fired.
_STATION, _LINE, _LIVE_LINES, _CHANNELS, _FIRED = 50, 200, 12, 48, 0.8
_MAP_ORIGIN = 431_000, 4_612_000
_OUTPUT = "filled.sgy"


@dataclass(frozen=True)
class Fill:
    seconds: float
    memory: int
    """The most resident bytes of any rank."""
    pieces: int
    """The most bytes of solved windows on scratch at one time."""
    record: dict[str, Any]
    """Empty if the run was killed."""


def large(settings: Settings) -> Iterator[Table]:
    """Ten million short traces on two ranks, beside a tenth of them, and killed twice"""
    yield measure(settings.scratch, TRACES)


def measure(folder: Path, traces: int, kills: bool = True) -> Table:
    columns = "Traces in", "Traces out", "Windows", "Seconds", "Serial, %", "µs a trace out"
    table = Table("large", ("", *columns, "Memory, MB", "Pieces over output, %"))
    write_survey(folder / "shots.sgy", 30_000)
    fill(folder)  # compiles the kernels
    figures = []
    for name, count in (("A tenth", traces // 10), ("The whole", traces)):
        write_survey(folder / "shots.sgy", count)
        run = fill(folder)
        output, timings = run.record["results"][-1], run.record["timings"]
        figures.append(np.array([run.seconds / output["traces"], run.memory]))
        sizes = run.record["input"]["traces"], output["traces"], run.record["windows"], run.seconds
        table.add(
            name,
            *(f"{each:,.0f}" for each in sizes),
            f"{100 * timings['serial'] / timings['total']:.1f}",
            f"{1e6 * figures[-1][0]:.1f}",
            f"{run.memory / 1e6:,.0f}",
            f"{100 * run.pieces / output['bytes']:.1f}",
        )
    table.add("Ratio", *[""] * 5, *(f"{each:.2f}" for each in figures[1] / figures[0]), "")
    if kills:
        unbroken = _checksum_and_remove(folder / _OUTPUT)
        runs = [fill(folder, share * output["bytes"]) for share in (1 / 3, 2 / 3, np.inf)]
        if runs[0].record or runs[1].record:
            raise RuntimeError("A run ended before it could be killed. Use more traces.")
        if _checksum_and_remove(folder / _OUTPUT) != unbroken:
            raise RuntimeError("The run that was killed twice wrote other bytes.")
        table.add(
            "Killed twice: the same bytes",
            *("", "", f"{runs[-1].record['windows_resumed']:,} resumed"),
            *(f"{sum(run.seconds for run in runs):,.0f}", "", ""),
            f"{max(run.memory for run in runs) / 1e6:,.0f}",
            f"{100 * max(run.pieces for run in runs) / output['bytes']:.1f}",
        )
    return table


def write_survey(path: Path, traces: int) -> None:
    """A square survey of about so many traces over flat reflectors, written a line at a time."""
    per_line = _LINE // _STATION
    lines = max(2, round(np.sqrt(traces / (_FIRED * _LIVE_LINES * _CHANNELS * per_line))))
    rng, times = np.random.default_rng(0), _DT * np.arange(_SAMPLES)
    distances = np.arange(_LINE * _LIVE_LINES + _STATION * _CHANNELS)[:, None]
    phases = [np.pi * 5 * (times - np.hypot(t, distances / _VELOCITY)) for t in (0.45, 0.65, 0.8)]
    by_offset = np.sum([(1 - 2 * phase**2) * np.exp(-(phase**2)) for phase in phases], axis=0)
    flowcore.write(path, flowcore.Traces.from_arrays(by_offset[:1], _DT))
    layout = np.dtype([("headers", fields.HEADER), ("samples", ">f4", _SAMPLES)])
    with path.open("r+b") as file:
        file.truncate(file.seek(3600))
        for line in range(lines):
            fired = np.flatnonzero(rng.random(lines * per_line) < _FIRED)
            shot, row, channel = (
                a.ravel()
                for a in np.meshgrid(fired, range(_LIVE_LINES), range(_CHANNELS), indexing="ij")
            )
            source = np.c_[0 * shot + _LINE * line, _STATION * shot] + _STATION // 2
            receiver = np.c_[
                _LINE * line + _STATION * (channel - _CHANNELS // 2 + 1),
                _LINE * (shot // per_line + row - _LIVE_LINES // 2 + 1),
            ]
            records, offset = np.zeros(len(shot), layout), np.hypot(*(receiver - source).T).round()
            words = dict(
                zip(fields.COORDINATES, (np.c_[source, receiver] + 2 * _MAP_ORIGIN).T, strict=False)
            )
            words |= {"FieldRecord": line * lines * per_line + shot + 1, "offset": offset}
            words |= {"TraceNumber": row * _CHANNELS + channel + 1, "SourceGroupScalar": 1}
            words |= {"TRACE_SAMPLE_COUNT": _SAMPLES, "TRACE_SAMPLE_INTERVAL": round(1e6 * _DT)}
            for name, values in words.items():
                records["headers"][name] = values
            noise = rng.standard_normal((len(shot), _SAMPLES), np.float32)
            records["samples"] = by_offset[offset.astype(int)] + 0.05 * noise
            file.write(records.tobytes())


def fill(folder: Path, kill_at: float = np.inf) -> Fill:
    """Kills every rank once so many bytes of the output are written."""
    words = [mpiexec(), "-n", 2, FLOWCORE, "fill", "shots.sgy", _OUTPUT, "--solver", "identity"]
    words += ["--velocity", _VELOCITY]
    memory = pieces = 0
    killed, start = False, time.perf_counter()
    with (folder / "log").open("w+") as log:
        environment = os.environ | {"PYTHONPATH": str(_with_the_solver(folder))}
        environment.pop("FLOWCORE_SCRATCH", None)
        job = psutil.Popen(
            list(map(str, words)), cwd=folder, env=environment, stdout=log, stderr=log
        )
        while job.poll() is None:
            with suppress(psutil.Error, FileNotFoundError):
                ranks = job.children(recursive=True)
                memory = max([memory, *map(_peak, ranks)])
                pieces = max(pieces, _on_disk(folder, "*.scratch/pieces*/*/*.part"))
                if not killed and _on_disk(folder, f".{_OUTPUT}.*.unfinished") >= kill_at:
                    killed = True
                    for rank in ranks[::-1]:
                        rank.kill()
            with suppress(psutil.TimeoutExpired):
                job.wait(0.25)
        log.seek(0)
        if job.returncode and not killed:
            raise RuntimeError(f"{' '.join(map(str, words))} failed:\n{log.read()}")
    record = {} if killed else json.loads((folder / f"{_OUTPUT}.run.json").read_text())
    return Fill(time.perf_counter() - start, memory, pieces, record)


def _peak(process: psutil.Process) -> int:
    """Linux keeps the most that a process ever had. Elsewhere it is what it has now."""
    with suppress(OSError, IndexError):
        return 1024 * int(
            Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]
        )
    return process.memory_info().rss


def _on_disk(folder: Path, pattern: str) -> int:
    total = 0
    for path in folder.glob(pattern):
        with suppress(FileNotFoundError):
            total += 512 * path.stat().st_blocks
    return total


def _checksum_and_remove(path: Path) -> str:
    with path.open("rb") as file:
        found = hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()
    path.unlink()
    return found


def _with_the_solver(folder: Path) -> Path:
    """A folder in which the identity solver is installed."""
    about = folder / "site" / "flowcore_identity-1.dist-info"
    about.mkdir(parents=True, exist_ok=True)
    (about / "METADATA").write_text("Name: flowcore-identity\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[flowcore]\nidentity = flowcore_identity\n")
    shutil.copy(flowcore_identity.__file__, about.parent)
    return about.parent


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--traces", type=float, default=TRACES, help="of the large survey")
    parser.add_argument("--folder", type=Path, help="on a disk with 1 kB free for each trace")
    parser.add_argument("--no-kills", action="store_true", help="leave out the killed run")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=given.folder) as folder:
        print(measure(Path(folder), round(given.traces), not given.no_kills))


if __name__ == "__main__":
    main()
