"""The interface through which one process, local workers and MPI ranks run the same work."""

import errno
import os
import socket
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Generic, TypeVar

from flowcore.errors import InputError, RunError, SolverError
from flowcore.runtime.agenda import Agenda, Watch
from flowcore.runtime.cores import allowed_cores, cpu_quota
from flowcore.runtime.progress import progress, running

Result = TypeVar("Result")


@dataclass(frozen=True)
class Work(Generic[Result]):
    task: Callable[[Any], Result]
    describe: Callable[[Any], str]
    """Names an item in an error."""

    def do(self, position: int, item: Any) -> Result:
        """Run one item. Any failure comes out as one of flowcore's errors, which names the item."""
        item = int(item) if isinstance(item, Integral) else item
        try:
            with running(position):
                return self.task(item)
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            kind = SolverError if isinstance(error, SolverError) else RunError
            raise kind(f"{self.describe(item)}: {explain(error)}") from error


class Pool:
    """Runs everything in this process. Under MPI, every rank makes the same calls."""

    kind = "process"
    size = 1
    rank = 0
    leads = True
    """Whether this process is the one that reports and that gets every result."""

    def __init__(self, shows_progress: bool = False) -> None:
        self.shows_progress = shows_progress
        self.shared_seconds = 0.0
        """On the clock, in maps of more than one item. The rest of a run is serial."""

    @property
    def neighbours(self) -> int:
        """How many of the workers share this machine."""
        return self.size

    def threads(self, tasks: int) -> int:
        """With fewer tasks than workers, each gets the idle ones' cores, if it may run on them."""
        share = self.neighbours // max(1, min(tasks, self.neighbours))
        return int(min(share, len(allowed_cores()), cpu_quota()))

    def map(
        self,
        task: Callable[[Any], Result],
        items: Sequence[Any] | Agenda,
        describe: Callable[[Any], str],
        label: str = "",
        keep: Callable[[Result], Any] = lambda result: result,
    ) -> list[Any]:
        """Run the task on each item, claimed in order by whichever worker is free.

        Only the leader's items count. It gets what it would `keep` of each result, in their order,
        and any other rank an empty list.
        """
        agenda = items if isinstance(items, Agenda) else Agenda(items)
        results: list[Any] = [None] * len(agenda) if self.leads else []
        shown = self.shows_progress and self.leads
        with progress(label, len(agenda), shown, agenda.efforts) as advance:

            def finish(position: int, result: Result) -> None:
                results[position] = keep(result)
                advance(position)

            start = time.perf_counter()
            self._run(Work(task, describe), Watch(agenda, describe, finish))
            self.shared_seconds += (time.perf_counter() - start) * (len(agenda) > 1)
        return results

    def once(self, function: Callable[[], Result], shared: Sequence[object] = ()) -> Result:
        """Run on the leader alone, and give everyone its result or its error.

        A `map` inside it is still spread over all ranks, which are sent the task. Objects of which
        each rank has its own copy can be named as `shared`, and are then not sent.
        """
        return function()

    def everywhere(self, function: Callable[[], Result]) -> list[Result]:
        """Run on each rank. The leader gets the results in rank order, and the others none."""
        return [function()]

    def on_each_host(self, function: Callable[[], Result]) -> dict[int, Result]:
        """Run on the first rank of each node. The leader gets the results, by rank."""
        return {0: function()}

    def close(self) -> None:
        """End any workers that are waiting for more."""

    def _run(self, work: Work[Result], watch: Watch) -> None:
        host = socket.gethostname()
        with watch.in_the_background():
            while batch := watch.claim(1, host):
                for position, item in batch:
                    watch.finish(position, work.do(position, item))


def explain(error: BaseException) -> str:
    """One line on an exception, with the remedy where there is a common one."""
    if isinstance(error, InputError | SolverError | RunError):
        return str(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"{error.strerror}. Make room on the disk, then run the same command to resume."
    if isinstance(error, MemoryError):
        return "out of memory. Make the windows smaller, or use fewer workers."
    if os.environ.get("FLOWCORE_DEBUG"):
        return "".join(traceback.format_exception(error))
    frames = traceback.extract_tb(error.__traceback__)
    at = f" (at {frames[-1].filename}:{frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{at}. FLOWCORE_DEBUG=1 shows the traceback."
