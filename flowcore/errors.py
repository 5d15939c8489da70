"""The errors that users see."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The user's flow, file or argument is at fault. The message gives the cause and the remedy."""


class SolverError(RuntimeError):
    """A solver raised, diverged, or returned something that is not an estimate."""


class RunError(RuntimeError):
    """The machine let a run down: a lost worker, a full disk, a signal."""


@contextmanager
def blaming(where: str) -> Iterator[None]:
    """Put a stage's place in front of any `InputError` raised inside that has none yet."""
    try:
        yield
    except InputError as error:
        if not where or getattr(error, "placed", False):
            raise
        placed = InputError(f"{where}: {error}")
        vars(placed)["placed"] = True
        raise placed from None


def suggest(name: object, valid: Iterable[str]) -> str:
    """The sentence that follows an unknown name: the nearest valid one, and the list if short."""
    by_lowercase = {each.lower(): each for each in valid}
    if not by_lowercase:
        return "None is defined."
    nearest = difflib.get_close_matches(str(name).lower()[:100], by_lowercase, n=1, cutoff=0)[0]
    listing = f" Valid: {', '.join(by_lowercase.values())}." if 1 < len(by_lowercase) <= 20 else ""
    return f"Did you mean '{by_lowercase[nearest]}'?{listing}"
