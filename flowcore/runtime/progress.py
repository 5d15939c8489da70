"""Shows how far a phase has come: a bar on a terminal, plain lines anywhere else.

A long task says how far it is by `steps` and `portion`. Each process keeps that share in a slot of
a small shared array, which forked workers inherit, and the leader draws their sum at each tick.
Other ranks send theirs to the leader.
"""

import mmap
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np

from flowcore.numerics.stepping import telling

_SLOTS, _TICK = 4096, 0.5
# A phase shorter than this many seconds is not worth a line of a log.
_QUIET = 3.0
# What a task does besides its effort, such as reading and saving, as a share of the mean effort.
_OVERHEAD = 0.1
# Shares within a task are guesses, so a forecast waits for so many whole tasks that make up such a
# share of the work, or else for half of it.
_TELLING_TASKS, _TELLING_SHARE = 8, 0.02
# A pace is steady once it changes by less than the first factor, and until it does by the second.
_STEADY, _UNSTEADY = 1.25, 1.6
_FEWEST_MOVES = 3

Hear = Callable[[int, float], None]
"""Is given the position of a running task and the share that it has reached, or 0 at its end."""


class _Listener(threading.local):
    hear: Hear | None = None


listener = _Listener()


@contextmanager
def listening(hear: Hear | None) -> Iterator[None]:
    """To the tasks that this thread runs, or that processes forked from it do."""
    outer, listener.hear = listener.hear, hear
    try:
        yield
    finally:
        listener.hear = outer


@contextmanager
def running(position: int) -> Iterator[None]:
    """Round one of the tasks of a phase."""
    hear = listener.hear
    try:
        with telling(partial(hear, position) if hear else None):
            yield
    finally:
        if hear:
            hear(position, 0.0)


@contextmanager
def progress(
    label: str, total: int, shown: bool, efforts: Sequence[float] | None = None
) -> Iterator[Callable[..., None]]:
    """Yields a function to call as each item is finished, with its position among `efforts`."""
    if not shown or not label or not total:
        yield lambda position=0: None
        return
    display = _Display(label, total, efforts)
    ticker = threading.Thread(target=display.tick, daemon=True)
    ticker.start()
    try:
        with listening(display.hear):
            yield display.advance
    finally:
        display.ended.set()
        ticker.join()
        display.close()


def duration(seconds: float) -> str:
    """No more exact than an estimate can be."""
    if seconds < 90:
        return f"{max(1, round(seconds)) if seconds < 20 else 5 * round(seconds / 5)} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class Pace:
    """Forecasts the end of a phase from its last two thirds so far, if they went equally fast.

    The first third is left out, since it holds the compiling and the measured windows.
    """

    def __init__(self) -> None:
        self.share = 0.0
        self._moves = [(0.0, 0.0)]
        self._steady = False

    def note(self, seconds: float, share: float) -> None:
        if share <= self.share:
            return
        self.share = share
        if len(self._moves) > 1 and seconds < 1.01 * self._moves[-2][0]:
            self._moves.pop()  # so that days of ticks make a short list
        self._moves.append((seconds, share))

    def left(self, seconds: float, done: int) -> float | None:
        """The seconds, if they can be believed, now that so many tasks are `done`."""
        if self.share < (_TELLING_SHARE if done >= _TELLING_TASKS else 0.5):
            return None
        times, shares = np.array(self._moves).T
        third = times[-1] / 3
        if (times > third).sum() < _FEWEST_MOVES:
            return None
        slower, faster = sorted(np.diff(np.interp(third * np.arange(1, 4), times, shares)))
        self._steady = faster < (_UNSTEADY if self._steady else _STEADY) * slower
        left = times[-1] + (1 - self.share) * 2 * third / (slower + faster) - seconds
        stalled = seconds - times[-1] > third
        return float(left) if self._steady and left > 0 and not stalled else None


class _Display:
    def __init__(self, label: str, total: int, efforts: Sequence[float] | None) -> None:
        self.ended = threading.Event()
        self._label, self._total, self._pace = label, total, Pace()
        self._done, self._finished = 0, 0.0
        self._running = np.frombuffer(mmap.mmap(-1, 8 * _SLOTS))
        self._weights = np.broadcast_to(1 / total, total)
        if efforts is not None and (mean := np.mean(efforts)):
            self._weights = (np.divide(efforts, mean) + _OVERHEAD) / ((1 + _OVERHEAD) * total)
        self._start = self._last = time.monotonic()
        self._terminal, self._drawn = sys.stderr.isatty(), False

    def hear(self, position: int, share: float) -> None:
        self._running[position % _SLOTS] = share * self._weights[position]

    def advance(self, position: int = 0) -> None:
        self._done += 1
        self._finished += self._weights[position]

    def tick(self) -> None:
        while not self.ended.wait(_TICK):
            now, share = time.monotonic(), self._finished + self._running.sum()
            self._pace.note(now - self._start, min(share, 0.99))
            if self._terminal or now - self._last > max(_QUIET, min(300, (now - self._start) / 2)):
                self._last = now
                self._draw(self._words(now - self._start))

    def close(self) -> None:
        if self._drawn:
            fate = "done" if self._done == self._total else "stopped"
            self._draw(f"{self._label}: {fate} after {duration(time.monotonic() - self._start)}")
            _write("\n" * self._terminal)

    def _words(self, seconds: float) -> str:
        if not (share := self._pace.share):  # its tasks may not say how far they are
            return f"{self._label}: running for {duration(seconds)}"
        count = f" ({self._done:,} of {self._total:,})" * (self._total > 1)
        bar = f"[{'=' * round(24 * share):<24}] " * self._terminal
        words = f"{self._label}: {bar}{share:.0%}{count} in {duration(seconds)}"
        left = self._pace.left(seconds, self._done)
        return f"{words}, about {duration(left)} left" if left else words

    def _draw(self, line: str) -> None:
        self._drawn = True
        width = shutil.get_terminal_size().columns - 1
        _write(f"\r{line[:width]}\x1b[K\r" if self._terminal else line + "\n")


def _write(text: str) -> None:
    """Past Python's buffer: a worker that is forked meanwhile would inherit its lock, held."""
    with suppress(OSError):
        os.write(2, text.encode())
