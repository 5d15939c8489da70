"""Tells from the environment whether an MPI launcher started this process."""

import os
from typing import NamedTuple


class Launcher(NamedTuple):
    name: str
    size: int
    rank: int
    open_mpi: bool | None
    """None for a launcher that serves any library."""


def find_launcher() -> Launcher | None:
    """An MPI's own variables come first: its launcher may itself have been started by srun."""
    hydra = "HYDI_CONTROL_FD" in os.environ or "MPI_LOCALNRANKS" in os.environ
    for name, size, rank, open_mpi in (
        ("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", True),
        (
            "MPICH's mpiexec" if hydra else "a PMI launcher",
            "PMI_SIZE",
            "PMI_RANK",
            False if hydra else None,
        ),
        ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID", None),
    ):
        if os.environ.get(size, "").isdigit():
            return Launcher(name, int(os.environ[size]), int(os.environ.get(rank, 0)), open_mpi)
    return None
