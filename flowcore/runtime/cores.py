"""How many cores a process may use, within the limits that a scheduler or a container sets."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def allowed_cores() -> set[int]:
    """The cores to which this process is bound."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def usable_cores() -> int:
    """For local workers. SLURM's grant counts even where it does not bind the process."""
    limits = [len(allowed_cores()), cpu_quota()]
    in_step = "SLURM_STEP_NUM_TASKS" in os.environ and "SLURM_PTY_PORT" not in os.environ
    for name in ("SLURM_CPUS_ON_NODE", *(["SLURM_CPUS_PER_TASK"] if in_step else [])):
        if os.environ.get(name, "").isdecimal():
            limits.append(int(os.environ[name]))
    return max(1, int(min(limits)))


def cpu_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that this process's control groups allow, rounded up."""
    quota = math.inf
    for folder in _control_groups(root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no limit reads "max", or -1
                allowed, period = " ".join((folder / name).read_text() for name in names).split()
                if int(allowed) > 0:
                    quota = min(quota, math.ceil(int(allowed) / int(period)))
    return quota


def _control_groups(root: Path) -> Iterator[Path]:
    """The process's own, of version 1 or 2, and those above. A container sees only the top one."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(group.lstrip("/"))
                for each in (own, *own.parents):
                    yield root / "sys/fs/cgroup" / ("cpu" if controllers else "") / each
