"""Spreads one task's loop over the cores that other tasks leave idle."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import TypeVar

from flowcore.numerics.stepping import portion, steps, task, telling

Item = TypeVar("Item")
Result = TypeVar("Result")
# Seconds between two looks at how far the threads have come.
_LOOK = 0.25


def on_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, progress: bool = False
) -> list[Result]:
    """Call a function on each item, on several threads. A solver has `Window.map` for this.

    Parameters
    ----------
    function : callable
        It gains only where it releases the interpreter, as kernels and most of NumPy do.
    items : iterable
        Fix them beforehand, so that the result does not depend on `threads`.
    threads : int
        How many to use. A stage's task is told by `Runtime.threads`.
    progress : bool
        Whether each item moves the run's progress.

    Examples
    --------
    >>> on_threads(abs, [-1, 2, -3], threads=2)
    [1, 2, 3]
    """
    if threads == 1:
        return [function(item) for item in (steps(list(items)) if progress else items)]
    pool = ThreadPoolExecutor(threads)
    try:
        return _as_steps(pool, function, list(items)) if progress else [*pool.map(function, items)]
    finally:
        pool.shutdown(cancel_futures=True)


def _as_steps(
    pool: ThreadPoolExecutor, function: Callable[[Item], Result], items: list[Item]
) -> list[Result]:
    """Each item's own steps count too. Only this thread reports them, since that may call MPI."""
    shares = [0.0] * len(items)

    def step(number: int) -> Result:
        with telling(partial(shares.__setitem__, number)), portion(0, 1):
            return function(items[number])

    results = []
    for future in [pool.submit(step, number) for number in range(len(items))]:
        ended = False
        while not ended:
            ended = bool(wait([future], _LOOK).done)
            task.reach(task.low + (task.high - task.low) * sum(shares) / len(shares))
        results.append(future.result())
    return results
