"""Chooses and blends solvers by how well they predict withheld traces.

With d the withheld traces and e_j = d - p_j the error of candidate j, which never saw them, the
weights are those of stacked regression:

    minimise |sum_j w_j e_j|^2,    w_j >= 0,    sum_j w_j = 1.

The candidates with a weight then run on all the traces, and the estimate is sum_j w_j p_j.
"""

import difflib
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, field_validator

import flowcore
from flowcore import Estimate, Solver, SolverError, Window
from flowcore_auto import blend, matching, rehearsals
from flowcore_auto.contest import MOST_BLENDED, Contest, label_of

# A small window is as a rule one of many, whose withheld traces add up, so it gets a brief contest.
_SMALL_SAMPLES = 100_000
# On a large one, every run is dear, so the candidates first meet on an excerpt.
_LARGE_SAMPLES, _LARGE_CELLS = 1_000_000, 5000
_PRECISION_DB = 0.3  # the standard error of the holdout figure at which no more folds are run
_WITHOUT_CONTEST = ("kriging", "wiener")  # these need the fewest traces


class Auto(Solver):
    """Tries the installed solvers on withheld traces, and keeps or blends the best."""

    name: ClassVar[str] = "auto"
    scattered: ClassVar[bool] = True
    robust: ClassVar[bool] = True

    candidates: tuple[str | dict[str, Any], ...] | None = Field(None, min_length=1)
    """The solvers to try: names, or mappings such as `{solver: kriging, reciprocity: false}`.
    By default, every installed solver that suits the window."""

    @field_validator("candidates")
    @classmethod
    def _check_candidates(cls, entries: tuple[Any, ...] | None) -> tuple[Any, ...] | None:
        for entry in entries or ():
            _build(entry)
        return entries

    def solve(self, window: Window) -> Estimate:
        contest = self._entrants(window)
        truth = _hold(contest, window)
        while contest.solvers:
            if estimate := _final(contest, window, truth):
                return estimate
        reasons = "; ".join(f"{label}: {why}" for label, why in contest.dropped.items())
        raise SolverError(
            f"auto has no solver left for this window ({reasons or 'none suits it'}). "
            "List others under `candidates`."
        )

    def _entrants(self, window: Window) -> Contest:
        if self.candidates:
            return Contest({label_of(s): s for s in map(_build, self.candidates)}, {})
        contest = Contest({}, {})
        for name, kind in _installed().items():
            try:
                solver = kind()
                if solver.suits(window.to(solver.domain)):
                    contest.solvers[name] = solver
            except Exception as error:
                contest.dropped[name] = f"{type(error).__name__}: {error}"
        return contest


def _installed() -> dict[str, type[Solver]]:
    return {name: kind for name, kind in flowcore.solvers().items() if not issubclass(kind, Auto)}


def _build(entry: str | dict[str, Any]) -> Solver:
    parameters = {"solver": entry} if isinstance(entry, str) else dict(entry)
    name, installed = parameters.pop("solver", None), _installed()
    if name is None:
        raise ValueError("a candidate's mapping needs the key `solver`, as {solver: pmf, rank: 3}")
    if not isinstance(name, str) or name not in installed:
        nearest = difflib.get_close_matches(str(name), installed, n=1)
        hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
        raise ValueError(f"{name!r} cannot be a candidate.{hint} Valid: {', '.join(installed)}")
    return installed[name](**parameters)


def _hold(contest: Contest, window: Window) -> np.ndarray:
    """Run the contest. Returns the withheld traces, whose errors the contest is left holding."""
    samples = window.live.size * window.transform.length
    large = samples > _LARGE_SAMPLES or window.live.size > _LARGE_CELLS
    small = samples < _SMALL_SAMPLES and not large
    folds = rehearsals.folds(window, 0.2 if small else 0.1)
    first = next(folds, None)
    if first is None:
        return window.traces[:0]

    binned = rehearsals.is_binned(window)
    contest.begin(_shortlist(contest, window, large, binned), first)
    if large:
        contest.reconsider(first)
    if not (small or large or contest.is_won()):
        contest.add_neighbours(first)
    if binned:
        _drop_gridded(contest)
    contest.keep(contest.promising())

    truth = first.truth
    for rehearsal in () if small or large else folds:
        if not contest.errors or _is_precise(contest.errors[contest.ranking()[0]], truth):
            break
        contest.extend(rehearsal)
        truth = np.concatenate([truth, rehearsal.truth])
        if len(truth) > 3.2 * len(first.truth):
            contest.keep(contest.useful(2))
    return truth


