"""Workers on this machine's cores.

They are forked for each phase, so they inherit the plan and the loaded plugins, and a calling
script needs no `__main__` guard. The standard pools cannot say which item a killed worker held.
"""

import ctypes
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable
from multiprocessing import connection
from multiprocessing.process import BaseProcess

from flowcore.errors import InputError, RunError, SolverError
from flowcore.runtime.pool import Pool, Result, Work

_PR_SET_PDEATHSIG = 1


class LocalPool(Pool):
    kind = "local"

    def __init__(self, size: int, shows_progress: bool = False) -> None:
        super().__init__(shows_progress)
        self.size = size

    def _run(self, work: Work[Result], finish: Callable[[int, Result], None]) -> None:
        count = min(self.size, len(work.items))
        if count <= 1:
            return super()._run(work, finish)
        context = multiprocessing.get_context("fork")
        waiting = iter(range(len(work.items)))
        workers: dict[connection.Connection, BaseProcess] = {}
        held: dict[connection.Connection, int] = {}

        def hand_out(pipe: connection.Connection) -> None:
            if (position := next(waiting, None)) is not None:
                held[pipe] = position
                pipe.send(position)

        try:
            for _ in range(count):
                near, far = context.Pipe()
                worker = context.Process(
                    target=_serve, args=(work, far, [*workers, near], os.getpid())
                )
                worker.start()
                workers[near] = worker
                far.close()
                hand_out(near)
            while held:
                ready = connection.wait(list(held))
                for pipe in [each for each in workers if each in ready]:
                    try:
                        succeeded, result = pipe.recv()
                        if not succeeded:
                            raise result
                        position = held.pop(pipe)
                        hand_out(pipe)
                    except (EOFError, ConnectionError):
                        raise _lost(workers[pipe], work.describe(work.items[held[pipe]])) from None
                    finish(position, result)
        finally:
            for pipe, process in workers.items():
                process.kill()
                process.join()
                pipe.close()


def _serve(
    work: Work[Result],
    pipe: connection.Connection,
    others: list[connection.Connection],
    parent: int,
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C, and ends its workers
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    for other in others:
        other.close()
    try:
        while os.getppid() == parent:
            position = pipe.recv()
            try:
                answer: tuple[bool, object] = True, work.do(position)
            except (InputError, SolverError, RunError) as error:
                answer = False, error
            sys.stdout.flush()
            pipe.send(answer)
    except (EOFError, ConnectionError):  # the parent is gone
        pass


def _lost(worker: BaseProcess, item: str) -> RunError:
    worker.join(5)
    code = worker.exitcode or 0
    fate = (
        f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with status {code}"
    )
    hint = ", perhaps for lack of memory (use a smaller -j)" if code == -signal.SIGKILL else ""
    return RunError(f"{item}: its worker {fate}{hint}. Run the same command to resume.")
