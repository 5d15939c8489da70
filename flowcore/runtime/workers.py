"""Chooses the pool that a run uses, and holds each worker to one BLAS thread."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is limited too)
from threadpoolctl import ThreadpoolController

from flowcore.errors import InputError
from flowcore.runtime.launcher import find_launcher
from flowcore.runtime.local import LocalPool
from flowcore.runtime.mpi import MpiPool
from flowcore.runtime.pool import Pool


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_controller = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[object]:
    """Threaded BLAS would fight the workers for cores, and round differently on each machine."""
    return _controller().limit(limits=1)


@contextmanager
def open_pool(jobs: int | None, shows_progress: bool) -> Iterator[Pool]:
    """The ranks under an MPI launcher, or else `jobs` local workers: by default, every core."""
    if jobs is not None and jobs < 1:
        raise InputError(f"the number of workers is {jobs}. Give 1 or more.")
    launcher = find_launcher()
    with one_blas_thread(), _interrupted_by_sigterm():
        if launcher is None or launcher.size == 1:
            by_mpiexec = launcher is not None and launcher.name != "srun"
            yield LocalPool(jobs or (1 if by_mpiexec else usable_cores()), shows_progress)
            return
        pool = MpiPool(launcher, shows_progress)
        try:
            yield pool
        except BaseException as error:
            pool.fail(error)
            raise


@contextmanager
def _interrupted_by_sigterm() -> Iterator[None]:
    """A scheduler's SIGTERM unwinds the run as Ctrl-C does, unless the program handles it."""
    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    )
    if ours:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