def _shortlist(contest: Contest, window: Window, large: bool, binned: bool) -> list[str]:
    """The candidates that earn a full rehearsal."""
    everyone = list(contest.solvers)
    if len(everyone) == 1:
        return everyone
    if lattice := rehearsals.coarser_lattice(window):
        contest.begin(everyone, lattice)
        ranking = contest.ranking()[:MOST_BLENDED]
        return [each for each in ranking if contest.scores[each] > contest.scores[ranking[0]] - 1]
    if not large:
        return everyone
    excerpts = rehearsals.excerpts(window)
    if (first := next(excerpts, None)) is None:
        return everyone
    contest.begin(everyone, first)
    if binned:
        _drop_gridded(contest)
    for rehearsal, most in zip(excerpts, (MOST_BLENDED + 1, MOST_BLENDED), strict=False):
        if len(contest.errors) <= 1 or contest.is_won():
            break
        contest.keep(list(dict.fromkeys(contest.useful() + contest.ranking()))[:most])
        contest.extend(rehearsal)
    return contest.promising()


def _drop_gridded(contest: Contest) -> None:
    """Keep a solver that moves traces to the cell centres only if it clearly beats the others.

    Withheld traces lie along recorded lines and hold noise, which hides much of what binning costs.
    """
    ranking = contest.ranking()
    exact = [label for label in ranking if contest.solvers[label].scattered]
    if exact:
        contest.keep([x for x in ranking if x in exact or contest.lead(x, exact[0]) > 3])


def _is_precise(error: np.ndarray, truth: np.ndarray) -> bool:
    """Whether enough traces were withheld to know the ratio of signal to error."""
    signal, misfit = blend.energies(truth), blend.energies(error)
    if misfit.sum() <= 1e-4 * signal.sum():
        return True
    spread = np.linalg.norm(signal / (signal.sum() + 1e-30) - misfit / misfit.sum())
    return bool(10 * np.log10(1 + spread) < _PRECISION_DB)


def _final(contest: Contest, window: Window, truth: np.ndarray) -> Estimate | None:
    """The blend of the winners run on every trace, or None if one of them fails and is dropped."""
    misfits = None
    if members := contest.useful():
        weights, misfits = blend.fit(np.array([contest.errors[each] for each in members]), truth)
    else:
        members = [min(contest.solvers, key=lambda label: _fallback_order(contest, label))]
        weights = np.ones((1, window.traces.shape[1]), np.float32)

    total = np.zeros((len(window.targets), window.traces.shape[1]), np.complex64)
    errors: dict[str, np.ndarray] = {}
    chosen = {}
    for label, weight in zip(members, weights, strict=True):
        estimate = contest.run(label, window)
        if estimate is None:
            return None
        total += weight * estimate.data
        chosen[label] = estimate.notes
        errors |= {} if estimate.error is None else {label: estimate.error}

    spectrum = blend.energies(window.traces.T)
    shares = dict(zip(members, (weights @ spectrum / spectrum.sum()).tolist(), strict=True))
    notes: dict[str, Any] = {
        "solver": contest.solvers[max(members, key=shares.__getitem__)].name,
        "weights": {label: round(share, 3) for label, share in shares.items()},
        "scores": contest.scores,
        "by_band": bool(np.ptp(weights, axis=1).any()),
        "members": chosen,
    }
    notes |= {"dropped": contest.dropped} if contest.dropped else {}
    error = None
    if errors:
        importance = [shares[label] + 1e-6 for label in errors]
        error = np.average(list(errors.values()), axis=0, weights=importance).astype(np.float32)
    if misfits is None:
        return Estimate(total, error=error, notes=notes)

    votes = np.ones(len(truth))
    if guide := next(iter(errors), None):
        gaps = ~window.live[tuple(window.targets.cells(window.shape).T)]
        predicted = blend.energies(truth - contest.errors[guide])
        votes = matching.votes(
            matching.traits(contest.doubts[guide], predicted),
            matching.traits(errors[guide][gaps], blend.energies(total[gaps])),
        )
    holdout = float(votes @ blend.energies(truth)), float(votes @ misfits)
    return Estimate(total, error=error, notes=notes, holdout=holdout)


def _fallback_order(contest: Contest, label: str) -> tuple[float, bool]:
    """With no errors to fit weights to: by an earlier score, then by the need for few traces."""
    return -contest.scores.get(label, -np.inf), contest.solvers[label].name not in _WITHOUT_CONTEST
