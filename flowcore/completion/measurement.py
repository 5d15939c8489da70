"""Measures one window as it is solved: withheld traces, amplitudes and known anomalies."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import spatial

from flowcore.completion.amplitudes import compare_amplitudes
from flowcore.completion.assessment import Sample, assess
from flowcore.completion.fidelity import response
from flowcore.completion.records import Assessment, Curve
from flowcore.completion.solver import Estimate, energy
from flowcore.completion.trial import (
    Trial,
    at_most,
    gaps_of,
    half_offsets,
    measured_windows,
    places_of,
)
from flowcore.completion.window import Domain, Points, Window
from flowcore.completion.window_reader import LoadedWindow, WindowReader, carried_gains
from flowcore.data.traces import Traces, arrays_of
from flowcore.errors import SolverError
from flowcore.numerics import aligned_linear, portion

Method = Callable[[Window], Estimate]

TRIAL = "trial_"
"""Begins the names of the arrays that a measured window adds to its piece."""
# At most so many samples of made traces are looked at.
_MOST_SAMPLES = 2**21
# A solver that forecasts more error in the made traces than in the withheld ones is believed up to
# this factor. It is not believed when it forecasts less.
_MOST_FORECAST = 2.0
# On land, made traces lie up to this many times as far from recorded ones as withheld traces do,
# and are about as good. Between cables they lie further, and no withheld trace stands for them.
_USUAL_FURTHER = 1.7
# Made traces may have this much less of the signal's energy than predicted ones, by chance.
_FAINTER_BY_CHANCE = 0.1


@dataclass(frozen=True)
class Measurement:
    reader: WindowReader
    number: int
    window: Window
    """In time, as the solver gets it."""
    recorded: Traces
    """Its traces' headers and gains. They have no samples."""
    numbers: np.ndarray
    """Each one's place among the window's traces before erratic ones were dropped."""
    gains: np.ndarray
    """The logarithms of the targets' balance."""
    trial: Trial
    seen: np.ndarray

    @classmethod
    def of(
        cls,
        reader: WindowReader,
        number: int,
        loaded: LoadedWindow,
        window: Window,
        erratic: np.ndarray,
        share: float | None,
    ) -> "Measurement | None":
        """`window` is the loaded one without erratic noise. None if no trace can be withheld."""
        assert loaded.recorded is not None
        if not len(window.traces):
            return None
        windows = int(np.count_nonzero(reader.loads))
        rng = np.random.default_rng([reader.seed, number, 1])
        trial = Trial.plan(loaded.window, windows, share, rng)
        numbers = _survivors(loaded.window.recorded, window.recorded, erratic)
        trial = replace(trial, withheld=trial.withheld[numbers])
        if trial.withheld.all() or not window.traces[trial.withheld].any():
            return None
        recorded = replace(loaded.recorded, samples=loaded.recorded.samples[:, :0])[numbers]
        seen = trial.seen_rows(window)
        return cls(reader, number, window, recorded, numbers, loaded.gains[:, 0], trial, seen)

    @property
    def cost(self) -> float:
        """About what share of the window's time `conclude` takes."""
        part = self.trial.part
        again = 0.1 + (0.7 * float(np.prod(part.sides / self.window.shape)) if part else 0)
        return again / (1 + again)

    def widened(self, window: Window) -> Window:
        """The window to solve, with targets at some recorded traces too."""
        first, second = window.targets, window.recorded[self.seen]
        names = ("coordinates", "source", "receiver")[: 1 if first.source is None else 3]
        targets = Points(*(np.vstack([getattr(first, n), getattr(second, n)]) for n in names))
        given = window if self.trial.part else window.take(~self.trial.withheld)
        return replace(given, targets=targets)

    def narrowed(self, estimate: Estimate) -> Estimate:
        """At the window's own targets."""
        return _rows(estimate, slice(len(self.window.targets)))

    def conclude(
        self, estimate: Estimate, again: Method
    ) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """From the estimate of the widened window: what its record and its piece gain."""
        window, withheld = self.window, self.trial.withheld
        domain: Domain = "frequency" if np.iscomplexobj(estimate.data) else "time"
        held = withheld[self.seen]
        fitted = _rows(estimate, slice(len(window.targets), None))
        trial = _rows(fitted, held)
        if part := self.trial.part:
            rng = np.random.default_rng([self.reader.seed, self.number, 2])
            try:
                with portion(0, 0.8):
                    trial = again(part.of(replace(window.withhold(withheld), rng=rng)).to(domain))
            except SolverError:  # the window itself was solved, and is only left unmeasured
                return {}, {}
        rows = at_most(gaps_of(window), _MOST_SAMPLES // window.transform.length)
        made = _rows(estimate, rows)
        predicted, fitted_traces, made_traces = (
            window.convert(each.data, domain, "time") for each in (trial, fitted, made)
        )
        unlike = self._unlike(rows, made.error, trial.error)
        forecast = None if trial.error is None else float(np.nan_to_num(trial.error.mean()))
        found = self._assessed(predicted, fitted_traces, rows, made_traces, unlike, forecast)
        in_the_middle = self.reader.frame in (None, self.reader.parts // 2)
        if in_the_middle and self.number == measured_windows(self.reader)[0]:
            with suppress(SolverError):
                if shares := response(window, estimate, domain, again, found["period"]):
                    found["response"] = shares
        return {"assessment": found}, self._saved(predicted)

    def _unlike(self, rows: np.ndarray, made: np.ndarray | None, held: np.ndarray | None) -> float:
        """The error at these targets over that in the withheld traces, given any forecasts."""
        window, withheld, by_distance = self.window, self.trial.withheld, 1.0
        if window.binned and half_offsets(window.recorded) is not None:
            far = _distance(window.recorded, window.targets[rows])
            near = _distance(window.recorded[~withheld], window.recorded[withheld])
            by_distance = float(np.clip((far / (_USUAL_FURTHER * near or 1)) ** 2, 1, 4))
        if made is None or held is None or not held.any():
            return by_distance
        forecast = np.nan_to_num(made.mean() / held.mean(), nan=1)
        return float(np.clip(forecast, 1, max(_MOST_FORECAST, by_distance)))

    def _assessed(
        self,
        predicted: np.ndarray,
        fitted: np.ndarray,
        rows: np.ndarray,
        made: np.ndarray,
        unlike: float,
        forecast: float | None,
    ) -> Assessment:
        """At unit amplitude, so that no energy overflows single precision; and scaled back."""
        window, withheld, balance = self.window, self.trial.withheld, self.recorded.balance
        peaks = np.maximum(window.traces.max(axis=1), -window.traces.min(axis=1))
        scale = float((peaks * balance).max())
        gains, held = balance[:, None] / scale, withheld[self.seen]
        tested = Sample.of(window.take(withheld), predicted, gains[withheld])
        seen = Sample.of(window.take(self.seen), fitted, gains[self.seen])
        refitted = seen.missed[held] if self.trial.part else None
        if not self.trial.part:
            seen = Sample.of(window.take(self.seen[~held]), fitted[~held], gains[self.seen[~held]])
        windows = len(measured_windows(self.reader))
        found = assess(window, tested, seen, refitted, unlike, windows, forecast)
        made = made * (np.exp(self.gains[rows, None].astype(float)) / scale).astype(np.float32)
        compared = compare_amplitudes(window, gains, window.targets[rows], made, tested, found)
        found["amplitudes"] = compared
        if found["redundant"] and (by_offset := compared.get("offset")) and by_offset["at"]:
            ratio = np.median(np.divide(by_offset["made"], by_offset["recorded"]))
            _allow_for_faintness(found, float(ratio) ** 2, energy(tested.estimated))
        elif window.lattice and not found["redundant"]:
            _bound_by_energy(found, compared["frequency"])
        for curve in (compared.get(name) for name in ("frequency", "offset", "azimuth")):
            for key in ("recorded", "made") if curve else ():
                curve[key] = [scale * value for value in curve[key]]  # type: ignore[index]
        for key in ("holdout", "expected", "noise", "removed", "lost"):
            found[key] = np.multiply(found[key], scale**2).tolist()  # type: ignore[literal-required]
        octaves = compared["frequency"]
        found["spectra"] = np.square([octaves["recorded"], octaves["made"]]).tolist()
        return found

    def _saved(self, predicted: np.ndarray) -> dict[str, np.ndarray]:
        """The withheld traces and their predictions, to be taken through the rest of the flow."""
        window, withheld = self.window, self.trial.withheld
        rest = window.withhold(withheld)
        places = (places_of(each, window) for each in (rest.recorded, rest.targets))
        gain = np.float32(1) if self.reader.gain is None else self.reader.gain[self.reader.span]
        others = replace(self.recorded[~withheld], samples=rest.traces)
        arrays = arrays_of(self.recorded[withheld]) | {
            "samples": window.traces[withheld] / gain,
            "predicted": predicted / gain,
            "baseline": aligned_linear(rest.traces, *places) / gain,
            "gains": carried_gains(rest, others),
            "numbers": self.numbers[withheld],
        }
        return {TRIAL + name: array for name, array in arrays.items()}


def _allow_for_faintness(found: Assessment, made_share: float, predicted: float) -> None:
    """Where a solver knows less, it makes less: what the made traces lack in energy is error."""
    signal, error = found["expected"]
    lacking = min(predicted, signal) - (made_share + _FAINTER_BY_CHANCE) * signal
    found["expected"][1] = max(error, min(found["holdout"][1] - found["noise"] + lacking, signal))


def _bound_by_energy(found: Assessment, octaves: Curve) -> None:
    """Regular gaps cannot be imitated, so what the traces made in them lack is error too."""
    recorded, made = np.square([octaves["recorded"], octaves["made"]]).sum(axis=1)
    signal, error = found["expected"]
    if recorded:
        lacking = 1 - made / recorded / (1 - _FAINTER_BY_CHANCE) ** 2
        found["expected"][1] = max(error, float(lacking) * signal)


def _distance(recorded: Points, wanted: Points) -> float:
    """The usual one to the nearest trace. After moveout, offset counts a tenth of midpoint."""

    def places(points: Points) -> np.ndarray:
        assert points.source is not None and points.receiver is not None
        return np.hstack(
            [(points.source + points.receiver) / 2, (points.receiver - points.source) / 10]
        )

    return float(np.median(spatial.KDTree(places(recorded)).query(places(wanted))[0]))


def _rows(estimate: Estimate, chosen: np.ndarray | slice) -> Estimate:
    error = None if estimate.error is None else estimate.error[chosen]
    return replace(estimate, data=estimate.data[chosen], error=error)


def _survivors(before: Points, after: Points, suspects: np.ndarray) -> np.ndarray:
    """The rows of `before` that are in `after`, which lacks some of the suspects."""
    dropped: list[int] = []
    for row in np.flatnonzero(suspects).tolist():
        at = row - len(dropped)
        same = at < len(after) and (after.coordinates[at] == before.coordinates[row]).all()
        if not same and len(before) - len(dropped) > len(after):
            dropped.append(row)
    return np.delete(np.arange(len(before)), dropped)[: len(after)]
