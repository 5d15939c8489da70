"""Spreads one task's loop over the cores that other tasks leave idle."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from flowcore.numerics.stepping import steps

Item = TypeVar("Item")
Result = TypeVar("Result")


def on_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, progress: bool = False
) -> list[Result]:
    if threads == 1:
        return [function(item) for item in (steps(list(items)) if progress else items)]
    items = list(items)
    counted = steps(items) if progress else items
    pool = ThreadPoolExecutor(threads)
    try:
        return [result for _, result in zip(counted, pool.map(function, items), strict=True)]
    finally:
        pool.shutdown(cancel_futures=True)


def batches(count: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]
