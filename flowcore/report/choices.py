"""What happened in the windows: quality, the solver or setting chosen, its curves, convergence."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flowcore.completion.records import SelectionRecord, WindowRecord
from flowcore.report.charts import GREY, INKS, Bar, Chart, Colours, Figure, Scale, Series, ink
from flowcore.report.excerpts import Excerpts

_MOST_WINDOWS = 2000
_MOST_CURVES = 40
_MOST_POINTS = 200
_MOST_BARS = 20


def by_window(excerpts: Excerpts, windows: Sequence[WindowRecord]) -> list[Figure]:
    counts = excerpts.windows.counts
    if len(windows) < 2:
        return []
    ranked = sorted(range(len(counts)), key=lambda i: (counts[i] == 1, i not in excerpts.map_axes))
    axes = sorted(ranked[:2])
    shape = (*(counts[i] for i in axes), 1)[:2]
    places = np.unravel_index([window["index"] for window in windows], counts)
    spots = np.ravel_multi_index(tuple(places[i] for i in axes), shape[: len(axes)])
    scales = [excerpts.scale(i, 0, excerpts.grid.shape[i]) for i in axes]
    x, y = (*scales, Scale("", 0, 1, names=[(0.5, "")]))[:2]
    charts, caption = [], "Each patch is one window."
    if np.prod(shape) < len(windows):
        caption = "Each patch sums up the windows at one place."

    pairs = np.array([window["holdout"] or (0, 0) for window in windows], float)
    signal, error = (np.bincount(spots, column, np.prod(shape)) for column in pairs.T)
    if (signal > 0).any():
        ratio = np.where(signal > 0, signal, np.nan) / np.maximum(error, 1e-300)
        quality = 10 * np.log10(ratio.clip(1e-15, 1e15)).reshape(shape)
        colours = Colours(Scale.around("Quality (dB)", quality))
        charts.append(Chart("Quality on withheld traces", x, y, image=quality, colours=colours))

    votes: dict[int, Counter[str]] = defaultdict(Counter)
    for spot, window in zip(spots.tolist(), windows, strict=True):
        names = [setting(each["chosen"]) for each in window["selections"]]
        names = names or [each["chosen"] for each in window["choices"]]
        votes[spot].update(["failed"] if "failed" in window else names)
    winners = {spot: vote.most_common(1)[0][0] for spot, vote in votes.items() if vote}
    if winners:
        classes = [name for name, _ in Counter(winners.values()).most_common(len(INKS))]
        numbers = {name: number for number, name in enumerate(classes)}
        chosen = np.full(shape, np.nan)
        chosen.flat[list(winners)] = [numbers.get(name, len(INKS)) for name in winners.values()]
        classes += ["others"] * bool((chosen == len(INKS)).any())
        colours = Colours(Scale("", 0, 1), (*INKS, GREY), classes)
        charts.append(Chart("Chosen most often", x, y, image=chosen, colours=colours))
    caption += " Light grey had nothing to measure or choose."
    return [Figure("Window by window", caption, charts)] if charts else []


def sample_of(windows: Sequence[WindowRecord]) -> tuple[list[WindowRecord], str]:
    """Evenly spread windows, and a caption's word on any left out."""
    some = _spread(windows, _MOST_WINDOWS)
    return some, "" if len(some) == len(windows) else " From a sample of the windows."


def solvers_tried(windows: list[WindowRecord], sampled: str) -> list[Figure]:
    choices = [choice for window in windows for choice in window["choices"]]
    names = [choice["chosen"] for choice in choices]
    scores: dict[str, list[float]] = defaultdict(list)
    weights: dict[str, list[float]] = defaultdict(list)
    for choice in choices:
        for name, score in choice["scores"].items():
            scores[name] += [] if score is None else [score]
        for name, weight in choice["weights"].items():
            weights[name].append(weight or 0)
    bars = {"Chosen": _shares(names)}
    for title, form, means in (
        (
            "Mean quality on withheld traces",
            "{:.1f} dB",
            {n: sum(v) / len(v) for n, v in scores.items() if v},
        ),
        (
            "Mean weight in the result",
            "{:.0%}",
            {n: sum(v) / len(choices) for n, v in weights.items()},
        ),
    ):
        if best := sorted(means, key=lambda name: -means[name])[:_MOST_BARS]:
            bars[title] = [Bar(name, means[name], form.format(means[name])) for name in best]
    caption = "The solvers that were tried on withheld traces in each window." + sampled
    return [Figure("Choice of solver", caption, bars=bars)] if names else []


