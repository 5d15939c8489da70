"""Runs a flow from start to finish, or plans it without solving."""

import json
import logging
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from flowcore import __version__
from flowcore.data.source import Source
from flowcore.errors import InputError
from flowcore.flow.model import Flow, load_flow
from flowcore.flow.plan import Context, Plan
from flowcore.formats.segy.writing import HEADERS_VERSION
from flowcore.pipeline.budget import Budget
from flowcore.pipeline.fingerprint import fingerprint, named_paths
from flowcore.pipeline.job import Job
from flowcore.pipeline.phases import carry_out
from flowcore.report.record import build_record, outcome_warnings
from flowcore.runtime.local import LocalPool
from flowcore.runtime.pool import Pool, explain
from flowcore.runtime.store import DiskStore
from flowcore.runtime.workers import open_pool
from flowcore.runtime.workspace import Workspace

log = logging.getLogger("flowcore")


def run(
    flow: str | os.PathLike[str],
    vars: Mapping[str, object] | None = None,
    *,
    jobs: int | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Run a flow file, and return its run record.

    `vars` sets the flow's variables, `jobs` the number of local workers (default: every core), and
    `progress` shows it on standard error. Under an MPI launcher every rank must make this call, and
    each gets the record, `window_details` on rank 0 alone. Raises `InputError` if the flow or a
    file is at fault, and `SolverError` if the solver failed.
    """
    with open_pool(jobs, progress) as pool:
        return run_flow(load_flow(Path(flow).expanduser(), vars), pool, fixed=jobs is not None)


def run_flow(
    flow: Flow, pool: Pool, fixed: bool = False, when_planned: Callable[[], None] = lambda: None
) -> dict[str, Any]:
    """Unless their number is `fixed`, fewer local workers are used where memory is short."""
    started, start = datetime.now(UTC).isoformat(timespec="seconds"), time.perf_counter()
    plan, source = _opened(flow)
    record_path, report_path = companions(plan.outputs[0])
    files = [*plan.outputs, record_path, report_path]
    workspace = pool.once(lambda: Workspace.around(files, _scratch(flow)))
    with ExitStack() as cleanup:
        pool.once(lambda: cleanup.enter_context(workspace.claimed()))
        context = Context(flow.settings.seed, _history(flow), workspace.unfinished)
        job = Job(plan, source, context, pool, DiskStore(workspace.scratch))
        for warning in job.warnings if pool.leads else ():
            log.warning(warning)
        job.pieces = "pieces-" + pool.once(lambda: fingerprint(flow, job))
        budget = Budget.of(job)
        if isinstance(pool, LocalPool) and not fixed:
            pool.size = max(1, min(pool.size, budget.workers_that_fit()))
        busy = min(pool.neighbours, len(job.windows) if job.gridded else 1)
        pool.once(lambda: budget.require_memory(job, busy))
        pool.once(lambda: budget.require_disk(workspace.scratch, workspace.keep_pieces(job.pieces)))
        pool.once(when_planned)
        planning = time.perf_counter() - start

        outcome = carry_out(job, pool)
        outcome.phases["plan"] = planning
        record: dict[str, Any] = {}

        def conclude() -> dict[str, Any]:
            for warning in outcome_warnings(outcome):
                log.warning(warning)
            record.update(build_record(flow, job, pool, outcome, started))
            record["budget"] = {"memory": budget.memory, "scratch": budget.scratch}
            if flow.settings.report:
                _report(job, record, workspace.unfinished[report_path])
            record["timings"]["total"] = time.perf_counter() - start
            workspace.unfinished[record_path].write_text(json.dumps(record, indent=1) + "\n")
            workspace.publish()
            return record | {"window_details": []}

        shared = pool.once(conclude)
    return record or shared


@contextmanager
def planned(flow: Flow, pool: Pool) -> Iterator[tuple[Job, Path]]:
    """The job that a run would carry out, and its scratch folder. Nothing is left behind."""
    plan, source = _opened(flow)
    workspace = Workspace.around(plan.outputs, _scratch(flow))
    with tempfile.TemporaryDirectory(prefix="flowcore-") as folder:
        context = Context(flow.settings.seed, _history(flow), workspace.unfinished)
        yield Job(plan, source, context, pool, DiskStore(Path(folder))), workspace.scratch


def _opened(flow: Flow) -> tuple[Plan, Source]:
    plan = flow.plan()
    if not plan.outputs or not plan.open_source:
        raise InputError(f"{plan.where}: the flow writes nothing. End it with `write`.")
    with plan.blaming(plan.places["read"]):
        source = plan.open_source(flow.settings.seed)
    inputs = [*source.paths, *named_paths(flow), *([flow.path] if flow.path else [])]
    for output in plan.outputs:
        inputs.remove(output)
    for output in (*plan.outputs, *companions(plan.outputs[0])):
        _require_writable(output, inputs)
    return plan, source


def _require_writable(output: Path, inputs: list[Path]) -> None:
    if len(os.fsencode(output.name)) > 230:
        raise InputError(f"the name of the output {output} is too long. Keep it under 200 bytes.")
    if output.exists() and not output.is_file():
        raise InputError(f"the output {output} is a folder or a device. Name a file.")
    for path in inputs:
        if output.exists() and path.exists() and output.samefile(path):
            raise InputError(
                f"the output {output} would overwrite the input {path}. Choose another name."
            )


def companions(output: Path) -> tuple[Path, Path]:
    """The run record and the report that go with a first output."""
    return Path(f"{output}.run.json"), Path(f"{output}.report.html")


def _scratch(flow: Flow) -> Path | None:
    from_environment = os.environ.get("FLOWCORE_SCRATCH")
    return flow.settings.scratch or (Path(from_environment) if from_environment else None)


def _history(flow: Flow) -> list[str]:
    """For text headers. No dates and no folders, so that a rerun writes the same bytes."""

    def brief(value: object) -> str:
        if isinstance(value, dict):
            return "(" + " ".join(f"{key}={brief(item)}" for key, item in value.items()) + ")"
        if isinstance(value, list | tuple):
            return ",".join(map(brief, value))
        return (
            value.name
            if isinstance(value, Path)
            else f"{value:g}"
            if isinstance(value, float)
            else str(value)
        )

    lines = [f"flowcore {__version__} headers v{HEADERS_VERSION}"]
    for _, stage in flow.stages:
        given = {} if stage.name == "write" else stage.model_dump(exclude_defaults=True)
        lines.append(stage.name + (brief(given) if given else ""))
    return lines


def _report(job: Job, record: dict[str, Any], path: Path) -> None:
    """A fault in the report must not cost the user a finished run."""
    start = time.perf_counter()
    try:
        from flowcore.report.page import write_report

        write_report(job, record, path)
    except Exception as error:
        path.unlink(missing_ok=True)
        record["warnings"].append(f"the report could not be made: {explain(error)}")
        log.warning(record["warnings"][-1])
    record["timings"]["phases"]["report"] = time.perf_counter() - start
