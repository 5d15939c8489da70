"""Quality, `holdout_db` and time of `auto` and of each solver alone, beside the Wiener sketch.

    python benchmarks/field.py [--seed N] [--cases NAME ...] [--solvers NAME ...] [--peers PYTHON]

Every solver gets the whole volume, the full band and no parameters, through a flow on one worker.
`--peers` adds PyLops and pydrr, which take minutes. PYTHON is the interpreter of an environment
with `pip install "numpy<2" scipy matplotlib pylops pydrr==0.0.2.1`.
"""

import harness

# isort: split
import argparse
import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import flowcore

FIELD = ("field_land", "field_marine", "field_stack")
# Each peer is given the better of two settings, judged on the answer.
PEERS = {"pylops": ("PyLops, FISTA in f-k", (0.003, 0.01)), "pydrr": ("pydrr, windowed", (3, 6))}
Result = tuple[str, float, float | None, float]  # name, dB, holdout_db, seconds


def run_solver(observed: np.ndarray, solver: str, folder: Path) -> tuple[np.ndarray, Any, float]:
    """The estimate, the run's `holdout_db` and its seconds."""
    np.save(folder / "observed.npy", observed)
    stages = [
        {"read": {"path": "observed.npy", "dt": 0.004}},
        {"complete": {"solver": solver}},
        {"write": {"path": "filled.npy"}},
    ]
    (folder / "flow.yaml").write_text(json.dumps({"stages": stages}))
    record, seconds = harness.timed(lambda: flowcore.run(folder / "flow.yaml", jobs=1))
    return np.load(folder / "filled.npy"), record.get("holdout_db"), seconds


def run_peer(python: str, peer: str, setting: float, folder: Path) -> tuple[np.ndarray, float]:
    """A peer's estimate of `folder`/observed.npy, and its seconds."""
    script, output = Path(__file__).with_name("field_peers.py"), folder / "peer.npz"
    command = [python, script, peer, str(setting), folder / "observed.npy", output]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    with np.load(output) as saved:
        return saved["estimate"], float(saved["seconds"])


def results(case: Any, solvers: list[str], peers: str | None, folder: Path) -> Iterator[Result]:
    sketches = harness.kit("sketches")
    if case.live.ndim == 2:
        estimate, seconds = harness.timed(
            lambda: sketches.in_windows(case.observed, case.live, [20, 20, 64], sketches.wiener)
        )
        yield "Wiener sketch", case.score(estimate), None, seconds
    for solver in solvers:
        estimate, holdout_db, seconds = run_solver(case.observed, solver, folder)
        yield f"`{solver}`", case.score(estimate), holdout_db, seconds
    if peers and case.live.ndim == 2:
        for peer, (title, settings) in PEERS.items():
            runs = [run_peer(peers, peer, setting, folder) for setting in settings]
            score, seconds = max((case.score(estimate), seconds) for estimate, seconds in runs)
            yield title, score, None, seconds


def main() -> None:
    cases, installed = harness.kit("cases"), list(flowcore.solvers())
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", nargs="+", choices=cases.CASES, default=FIELD)
    parser.add_argument("--solvers", nargs="+", choices=installed, default=installed)
    parser.add_argument("--peers", metavar="PYTHON")
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        for solver in arguments.solvers:  # so that no row pays for loading the compiled kernels
            run_solver(cases.make("field_stack").observed[:, :16, :64], solver, Path(scratch))
        for name in arguments.cases:
            print(f"\n`{name}`, seed {arguments.seed}\n")
            harness.heading("Method", "dB", "`holdout_db`", "Seconds", "Time over the sketch's")
            case, sketch = cases.make(name, arguments.seed), None
            for title, score, holdout_db, seconds in results(
                case, arguments.solvers, arguments.peers, Path(scratch)
            ):
                sketch = seconds if title == "Wiener sketch" else sketch
                holdout = "" if holdout_db is None else f"{holdout_db:.2f}"
                ratio = f"{seconds / sketch:.1f}" if sketch else ""
                harness.row([title, f"{score:.2f}", holdout, f"{seconds:.1f}", ratio])


if __name__ == "__main__":
    main()
