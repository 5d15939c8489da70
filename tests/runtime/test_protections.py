"""What keeps a long run honest: checked scratch, watched inputs and windows, and odd machines."""

import errno
import fcntl
import logging
import multiprocessing
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import flowcore
from flowcore import InputError, RunError
from flowcore.runtime import agenda, local
from flowcore.runtime.store import DiskStore, PartStore
from flowcore.runtime.workers import open_pool
from making import BIN, flow, noise, segy


def completed(folder, solver, jobs=1):
    np.save(folder / "in.npy", noise(40, 16))
    stages = [
        {"read": {"path": folder / "in.npy", "dt": 0.004}},
        {"window": {"size": {"axis0": 10}, "overlap": 0}},
        {"complete": {"solver": solver}},
        {"write": {"path": folder / "out.npy"}},
    ]
    return flowcore.run({"stages": stages, "report": False}, jobs=jobs)


@given(st.integers(1, 60), st.integers(1, 6000), st.data())
def test_no_changed_byte_of_a_part_is_ever_used(tmp_path, count, width, data):
    store, rows = DiskStore(tmp_path), noise(count, width)
    store.save("kind", 0, {"numbers": np.arange(count), "rows": rows}, {"note": 1})
    path = tmp_path / "kind/0/0.part"
    content = bytearray(path.read_bytes())
    assert store.holds("kind", 0) and np.array_equal(store.load("kind", 0).arrays["rows"], rows)
    content[data.draw(st.integers(0, len(content) - 1))] ^= 1
    path.unlink(), path.write_bytes(content)
    wanted = np.array(sorted(data.draw(st.sets(st.integers(0, count - 1), min_size=1))))
    assert not store.holds("kind", 0)
    try:
        found = PartStore(store, "kind").excerpt(0, ["rows"], wanted)
    except RunError as error:
        assert "0.part is damaged" in str(error)
    else:
        assert np.array_equal(found.arrays["rows"][wanted], rows[wanted])
        assert found.notes == {"note": 1}


@pytest.mark.parametrize("change", ["replaced", "edited"])
def test_an_input_that_changes_stops_the_run_before_any_of_it_is_saved(tmp_path, change):
    class Meddling(flowcore.Solver):
        name = "meddling"

        def solve(self, window):
            np.save(tmp_path / ("in.npy" if change == "edited" else "new.npy"), -noise(40, 16))
            os.utime(tmp_path / "in.npy", (0, 0))
            if change == "replaced":
                (tmp_path / "new.npy").replace(tmp_path / "in.npy")
            return window.data

    with pytest.raises(InputError, match="in.npy was changed during the run"):
        completed(tmp_path, Meddling())
    assert len(list(tmp_path.glob("*.scratch/pieces*/*/*.part"))) == 1


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_item_far_slower_than_its_peers_is_named_with_its_host(
    monkeypatch, caplog, tmp_path, jobs
):
    def task(item):
        """The last hangs until it has been named."""
        while item == 9 and not (tmp_path / "named").exists():
            time.sleep(0.01)

    def describe(item):
        (tmp_path / "named").touch()
        return f"window {item}"

    monkeypatch.setattr(agenda, "LATE_SECONDS", 0.3)
    for module in (agenda, local):
        monkeypatch.setattr(module, "WATCH_SECONDS", 0.02)
    with open_pool(jobs, False) as pool, caplog.at_level(logging.WARNING):
        pool.map(task, agenda.Agenda(range(10), [1] * 10), describe)
    (message,) = caplog.messages
    assert message.startswith("window 9 has run for") and socket.gethostname() in message


def test_a_solver_may_start_processes(tmp_path):
    class Parent(flowcore.Solver):
        name = "parent"

        def solve(self, window):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                return pool.apply(np.negative, [window.data])

    completed(tmp_path, Parent(), jobs=2)
    assert np.allclose(np.load(tmp_path / "out.npy"), -noise(40, 16), atol=1e-5)


