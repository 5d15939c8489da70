"""Progress moves within a task, on any worker or rank, and a short phase says nothing."""

import re
import subprocess
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

from flowcore import Estimate, Window, solve_in_patches
from flowcore.numerics import portion, steps
from flowcore.numerics.stepping import telling
from flowcore.runtime import progress
from flowcore.runtime.workers import open_pool
from making import BIN


def halfway(_):
    with portion(0, 0.25):
        pass
    with portion(0.25, 1):
        for step in steps(range(3)):
            time.sleep(0.3 * (step == 1))


@pytest.mark.parametrize("jobs", [1, 2])
def test_progress_moves_within_a_task(jobs, monkeypatch, capfd):
    monkeypatch.setattr(progress, "_TICK", 0.02)
    monkeypatch.setattr(progress, "_QUIET", 0.0)
    with open_pool(jobs, shows_progress=True) as pool:
        pool.map(halfway, range(jobs), str, "windows")
    said = capfd.readouterr().err
    assert re.search(r"windows: (?!0%|100%|50% \(1)\d+%", said) and "done after" in said


def test_a_short_phase_says_nothing(capfd):
    with progress.progress("reading", 1, True) as advance:
        advance()
    assert not capfd.readouterr().err


ON_RANKS = """
import pathlib, time
from flowcore.numerics import portion
from flowcore.runtime import mpi, progress
from flowcore.runtime.workers import open_pool

progress._TICK, mpi._TELL_SECONDS, mpi._SHARES_A_SECOND = 0.02, 0, float("inf")
seen = pathlib.Path("seen")
progress.Pace.note = lambda self, seconds, share: round(share, 3) == 0.4 and seen.touch()

def task(item):
    with portion(0, [0.2, 0.6][item]):
        time.sleep(0.01)
    for _ in range(400):
        time.sleep(0.05 * (not seen.exists()))

with open_pool(None, True) as pool:
    pool.map(task, range(2), str, "windows")
"""


@pytest.mark.skipif(not (BIN / "mpiexec").exists(), reason="needs the mpich extra")
def test_the_share_of_every_rank_counts(tmp_path):
    command = [BIN / "mpiexec", "-n", "2", sys.executable, "-c", ON_RANKS]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=120)
    assert (tmp_path / "seen").exists()


def test_patches_on_threads_move_it_before_any_is_finished():
    window = replace(Window.from_volume(np.ones((8, 16)), 0.004), threads=2)
    halfway = threading.Event()

    def method(patch):
        with portion(0, 0.5):
            pass
        assert halfway.wait(20)
        return Estimate(patch.traces)

    with telling(lambda share: share == 0.5 and halfway.set()):
        solve_in_patches(method, window, {"axis0": 4}, overlap=0)


def test_an_item_counts_by_its_effort():
    display = progress._Display("windows", 3, [30, 10, 0])
    assert display._words(14) == "windows: running for 14 s"
    display.advance(0)
    display.hear(1, 0.5)
    assert display._finished + display._running.sum() == pytest.approx((35 + 1.5 * 4 / 3) / 44)


def forecasts(times, shares, tasks):
    """The times at which a run with these shares has a forecast, and the end that each gives."""
    pace, found = progress.Pace(), {}
    for now in np.arange(0.5, times[-1], 0.5):
        pace.note(now, np.interp(now, times, shares))
        if left := pace.left(now, int(pace.share * tasks)):
            found[now] = now + left
    return found


def test_a_steady_pace_gives_the_end_whatever_the_start_cost():
    ends = forecasts([0, 20, 600], [0, 0, 1], 1000)
    assert min(ends) < 60 and all(end == pytest.approx(600, rel=0.1) for end in ends.values())


def test_a_run_that_gathers_pace_or_stalls_has_no_wrong_forecast():
    early = forecasts([0, 7, 14, 25, 50], [0, 0.07, 0.11, 0.31, 1], 9)
    assert all(end == pytest.approx(50, rel=0.1) for end in early.values())
    assert max(forecasts([0, 30, 300], [0, 0.1, 0.1], 1000)) < 45
