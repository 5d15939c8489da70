"""The `residual_moveout` stage."""

import math
from typing import Any

import numpy as np

from flowcore import Dataset, FlowPath, InputError, Runtime, SurveyStage, Traces
from flowcore.numerics import dominant_period, portion, steps
from flowcore.stages.moveout.correction import Delays, Tiling
from flowcore.stages.moveout.learning import Learned, Tile, learn
from flowcore.stages.sampling import on_a_sample, with_silence_muted
from flowcore.stages.saved_table import SavesTable, write_table
from flowcore.toolkit import Bearing, Binned, Cost, GridSpecification, joined

# A cell is a wavelength wide. A tile has so many along each side, unless the survey has few more.
_CELLS, _WHOLE, _OVERLAP = 8, 10, 0.25
_MOST_TRACES, _MOST_SAMPLES = 30_000, 2**24  # of a tile, beyond which its fold is thinned
_FEWEST_TRACES = 200
_LEAST_GAIN = 0.004  # of the energy, without which the delays are not believed
_SECONDS, _SCRATCH = 3e-7, 0.1  # for each sample; the latter in bytes, at a usual fold
_READING = 0.25  # of a tile's time
_COLUMNS = "x y time(s) rms_delay(ms) velocity(%) eta anisotropy(%) fast_azimuth(deg)"


class ResidualMoveout(SavesTable, SurveyStage):
    """Measures and removes the moveout that `nmo` leaves. `inverse_nmo` puts it back."""

    name = "residual_moveout"
    applies = "residual moveout"
    needs = "normal moveout"

    path: FlowPath | None = None
    """Save a summary here, as a table by place and time. It is for reading, not for editing."""

    def bind(self, dataset: Dataset, runtime: Runtime) -> Dataset:
        if dataset.table().positions != "prestack":
            raise InputError(
                f"it needs source and receiver coordinates, and {dataset.source.name} has none. "
                "Remove the stage or, if they are at other bytes, give `read` a header map."
            )
        return super().bind(dataset, runtime)

    def measuring_cost(self, dataset: Dataset) -> Cost:
        samples = dataset.count * dataset.samples
        memory = 8 * 4 * min(samples, _MOST_SAMPLES)
        return Cost(memory, seconds=_SECONDS * samples, scratch=_SCRATCH * samples)

    def run_passes(self, dataset: Dataset, runtime: Runtime) -> Delays:
        velocity = dataset.velocity
        assert velocity

        def wavelength(traces: Traces) -> float:
            return float(np.median(velocity(traces))) * dominant_period(traces.samples, traces.dt)

        cell = on_a_sample(dataset, runtime, wavelength, most=500)
        if not math.isfinite(cell):  # no velocities could be picked
            return Delays(Tiling(0, (0, 0), 1, (1, 1), (1, 1), 0), {}, lambda number: {})
        axes = dict.fromkeys(("midpoint_x", "midpoint_y"), float(f"{cell:.2g}"))
        binned = Binned(dataset, runtime, GridSpecification.model_validate({"axes": axes}))
        binned.require()
        binning, shelf = binned.binning(), runtime.shelf("delays", resumes=True)
        x, y = binning.grid.axes
        sizes = _tile_size(x.count), _tile_size(y.count)
        rotation, counts = binning.grid.bearing.rotation, (x.count, y.count)
        tiling = Tiling(rotation, (x.origin, y.origin), x.step, counts, sizes, _OVERLAP)
        threads = runtime.threads(len(tiling))

        def measure(number: int) -> dict[str, Any]:
            if not shelf.holds(number):
                with runtime.blaming():
                    with portion(0, _READING):
                        traces = _gathered(binning, tiling, number)
                    with portion(_READING, 1):
                        learned = _learned(traces, tiling, number, velocity, threads)
                if learned and learned.gain > _LEAST_GAIN and len(learned.summary):
                    shelf.save(number, learned.field.arrays(), describe(learned, tiling, number))
                else:
                    shelf.save(number, {}, {})
            return shelf.load(number).notes

        def collected(notes: list[dict[str, Any]]) -> dict[int, dict[str, Any]]:
            return {number: entry for number, entry in enumerate(notes) if entry}

        found = runtime.reduce(measure, len(tiling), collected, "residual moveout")
        return Delays(tiling, found, lambda number: shelf.load(number).arrays)

    def publish_found(self, found: Delays, runtime: Runtime) -> None:
        if self.table_found in ("edited", "unsigned"):
            runtime.warn(f"{self.path} is yours, so the residual moveout is not saved there.")
        for path in self.outputs:
            target = runtime.destination(path)
            runtime.once(lambda: write_table(target, "moveout", _table(found)))  # noqa: B023

    def summary(self, found: Delays) -> dict[str, Any]:
        tiles = list(found.found.values())
        entry = {"tiles": len(found.tiling), "corrected": len(tiles), "table": self.path}
        if not tiles:
            return entry
        delay = math.sqrt(np.mean([row[1] ** 2 for tile in tiles for row in tile["rows"]]))
        return entry | {
            "rms_delay_ms": round(delay, 2),
            "gain": np.mean([t["gain"] for t in tiles]),
        }


