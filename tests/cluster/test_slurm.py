"""Flows under a real SLURM, on two nodes that share a network file system."""

import json
import os
import pty
import re
import select
import shutil
from collections import defaultdict
from contextlib import suppress

import pytest

from cluster.hosts import NODES, PRIVATE, SHARED, skipped_if_unavailable, wait_until
from making import BIN, ROOT, flow, geometry, noise, reflection, segy, spread

BLOCK = 65_536
OUTPUTS = ("gathers.sgy", "stack.sgy")
SRUN = ("srun", "--mpi=pmix", "--nodes=2", "--kill-on-bad-exit=1")
FINE = {"midpoint_x": 20, "midpoint_y": 20, "offset_x": 160, "offset_y": 160}
WINDOW = {"window": {"size": {"midpoint_x": 8, "midpoint_y": 8}}}


class Survey:
    """A folder on the shared file system with a survey, a flow, and a one-worker run's outputs."""

    def __init__(self, cluster, name, *stages):
        self.head, self.folder = cluster.head, SHARED / name
        self.here = self.head.outside(self.folder)
        self.here.mkdir()
        source, receiver, *numbers = spread(25.0)
        samples = reflection(source, receiver, 400) + 0.2 * noise(len(source), 400)
        segy(self.here / "in.sgy", samples, geometry(source, receiver, *numbers))
        flow(
            self.here,
            {"read": {"path": "${input}"}},
            *stages,
            {"write": {"path": "${out}/gathers.sgy"}},
            "stack",
            {"write": {"path": "${out}/stack.sgy"}},
            vars={"input": "in.sgy", "out": "one"},
        )
        done = self.run("flowcore", "run", "flow.yaml", "-j1")
        assert done.returncode == 0, done.stderr

    def run(self, *command, **options):
        return self.head.run(*command, cwd=self.folder, **options)

    def submit(self, out, nodes=2, env=None):
        """The shipped script, cut down to this cluster. Gives the job's number."""
        size = f"--nodes={nodes}", f"--ntasks-per-node={2 // nodes}"
        options = "--parsable", "--no-requeue", *size, f"--output={out}.log"
        script = ROOT / "flows/slurm.sh", "flow.yaml", f"out={out}"
        done = self.run("sbatch", *options, *script, env=env)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def state(self, job):
        return self.run("squeue", "-h", "--states=all", "-j", job, "-o", "%T").stdout.strip()

    def end_of(self, job):
        over = ("COMPLETED", "FAILED", "CANCELLED", "NODE_FAIL")
        return wait_until(lambda: (now := self.state(job)) in over and now, f"job {job} to end")

    def await_pieces(self, job, out):
        def saved():
            assert self.state(job) in ("PENDING", "RUNNING", ""), self.log(out)
            return len(list(self.here.glob(f"{out}/*.scratch/pieces-*/*/*.part"))) >= 2

        wait_until(saved, "two solved windows")

    def log(self, out):
        return (self.here / f"{out}.log").read_text()

    def finished(self, out):
        """The record of a run, which must have left the bytes of one worker's, and nothing else."""
        for name in OUTPUTS:
            assert (self.here / out / name).read_bytes() == (self.here / "one" / name).read_bytes()
        assert {*os.listdir(self.here / out)} == {*OUTPUTS, "gathers.sgy.run.json"}  # noqa: PTH208
        return json.loads((self.here / out / "gathers.sgy.run.json").read_text())


@pytest.fixture(scope="module")
def two_passes(standing):
    coarse = FINE | {"offset_x": 320, "offset_y": 320}
    complete = {"fft": {"band": [5, 40]}}, {"complete": {"solver": "pocs"}}, "ifft"
    passes = [
        stage for axes in (coarse, FINE) for stage in ({"bin": {"axes": axes}}, WINDOW, *complete)
    ]
    return Survey(standing, "two_passes", *passes)


@pytest.fixture(scope="module")
def quick(standing):
    complete = {"complete": {"solver": "stalling"}}
    return Survey(standing, "quick", {"bin": {"axes": FINE}}, WINDOW, complete)


def held_up(survey, out):
    """A job that has saved some windows, and whose ranks now wait in others."""
    job = survey.submit(out, env={"STALL": "1"})
    survey.await_pieces(job, out)
    return job


