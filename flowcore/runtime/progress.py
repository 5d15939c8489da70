"""Shows how far a phase has come: a bar on a terminal, plain lines anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta


@contextmanager
def progress(label: str, total: int, shown: bool) -> Iterator[Callable[[], None]]:
    """Yields a function to call as each item is finished."""
    if not shown or not label:
        yield lambda: None
    elif sys.stderr.isatty():
        yield from _bar(label, total)
    else:
        yield _lines(label, total)


def _bar(label: str, total: int) -> Iterator[Callable[[], None]]:
    from rich import console
    from rich import progress as bars

    columns = (
        bars.TextColumn("{task.description:<10}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
        bars.TextColumn("left"),
    )
    # No refreshing thread: workers are forked while the bar is up.
    with bars.Progress(
        *columns,
        console=console.Console(stderr=True),
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
        speed_estimate_period=86_400,
    ) as bar:
        task = bar.add_task(label, total=total)
        bar.update(task, advance=0, refresh=True)
        yield lambda: bar.update(task, advance=1, refresh=True)


def _lines(label: str, total: int) -> Callable[[], None]:
    start = last = time.monotonic()
    done = 0
    print(f"{label}: 0 of {total:,}", file=sys.stderr, flush=True)

    def advance() -> None:
        nonlocal done, last
        done, now = done + 1, time.monotonic()
        if done == total or now - last > max(2, min(60, (now - start) / 5)):
            last, left = now, timedelta(seconds=round((now - start) * (total - done) / done))
            line = f"{label}: {done:,} of {total:,} in {now - start:.1f} s, {left} left"
            print(line, file=sys.stderr, flush=True)

    return advance