def _tile_size(count: int) -> int:
    """So that the tiles cover the cells with no more overlap than they need."""
    if count <= _WHOLE:
        return count
    shared = _CELLS * _OVERLAP
    tiles = math.ceil((count - shared) / (_CELLS - shared))
    return math.ceil(count / (tiles - (tiles - 1) * _OVERLAP)) + 1


def _gathered(binning: Any, tiling: Tiling, number: int) -> Traces | None:
    """The tile's live traces, cell by cell, so that a great fold is never held."""
    (a, b), (c, d) = tiling.box(number)
    boxes = [((i, i + 1), (j, j + 1)) for i in range(a, b) for j in range(c, d)]
    loads = [len(binning.index.find(box)[0]) for box in boxes]
    if sum(loads) < _FEWEST_TRACES:
        return None
    share = min(_MOST_TRACES, _MOST_SAMPLES / binning.dataset.samples) / sum(loads)
    parts = []
    for box in steps([box for box, load in zip(boxes, loads, strict=True) if load]):
        traces = binning.gather(box, share=share).traces
        parts.append(traces[traces.live])
    return with_silence_muted(joined(parts))


def _learned(
    traces: Traces | None, tiling: Tiling, number: int, velocity: Any, threads: int
) -> Learned | None:
    if traces is None or len(heard := np.flatnonzero(traces.samples.any(axis=1))) < _FEWEST_TRACES:
        return None
    traces = traces if len(heard) == len(traces) else traces[heard]
    midpoint, half = tiling.turned(traces)
    midpoint -= tiling.middle(number)
    period = dominant_period(traces.samples, traces.dt, np.hstack([midpoint, half]))
    speeds = velocity(traces[:: len(traces) // 64]).mean(axis=0)
    samples, unmuted = traces.samples, traces.unmuted.astype(np.int64)
    samples /= abs(samples).max()
    tile = Tile(samples, unmuted, midpoint, half, speeds, traces.t0, traces.dt)
    return learn(tile, period, threads)


def describe(learned: Learned, tiling: Tiling, number: int) -> dict[str, Any]:
    """A tile's place on the map and its rows of the table."""
    times, spread, second, cos, sin, fourth = learned.summary.T
    # The ellipse is fastest where it makes events earliest.
    azimuth = (90 - tiling.rotation - np.degrees(np.arctan2(-sin, -cos)) / 2) % 180
    columns = times, 1e3 * spread, -100 * second, -fourth, 200 * np.hypot(cos, sin), azimuth
    rows = np.array(columns).T
    place = Bearing(tiling.rotation).to_map(tiling.middle(number)[None])[0]
    return {"place": place.round(1).tolist(), "gain": learned.gain, "rows": rows.round(3).tolist()}


def _table(found: Delays) -> list[str]:
    lines = [_COLUMNS if found.found else "# There is none that is worth removing."]
    for tile in found.found.values():
        lines += [
            "{:.1f} {:.1f} {:.3f} {:.2f} {:.2f} {:.3f} {:.2f} {:.0f}".format(*tile["place"], *row)
            for row in tile["rows"]
        ]
    return lines
