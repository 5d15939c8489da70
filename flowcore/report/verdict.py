"""A run record in plain words."""

from collections import Counter
from pathlib import Path
from typing import Any

from flowcore.report.measures import ENOUGH_KEPT
from flowcore.report.record import CompletionRecord, RunRecord

WRITING = "write", "write_stack"
# The median trace is named where its score is this far from that of all.
_UNEVEN_DB = 2.0


def verdict(record: RunRecord) -> list[str]:
    """For the report: what was done, and how well as far as that was measured."""
    complete = record["completions"][-1] if record["completions"] else None
    sentences = [*judged(record), done(record)]
    if dead := record["input"]["dead"]:
        causes = ", ".join(f"{count:,} {cause}" for cause, count in dead.items())
        sentences.append(f"Missing or dead in the input: {causes}.")
    if complete and not _references(record) and "holdout_db" not in record:
        sentences.append(
            "The quality was not measured, since no traces were withheld. To measure it, add "
            "“measure: true” to the flow's complete stage."
        )
    return sentences + ([] if record["warnings"] else ["There were no warnings."])


def judged(record: RunRecord) -> list[str]:
    """The grade and what it rests on. A cause that a warning gives is not said again."""
    sentences = [*filter(None, [graded(record), _withheld(record), _fidelity(record)])]
    for each in _references(record):
        made = each.get("made_quality_db")
        sentences.append(
            f"Against the true traces, the result scores {quality(each['quality_db'])}."
            + ("" if made is None else f" The interpolated ones alone score {made:.1f} dB.")
        )
    return sentences


def graded(record: RunRecord) -> str:
    """Good, doubtful or poor, and the figure; nothing if it was not measured."""
    if not (found := record.get("verdict")):
        return ""
    words = found["grade"].capitalize() + "."
    if not record.get("predicted", True):
        words += " Withheld traces were not predicted at all, so no figure is claimed."
    elif "expected_db" in record:
        made = any(each["onto"] or each["traces"].get("made") for each in record["completions"])
        subject = "The interpolated traces should" if made else "An interpolated trace would"
        figure = f"{record['expected_db']:z.0f} dB"
        words += f" {subject} score about {figure} against the signal without its noise."
    said = any(found["cause"] in warning for warning in record["warnings"])
    return (
        words
        if said or not found["cause"]
        else f"{words} Likely cause: {found['cause']}. {found['advice']}"
    )


def _withheld(record: RunRecord) -> str:
    if "holdout_db" not in record or not record.get("predicted", True):
        return ""
    score = record["holdout_db"]
    if "baseline_db" not in record:
        words = f"Withheld traces came back at {score:z.1f} dB, their own noise counted as error."
        return words + " That is no better than leaving them empty." * (score < 1)
    words = f"{record['withheld']:,} withheld traces came back at {score:z.1f} dB"
    if abs((median := record["holdout_median_db"]) - score) > _UNEVEN_DB:
        words += f" (the median trace at {median:z.1f})"
    gain = record["gain_db"]
    return (
        f"{words}, their own noise counted as error: {abs(gain):.1f} dB "
        f"{'better' if gain >= 0 else 'worse'} than aligned linear interpolation."
    )


def _fidelity(record: RunRecord) -> str:
    if not (found := record.get("fidelity")):
        return ""
    words = f"Of a test anomaly in a body {found['width']:g} m wide, {_share(found['offset'])} "
    words += "of the change with offset is kept"
    if "azimuth" in found:
        words += f"; of one with azimuth, {_share(found['azimuth'])}"
    if (smallest := found["smallest_body"]) is None:
        return f"{words}. No body keeps {ENOUGH_KEPT:.0%}."
    return f"{words}. The smallest body that keeps {ENOUGH_KEPT:.0%} is {smallest:g} m wide."


def _share(kept: float) -> str:
    """No more exact than the test is."""
    return f"{round(20 * max(kept, 0)) / 20:.0%}"


def _references(record: RunRecord) -> list[dict[str, Any]]:
    return [each for each in record["results"] if each.get("quality_db") is not None]


def kept_instead(record: RunRecord) -> str:
    """A word on recorded traces that were kept although they were to be denoised."""
    for each in record["results"]:
        if each.get("restored"):
            why = "denoising would take signal from them"
            why = why if each["predicted"] else "they cannot be predicted well enough to denoise"
            return f"The recorded traces are kept as they came: {why}. --denoise overrules that."
    return ""


def quality(decibels: float) -> str:
    share = 100 * 10 ** (-decibels / 10)
    percent = f"{share:.2g}" if share < 10 else f"{share:,.0f}"
    return f"{decibels:.1f} dB: the error has {percent} % of their energy"