def test_a_file_system_without_locks_is_written_to(probes, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    monkeypatch.setattr(fcntl, "lockf", refuse)
    assert completed(tmp_path, "echo")["windows"] == 4


def test_check_counts_the_largest_gather_and_the_time(probes, tmp_path, command):
    def said(shots, row):
        np.save(tmp_path / "in.npy", np.ones((shots, 8000 // shots, 256), np.float32))
        stages = {"read": {"path": "in.npy", "dt": 0.004}}, "bursts", {"write": {"path": "o.npy"}}
        lines = command("check", flow(tmp_path, *stages), "-j", 1)[1].splitlines()
        return next(line for line in lines if line.startswith(row)).split()

    assert float(said(2, "memory")[2]) > float(said(400, "memory")[2]) + 20
    assert said(2, "time")[1] == "about"


def test_a_window_past_the_limit_is_refused_before_the_scan(tmp_path, monkeypatch):
    monkeypatch.setattr("flowcore.data.table.Scan.add", None)
    synth = {"synth": {"shape": [1000, 1000, 100], "samples": 1000}}
    with pytest.raises(InputError, match="needs 100,000,000,000 samples"):
        flowcore.run(flow(tmp_path, synth, "complete", {"write": {"path": "out.sgy"}}), jobs=1)


BIN_BY_SHOT = {"bin": {"axes": {"fldr": 1, "tracf": 1}}}


@pytest.mark.parametrize(
    ("stages", "words"),
    [
        ([BIN_BY_SHOT, "fft", {"window": {"size": {"FieldRecrod": 4}}}], "Did you mean 'FieldRe"),
        ([BIN_BY_SHOT, {"window": {"size": {"fldr": 4}, "overlap": {"tim": 0}}}], "no axis 'tim'"),
        ([BIN_BY_SHOT, {"upsample": {"axes": {"offset": 2}}}], "upsample: the grid has no axis"),
        ([BIN_BY_SHOT, {"stack": {"over": ["offset"]}}], "stack: the grid has no axis"),
        ([{"bandpass": {"band": [5, 40]}}], "complete: it needs a grid"),
    ],
)
def test_a_wrong_axis_is_refused_before_the_scan(tmp_path, monkeypatch, stages, words):
    monkeypatch.setattr("flowcore.data.table.Scan.add", None)
    if BIN_BY_SHOT not in stages:
        monkeypatch.setattr("flowcore.flow.unscanned._LARGE", 0)
    read = {"read": {"path": str(segy(tmp_path / "in.sgy", noise(4, 16), {"fldr": 1}))}}
    with pytest.raises(InputError, match=words) as refusal:
        flowcore.run(
            flow(tmp_path, read, *stages, "complete", {"write": {"path": "o.sgy"}}), jobs=1
        )
    assert ": read: " not in str(refusal.value)


MANY_RUNS = """
import os, pathlib, time
import flowcore
from flowcore.runtime import budget
from flowcore.runtime.workers import open_pool

with open_pool(None, False) as pool:
    def process(item):
        time.sleep(0.05)
        return os.getpid()

    assert pool.once(lambda: len(set(pool.map(process, range(6), str)))) == 2

    def recovers():
        try:
            pool.map(lambda item: 1 / item, range(4), str)
        except flowcore.RunError:
            return pool.map(abs, [-1, -2], str)

    assert pool.once(recovers) == [1, 2]

from mpi4py import MPI

handles = set()
for _ in range(5):
    with open_pool(None, False) as pool:
        handles.add(pool._world.py2f())
assert len(handles) <= 2, handles  # those of a pool, reused

pool_type, second = type(pool), MPI.COMM_WORLD.rank == 1
pool_type.on_each_host = lambda self, look: dict(enumerate(self.everywhere(look)))
budget.available_memory = lambda: 1e8 if second else 1e12
try:
    flowcore.run("flow.yaml")
except flowcore.InputError as error:
    print(error)
"""


def test_ranks_help_the_leader_free_communicators_and_check_their_own_memory(tmp_path):
    if not (BIN / "mpiexec").exists():
        pytest.skip("needs the mpich extra")
    np.save(tmp_path / "in.npy", noise(4, 8))
    flow(tmp_path, {"read": {"path": "in.npy", "dt": 0.004}}, {"write": {"path": "out.npy"}})
    command = [BIN / "mpiexec", "-n", "2", sys.executable, "-c", MANY_RUNS]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(f"on {socket.gethostname()}, a block of traces needs") == 2
