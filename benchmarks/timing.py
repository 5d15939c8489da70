"""Times a function or a whole command. Other work disturbs the processor's time least."""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import psutil

from benchmarks.missing import Missing

FLOWCORE = Path(sys.executable).with_name("flowcore")
FLOWS = Path(__file__).with_name("flows")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Run:
    clock: float
    cpu: float
    """Seconds, summed over the command's processes."""
    memory: int
    """The most private bytes of any one process; 0 unless it was watched."""
    record: dict[str, Any]
    compiled: bool


def mpiexec() -> str:
    if launcher := shutil.which("mpiexec", path=FLOWCORE.parent) or shutil.which("mpiexec"):
        return launcher
    raise Missing("There is no mpiexec. Install flowcore[mpich], as `make bench` does.")


def timed(function: Callable[[], Result]) -> tuple[Result, float]:
    start = time.process_time()
    return function(), time.process_time() - start


def command(words: Sequence[object], out: Path, watch: bool = False, **environment: str) -> Run:
    """Run a flowcore command that writes into the folder `out`, which is emptied first."""
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir(parents=True)
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, words)), cwd=out, env=os.environ | environment, stdout=log, stderr=log
        )
        process.returncode, usage, memory = _wait(process.pid, watch)
        clock = time.perf_counter() - start
        log.seek(0)
        said = log.read()
    if process.returncode:
        raise RuntimeError(f"{' '.join(map(str, words))} failed:\n{said}")
    record = json.loads(next(out.glob("*.run.json")).read_text())
    return Run(clock, usage.ru_utime + usage.ru_stime, memory, record, "Compiling" in said)


def warm(words: Sequence[object], out: Path, watch: bool = False, **environment: str) -> Run:
    """As `command`, but a run that had to compile kernels is made again."""
    run = command(words, out, watch, **environment)
    return command(words, out, watch, **environment) if run.compiled else run


def _wait(pid: int, watch: bool) -> tuple[int, resource.struct_rusage, int]:
    memory = 0
    while not (ended := os.wait4(pid, os.WNOHANG if watch else 0))[0]:
        with suppress(psutil.Error):
            family = [parent := psutil.Process(pid), *parent.children(recursive=True)]
            sizes = [each.memory_info() for each in family]
            memory = max(memory, *(size.rss - size.shared for size in sizes))
        time.sleep(0.1)
    return os.waitstatus_to_exitcode(ended[1]), ended[2], memory
