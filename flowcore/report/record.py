"""The run record, `<first output>.run.json`. Keys may be added; none changes its meaning."""

import platform
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, NotRequired, TypedDict

from flowcore.completion.completed import Completed
from flowcore.completion.records import SelectionRecord, WindowRecord
from flowcore.completion.restored import Restored
from flowcore.data import ledger
from flowcore.data.binned import Binned
from flowcore.data.dataset import Dataset
from flowcore.flow.fingerprint import versions
from flowcore.flow.model import Flow
from flowcore.formats.segy.text import text_lines
from flowcore.report.grading import judgement
from flowcore.report.measures import Measures
from flowcore.runtime.budget import Budget
from flowcore.runtime.runtime import Run
from flowcore.runtime.store import jsonable

RECORD_VERSION = 1
# Losing or merging up to this share of the live traces is not worth a warning.
_FEW = 0.01


class GridRecord(TypedDict):
    axes: list[dict[str, Any]]
    rotation: float
    anchor: list[float]
    traces: int
    window: list[int]


class OrderRecord(TypedDict):
    """The client's grid."""

    bins: str
    corners: list[list[float]]
    """Inline, crossline, x and y of each corner bin's centre."""


class CompletionRecord(Measures):
    """One `complete` of a flow."""

    solver: str
    keep_recorded: bool
    restored: bool
    """Whether `restore_recorded` put the input's traces back, with no guard to choose."""
    onto: bool
    windows: int
    traces: dict[str, int]
    """How many have a fold, and so count as recorded; how many are made; and how many dead."""
    kept: NotRequired[int]
    """With `onto`: how many are the input's own. All other live ones are predicted."""
    grid: GridRecord
    select: SelectionRecord | None


class InputRecord(TypedDict):
    files: list[str]
    format: str
    traces: int
    dead: dict[str, int]
    samples: int
    dt: float
    t0: float
    unit: str
    text_header: list[str]


class Timings(TypedDict):
    phases: dict[str, float]
    stages: dict[str, float]
    total: NotRequired[float]


class RunRecord(Measures):
    format: str
    version: int
    started: str
    windows: int
    windows_resumed: int
    windows_failed: list[int]
    warnings: list[str]
    traces: dict[str, int]
    input: InputRecord
    accounting: ledger.Ledger
    grid: GridRecord | None
    ordered: NotRequired[OrderRecord]
    completions: list[CompletionRecord]
    results: list[dict[str, Any]]
    workers: dict[str, Any]
    timings: Timings
    budget: dict[str, int]
    versions: dict[str, str]
    flow_file: str | None
    flow: dict[str, Any]
    select: SelectionRecord | None
    window_details: list[WindowRecord]
    parts: NotRequired[list["RunRecord"]]


def build_record(flow: Flow, dataset: Dataset, run: Run, budget: Budget, started: str) -> RunRecord:
    first, solved, gridded = dataset.input, dataset.completions, dataset.gridded
    windows = [w | {"completion": n} for n, each in enumerate(solved) for w in each.records]
    summaries = [_completion(each, dataset, run) for each in solved]
    # A later pass is judged on traces that an earlier one made, which flatters it.
    measured = judgement(solved[0], dataset).measures if solved else {}
    source, counted = first.source, _restored(dataset) or gridded
    record = {
        "format": "flowcore run record",
        "version": RECORD_VERSION,
        "started": started,
        "windows": len(windows),
        "windows_resumed": sum(window["resumed"] for window in windows),
        "windows_failed": [window["index"] for window in windows if "failed" in window],
        **measured,
        "warnings": run.warnings,
        "traces": run.meter.counts.get(counted.key, {}) if counted else {},
        "accounting": _ledger(dataset),
        "input": {
            "files": source.paths,
            "format": source.form,
            "traces": first.count,
            "dead": first.table(()).dead,
            "samples": first.samples,
            "dt": first.dt,
            "t0": first.t0,
            "unit": source.unit,
            "text_header": [line.rstrip() for line in text_lines(source.text)]
            if source.text
            else [],
        },
        "grid": _grid(gridded) if gridded else None,
        "completions": summaries,
        "results": run.results,
        "workers": {"kind": run.pool.kind, "count": run.pool.size},
        "timings": {"phases": run.phases, "stages": run.meter.seconds},
        "budget": {"memory": budget.memory, "scratch": budget.scratch},
        "versions": versions() | {"python": platform.python_version()},
        "flow_file": flow.path,
        "flow": flow.resolved(),
        "select": solved[-1].selection if solved else None,
        "window_details": windows,
    }
    if solved and (grid := solved[-1].grid) and grid.ordered:
        record["ordered"] = {"bins": grid.in_words(source.unit), "corners": grid.corners()}
    return jsonable(record)


def outcome_warnings(dataset: Dataset, run: Run) -> list[str]:
    solving = [text for each in dataset.completions for text in _warnings(each, dataset, run)]
    return [*_losses(dataset), *solving]


