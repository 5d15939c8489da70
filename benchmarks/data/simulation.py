"""Shots over the earth, by acoustic finite differences under a free surface. Needs Devito."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

from benchmarks.data import earth
from benchmarks.data.acquisition import DT, SAMPLES, SIDE, Spread
from benchmarks.missing import required

_VERSION = 1  # of the cached shots: raise it with any change to earth, stations or simulation
PEAK_FREQUENCY = 20.0
_CELL, _DEPTH = 15.0, 870.0
_ORDER = 8
_REACH = _ORDER // 2  # of the stencil, and of the sinc that puts a station between nodes
_SPONGE, _MARGIN = 18, 3  # cells
_STRONGEST_DAMPING = 110.0  # per second
_STEPS = 2  # to a sample, which is stable up to `earth.FASTEST`
_LEAD = 20  # samples from the start of the wavelet to its peak, which is time zero

Shot = Callable[[np.ndarray, np.ndarray], np.ndarray]


def records(spread: Spread, cache: Path) -> np.ndarray:
    """(shots, receivers, samples). Each shot is kept as it ends, so a stopped run carries on."""
    folder = cache / f"shots-{_VERSION}"
    files = [folder / f"{x:.2f}_{y:.2f}.npy" for x, y in spread.shots]
    if absent := [n for n, file in enumerate(files) if not file.exists()]:
        shoot = _simulator()
        print(f"Simulating {len(absent)} shots into {folder}.", file=sys.stderr)
        folder.mkdir(parents=True, exist_ok=True)
        for n in absent:
            np.save(folder / "partial.npy", shoot(spread.shots[n], spread.receivers))
            (folder / "partial.npy").rename(files[n])
    return np.array([np.load(file) for file in files])


def _simulator() -> Shot:
    """Gives a function from a shot's position and (n, 2) receivers to (n, samples) traces."""
    devito = required("devito")
    devito.configuration["log-level"] = "WARNING"
    step = DT / _STEPS
    steps = (SAMPLES + _LEAD + 1) * _STEPS
    across = _CELL * np.arange(-_SPONGE - _MARGIN, SIDE / _CELL + _SPONGE + _MARGIN + 1)
    down = _CELL * np.arange(-_REACH, _DEPTH / _CELL + _SPONGE)
    shape = (len(down), len(across), len(across))
    grid = devito.Grid(shape, extent=tuple(_CELL * (n - 1) for n in shape))
    (_, y, x), time, t = grid.dimensions, grid.time_dim, grid.stepping_dim

    def array(name: str, axes: tuple, values: np.ndarray) -> Any:
        function = devito.Function(name=name, dimensions=axes, shape=values.shape, space_order=0)
        function.data[:] = values
        return function

    def sponge(beyond: np.ndarray) -> np.ndarray:
        return _STRONGEST_DAMPING * step * (np.maximum(beyond, 0) / (_SPONGE * _CELL)) ** 2

    sides = sponge(abs(across - SIDE / 2) - SIDE / 2 - _MARGIN * _CELL)
    loss = sponge(down - _DEPTH)[:, None, None] + sides[:, None] + sides
    kept = array("kept", grid.dimensions, 1 / (1 + loss))
    stiffness = array("c", grid.dimensions, (earth.velocity(down, across, across) * step) ** 2)
    phase = (np.pi * PEAK_FREQUENCY * (step * np.arange(steps) - _LEAD * DT)) ** 2
    wavelet = array("wavelet", (time,), (1 - 2 * phase) * np.exp(-phase))
    footprint = array("footprint", (y, x), np.zeros(shape[1:]))
    record = array("record", (time, y, x), np.zeros((steps, *shape[1:]), np.float32))

    u = devito.TimeFunction(name="u", grid=grid, time_order=2, space_order=_ORDER)
    surface, stations = _REACH, _REACH + 1
    advanced = u.backward + kept * (2 * (u - u.backward) + stiffness * u.laplace)
    equations = [
        devito.Eq(u.forward, advanced),
        devito.Eq(u[t + 1, stations, y, x], u[t + 1, stations, y, x] + wavelet * footprint),
        devito.Eq(u[t + 1, surface, y, x], 0),
        *(
            devito.Eq(u[t + 1, surface - n, y, x], -u[t + 1, surface + n, y, x])
            for n in range(1, _REACH + 1)
        ),
        devito.Eq(record, u[t, stations, y, x]),
    ]
    operator = devito.Operator(equations, subs=grid.spacing_map)

    def weights(positions: np.ndarray) -> np.ndarray:
        """(n, nodes): a Kaiser-windowed sinc at each position."""
        cells = (across - positions[:, None]) / _CELL
        window = np.i0(4.1 * np.sqrt(np.maximum(1 - (cells / _REACH) ** 2, 0))) / np.i0(4.1)
        return (np.sinc(cells) * window * (abs(cells) < _REACH)).astype(np.float32)

    def shoot(source: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        u.data[:] = 0
        footprint.data[:] = np.outer(*weights(source[::-1]))
        operator.apply(time_m=0, time_M=steps - 1)
        planes, traces = np.asarray(record.data), []
        for east, north in zip(weights(receivers[:, 0]), weights(receivers[:, 1]), strict=True):
            columns, rows = np.flatnonzero(east), np.flatnonzero(north)
            traces.append(planes[:, rows[:, None], columns] @ east[columns] @ north[rows])
        resampled = signal.resample_poly(traces, 1, _STEPS, axis=1)
        return resampled[:, _LEAD : _LEAD + SAMPLES].astype(np.float32)

    return shoot