def selection(
    survey_wide: SelectionRecord | None, windows: list[WindowRecord], sampled: str
) -> list[Figure]:
    found = [survey_wide] if survey_wide else [each for w in windows for each in w["selections"]]
    choices = [each for each in found if each["curves"]]
    if not choices:
        return []
    shown = _spread(choices, _MOST_CURVES // 4)
    along, x = _candidate_scale(choices[0]["candidates"])
    against = {"against the smallest value": "smallest", "against the largest value": "largest"}

    def chart(title: str, y: str, keys: dict[str, str], log: bool = False) -> Chart:
        series, style = [], "line" if len(shown) == 1 else "faint"
        for number, choice in enumerate(shown):
            at = _numbers(choice["curves"]["misfit"]) if log else along
            for i, (label, key) in enumerate(keys.items()):
                values, index = _numbers(choice["curves"][key]), [choice["index"]]
                line = Series(at, values, "" if number else label, ink(i), style)  # type: ignore
                mark = "" if number or i < len(keys) - 1 else "chosen"
                series += [line, Series(at[index], values[index], mark, "#1d2630", "dots", 7)]
        xs, ys = (np.concatenate(v) for v in zip(*((s.x, s.y) for s in series), strict=True))
        across = Scale.around("Misfit (energy)", xs, True) if log else x
        return Chart(title, across, Scale.around(y, ys, log), series, width=460, height=240)

    if choices[0]["by"] == "ks":
        rule = "The choice is where the two KS curves cross."
        charts = [
            chart(title, y, {label: f"{key}_{end}" for label, end in against.items()})
            for title, y, key in (("KS test", "KS statistic", "ks"), ("p-value", "p-value", "p"))
        ]
    elif choices[0]["by"] == "lcurve":
        rule = "The choice is the corner of the curve."
        charts = [chart("L-curve", "Penalty (norm of the estimate)", {"": "penalty"}, log=True)]
    else:
        rule = "The choice predicts the withheld traces best."
        charts = [chart("Holdout", "Quality on withheld traces (dB)", {"": "holdout_db"})]
    if len(choices) == 1:
        scope = " for the whole survey" if survey_wide else ""
        caption = f"Chosen{scope}: {setting(choices[0]['chosen'])}. {rule}"
        return [Figure("Choice of parameters", caption, charts)]
    caption = f"{rule} The curves are those of {len(shown)} of {len(choices):,} choices.{sampled}"
    bars = {"Chosen": _shares([setting(choice["chosen"]) for choice in choices])}
    return [Figure("Choice of parameters", caption, charts, bars)]


def convergence(windows: list[WindowRecord], sampled: str) -> list[Figure]:
    own = [curve for window in windows for curve in window["convergence"]]
    tried = [c for w in windows for choice in w["choices"] for c in choice["convergence"].values()]
    curves = [_numbers(curve) for curve in (*own, *tried)]
    curves = [curve for curve in curves if np.count_nonzero(curve > 0) > 1]
    if not curves:
        return []
    series = []
    for curve in _spread(curves, _MOST_CURVES):
        steps = np.array(_spread(range(len(curve)), _MOST_POINTS))
        series.append(Series(steps + 1.0, curve[steps], style="faint" if curves[1:] else "line"))
    x = replace(Scale.around("Step", np.concatenate([each.x for each in series])), whole=True)
    y = Scale.around("Relative misfit", np.concatenate([each.y for each in series]), log=True)
    caption = "The misfit at the recorded traces, at steps spread over the iterations."
    if len(curves) > 1:
        caption += " A line for each window, time patch and solver"
        caption += (
            f", {len(series)} of {len(curves):,}" * (len(series) < len(curves)) + "." + sampled
        )
    return [Figure("Convergence", caption, [Chart("", x, y, series, width=600, height=200)])]


def setting(values: object) -> str:
    if not isinstance(values, dict):
        return str(values)
    return ", ".join(
        f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in values.items()
    )


def _candidate_scale(candidates: list[dict[str, Any]]) -> tuple[np.ndarray, Scale]:
    label = ", ".join(candidates[0])
    values = _numbers([value for each in candidates for value in each.values()])
    if len(candidates[0]) == 1 and np.isfinite(values).all():
        log = bool(0 < 20 * values.min() < values.max())
        return values, replace(Scale.around(label, values, log), whole=not (values % 1).any())
    names = [(float(i), ", ".join(map(str, c.values()))) for i, c in enumerate(candidates)]
    return np.arange(len(names), dtype=float), Scale(label, -0.5, len(names) - 0.5, names=names)


def _shares(names: list[str]) -> list[Bar]:
    counts = Counter(names).most_common(_MOST_BARS)
    return [Bar(name, count, f"{count / len(names):.0%}") for name, count in counts]


def _numbers(values: object) -> np.ndarray:
    """NaN for anything in a list that is no number."""
    listed = values if isinstance(values, list) else []
    return np.array([v if isinstance(v, int | float) else np.nan for v in listed], float)


def _spread(items: Sequence[Any], most: int) -> list[Any]:
    return [items[i] for i in np.linspace(0, len(items) - 1, min(most, len(items))).astype(int)]
