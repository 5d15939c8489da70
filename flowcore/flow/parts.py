"""Runs the `parts` of a flow before it: flows of their own, such as one for each component."""

import json
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any, cast

from flowcore.errors import InputError
from flowcore.flow.fingerprint import named_paths
from flowcore.flow.model import Flow, load_flow
from flowcore.report.measures import Measures
from flowcore.report.record import RunRecord
from flowcore.runtime.pool import Pool

_KINDS = ("recorded", "made", "dead")
_GRADES = ("poor", "doubtful", "good")


def parts_of(flow: Flow) -> list[Flow]:
    parts = [load_flow(path) for path in flow.settings.parts]
    for part in parts:
        if part.settings.parts or not part.outputs:
            raise InputError(
                f"{part.path} is a part, so it must write, and have no `parts` itself."
            )
    return parts


def run_with_parts(flow: Flow, pool: Pool, run: Callable[[Flow], RunRecord]) -> RunRecord:
    """The record speaks for the whole: it adds up the windows, and has the worst part's scores."""
    if not (parts := parts_of(flow)):
        return run(flow)
    with _each_warning_once():
        records = [pool.once(partial(_finished, part)) or run(part) for part in parts]
        record = merged_record(cast(Any, run(flow)), cast(Any, records))

    def conclude() -> None:
        _record_of(flow).write_text(json.dumps(record, indent=1) + "\n")
        read = {
            path.resolve() for each in (*parts, flow) for path in named_paths(each.stages[0][1])
        }
        for path in (path for part in parts for path in part.outputs):
            if path.resolve() in read and path.is_file():
                path.unlink()

    pool.once(conclude)
    return record


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Parts that read one file, or fare alike, would each say the same."""
    log, said = logging.getLogger("flowcore"), set[str]()

    def is_news(record: logging.LogRecord) -> bool:
        repeated = (message := record.getMessage()) in said
        said.add(message)
        return not repeated

    log.addFilter(is_news)
    try:
        yield
    finally:
        log.removeFilter(is_news)


def _record_of(flow: Flow) -> Path:
    return Path(f"{flow.outputs[0]}.run.json")


def _finished(part: Flow) -> RunRecord | None:
    """The record of a part that an interrupted run completed, if nothing has changed since."""
    needed = [path for _, stage in part.stages for path in named_paths(stage)]
    try:
        record = json.loads(_record_of(part).read_text())
        written = _record_of(part).stat().st_mtime_ns
        # A file that is moved or copied into an input's place may bring its old date along.
        changes = [max(each.st_mtime_ns, each.st_ctime_ns) for each in map(Path.stat, needed)]
        fresh = max([*changes, *(path.stat().st_mtime_ns for path in part.outputs)]) <= written
    except (OSError, ValueError):
        return None
    if not fresh or record.get("flow") != part.resolved():
        return None
    return cast(RunRecord, record | {"windows_resumed": record["windows"], "window_details": []})


def merged_record(joining: dict[str, Any] | None, parts: list[dict[str, Any]]) -> RunRecord:
    """`joining` is the record of the flow that joined the parts, if a flow did."""
    solved: list[dict[str, Any]] = [
        part | {"window_details": []} for part in parts if part["windows"]
    ]
    every = [*parts, *([joining] if joining else [])]
    merged: dict[str, Any] = every[-1] | {"parts": solved, "timings": dict(every[-1]["timings"])}
    for key in ("windows", "windows_resumed"):
        merged[key] = sum(each[key] for each in every)
    before = accumulate((each["windows"] for each in every), initial=0)
    failed = zip(every, before, strict=False)
    merged["windows_failed"] = [n + first for each, first in failed for n in each["windows_failed"]]
    merged["traces"] = {k: sum(p["traces"].get(k, 0) for p in solved) for k in _KINDS if solved}
    if solved:  # what was read is the survey, and not the parts' outputs
        for key in ("input", "accounting"):
            merged[key] = _summed([part[key] for part in solved])
        joined = [result for part in parts if not part["windows"] for result in part["results"]]
        merged["results"] = merged["results"] + joined
    merged["completions"] = [one for part in solved for one in part["completions"]]
    merged["timings"]["total"] = sum(each["timings"]["total"] for each in every)
    merged["warnings"] = [*dict.fromkeys(w for each in every for w in each["warnings"])]
    if scored := [part for part in solved if "expected_db" in part]:
        worst = min(scored, key=lambda part: part["expected_db"])
        merged |= {key: worst[key] for key in Measures.__annotations__ if key in worst}
    if verdicts := [part["verdict"] for part in solved if "verdict" in part]:
        # The part with the lowest score need not have the worst grade.
        verdicts = [*filter(None, [merged.get("verdict")]), *verdicts]
        merged["verdict"] = min(verdicts, key=lambda each: _GRADES.index(each["grade"]))
    return cast(RunRecord, merged)


def _summed(entries: list[dict[str, Any]]) -> dict[str, Any]:
    """The first, with the counts of traces added up."""
    total = dict(entries[0])
    for key in total.keys() & {"traces", "used", "averaged"}:
        total[key] = sum(entry[key] for entry in entries)
    for key in total.keys() & {"dead", "left_out"}:
        total[key] = dict(sum((Counter(entry[key]) for entry in entries), Counter[str]()))
    return total
