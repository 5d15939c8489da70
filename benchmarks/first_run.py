"""The first `fill` of a field gather after an install, against the second; and the demo's.

python benchmarks/first_run.py [fill] [demo] [--flowcore PATH ...] [--gather NAME] [--rounds N]

An empty kernel cache stands for a new install. Name several installs to compare them.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import SHARED, heading, row  # isort: skip

import numpy as np

MISSING = 0.4


def seconds(command: list[str], folder: str) -> tuple[float, float]:
    """On the clock, and of CPU in all its processes."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    cache = {"NUMBA_CACHE_DIR": str(Path(folder, "kernels"))}
    done = subprocess.run(command, cwd=folder, env=os.environ | cache, capture_output=True)
    if done.returncode:
        raise SystemExit(done.stderr.decode())
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - start, sum(after[:2]) - sum(before[:2])


def first_and_second(command: list[str], gather: np.ndarray) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "gather.npy"), gather)
        return [figure for _ in range(2) for figure in seconds(command, folder)]


COMMANDS = {"fill": ["fill", "gather.npy", "filled.npy", "--dt", "0.004"], "demo": ["demo"]}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="fill or demo; default: both")
    parser.add_argument("--flowcore", nargs="+", default=[Path(sys.executable).parent / "flowcore"])
    parser.add_argument("--gather", default="yilmaz02")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    gather = np.load(SHARED / "data" / "gathers.npz")[options.gather].astype(np.float32)
    gather[np.random.default_rng(0).random(len(gather)) < MISSING] = 0
    heading("Command", "First", "Second", "Ratio", "First, CPU", "Second, CPU", "Ratio")
    for part in options.parts or COMMANDS:
        for program in options.flowcore:
            command = [str(Path(program).absolute()), *COMMANDS[part]]
            rounds = [first_and_second(command, gather) for _ in range(options.rounds)]
            medians = list(map(statistics.median, zip(*rounds, strict=True)))
            pairs = (medians[0::2], medians[1::2])
            cells = [c for a, b in pairs for c in (f"{a:.1f} s", f"{b:.1f} s", f"{a / b:.1f}")]
            row([f"{program} {part}", *cells])
