"""Times and counts what a task does, however deep in a chain of datasets it happens."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Meter:
    seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    counts: dict[str, dict[str, int]] = field(default_factory=dict)
    """By the key of a dataset, how many of the traces read from it were of each kind."""

    def add(self, other: "Meter") -> None:
        for name, seconds in other.seconds.items():
            self.seconds[name] += seconds
        for key, counts in other.counts.items():
            self.count(key, counts)

    def count(self, key: str, counts: dict[str, int]) -> None:
        total = self.counts.setdefault(key, {})
        for kind, number in counts.items():
            total[kind] = total.get(kind, 0) + number


_CURRENT: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metered() -> Iterator[Meter]:
    """Collect what happens inside. It also reaches any meter outside."""
    outer, meter = _CURRENT.get(), Meter()
    token = _CURRENT.set(meter)
    try:
        yield meter
    finally:
        _CURRENT.reset(token)
        if outer:
            outer.add(meter)


@contextmanager
def timing(name: str) -> Iterator[None]:
    start = time.perf_counter()
    try:
        yield
    finally:
        if meter := _CURRENT.get():
            meter.seconds[name] += time.perf_counter() - start


def count(key: str, counts: dict[str, int]) -> None:
    if meter := _CURRENT.get():
        meter.count(key, counts)
