"""Tells from the environment whether an MPI launcher started this process."""

import os
import re
import socket
from typing import NamedTuple

# SLURM numbers its own steps, such as the shell of `salloc`, from here up.
_FIRST_SPECIAL_STEP = 0xFFFFFFF0


class Launcher(NamedTuple):
    name: str
    size: int | None
    """None where only MPI itself can tell."""
    rank: int
    open_mpi: bool | None
    """None for a launcher that serves any library."""


def find_launcher() -> Launcher | None:
    """The launcher whose ranks share the run. FLOWCORE_MPI=0 or 1 overrules the environment."""
    forced = os.environ.get("FLOWCORE_MPI", "")
    if forced == "1":
        return _announced() or Launcher("FLOWCORE_MPI=1", None, 0, None)
    return None if forced == "0" or _in_a_terminal_step() else _announced()


def _announced() -> Launcher | None:
    """An MPI's own variables come first: its launcher may itself have been started by srun."""
    if (size := _number("OMPI_COMM_WORLD_SIZE")) is not None:
        return Launcher("Open MPI's mpiexec", size, _number("OMPI_COMM_WORLD_RANK") or 0, True)
    rank = _number("PMI_RANK") or _number("PMI_ID") or 0
    if "HYDI_CONTROL_FD" in os.environ or "MPI_LOCALNRANKS" in os.environ:
        return Launcher("MPICH's mpiexec", _number("PMI_SIZE"), rank, False)
    tasks = _number("SLURM_STEP_NUM_TASKS")
    in_step = tasks is not None and (_number("SLURM_STEP_ID") or 0) < _FIRST_SPECIAL_STEP
    if in_step and _number("PMI_SIZE") in (None, tasks) and "PMI_PORT" not in os.environ:
        return Launcher("srun", tasks, _number("SLURM_PROCID") or 0, None)
    if "PMI_SIZE" in os.environ or "PMI_PORT" in os.environ:
        return Launcher("a PMI launcher", _number("PMI_SIZE"), rank, None)
    if "PMIX_RANK" in os.environ:
        return Launcher("a PMIx launcher", None, _number("PMIX_RANK") or 0, None)
    return None


def _in_a_terminal_step() -> bool:
    """A command typed in `srun --pty bash` inherits the step's variables, but runs in one task."""
    if "SLURM_PTY_PORT" not in os.environ or getattr(_announced(), "name", None) != "srun":
        return False
    if _number("SLURM_PROCID"):  # only task 0 has the terminal, so srun itself started this one
        return False
    # An interactive shell gives each command a process group of its own. A script does not.
    return _number("SLURM_TASK_PID") not in (os.getpid(), os.getpgrp())


def srun_serves_mpi() -> bool:
    """Whether srun was given an --mpi plugin: pmi2, pmix or Cray's."""
    return any(name in os.environ for name in ("PMI_FD", "PMIX_RANK", "PMI_CONTROL_PORT"))


def idle_nodes() -> str | None:
    """For a run on one host: the other nodes of its SLURM job, unless that is on purpose."""
    nodes = expand_hosts(os.environ.get("SLURM_JOB_NODELIST", ""))
    on_purpose = "SLURM_STEP_NODELIST" in os.environ and find_launcher() is not None
    if len(nodes) < 2 or on_purpose or os.environ.get("FLOWCORE_MPI") == "0":
        return None
    here = os.environ.get("SLURMD_NODENAME") or socket.gethostname().partition(".")[0]
    return name_some([node for node in nodes if node != here])


def expand_hosts(listing: str) -> list[str]:
    """SLURM's `a[08-10,12],b` as a list."""
    hosts = []
    for entry in re.findall(r"(?:[^,\[]|\[[^\]]*\])+", listing):
        if not (match := re.fullmatch(r"([^\[]*)\[(\d+(?:-\d+)?(?:,\d+(?:-\d+)?)*)\](.*)", entry)):
            hosts.append(entry)
            continue
        for span in match[2].split(","):
            first, _, last = span.partition("-")
            for number in range(int(first), int(last or first) + 1):
                hosts += expand_hosts(f"{match[1]}{number:0{len(first)}}{match[3]}")
    return hosts


def name_some(names: list[str], most: int = 8) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None
