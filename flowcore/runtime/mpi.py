"""MPI ranks. Rank 0 hands out items from its main thread, and works in a second one.

Only main threads call MPI, and only with plain messages, so any library will do. Every wait sleeps
between polls, because a spinning rank would take a core from a working one.
"""

import logging
import os
import queue
import socket
import threading
import time
from collections.abc import Callable
from typing import Any

from flowcore.errors import InputError, RunError, SolverError
from flowcore.numerics.kernel_cache import notices
from flowcore.runtime.launcher import Launcher, srun_serves_mpi
from flowcore.runtime.pool import Pool, Result, Work, explain

_BATCHES_A_RANK = 8
_REMEDY = (
    "Start flowcore with the mpiexec of the library that mpi4py loads, or name the launcher's "
    "library in MPI4PY_LIBMPI. On a cluster, uninstall the `mpich` wheel."
)


class MpiPool(Pool):
    kind = "mpi"

    def __init__(self, launcher: Launcher, shows_progress: bool = False) -> None:
        super().__init__(shows_progress)
        self._mpi = mpi = _initialised(launcher)
        from mpi4py.util import pkl5  # its messages may exceed 2 GiB

        self._world = pkl5.Intracomm(mpi.COMM_WORLD.Dup())
        self._failures = mpi.COMM_WORLD.Dup()
        self.size, self.rank = self._world.size, self._world.rank
        self.leads = self.rank == 0
        node = mpi.COMM_WORLD.Split_type(mpi.COMM_TYPE_SHARED)
        self._neighbours = int(node.size)
        node.Free()
        self._working = False
        self._untold: list[logging.LogRecord] = []
        if not self.leads:
            notices.addFilter(self._keep_for_the_leader)

    def close(self) -> None:
        notices.removeFilter(self._keep_for_the_leader)

    def _keep_for_the_leader(self, record: logging.LogRecord) -> bool:
        """It alone speaks, so that a thousand ranks do not each say the same."""
        self._untold.append(record)
        return False

    @property
    def neighbours(self) -> int:
        return self._neighbours

    def once(self, function: Callable[[], Result]) -> Result:
        outcome: tuple[bool, Any] | None = None
        if self.leads:
            try:
                outcome = True, function()
            except (InputError, SolverError, RunError) as error:
                outcome = False, error
        _wait(self._world.Ibarrier().Test)
        succeeded, result = self._world.bcast(outcome)
        if not succeeded:
            raise result
        return result

    def everywhere(self, function: Callable[[], Result]) -> list[Result]:
        result = function()
        _wait(self._world.Ibarrier().Test)
        return self._world.gather(result) or []

    def fail(self, error: BaseException) -> None:
        """Return if every rank has failed alike. Otherwise report, and end the whole job."""
        patience = 0 if self.leads and self._working else 2 if self.leads else 4
        if not _wait(self._failures.Ibarrier().Test, patience):
            rank = "" if self.leads else f"{socket.gethostname()} (rank {self.rank}): "
            stopped = isinstance(error, KeyboardInterrupt)
            message = "stopped. Run the same command to resume." if stopped else explain(error)
            logging.getLogger("flowcore").error("%s%s", rank, message)
            time.sleep(0.3)  # lets the launcher pass the message on before it kills the ranks
            self._mpi.COMM_WORLD.Abort(2 if isinstance(error, InputError) else 1)
            os._exit(1)

    def _run(self, work: Work[Result], finish: Callable[[int, Result], None]) -> None:
        self._working = True
        if self.leads:
            self._dispatch(work, finish)
        else:
            self._follow(work)
        self._working = False
        _wait(self._world.Ibarrier().Test)

    def _follow(self, work: Work[Result]) -> None:
        # A rank's first item is its own number, so that no one waits for the leader to start.
        batch = range(self.rank, min(self.rank + 1, len(work.items)))
        while batch:
            results = _attempt(work, batch)
            untold, self._untold = self._untold, []
            self._world.send((results, untold), dest=0)
            _wait(lambda: self._world.Iprobe(source=0))
            batch = self._world.recv(source=0)

    def _dispatch(self, work: Work[Result], finish: Callable[[int, Result], None]) -> None:
        unclaimed, guard = range(self.size, len(work.items)), threading.Lock()
        own: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def claim() -> range:
            """Batches shrink to single items: messages are few, and the ranks end together."""
            nonlocal unclaimed
            with guard:
                count = max(1, len(unclaimed) // (_BATCHES_A_RANK * self.size))
                batch, unclaimed = unclaimed[:count], unclaimed[count:]
            return batch

        def take_part() -> None:
            batch = range(min(1, len(work.items)))
            while batch:
                own.put(_attempt(work, batch))
                batch = claim()

        threading.Thread(target=take_part, daemon=True).start()
        status, left = self._mpi.Status(), len(work.items)
        while left:
            _wait(lambda: not own.empty() or self._world.Iprobe(status=status))
            remote = own.empty()
            results, untold = self._world.recv(source=status.source) if remote else (own.get(), [])
            for record in untold:
                notices.handle(record)
            if isinstance(results, Exception):
                raise results
            if remote:
                self._world.send(claim(), dest=status.source)
            for position, result in results:
                finish(position, result)
            left -= len(results)


def _attempt(work: Work[Result], batch: range) -> list[tuple[int, Result]] | Exception:
    try:
        return [(position, work.do(position)) for position in batch]
    except (InputError, SolverError, RunError) as error:
        return error


def _wait(ready: Callable[[], bool], patience: float = float("inf")) -> bool:
    start, pause = time.monotonic(), 1e-4
    while not ready():
        if time.monotonic() - start > patience:
            return False
        time.sleep(pause)
        pause = min(2 * pause, 4e-3)
    return True


def _initialised(launcher: Launcher) -> Any:
    """mpi4py's MPI module, once it is sure that the library belongs to the launcher."""
    import mpi4py

    mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise RunError(
            f"{launcher.name} started flowcore, but mpi4py finds no MPI library "
            f"({str(error).splitlines()[0]}). Load your MPI module, or install flowcore[mpich]."
        ) from None
    vendor = MPI.get_vendor()[0]
    mismatch = f"the launcher ({launcher.name}) does not match the MPI library ({vendor})"
    # Checked before starting MPI, because some libraries abort there without a useful word.
    if launcher.open_mpi is not None and launcher.open_mpi != (vendor == "Open MPI"):
        raise RunError(f"{mismatch}. {_REMEDY}")
    if not MPI.Is_initialized():
        if launcher.name == "srun" and vendor == "Open MPI":
            _require_pmix(launcher)
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    seen = MPI.COMM_WORLD.size
    if launcher.size is None and launcher.rank >= seen:
        alone = f"{mismatch}: it started rank {launcher.rank}, which MPI sees alone. {_REMEDY}"
        if launcher.rank == 1:  # rank 0, which reports as a rule, cannot know
            logging.getLogger("flowcore").error("%s", alone)
        raise RunError(alone)
    if launcher.size not in (None, seen):
        plugin = "pmix" if vendor == "Open MPI" else "pmi2"
        remedy = f"Use `srun --mpi={plugin}`." if launcher.name == "srun" else _REMEDY
        raise RunError(
            f"{mismatch}: it started {launcher.size} ranks, and MPI sees {seen}. {remedy} "
            "For a run of its own on local workers, set FLOWCORE_MPI=0."
        )
    return MPI


def _require_pmix(launcher: Launcher) -> None:
    """Without PMIx, Open MPI prints a page for each rank and aborts, unless built for SLURM."""
    if "PMIX_RANK" in os.environ or os.environ.get("FLOWCORE_MPI") == "1":
        return
    remedy = "Use `srun --mpi=pmix`, or set SLURM_MPI_TYPE=pmix"
    if not srun_serves_mpi():
        raise RunError(
            f"srun has no MPI plugin, and Open MPI needs one. {remedy}. "
            "FLOWCORE_MPI=1 tries without it, and FLOWCORE_MPI=0 uses local workers."
        )
    if launcher.rank == 0:
        logging.getLogger("flowcore").warning("Open MPI may not start without PMIx. %s.", remedy)