def test_the_shipped_script_runs_two_passes_where_slurm_has_no_default_mpi(cluster, two_passes):
    assert two_passes.end_of(two_passes.submit("two")) == "COMPLETED", two_passes.log("two")
    assert two_passes.finished("two")["workers"] == {"kind": "mpi", "count": 2}


def test_the_shipped_script_finds_the_plugin_for_mpich(cluster, quick):
    """On one node: the wheel's transport takes hosts with one kernel to share their memory."""
    if not (wheel := BIN.parent / "lib/libmpi.so.12").exists():
        pytest.skip("needs the mpich extra")
    job = quick.submit("mpich", nodes=1, env={"MPI4PY_LIBMPI": str(wheel)})
    assert quick.end_of(job) == "COMPLETED", quick.log("mpich")
    assert quick.finished("mpich")["workers"] == {"kind": "mpi", "count": 2}


def unlocked_writes(trace):
    """From one process's system calls: each block written, and whether ever without a lock."""
    locks, blocks = defaultdict(set), defaultdict(bool)
    for line in trace.splitlines():
        if not (call := re.match(r"(\w+)\(\d+<([^>]*\.sgy\.\w+\.unfinished)>(.*)", line)):
            continue
        name, file, rest = call.groups()
        if name == "close":
            locks[file].clear()
        elif lock := re.search(r"l_type=F_(WR|UN)LCK.*l_start=(\d+), l_len=(\d+)\}\) = 0", rest):
            start, length = int(lock[2]), int(lock[3])
            whole = range(-(-start // BLOCK), (start + length) // BLOCK)
            (locks[file].update if lock[1] == "WR" else locks[file].difference_update)(whole)
        elif name != "fcntl":
            assert name == "pwrite64", f"a write at an unknown place: {line}"
            offset, length = map(int, re.search(r"(\d+)\) += (\d+)$", rest).groups())
            for block in range(offset // BLOCK, -(-(offset + length) // BLOCK)):
                blocks[file, block] |= block not in locks[file]
    return blocks


def test_no_two_ranks_touch_a_block_without_a_lock(cluster, quick):
    if quick.run("strace", "-o", "/dev/null", "true").returncode:
        pytest.skip("this machine does not allow tracing")
    calls = "trace=write,writev,pwrite64,pwritev,pwritev2,fcntl,close"
    traced = (
        f'exec strace -ff --seccomp-bpf -y -s0 -e {calls} -o {PRIVATE}/calls.$SLURM_PROCID "$@"'
    )
    command = "flowcore", "run", "flow.yaml", "out=traced"
    done = quick.run(*SRUN, "bash", "-c", traced, "-", *command)
    assert done.returncode == 0, done.stderr
    quick.finished("traced")
    writers, unlocked = defaultdict(set), set()
    for node in NODES:
        for path in cluster.hosts[node].outside(PRIVATE).glob("calls.*"):
            for block, bare in unlocked_writes(path.read_text()).items():
                writers[block].add(node)
                unlocked |= {block} if bare else set()
    size = sum(-(-(quick.here / "one" / name).stat().st_size // BLOCK) for name in OUTPUTS)
    assert len(writers) == size and any(len(nodes) == 2 for nodes in writers.values())
    assert not unlocked


def test_a_cancelled_job_resumes(cluster, quick):
    job = held_up(quick, "cancelled")
    quick.run("scancel", job)
    assert quick.end_of(job) == "CANCELLED" and not list(quick.here.glob("cancelled/*.sgy"))
    assert quick.end_of(quick.submit("cancelled")) == "COMPLETED", quick.log("cancelled")
    assert quick.finished("cancelled")["windows_resumed"] >= 2


@pytest.mark.parametrize("node", NODES)
def test_a_job_that_loses_a_node_resumes(cluster, quick, node):
    job = held_up(quick, node)
    cluster.lose(node)
    wait_until(lambda: quick.state(job) != "RUNNING", "the job to stop")
    assert not list(quick.here.glob(f"{node}/*.sgy"))
    with skipped_if_unavailable():
        cluster.restore()
    assert quick.end_of(quick.submit(node)) == "COMPLETED", quick.log(node)
    assert quick.finished(node)["windows_resumed"] >= 2


@pytest.mark.parametrize("unseen", ["input", "scratch", "output"])
def test_a_folder_that_one_node_cannot_see_is_refused_at_the_start(cluster, quick, unseen):
    shutil.copy(quick.here / "in.sgy", cluster.hosts["node1"].outside(PRIVATE))
    settings = {"input": [f"input={PRIVATE}/in.sgy"], "output": [f"out={PRIVATE}"]}.get(unseen, [])
    scratch = {"FLOWCORE_SCRATCH": str(PRIVATE if unseen == "scratch" else quick.folder / "tmp")}
    done = quick.run(*SRUN, "flowcore", "run", "flow.yaml", "out=unseen", *settings, env=scratch)
    message = rf"error: node2 \(rank 1\) cannot see the {unseen} (folder )?{PRIVATE}"
    assert done.returncode and len(re.findall(message, done.stderr)) == 1, done.stderr
    assert " of " not in done.stdout and "windows" not in done.stderr
    assert not (quick.here / "unseen").exists()


def test_check_names_the_hosts_and_their_ranks(cluster, quick):
    done = quick.run(*SRUN, "--ntasks=4", "flowcore", "check", "flow.yaml", "out=checked")
    assert done.returncode == 0, done.stderr
    assert re.search(r"node1 +ranks 0-1\nnode2 +ranks 2-3\n", done.stdout), done.stdout
    assert not (quick.here / "checked").exists()


def test_srun_without_a_plugin_gets_one_line_that_says_what_to_set(cluster, quick):
    done = quick.run("srun", "--nodes=2", "flowcore", "run", "flow.yaml", "out=none")
    ours = [line for line in done.stderr.splitlines() if not line.startswith("srun:")]
    assert done.returncode and len(ours) == 1 and "--mpi=pmix" in ours[0], done.stderr


def test_one_task_with_two_cores_has_two_workers(cluster, quick):
    command = "flowcore", "run", "flow.yaml", "out=task"
    done = quick.run("srun", "--mpi=pmi2", "--ntasks=1", "--cpus-per-task=2", *command)
    assert done.returncode == 0, done.stderr
    cores = min(2, len(os.sched_getaffinity(0)))
    assert quick.finished("task")["workers"] == {"kind": "local", "count": cores}


def test_nodes_left_idle_are_named(cluster, quick):
    done = quick.run("salloc", "--nodes=2", "flowcore", "run", "flow.yaml", "out=salloc")
    assert done.returncode == 0 and "leaves node1, node2 idle" in done.stderr, done.stderr
    wrapped = "--output=wrap.log", "--wrap=flowcore run flow.yaml out=wrap"
    job = quick.run("sbatch", "--parsable", "--nodes=2", *wrapped).stdout.strip()
    assert quick.end_of(job) == "COMPLETED" and "leaves node2 idle" in quick.log("wrap")
    assert quick.finished("salloc")["workers"]["kind"] == quick.finished("wrap")["workers"]["kind"]


@pytest.mark.parametrize("plugin", ["pmix", "pmi2"])
def test_a_command_typed_in_an_srun_shell_runs_locally(cluster, quick, plugin):
    screen, (keyboard, terminal) = bytearray(), pty.openpty()
    command = "srun", f"--mpi={plugin}", "--nodes=1", "--ntasks=2", "--pty", "bash", "--norc"
    ends = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    shell = cluster.head.start(*command, cwd=quick.folder, **ends)

    def shows(text):
        with suppress(OSError):
            while select.select([keyboard], [], [], 0)[0]:
                screen.extend(os.read(keyboard, 4096))
        return re.search(text, screen)

    try:
        wait_until(lambda: shows(b"bash-.*# "), "the prompt")
        os.write(keyboard, f"flowcore run flow.yaml out={plugin}; echo status $?\n".encode())
        assert wait_until(lambda: shows(rb"status (\d+)"), "the run")[1] == b"0", screen.decode()
    finally:
        cluster.head.run("scancel", "--signal=KILL", "--user=root")
        shell.kill()
        shell.wait()
        os.close(keyboard)
        os.close(terminal)
    assert quick.finished(plugin)["workers"]["kind"] == "local"
