"""Lets a long computation say how far it has come, for the progress that the user sees."""

import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")


class _Task(threading.local):
    """The part of the current task that this thread is in. Other threads have none."""

    tell: Callable[[float], None] | None = None
    low, high, reached = 0.0, 1.0, 0.0

    def reach(self, share: float) -> None:
        if self.tell and share > self.reached:
            self.reached = share
            self.tell(share)


task = _Task()


@contextmanager
def telling(tell: Callable[[float], None] | None) -> Iterator[None]:
    """What runs inside is a task of its own, and `tell` hears each new share it reaches."""
    outer = task.tell, task.low, task.high, task.reached
    task.tell, task.low, task.high, task.reached = tell, 0.0, 1.0, 0.0
    try:
        yield
    finally:
        task.tell, task.low, task.high, task.reached = outer


@contextmanager
def portion(start: float, stop: float) -> Iterator[None]:
    """What runs inside takes the work at hand from one share of its time to another.

    Parameters
    ----------
    start, stop : float
        Shares, from 0 to 1.

    Examples
    --------
    >>> with portion(0.2, 1.0):  # after a set-up that takes a fifth of the time
    ...     list(flowcore.numerics.steps("ab"))
    ['a', 'b']
    """
    low, high = task.low, task.high
    task.low, task.high = low + start * (high - low), low + stop * (high - low)
    try:
        yield
        task.reach(task.high)
    finally:
        task.low, task.high = low, high


def steps(items: Collection[Item]) -> Iterator[Item]:
    """The items of a main loop, each an equal share of the work at hand. Loops may be nested.

    Parameters
    ----------
    items : collection
        Anything with a length. The run's progress moves as they are taken.

    Examples
    --------
    >>> [2 * iteration for iteration in steps(range(3))]
    [0, 2, 4]
    """
    for number, item in enumerate(items):
        with portion(number / len(items), (number + 1) / len(items)):
            yield item
