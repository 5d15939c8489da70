"""A run record in plain words."""

from pathlib import Path
from typing import Any

from flowcore.report.record import CompletionRecord, RunRecord

WRITING = "write", "write_stack"


def verdict(record: RunRecord) -> list[str]:
    """What was done, and how well as far as that was measured."""
    complete = record["completions"][-1] if record["completions"] else None
    sentences = [*filter(None, [graded(record)]), _done(record, complete)]
    sentences += filter(None, [kept_instead(record)])
    if dead := record["input"]["dead"]:
        causes = ", ".join(f"{count:,} {cause}" for cause, count in dead.items())
        sentences.append(f"Missing or dead in the input: {causes}.")
    if "holdout_db" in record:
        sentences.append(
            f"Recorded traces that were withheld from the solver came back at "
            f"{quality(record['holdout_db'])}. Their own noise counts as error, so on noisy data "
            "the signal is recovered better than this."
        )
        if record["holdout_db"] < 1 and "verdict" not in record:
            sentences.append(
                "That is little or no better than leaving them empty: either noise swamps the "
                "signal or the fill has failed. Check the pictures before you use the result."
            )
    measured = [each for each in record["results"] if each.get("quality_db") is not None]
    for each in measured:
        made = each.get("made_quality_db")
        sentences.append(
            f"Against the true traces, the result scores {quality(each['quality_db'])}."
            + ("" if made is None else f" The filled ones alone score {made:.1f} dB.")
        )
    if complete and not measured and "holdout_db" not in record:
        sentences.append(
            "The quality was not measured, since no traces were withheld. To measure it, add "
            "“measure: true” to the flow's complete stage."
        )
    return sentences + ([] if record["warnings"] else ["There were no warnings."])


def graded(record: RunRecord) -> str:
    """Good, doubtful or poor, the likely cause and what to try; nothing if it was not measured."""
    if not (found := record.get("verdict")):
        return ""
    words = found["grade"].capitalize() + "."
    if "expected_db" in record:
        made = any(each["traces"].get("made") for each in record["completions"])
        subject = "The made traces should" if made else "A made trace would"
        words += (
            f" {subject} score about {record['expected_db']:z.0f} dB against the "
            "signal without its noise."
        )
    return words + (f" Likely cause: {found['cause']}. {found['advice']}" if found["cause"] else "")


def kept_instead(record: RunRecord) -> str:
    """A word on recorded traces that were kept although they were to be denoised."""
    for each in record["results"]:
        if each["stage"] == "restore_recorded" and each.get("restored"):
            return (
                f"Denoising would remove {each['removed']:.0%} of a typical recorded trace's "
                "energy, so the recorded traces are kept as they came. --denoise overrules that."
            )
    return ""


def quality(decibels: float) -> str:
    share = 100 * 10 ** (-decibels / 10)
    percent = f"{share:.2g}" if share < 10 else f"{share:,.0f}"
    return f"{decibels:.1f} dB: the error has {percent} % of their energy"


def _done(record: RunRecord, complete: CompletionRecord | None) -> str:
    counts, read = record["traces"], record["input"]["traces"]
    if not counts:
        return f"{read:,} traces were read and written. Nothing was filled."
    counts = complete["traces"] if complete else counts
    total = sum(counts.values())
    if not complete:
        return (
            f"{read:,} traces were put on a grid of {total:,} cells, of which {counts['dead']:,} "
            "are empty. The flow has no solver, so nothing was filled."
        )
    dead = f" {counts['dead']:,} could not be filled and are marked dead." * bool(counts["dead"])
    solver = f"The solver {complete['solver']}"
    if complete["onto"]:
        return (
            f"{solver} predicted {counts['made']:,} of the {total:,} traces asked for, from "
            f"{read:,} in the input.{dead}"
        )
    fate = (
        "were kept as they were"
        if complete["keep_recorded"] or kept_instead(record)
        else "were replaced by estimates"
    )
    return (
        f"{solver} filled {counts['made']:,} of {total:,} traces ({counts['made'] / total:.0%}). "
        f"The {counts['recorded']:,} recorded ones {fate}.{dead}"
    )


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
