"""Names everything that a solved window depends on, so that a stale one is never reused."""

import inspect
import json
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import xxhash

from flowcore.flow.model import Flow
from flowcore.pipeline.job import Job
from flowcore.registry import registry

_LIBRARIES = ("flowcore", "numpy", "scipy", "numba", "segyio", "pydantic", "pluggy", "mpi4py")
_HASHED_WHOLE = 2**28


def versions() -> dict[str, str]:
    plugins = dict(package.partition(" ")[::2] for package in registry().packages.values())
    return {name: metadata.version(name) for name in _LIBRARIES} | plugins


def named_paths(flow: Flow) -> list[Path]:
    """Every path among the stages' parameters, a third party's too."""

    def walk(value: object) -> Iterator[Path]:
        if isinstance(value, Path):
            yield value
        elif isinstance(value, dict | list | tuple):
            for item in value.values() if isinstance(value, dict) else value:
                yield from walk(item)

    return [path for _, stage in flow.stages for path in walk(stage.model_dump())]


def fingerprint(flow: Flow, job: Job) -> str:
    """Of the stages, the seed, the traces, the other files that the flow names, and the code."""
    stages = [(stage.name, stage.model_dump()) for _, stage in flow.stages]
    described = [stages, job.seed, versions(), job.survey.dt, job.survey.source.unit]
    text = json.dumps(described, default=lambda v: str(v.resolve() if isinstance(v, Path) else v))
    digest = xxhash.xxh3_128(text.encode() + job.survey.digest)
    scanned = {*job.survey.source.paths, *job.plan.outputs}
    files = [path for path in named_paths(flow) if path not in scanned and path.is_file()]
    for path in (*files, *_code()):
        status = path.stat()
        small = status.st_size < _HASHED_WHOLE
        digest.update(
            path.read_bytes() if small else f"{status.st_size} {status.st_mtime_ns}".encode()
        )
    return digest.hexdigest()


def _code() -> list[Path]:
    """A plugin under development changes without a new version; `auto` may use any solver."""
    files = set(Path(__file__).parents[1].rglob("*.py"))
    for plugin in registry().packages:
        if (path := Path(getattr(inspect.getmodule(plugin), "__file__", None) or "")).is_file():
            files |= (
                set(path.parent.glob("*.py")) if (path.parent / "__init__.py").exists() else {path}
            )
    return sorted(files)
