"""`flowcore run`."""

import os
from pathlib import Path

from flowcore.data.ledger import in_words
from flowcore.flow.driver import companions, run_flow
from flowcore.flow.model import load_flow
from flowcore.report.record import RunRecord
from flowcore.report.verdict import WRITING, done, fate, judged
from flowcore.runtime.workers import open_pool
from flowcore.terminal import say


def run(flow: Path, variables: dict[str, str], jobs: int | None) -> None:
    with open_pool(jobs, shows_progress=True) as pool:
        record = run_flow(load_flow(flow, variables), pool, fixed=jobs is not None)
        if pool.leads:
            summarise(record)


def summarise(record: RunRecord) -> None:
    """Each fact once, and the verdict last."""
    say(in_words(record["accounting"]))
    if record["traces"]:
        say(done(record))
    if record["windows_resumed"]:
        say(f"Resumed {record['windows_resumed']:,} of {record['windows']:,} windows")
    written = [result for result in record["results"] if result["stage"] in WRITING]
    for result in written:
        say(f"Wrote {_direct(result['path'])} ({result['traces']:,} traces)")
    parts = record.get("parts", [])
    differ = len(set(map(fate, parts))) > 1
    for part in parts:
        first = next(Path(each["path"]) for each in part["results"] if each["stage"] in WRITING)
        report = companions(first)[1]
        say(f"Part {first.stem}" + f" (see {report})" * report.exists() + ":")
        for line in filter(None, [fate(part) * differ, *judged(part)]):
            say(f"  {line}")
    for line in () if parts else judged(record):
        say(line)
    kept = [str(path) for path in companions(Path(written[0]["path"])) if path.exists()]
    say(f"Done in {record['timings']['total']:.1f} s; see {' and '.join(kept)}")


def _direct(path: str) -> str:
    """A part names its outputs from its own folder. The user knows them without that detour."""
    direct = os.path.normpath(path)
    return direct if os.path.realpath(direct) == os.path.realpath(path) else path
