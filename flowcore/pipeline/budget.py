"""Predicts a job's memory and disk, and refuses one that cannot fit before anything is solved."""

import math
import resource
import shutil
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from flowcore.errors import InputError
from flowcore.pipeline.job import TILE_SAMPLES, Job
from flowcore.pipeline.pieces import piece_domain

MAX_WINDOW_SAMPLES = 2**32
# Python with NumPy, SciPy and compiled kernels loaded.
_BASE = 300e6
# Copies of a window's samples that the engine and a solver hold at once; and of a tile's.
_WINDOW_COPIES, _TILE_COPIES = 8, 8


@dataclass(frozen=True)
class Budget:
    """In bytes."""

    memory: int
    """For each worker."""
    scratch: int
    outputs: dict[Path, int]

    @classmethod
    def of(cls, job: Job) -> "Budget":
        samples, scratch = job.survey.samples, 100.0 * job.survey.count
        peak = _TILE_COPIES * 4 * TILE_SAMPLES
        for leg in ("binned", "solved"):
            if job.sinks(leg):
                peak = max(
                    peak, math.prod(job.tiles(leg).shape) * (_TILE_COPIES * 4 * samples + 600)
                )
        if job.sinks("solved"):
            cells, grid = math.prod(job.windows.shape), job.grid
            if cells * samples > MAX_WINDOW_SAMPLES:
                raise InputError(
                    _too_large(job, f"{cells * samples:,} samples", f"{MAX_WINDOW_SAMPLES:,}")
                )
            repeats = len(job.windows) * cells / math.prod(grid.shape)
            traces = job.index.loads.max() * min(repeats, len(job.windows))
            peak = max(peak, (cells + traces) * (_WINDOW_COPIES * 4 * samples + 300))
            width = samples if piece_domain(job) == "time" else 2 * len(job.transform.frequencies)
            written = job.stations.count if job.stations else grid.count
            scratch += written * repeats * (4 * width + 24)
        outputs = {sink.path: sink.size for _, sink in job.sinks() if sink.path}
        return cls(int(_BASE + peak), int(scratch), outputs)

    def workers_that_fit(self) -> int:
        return int(available_memory() // self.memory)

    def require_memory(self, job: Job, workers: int) -> None:
        """For this many workers on this machine."""
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        room = min(available_memory(), math.inf if address_space < 0 else address_space)
        if self.memory > room:
            raise InputError(_too_large(job, f"about {size(self.memory)} of memory", size(room)))
        if workers > self.workers_that_fit():
            raise InputError(
                f"{workers} workers on this machine need about {size(self.memory)} each, and "
                f"{size(available_memory())} is free. Use {self.workers_that_fit()} (-j, or fewer "
                "ranks a node), or give `window` a smaller `size`."
            )

    def require_disk(self, scratch: Path, reused: int = 0) -> None:
        needs: dict[int, list[tuple[Path, int]]] = defaultdict(list)
        for path, count in (*self.outputs.items(), (scratch, max(self.scratch - reused, 0))):
            folder = next(
                each for each in (path.resolve(), *path.resolve().parents) if each.is_dir()
            )
            needs[folder.stat().st_dev].append((folder, count))
        for parts in needs.values():
            needed, free = sum(count for _, count in parts), shutil.disk_usage(parts[0][0]).free
            if needed > free:
                raise InputError(
                    f"the run needs {size(needed)} on the disk of {parts[0][0]}, which has "
                    f"{size(free)} free. Make room, put `scratch` or the output on another "
                    "disk, or give `bin` larger steps."
                )


def available_memory() -> float:
    """What is free, within any limit that a container or a scheduler has set."""
    room = float(psutil.virtual_memory().available)
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            own = Path("/sys/fs/cgroup", root, group.lstrip("/"))
            for folder in (own, *own.parents) if controllers in ("", "memory") else ():
                with suppress(OSError, ValueError):
                    room = min(room, int((folder / name).read_text()))
    return room


def size(count: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= scale:
            return f"{count / scale:,.1f} {unit}"
    return f"{count / 1e3:,.0f} kB"


def _too_large(job: Job, need: str, limit: str) -> str:
    places = job.plan.places
    where = places.get("window") or places.get("complete") or places.get("grid") or places["read"]
    shape = " x ".join(f"{n:,}" for n in job.windows.shape) if job.gridded else "1"
    return (
        f"{where}: a window of {shape} cells and {job.survey.samples:,} samples needs {need}, and "
        f"the limit is {limit}. Give `window` a smaller `size` along the spatial axes."
    )