def done(record: RunRecord) -> str:
    """What was filled and, unless its parts differ in that, what became of the recorded traces."""
    fates = {fate(each) for each in record.get("parts") or [record]}
    return " ".join(filter(None, [filled(record), *(fates if len(fates) == 1 else ())]))


def filled(record: RunRecord) -> str:
    """The counts of a run, or of all its parts together."""
    parts, read = record.get("parts") or [record], record["input"]["traces"]
    if not record["traces"]:
        return f"{read:,} traces were read and written. Nothing was filled."
    if not (lasts := [last for part in parts for last in part["completions"][-1:]]):
        cells, empty = sum(record["traces"].values()), record["traces"]["dead"]
        return (
            f"{read:,} traces were put on a grid of {cells:,} cells, of which {empty:,} "
            "are empty. The flow has no solver, so nothing was filled."
        )
    counts = sum((Counter(each["traces"]) for each in lasts), Counter[str]())
    total, solver = counts.total(), _solver(record, lasts)
    if all(each["onto"] for each in lasts):
        kept = sum(each.get("kept", 0) for each in lasts)
        predicted = max(total - counts["dead"] - kept, 0)
        some = f"{predicted:,} of " * (predicted < total)
        words = f"{solver} predicted {some}the {total:,} traces asked for."
        words += f" At {kept:,} of the positions the recorded trace is kept." * bool(kept)
    else:
        grid = "the grid's" if len(lasts) == 1 else f"the {len(lasts)} parts'"
        words = (
            f"{solver} interpolated {counts['made']:,} of {grid} {total:,} cells "
            f"({counts['made'] / total:.0%}); the recorded traces fall in {counts['recorded']:,}."
        )
    if counts["dead"] and not any("marked dead" in each for each in record["warnings"]):
        words += f" {counts['dead']:,} traces lie too far from the recorded ones, and are dead."
    return words


def fate(record: RunRecord) -> str:
    """Of the recorded traces, where they have a place in the output."""
    if not record["completions"] or (complete := record["completions"][-1])["onto"]:
        return ""
    kept = complete["keep_recorded"] or complete.get("restored")
    words = f"The recorded traces are {'kept as they were' if kept else 'denoised'}."
    return kept_instead(record) or words


def _solver(record: RunRecord, lasts: list[CompletionRecord]) -> str:
    """The subject of a sentence."""
    names = list(dict.fromkeys(each["solver"] for each in lasts))
    words = f"The solver{'s' * (len(names) > 1)} {' and '.join(names)}"
    choices = Counter(c["chosen"] for w in record["window_details"] for c in w["choices"])
    if choices and len(record["completions"]) == 1:
        words += f" chose {choices.most_common(1)[0][0]}{' most often' * (len(choices) > 1)}, and"
    return words


def facts(record: RunRecord) -> list[tuple[str, str]]:
    given, grid = record["input"], record["grid"]
    rows = [
        ("Input", ", ".join(given["files"]) or given["format"]),
        (
            "Traces",
            f"{given['traces']:,} of {given['samples']:,} samples at {given['dt'] * 1e3:g} ms, "
            f"from {given['t0']:g} s; {given['format']}",
        ),
    ]
    if grid:
        axes = (f"{a['name']}: {a['count']:,} cells of {a['step']:g}" for a in grid["axes"])
        turned = f"; rotated {grid['rotation']:g} degrees" if grid["rotation"] else ""
        rows.append(("Grid", "; ".join(axes) + turned))
    if order := record.get("ordered"):
        rows.append(("Delivered on", order["bins"]))
        corner = "inline {}, crossline {} at x {:.2f}, y {:.2f}"
        rows += [("Corner", corner.format(*each)) for each in order["corners"]]
    if grid and record["windows"]:
        size = " x ".join(map(str, grid["window"]))
        resumed = f", {record['windows_resumed']:,} resumed" if record["windows_resumed"] else ""
        rows.append(("Windows", f"{record['windows']:,} of {size} cells{resumed}"))
    rows += [("Output", f"{each['path']} ({each['traces']:,} traces)") for each in _written(record)]
    rows.append(("Workers", f"{record['workers']['count']:,} ({record['workers']['kind']})"))
    versions = ", ".join(f"{name} {version}" for name, version in record["versions"].items())
    return [*rows, ("Versions", versions)]


def title(record: RunRecord) -> str:
    return f"Report on {Path(_written(record)[0]['path']).name}"


def _written(record: RunRecord) -> list[dict[str, Any]]:
    return [each for each in record["results"] if each["stage"] in WRITING]
