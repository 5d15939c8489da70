"""Searches a method's settings with the answer in hand, which flowcore never has."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.data.volumes import Case
from benchmarks.timing import timed

_WORTH_DB = 0.1  # a smaller gain is not followed
_VERSION = 1  # of the cached trials: raise it with any change to a method
Runner = Callable[..., tuple[np.ndarray, float]]


@dataclass(frozen=True)
class Method:
    name: str
    axes: Mapping[str, Sequence[Any]]
    """The values that each setting may take, in order."""
    run: Runner
    """From a case and settings to the estimate and the processor's seconds."""


@dataclass(frozen=True)
class Trial:
    setting: dict[str, Any]
    db: float
    seconds: float


def in_this_process(function: Callable[..., np.ndarray]) -> Runner:
    return lambda case, **setting: timed(partial(function, case, **setting))


def attempt(method: Method, case: Case, setting: dict[str, Any]) -> Trial:
    with np.errstate(all="ignore"):  # a setting may diverge
        estimate, seconds = method.run(case, **setting)
    return Trial(setting, case.score(estimate), seconds)


def search(method: Method, case: Case, cache: Path, enough: float = np.inf) -> list[Trial]:
    """Every trial made. From the middle of all axes, each is walked in turn while that gains.

    Quality beyond `enough` is no gain, but then a saving of time is.
    """
    trials: dict[tuple[int, ...], Trial] = {}
    lengths = [len(values) for values in method.axes.values()]

    def at(place: tuple[int, ...]) -> Trial:
        if place not in trials:
            setting = {k: v[n] for (k, v), n in zip(method.axes.items(), place, strict=True)}
            trials[place] = _remembered(method, case, setting, cache)
        return trials[place]

    def gains(new: Trial, old: Trial) -> bool:
        if old.db >= enough:
            return new.db >= enough and new.seconds < old.seconds
        return new.db >= min(old.db + _WORTH_DB, enough)

    at(here := tuple((length - 1) // 2 for length in lengths))
    for axis, length in enumerate(lengths):
        for step in (-1, 1):
            while 0 <= here[axis] + step < length:
                there = (*here[:axis], here[axis] + step, *here[axis + 1 :])
                if not gains(at(there), at(here)):
                    break
                here = there
    return list(trials.values())


def chosen(trials: list[Trial], enough: float = np.inf) -> dict[str, Any]:
    """The fastest setting that is good enough or, failing that, as good as any."""
    least = min(enough, max(trial.db for trial in trials) - _WORTH_DB)
    return min((t for t in trials if t.db >= least), key=lambda trial: trial.seconds).setting


def _remembered(method: Method, case: Case, setting: dict[str, Any], cache: Path) -> Trial:
    """These trials do not depend on flowcore, and so are kept. No table gives their times."""
    about = json.dumps([_VERSION, method.name, setting, case.band], sort_keys=True).encode()
    path = cache / "searches" / hashlib.sha256(about + case.observed.tobytes()).hexdigest()[:32]
    try:
        return Trial(setting, *json.loads(path.read_text()))
    except (OSError, ValueError):
        trial = attempt(method, case, setting)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps([trial.db, trial.seconds]))
    return trial
