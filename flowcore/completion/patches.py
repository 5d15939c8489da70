"""Solves a window as overlapping patches in space and time, and blends them."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from flowcore.completion.solver import Choice, Estimate
from flowcore.completion.transform import Transform
from flowcore.completion.window import Points, Window
from flowcore.numerics.frames import Frames
from flowcore.numerics.stepping import portion
from flowcore.numerics.tapers import Span, spans


def solve_in_patches(
    method: Callable[[Window], Estimate],
    window: Window,
    size: Mapping[str, int],
    overlap: float | Mapping[str, float] = 0.5,
) -> Estimate:
    """Apply `method`, such as `functools.partial(solve, solver)`, patch by patch.

    `size` counts cells by axis name, and samples on `time`; an axis not named is taken whole.
    Half of the time taper is applied before the method, against spectral leakage, and half after.
    The notes of the patches are listed under `patches`.

    Parameters
    ----------
    method : callable
        From a `Window` to its `Estimate`.
    window : Window
        The whole.
    size : dict
        Of a patch, by axis name.
    overlap : float or dict
        The share of a patch that the next one covers, on every axis or by name.

    Returns
    -------
    Estimate
        The patches' estimates, blended.

    Examples
    --------
    >>> window = flowcore.Window.from_volume(flowcore.testing.plane_waves((10, 8)), dt=0.004)
    >>> pocs = flowcore.solvers()["pocs"]()
    >>> size = {"axis0": 6}
    >>> flowcore.solve_in_patches(lambda w: flowcore.solve(pocs, w), window, size).data.shape
    (80, 48)
    """
    names, length = (*window.axes, "time"), window.transform.length
    shares = overlap if isinstance(overlap, Mapping) else dict.fromkeys(names, overlap)
    in_space = [
        spans(n, size.get(name, n), shares.get(name, 0.0))
        for name, n in zip(window.axes, window.shape, strict=True)
    ]
    band, share = window.transform.band, shares.get("time", 0.0)
    frames = Frames(length, window.dt, size.get("time", length), band, overlap=share)
    if len(frames) == 1 and all(len(along) == 1 for along in in_space):
        return method(window)

    whole = window.to("time") if len(frames) > 1 else window
    total = np.zeros((len(window.targets), whole.traces.shape[1]), whole.traces.dtype)
    error, has_error = np.zeros(len(total), np.float32), True
    notes, holdouts, done = [], [], 0.0
    choices: list[Choice] = []

    def solve_patch(job: tuple[Window, np.ndarray, np.ndarray, int]) -> Estimate:
        patch, _, _, frame = job
        if len(frames) == 1:
            return method(patch)
        root, start = frames.tapers[frame], int(frames.starts[frame])
        transform = Transform(frames.size, patch.dt, frames.band)
        patch = patch.between(start, start + frames.size)
        estimate = method(replace(patch, traces=patch.traces * root, transform=transform))
        return replace(estimate, data=estimate.data * root)

    jobs = (
        (replace(patch, rng=window.rng.spawn(1)[0], threads=1, warm=None), rows, taper, frame)
        for patch, rows, taper in _spatial_patches(whole, in_space)
        for frame in range(len(frames))
    )
    while batch := list(itertools.islice(jobs, 1 if window.threads == 1 else 4 * window.threads)):
        # Patches with no target are skipped, so progress goes by the tapers of those that are done.
        share = sum(float(job[2].sum()) for job in batch) / (len(total) * len(frames))
        with portion(min(done, 1), min(done + share, 1)):
            pieces = window.map(solve_patch, batch, progress=True)
        done += share
        for (_, rows, taper, frame), piece in zip(batch, pieces, strict=True):
            start = frames.starts[frame]
            columns = slice(start, start + piece.data.shape[1])
            total[rows, columns] += piece.data * taper[:, None]
            if piece.error is not None:
                error[rows] += (
                    piece.error * taper * (np.square(frames.tapers[frame]).sum() / length)
                )
            elif piece.data.any():
                has_error = False
            notes += [piece.notes] if piece.notes else []
            choices += piece.choices
            holdouts += [piece.holdout] if piece.holdout else []
    return Estimate(
        window.convert(total, whole.domain, window.domain),
        error=error if has_error and error.any() else None,
        notes={"patches": notes} if notes else {},
        holdout=tuple(np.sum(holdouts, axis=0).tolist()) if holdouts else None,
        choices=tuple(choices),
    )


def _spatial_patches(
    window: Window, in_space: list[list[Span]]
) -> Iterator[tuple[Window, np.ndarray, np.ndarray]]:
    """Each patch that holds a target, the rows of its targets, and their taper."""
    recorded, targets = window.recorded.cells(window.shape), window.targets.cells(window.shape)
    for box in itertools.product(*in_space):
        start, stop = np.array([(span.start, span.stop) for span in box]).T
        rows = np.flatnonzero(((targets >= start) & (targets < stop)).all(axis=1))
        if not len(rows):
            continue
        inside = np.flatnonzero(((recorded >= start) & (recorded < stop)).all(axis=1))
        tapers = [span.taper[targets[rows, i] - span.start] for i, span in enumerate(box)]
        patch = replace(
            window.take(inside),
            recorded=_shifted(window.recorded[inside], start),
            targets=_shifted(window.targets[rows], start),
            shape=tuple((stop - start).tolist()),
        )
        yield patch, rows, np.prod(tapers, axis=0)


def _shifted(points: Points, origin: np.ndarray) -> Points:
    return replace(points, coordinates=points.coordinates - origin)
