"""Chooses a survey's axes from among the candidates, by the evidence of its own traces."""

import math
from collections.abc import Callable

import numpy as np

from flowcore.geometry import evidence
from flowcore.geometry.candidates import Candidates
from flowcore.geometry.evidence import SPARSEST, Candidate, Probe, Verdict
from flowcore.geometry.grid import GEOMETRY_AXES

# Only so many of the best by their headers are compared by their samples.
_FINALISTS = 8
# Fair axes differ by about this much in how alike their neighbours are. Each further tenth costs.
_ALIKE, _UNLIKENESS = 0.15, 8


def rank(
    candidates: Candidates, probe: Probe, count: int, suits: Callable[[Candidate], bool]
) -> list[Verdict]:
    """Best first, among those that it `suits` to use. `count` includes the dead traces."""
    verdicts: dict[object, Verdict] = {}
    for candidate in candidates:
        frame, steps = candidate.frame, candidate.steps
        if not steps or not suits(candidate):
            continue
        cells = 0 if evidence.FILE_ORDER in steps else math.prod(frame.lengths(steps).values())
        # Tiles are sized to the limit, and rounding may take them a little past it.
        if cells <= SPARSEST * frame.live * (1 if candidate.tolerated is None else 1.2):
            placed = any(name in GEOMETRY_AXES for name in steps)
            key = frozenset(steps.items()), placed and id(frame)
            if key not in verdicts or candidate.handicap < verdicts[key].candidate.handicap:
                verdicts[key] = evidence.judge(candidate, probe, count)
    finalists = sorted(verdicts.values(), key=lambda each: each.cost)[:_FINALISTS]
    # Tiles hold their neighbours far apart on purpose, and are not held to this.
    compared = [each for each in finalists if each.candidate.tolerated is None]
    shapes = evidence.envelopes(probe.samples)
    for each in compared:
        each.likeness = evidence.likeness(each.candidate, probe.headers, shapes)
    for each in compared:
        # One axis is always smoother than the mean of two, so only as many or more are rivals.
        rivals = [
            r for r in compared if len(r.lengths) >= len(each.lengths) and r.lost <= each.lost
        ]
        best = max((rival.likeness or 0 for rival in rivals), default=0)
        each.cost += _UNLIKENESS * max(0, best - (each.likeness or best) - _ALIKE)
        if (each.likeness or 1) < each.candidate.alike:
            each.cost = math.inf
    return sorted(finalists, key=lambda each: each.cost)


def with_markers(candidate: Candidate, markers: np.ndarray) -> Candidate:
    """With finer steps, where dead traces stand evenly between the live ones to ask for more."""
    frame, steps = candidate.frame, dict(candidate.steps)
    theirs, ours = (frame.coordinates(steps, each).T for each in (markers, frame.sample))

    def keep_to(cells: np.ndarray) -> bool:
        return bool((abs(cells - np.rint(cells)) < 0.15).mean() > 0.9)

    for name, marked, recorded in zip(candidate.steps, theirs, ours, strict=True):
        fitting = (n for n in range(1, 17) if keep_to(n * marked) and keep_to(n * recorded))
        if keep_to(recorded) and (parts := next(fitting, 1)) > 1:
            whole = name not in GEOMETRY_AXES and not steps[name] % parts
            steps[name] = int(steps[name]) // parts if whole else steps[name] / parts
    cells = math.prod(frame.lengths(steps).values())
    return candidate._replace(steps=steps) if cells <= SPARSEST * frame.live else candidate
