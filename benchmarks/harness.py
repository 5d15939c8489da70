"""What the benchmarks share: one thread, the reference kit, timing and tables.

Import it before numpy. Run a benchmark with nothing else running.
"""

import importlib
import os
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

SHARED = Path(__file__).resolve().parents[2] / "shared"
Result = TypeVar("Result")


def kit(module: str) -> Any:
    """A module of the reference kit: cases, baselines, sketches or survey."""
    if not (SHARED / "kit").is_dir():
        raise SystemExit(f"This benchmark needs the reference kit in {SHARED / 'kit'}.")
    if str(SHARED / "kit") not in sys.path:
        sys.path.append(str(SHARED / "kit"))
    return importlib.import_module(module)


def timed(function: Callable[[], Result], repeats: int = 1) -> tuple[Result, float]:
    """The function's result and its median wall time in seconds."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return result, sorted(seconds)[len(seconds) // 2]


def row(cells: Iterable[object]) -> None:
    """Print one row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*titles: str) -> None:
    row(titles)
    print("|" + "---|" * len(titles))
