"""Solves a long window in short patches of time, each of which holds fewer events."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

import flowcore

_PERIODS = 6  # of the mean frequency, in a patch
_SHORTEST = 48  # samples
_OVERLAP = 0.3
_LEAKAGE = 2  # frequency bins by which a patch's taper spreads the band


def patch_length(window: flowcore.Window, power: np.ndarray) -> int | None:
    """Samples in a patch, given each frequency's power; None if the window is short already."""
    samples = window.transform.length
    if samples <= 2 * _SHORTEST:
        return None
    cycles = np.average(window.frequencies, weights=power) * window.dt * samples
    length = max(round(_PERIODS * samples / max(cycles, 1)), _SHORTEST)
    return length if samples > 2 * length else None


def solve_in_time_patches(
    method: Callable[[flowcore.Window], flowcore.Estimate], window: flowcore.Window, length: int
) -> flowcore.Estimate:
    """The patches blended on the window's grid and frequencies, and the mean of their notes."""
    (low, high), margin = window.transform.band, _LEAKAGE / (length * window.dt)
    wider = replace(
        window.to("time"),
        targets=flowcore.Points(np.argwhere(np.ones(window.shape, bool)).astype(float)),
        transform=replace(window.transform, band=(max(low - margin, 0), high + margin)),
    )
    blend = flowcore.solve_in_patches(method, wider, {"time": length}, _OVERLAP)
    patches = blend.notes["patches"]
    points = max(len(notes["convergence"]) for notes in patches)
    curves = [np.take(notes["convergence"], range(points), mode="clip") for notes in patches]
    return flowcore.Estimate(
        window.transform.forward(blend.data).reshape(*window.shape, -1),
        notes={
            "ranks": patches[0]["ranks"],
            "patch_samples": length,
            "iterations": round(float(np.mean([notes["iterations"] for notes in patches])), 1),
            "alpha": round(float(np.mean([notes["alpha"] for notes in patches])), 3),
            "noise": float(f"{np.mean([notes['noise'] for notes in patches]):.3g}"),
            "convergence": [float(f"{share:.3g}") for share in np.mean(curves, axis=0)],
        },
    )