def _later(dataset: Dataset) -> list[Dataset]:
    return dataset.since(dataset.input)


def _restored(dataset: Dataset) -> Restored | None:
    return next((each for each in _later(dataset) if isinstance(each, Restored)), None)


def _ledger(dataset: Dataset) -> ledger.Ledger:
    kept = [each.ledger for each in _later(dataset) if isinstance(each, Binned) and each.ledger]
    return kept[0] if kept else ledger.without_binning(dataset.input.table(()))


def _losses(dataset: Dataset) -> Iterator[str]:
    """Recorded traces that the output does not hold one by one."""
    account, restored = _ledger(dataset), _restored(dataset)
    if restored and restored.whole:
        return
    live = account["used"] + account["averaged"] + sum(account["left_out"].values())
    few = 0 if restored else _FEW * live
    if sum(account["left_out"].values()) > few:
        for cause, count in account["left_out"].items():
            remedy = ledger.REMEDIES[cause]
            yield f"{count:,} of {live:,} live traces are left out: {cause}. {remedy}."
    # A stack is meant to merge traces, and so is a fill that replaces them by regular gathers.
    meant = any(each.grid and each.grid.stacked for each in _later(dataset))
    for each in dataset.completions[:1]:
        by_midpoint = "midpoint_x" in each.reader.binning.grid.names
        meant |= by_midpoint and not (each.completion.keep_recorded or restored)
        meant |= each.completion.onto is not None
    if account["averaged"] > few and not meant and dataset.grid:
        fate, remedy = "are averaged", "--keep-recorded (`restore_recorded` in a flow) returns them"
        if restored:
            fate, remedy = "only one of each cell's comes back", "A SEG-Y or SU output holds them"
        yield (
            f"{account['averaged']:,} of {live:,} live traces share a cell with another, and "
            f"{fate}. {remedy} all; finer or other axes may keep them apart."
        )


def _completion(completed: Completed, dataset: Dataset, run: Run) -> CompletionRecord:
    settings, chosen = completed.completion, completed.selection
    summary = CompletionRecord(
        solver=settings.sweep.solvers[0].name,
        keep_recorded=settings.keep_recorded,
        restored=_restored(dataset) is not None,
        onto=settings.onto is not None,
        windows=len(completed.records),
        traces=run.meter.counts.get(completed.key, {}),
        grid=_grid(completed),
        select=chosen,
    )
    if summary["onto"]:
        key = (_restored(dataset) or completed).key
        summary["kept"] = run.meter.counts.get(f"{key} kept", {}).get("kept", 0)
    summary.update(judgement(completed, dataset).measures)  # type: ignore[typeddict-item]
    return summary


def _warnings(completed: Completed, dataset: Dataset, run: Run) -> list[str]:
    counts = run.meter.counts.get(completed.key, {})
    warnings = [*judgement(completed, dataset).warnings]
    if failed := [window for window in completed.records if "failed" in window]:
        warnings.append(
            f"the solver failed in {len(failed):,} windows, whose recorded traces were passed "
            f"through. The first is window {failed[0]['index']}: {failed[0]['failed']}"
        )
    dropped: dict[str, list[str]] = {}
    for window in completed.records:
        for solver, why in _dropped(window["notes"]).items():
            if not why.startswith(("InputError", "ValidationError")):  # it only needs settings
                dropped.setdefault(solver, []).append(why)
    warnings += [
        f"the candidate {solver} failed in {len(reasons):,} windows, so the result there may be "
        f"poorer. Run it alone to see the fault. The first was {reasons[0]}"
        for solver, reasons in dropped.items()
    ]
    if (dead := counts.get("dead")) and completed.completion.max_distance is None:
        warnings.append(
            f"{dead:,} of {sum(counts.values()):,} traces are zero and marked dead, because the "
            "recorded ones do not support them. `max_gap` in `complete` sets how far to fill."
        )
    choices = [each for window in completed.records for each in window["selections"]]
    doubts = Counter(c["warning"] for c in (*choices, completed.selection) if c and "warning" in c)
    return warnings + [f"select, {count:,} times: {doubt}." for doubt, count in doubts.items()]


def _dropped(notes: Any) -> dict[str, str]:
    """The candidates that failed, as a solver that tries others notes them, in any patch."""
    if not isinstance(notes, dict):
        return {}
    own, patches = notes.get("dropped"), notes.get("patches")
    found = {str(name): str(why) for name, why in own.items()} if isinstance(own, dict) else {}
    for patch in patches if isinstance(patches, list) else ():
        found = _dropped(patch) | found
    return found


def _grid(dataset: Binned | Completed) -> GridRecord:
    windows = dataset.reader.windows if isinstance(dataset, Completed) else None
    grid = windows.grid if windows else dataset.binning().grid
    return GridRecord(
        axes=[asdict(axis) for axis in grid.axes],
        rotation=grid.bearing.rotation,
        anchor=list(grid.bearing.anchor),
        traces=grid.count,
        window=list(windows.shape if windows else grid.shape),
    )
