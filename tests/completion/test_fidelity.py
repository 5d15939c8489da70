"""The fidelity test reports what a solver keeps, and a large window is solved only once."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import spatial

import flowcore
from flowcore import Estimate, Points, Solver, Traces, Window
from flowcore.completion import fidelity
from flowcore.completion.transform import Transform
from flowcore.completion.trial import Part, Trial, places_of
from making import noise, ricker

TIMES = 0.6 + 0.004 * np.arange(128)
SHAPE, STEPS = (20, 20, 7, 7), np.array([20, 20, 300, 300])


def points(count, rng):
    cells = rng.uniform(-0.5, np.subtract(SHAPE, 0.5), (count, 4))
    midpoint, offset = np.hsplit((cells - [0, 0, 3, 3]) * STEPS, 2)
    return Points(cells, midpoint - offset / 2, midpoint + offset / 2)


def survey(count):
    rng = np.random.default_rng(0)
    trace = sum(rng.normal() * ricker(TIMES - time) for time in np.arange(0.62, 1.1, 0.03))
    return Window(
        traces=np.tile(trace, (count, 1)).astype(np.float32),
        recorded=points(count, rng),
        targets=points(1500, rng),
        shape=SHAPE,
        axes=("midpoint_x", "midpoint_y", "offset_x", "offset_y"),
        spacing=tuple(STEPS),
        transform=Transform(len(TIMES), 0.004),
        t0=0.6,
        velocity=np.full(len(TIMES), 2500.0),
    )


def averaging(weights, count):
    """A solver that takes the mean of the nearest traces, with these weights on the axes."""

    def method(window):
        tree = spatial.KDTree(window.recorded.coordinates * weights)
        nearest = tree.query(window.targets.coordinates * weights, range(1, count + 1))[1]
        return Estimate(window.traces[nearest].mean(axis=1))

    return method


def response(method):
    window = survey(3000)
    return fidelity.response(window, method(window), "time", method, 0.035)


def test_smoothing_over_offsets_or_midpoints_shows_as_such():
    near = response(averaging([1, 1, 2, 2], 1))
    assert fidelity.share_kept(near, 400) > 0.85 and near["azimuth"] > 0.6
    stacked = response(averaging([1, 1, 0, 0], 16))
    assert fidelity.share_kept(stacked, 400) < 0.8 and abs(stacked["azimuth"]) < 0.15
    smeared = response(averaging([0.1, 0.1, 2, 2], 16))
    assert fidelity.share_kept(smeared, 50) < 0.5 < 0.7 < fidelity.share_kept(smeared, 1600)


def test_a_solver_that_halves_everything_keeps_half():
    plain = averaging([1, 1, 2, 2], 1)
    whole, half = response(plain), response(lambda window: Estimate(plain(window).data / 2))
    assert half["offset"] == pytest.approx(np.divide(whole["offset"], 2), abs=0.03)


def test_it_needs_corrected_moveout():
    window, method = replace(survey(500), velocity=None), averaging(1, 1)
    assert fidelity.response(window, method(window), "time", method, 0.035) is None


def test_a_lone_large_window_spares_a_few_pairs_and_others_are_solved_again():
    window, rng = survey(12_000), np.random.default_rng(0)
    lone = Trial.plan(window, 1, None, rng)
    assert lone.part is None and 0.01 < lone.withheld.mean() < 0.025
    places = places_of(window.recorded, window)
    apart = [
        np.median(spatial.KDTree(p).query(p, 2)[0][:, 1]) for p in (places, places[lone.withheld])
    ]
    assert apart[1] < 1.1 * apart[0]
    assert tuple(Trial.plan(window, 30, None, rng).part.sides) == SHAPE
    part = Part.central(window, 3000).of(window)
    assert part.shape[2:] == SHAPE[2:] and 3000 <= len(part.traces) < 3500


class Mean(Solver):
    domain, scattered = "time", True

    def solve(self, window):
        return Estimate(np.tile(window.traces.mean(axis=0), (len(window.targets), 1)))


@pytest.mark.parametrize(("count", "measured"), [(16_000, 3), (12_000, 1)])
def test_every_window_that_can_spare_traces_adds_to_the_figure(tmp_path, count, measured):
    places = points(count, np.random.default_rng(0))
    samples = ricker(TIMES[:32] - 0.66) + 0.1 * noise(count, 32)
    ends = {"source": places.source + 5000, "receiver": places.receiver + 5000}
    flowcore.write(tmp_path / "shots.sgy", Traces.from_arrays(samples, 0.004, **ends))
    axes = {"midpoint_x": 20, "midpoint_y": 20, "offset_x": 700, "offset_y": 700}
    stages = [
        {"read": {"path": tmp_path / "shots.sgy"}},
        {"bin": {"axes": axes, "rotation": 0}},
        {"window": {"size": {"midpoint_x": 12, "midpoint_y": 12}, "overlap": 0.2}},
        {"complete": {"solver": Mean(), "measure": True}},
        {"write": {"path": tmp_path / "filled.sgy"}},
    ]
    record = flowcore.run({"stages": stages, "report": False}, jobs=1)
    assert record["windows"] == 4
    assert sum("assessment" in window for window in record["window_details"]) == measured
