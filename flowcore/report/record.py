"""The run record, `<first output>.run.json`. Keys may be added; none changes its meaning."""

import platform
from collections import Counter
from dataclasses import asdict
from typing import Any

from flowcore.completion.selection import decibels
from flowcore.flow.model import Flow
from flowcore.formats.segy.writing import text_lines
from flowcore.pipeline.fingerprint import versions
from flowcore.pipeline.job import Job
from flowcore.pipeline.phases import Outcome
from flowcore.runtime.pool import Pool
from flowcore.runtime.store import jsonable

RECORD_VERSION = 1


def build_record(
    flow: Flow, job: Job, pool: Pool, outcome: Outcome, started: str
) -> dict[str, Any]:
    survey, source, windows = job.survey, job.survey.source, outcome.windows
    record: dict[str, Any] = {
        "format": "flowcore run record",
        "version": RECORD_VERSION,
        "started": started,
        "windows": len(windows),
        "windows_resumed": sum(window["resumed"] for window in windows),
        "windows_failed": [window["index"] for window in windows if "failed" in window],
    }
    if (score := holdout_db(outcome)) is not None:
        record["holdout_db"] = score
    record |= {
        "warnings": job.warnings + outcome_warnings(outcome),
        "traces": outcome.traces,
        "input": {
            "files": source.paths,
            "format": source.form,
            "traces": survey.count,
            "dead": survey.dead,
            "samples": survey.samples,
            "dt": survey.dt,
            "t0": survey.t0,
            "unit": source.unit,
            "text_header": [line.rstrip() for line in text_lines(source.text)]
            if source.text
            else [],
        },
        "grid": _grid(job) if job.gridded else None,
        "results": outcome.results,
        "workers": {"kind": pool.kind, "count": pool.size},
        "timings": {"phases": outcome.phases, "stages": outcome.stages},
        "versions": versions() | {"python": platform.python_version()},
        "flow_file": flow.path,
        "flow": flow.resolved(),
        "select": outcome.selection,
        "window_details": windows,
    }
    return jsonable(record)


def holdout_db(outcome: Outcome) -> float | None:
    pairs = [window["holdout"] for window in outcome.windows if window["holdout"]]
    if not pairs and outcome.selection and "error" in outcome.selection["curves"]:
        curves = outcome.selection["curves"]
        pairs = [(curves["energy"], curves["error"][outcome.selection["index"]])]
    signal, error = sum(pair[0] for pair in pairs), sum(pair[1] for pair in pairs)
    return decibels(signal, error) if signal else None


def outcome_warnings(outcome: Outcome) -> list[str]:
    warnings = []
    if failed := [window for window in outcome.windows if "failed" in window]:
        warnings.append(
            f"the solver failed in {len(failed):,} windows, whose recorded traces were passed "
            f"through. The first is window {failed[0]['index']}: {failed[0]['failed']}"
        )
    if outcome.windows and (dead := outcome.traces.get("dead")):
        warnings.append(
            f"{dead:,} of {sum(outcome.traces.values()):,} traces are zero and marked dead, "
            "because "
            "the recorded ones do not support them. `max_gap` in `complete` sets how far to fill."
        )
    notes = [window["notes"] for window in outcome.windows]
    choices = [each.get("select") for note in notes for each in note.get("patches", [note])]
    doubts = Counter(c["warning"] for c in (*choices, outcome.selection) if c and "warning" in c)
    return warnings + [f"select, {count:,} times: {doubt}." for doubt, count in doubts.items()]


def _grid(job: Job) -> dict[str, Any]:
    grid = job.grid
    return {
        "axes": [asdict(axis) for axis in grid.axes],
        "rotation": grid.bearing.rotation,
        "anchor": grid.bearing.anchor,
        "traces": grid.count,
        "window": job.windows.shape,
    }
