"""MPI ranks. Rank 0 hands out items from its main thread, and works in a second one.

Only main threads call MPI, and only with plain messages, so any library will do. Every wait sleeps
between polls, because a spinning rank would take a core from a working one.
"""

import io
import logging
import os
import pickle
import queue
import socket
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from flowcore.errors import InputError, RunError, SolverError
from flowcore.numerics.jit import notices
from flowcore.runtime.agenda import WATCH_SECONDS, Watch
from flowcore.runtime.launcher import Launcher, srun_serves_mpi
from flowcore.runtime.pool import Pool, Result, Work, explain
from flowcore.runtime.progress import Hear, listener, listening

_BATCHES_A_RANK = 8
# A rank tells its progress at most this often, and so that the leader hears at most so many ranks.
_TELL_SECONDS, _SHARES_A_SECOND = 1.0, 20
Batch = list[tuple[int, Any]]
_REMEDY = (
    "Start flowcore with the mpiexec of the library that mpi4py loads, or name the launcher's "
    "library in MPI4PY_LIBMPI. On a cluster, uninstall the `mpich` wheel."
)


class _Reached(NamedTuple):
    position: int
    share: float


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
        self._neighbours, self._first_on_host = int(node.size), node.rank == 0
        node.Free()
        self._hosts: list[str] = self._world.gather(socket.gethostname()) or []
        self._working = False
        self._shared: Sequence[object] | None = None
        """While the leader is alone inside `once`: what a task that it sends need not carry."""
        self._untold: list[logging.LogRecord] = []
        if not self.leads:
            notices.addFilter(self._keep_for_the_leader)

    def close(self) -> None:
        notices.removeFilter(self._keep_for_the_leader)
        if not self._mpi.Is_finalized():  # MPI has a limited number of them
            self._world.Free()
            self._failures.Free()

    def _keep_for_the_leader(self, record: logging.LogRecord) -> bool:
        """It alone speaks, so that a thousand ranks do not each say the same."""
        self._untold.append(record)
        return False

    @property
    def neighbours(self) -> int:
        return self._neighbours

    def once(self, function: Callable[[], Result], shared: Sequence[object] = ()) -> Result:
        if self._shared is not None:
            return function()
        shared = self, *shared
        outcome: Any = None
        if self.leads:
            self._shared = shared
            try:
                outcome = "result", function()
            except (InputError, SolverError, RunError) as error:
                outcome = "error", error
            finally:
                self._shared = None
        while (outcome := self._announce(outcome))[0] == "work":
            self._follow(_unpacked(outcome[1], shared))
        if outcome[0] == "error":
            raise outcome[1]
        return outcome[1]

    def _announce(self, message: tuple[str, Any] | None) -> tuple[str, Any]:
        """The leader's message."""
        _wait(self._world.Ibarrier().Test)
        sent = self._world.bcast(message if self.leads else None)
        return message if self.leads and message else sent

    def everywhere(self, function: Callable[[], Result]) -> list[Result]:
        result = function()
        if self._shared is not None:
            return [result]
        _wait(self._world.Ibarrier().Test)
        return self._world.gather(result) or []

    def on_each_host(self, function: Callable[[], Result]) -> dict[int, Result]:
        found = self.everywhere(lambda: [function()] if self._first_on_host else [])
        return {rank: each[0] for rank, each in enumerate(found) if each}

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

    def _run(self, work: Work[Result], watch: Watch) -> None:
        if not self.leads:
            return self._follow(work)
        if self._shared is not None:
            if watch.unfinished < 2 or not (parcel := _packed(work, self._shared)):
                return super()._run(work, watch)
            self._announce(("work", parcel))
        self._working = True
        error = self._dispatch(work, watch)
        for rank in range(1, self.size):
            self._world.send([], dest=rank)
        self._working = False
        if error:
            raise error

    def _follow(self, work: Work[Result]) -> None:
        while _wait(lambda: self._world.Iprobe(source=0)) and (batch := self._world.recv(source=0)):
            with listening(self._teller()):
                results = _attempt(work, batch)
            untold, self._untold = self._untold, []
            self._world.send((results, untold), dest=0)

    def _teller(self) -> Hear | None:
        """Sends the leader a long task's share, from the thread that may call MPI."""
        pause = max(_TELL_SECONDS, self.size / _SHARES_A_SECOND)
        due = time.monotonic() + pause

        def tell(position: int, share: float) -> None:
            nonlocal due
            if share and time.monotonic() > due:
                self._world.send(_Reached(position, share), dest=0)
                due = time.monotonic() + pause

        return tell if self.shows_progress else None

    def _dispatch(self, work: Work[Result], watch: Watch) -> Exception | None:
        """An error ends the job at once, but inside `once`, whose caller may deal with it."""
        for_me: queue.SimpleQueue[Batch] = queue.SimpleQueue()
        from_me: queue.SimpleQueue[Any] = queue.SimpleQueue()
        hear = listener.hear or (lambda position, share: None)

        def take_part() -> None:
            with listening(hear):
                while batch := for_me.get():
                    from_me.put(_attempt(work, batch))

        def answered() -> bool:
            return not from_me.empty() or self._world.Iprobe(status=status)

        threading.Thread(target=take_part, daemon=True).start()
        status, idle, error = self._mpi.Status(), list(range(self.size))[::-1], None
        while (watch.unfinished and not error) or len(idle) < self.size:
            while idle and not error:
                # Batches shrink to single items: messages are few, and the ranks end together.
                most, rank = max(1, watch.unclaimed // (_BATCHES_A_RANK * self.size)), idle[-1]
                if not (batch := watch.claim(most, self._hosts[rank], rank)):
                    break
                self._world.send(batch, dest=rank) if idle.pop() else for_me.put(batch)
            watch.name_the_late()
            if not _wait(answered, WATCH_SECONDS):
                continue
            rank = status.source if from_me.empty() else 0
            answer: Any = self._world.recv(source=rank) if rank else (from_me.get(), [])
            if isinstance(answer, _Reached):
                hear(*answer)
                continue
            idle.append(rank)
            results, untold = answer
            for record in untold:
                notices.handle(record)
            if not isinstance(results, Exception):
                for position, result in results:
                    hear(position, 0.0)
                    watch.finish(position, result)
            elif self._shared is None:
                raise results
            else:
                error = error or results
        for_me.put([])
        return error


def _attempt(work: Work[Result], batch: Batch) -> list[tuple[int, Result]] | Exception:
    try:
        return [(position, work.do(position, item)) for position, item in batch]
    except (InputError, SolverError, RunError) as error:
        return error


def _packed(work: Work[Any], shared: Sequence[object]) -> bytes | None:
    """None for work that cannot be sent, such as a plugin's that holds an open file."""
    import cloudpickle

    places, parcel = {id(each): place for place, each in enumerate(shared)}, io.BytesIO()

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, value: object) -> int | None:
            return places.get(id(value))

    with suppress(Exception):
        Packer(parcel).dump(work)
        return parcel.getvalue()
    return None


def _unpacked(parcel: bytes, shared: Sequence[object]) -> Work[Any]:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> object:
            return shared[place]

    return Unpacker(io.BytesIO(parcel)).load()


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
