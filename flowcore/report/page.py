"""The report, `<first output>.report.html`: one page that needs no other file and no network."""

from pathlib import Path
from typing import Any

import yaml

from flowcore.pipeline.job import Job
from flowcore.report import choices, maps, sections, verdict
from flowcore.report.charts import Bar, Figure
from flowcore.report.excerpts import Excerpts
from flowcore.report.markup import write_page

_MOST_WARNINGS = 50


def write_report(job: Job, record: dict[str, Any], path: Path) -> None:
    """The job's pieces must still be on scratch."""
    warnings = record["warnings"][:_MOST_WARNINGS]
    if more := len(record["warnings"]) - len(warnings):
        warnings.append(f"{more:,} more are in the run record.")
    write_page(
        "report.html",
        path,
        title=verdict.title(record),
        subtitle=f"A run of flowcore, started {record['started'].replace('T', ' at ')}",
        verdict=verdict.verdict(record),
        warnings=warnings,
        figures=figures(job, record),
        facts=verdict.facts(record),
        flow=yaml.safe_dump(
            record["flow"], sort_keys=False, default_flow_style=None, allow_unicode=True, width=120
        ),
    )


def figures(job: Job, record: dict[str, Any]) -> list[Figure]:
    """Those that have something to show."""
    if not job.gridded:
        return [*maps.geometry(job), *sections.in_file_order(job), _timings(record)]
    excerpts, windows = Excerpts(job), record["window_details"]
    notes, sampled = choices.sampled_notes(windows)
    return [
        *maps.geometry(job),
        *maps.fold(excerpts),
        *sections.on_the_grid(excerpts),
        *choices.by_window(excerpts, windows),
        *choices.solvers_tried(notes, sampled),
        *choices.selection(record["select"], notes, sampled),
        *choices.convergence(notes, sampled),
        _timings(record),
    ]


def _timings(record: dict[str, Any]) -> Figure:
    titles = {"stages": "By stage, summed over the workers", "phases": "By phase, on the clock"}
    bars = {
        title: [
            Bar(name, seconds, f"{seconds:,.2f} s")
            for name, seconds in sorted(record["timings"][key].items(), key=lambda pair: -pair[1])
        ]
        for key, title in titles.items()
        if record["timings"][key]
    }
    return Figure("Time", "Resumed windows and this page are not counted.", bars=bars)
