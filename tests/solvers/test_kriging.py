"""The kriging solver as a user meets it."""

from dataclasses import replace

import numpy as np
import pytest

import flowcore
from flowcore import Points, Window
from flowcore.testing import check_solver, plane_waves
from flowcore_kriging import Kriging
from reference import kit

DT = 0.004
TIME = np.arange(96) * DT
AXES = ("midpoint_x", "midpoint_y", "offset_x", "offset_y")


def quality(truth, estimate):
    return 10 * np.log10((truth**2).sum() / ((truth - estimate) ** 2).sum())


def reflections(points, moveout=0.003, skew=0.0, throw=0.0):
    """Two folded reflectors whose amplitudes change with offset and azimuth."""
    x, y = (points.source + points.receiver).T / 2
    hx, hy = (points.receiver - points.source).T / 800
    delay = (
        0.008 * np.sin(x / 120)
        + 5e-5 * y
        + throw / (1 + np.exp((230 - x - y / 2).clip(-99, 99) / 8))
    )
    delay += moveout * (hx**2 + hy**2) + skew * hx
    traces = 0
    for time, amplitude in ((0.1, 1 - 0.6 * (hx**2 + hy**2)), (0.24, -0.7 + 0.3 * (hx**2 - hy**2))):
        phase = (np.pi * 25 * (TIME - time - delay[:, None])) ** 2
        traces += amplitude[:, None] * (1 - 2 * phase) * np.exp(-phase)
    return traces.astype(np.float32)


def points(positions, axes=AXES):
    """From rows of midpoint x and y and offset x and y, in metres."""
    midpoint, offset = np.hsplit(np.asarray(positions, float), 2)
    cells = dict(zip(AXES, np.hstack([midpoint / 20, offset / 200 + 3]).T, strict=True))
    cells["offset"] = np.hypot(*offset.T) / 200
    cells["azimuth"] = np.arctan2(offset[:, 1], offset[:, 0]) % np.pi * 2
    coordinates = np.column_stack([cells[name] for name in axes])
    return Points(coordinates, midpoint - offset / 2, midpoint + offset / 2)


def survey(count=1200, noise=0.1, axes=AXES, side=300, **earth):
    rng = np.random.default_rng(0)
    positions = rng.uniform([0, 0, -600, -600], [side, 300, 600, 600], (count + 300, 4))
    if "midpoint_y" not in axes:
        positions[:, 1::2] = 0
    recorded = points(positions[300:], axes)
    traces = reflections(recorded, **earth) + noise * rng.standard_normal((count, len(TIME)))
    return replace(
        Window.from_volume(np.zeros((1, len(TIME))), DT, band=(0, 80)),
        traces=traces.astype(np.float32),
        recorded=recorded,
        targets=points(positions[:300], axes),
        shape=(side // 20 + 1, *[16 if name == "midpoint_y" else 7 for name in axes[1:]]),
        axes=axes,
        spacing=(1.0,) * len(axes),
    )


def score(window, reciprocity=True, **earth):
    estimate = flowcore.solve(Kriging(reciprocity=reciprocity), window)
    return quality(reflections(window.targets, **earth), estimate.data)


def test_contract():
    check_solver(Kriging())


def test_a_mute_does_not_dim_the_reflection_beside_it():
    window = survey()
    reach = np.linalg.norm(window.recorded.receiver - window.recorded.source, axis=1)
    known = (reach[:, None] < 500) | (TIME > 0.17)
    zeros = replace(window, traces=window.traces * known)
    beside = np.linalg.norm(window.targets.receiver - window.targets.source, axis=1) < 500
    zeros = replace(zeros, targets=window.targets[beside])
    assert score(replace(zeros, known=known)) > score(zeros) + 3


@pytest.mark.parametrize("axes", [AXES, AXES[:2]])
def test_traces_count_as_far_as_they_are_trusted(axes):
    window = survey(600, axes=axes)
    trust = np.resize(np.float32([1, 1, 0.01, 1, 0]), 600)
    noise = np.random.default_rng(1).standard_normal(window.traces.shape, np.float32)
    noisy = replace(window, traces=window.traces + noise * (trust < 1)[:, None])
    assert score(replace(noisy, trust=trust)) > score(noisy) + 3
    assert not flowcore.solve(Kriging(), replace(noisy, trust=0 * trust)).data.any()


@pytest.mark.parametrize(
    "earth", [{}, {"moveout": 0.02}, {"moveout": -0.02}, {"throw": 0.012}], ids=str
)
def test_noisy_scattered_traces_are_predicted_anywhere(earth):
    assert score(survey(**earth), **earth) > (21 if "throw" in earth else 25)


def test_clean_traces_are_predicted_closely():
    assert score(survey(noise=0)) > 40


@pytest.mark.parametrize(
    "axes",
    [
        ("midpoint_x", "offset"),
        ("midpoint_x", "offset_x"),
        ("midpoint_x", "midpoint_y", "offset", "azimuth"),
    ],
)
def test_lines_and_azimuth_sectors(axes):
    assert score(survey(axes=axes)) > 25


def test_a_window_of_many_patches_is_the_same_on_two_threads():
    window = survey(4000, side=900)
    estimate = flowcore.solve(Kriging(), window)
    assert len(estimate.notes["patches"]) > 1
    assert quality(reflections(window.targets), estimate.data) > 25
    again = flowcore.solve(Kriging(), replace(window, threads=2))
    assert np.array_equal(estimate.data, again.data) and np.array_equal(estimate.error, again.error)


def test_reciprocity_fills_the_offsets_that_were_never_shot():
    window = survey(2400)
    one_sided = window.withhold(window.recorded.receiver[:, 0] < window.recorded.source[:, 0])
    assert score(one_sided) > 25 > 20 > score(one_sided, reciprocity=False)


def test_converted_waves_need_reciprocity_off():
    window = survey(skew=0.004)
    assert score(window, reciprocity=False, skew=0.004) > 24 > 15 > score(window, skew=0.004)


def test_amplitude_against_offset_and_azimuth_survives():
    offsets = [(0, 0), (300, 0), (550, 0), (0, 550), (400, 400)]
    window = replace(survey(), targets=points([(150, 150, *offset) for offset in offsets]))
    estimate, truth = flowcore.solve(Kriging(), window).data, reflections(window.targets)
    for reflector in (TIME < 0.17, TIME > 0.17):
        gain = (estimate * truth)[:, reflector].sum(axis=1) / (truth**2)[:, reflector].sum(axis=1)
        np.testing.assert_allclose(gain, 1, atol=0.05)


def test_a_grid_of_targets_equals_the_same_targets_among_others():
    grid = np.indices((5, 5, 3, 3)).reshape(4, -1).T * [60, 60, 400, 400] - [0, 0, 400, 400]
    others = np.random.default_rng(1).uniform(0, 300, (50, 4))
    alone, among = (
        flowcore.solve(Kriging(), replace(survey(), targets=points(positions)))
        for positions in (grid, np.vstack([grid, others]))
    )
    np.testing.assert_allclose(alone.data, among.data[: len(grid)], atol=1e-3)
    np.testing.assert_allclose(alone.error, among.error[: len(grid)], rtol=1e-2)


@pytest.mark.parametrize("noise", [0.05, 0.3])
def test_the_predicted_error_is_about_the_true_one(noise):
    window = survey(noise=noise)
    estimate = flowcore.solve(Kriging(), window)
    predicted = -10 * np.log10(estimate.error.mean())
    assert predicted == pytest.approx(quality(reflections(window.targets), estimate.data), abs=4)


def test_nothing_is_invented_far_from_the_data():
    far = [(-300, 150, 0, 0), (570, 150, 0, 0), (150, 5000, 0, 0), (150, 150, 3000, 0)]
    estimate = flowcore.solve(Kriging(), replace(survey(), targets=points(far)))
    assert estimate.error.min() > 0.95 and abs(estimate.data).max() < 0.05


def test_an_empty_part_of_a_large_window_is_unsupported():
    window = replace(survey(), shape=(120, 16, 7, 7), targets=points([(2300, 150, 0, 0)]))
    estimate = flowcore.solve(Kriging(), window)
    assert estimate.error.tolist() == [1] and not estimate.data.any()


def test_uncorrected_moveout_is_followed_by_local_dips():
    window = survey(600, 0.02, ("midpoint_x", "offset_x"), moveout=0.2)
    finer = [
        replace(p, coordinates=p.coordinates * [1, 8]) for p in (window.recorded, window.targets)
    ]
    window = replace(window, recorded=finer[0], targets=finer[1], shape=(16, 49))
    assert score(window, moveout=0.2) > 20


@pytest.mark.parametrize("count", [1, 2, 39, 40])
@pytest.mark.parametrize("band", [(0, 0), (0, 125), (125, 125)])
@pytest.mark.parametrize("together", [False, True])
def test_few_traces_in_any_band_give_an_answer(count, band, together):
    window = survey(count)
    recorded = window.recorded[np.zeros(count, int)] if together else window.recorded
    window = replace(window, recorded=recorded, transform=replace(window.transform, band=band))
    estimate = flowcore.solve(Kriging(), window)
    assert (
        np.isfinite(estimate.data).all() and ((estimate.error >= 0) & (estimate.error <= 1)).all()
    )


@pytest.mark.parametrize("shape", [(60,), (20, 16), (10, 8, 8), (6, 6, 6, 6)])
def test_arrays_of_one_to_four_axes(shape):
    volume = plane_waves(shape)
    live = np.random.default_rng(0).random(shape) < 0.5
    estimate = flowcore.solve(Kriging(), Window.from_volume(volume, DT, live=live))
    assert quality(volume[~live], estimate.data[~live.ravel()]) > 25


def test_the_error_of_an_array_grows_into_a_gap():
    rough = np.random.default_rng(0).standard_normal((124, 64))
    volume = sum(rough[i : i + 120] for i in range(5))
    estimate = flowcore.solve(Kriging(), Window.from_volume(volume, DT, live=np.arange(120) < 60))
    assert estimate.error[:60].max() < 0.2 and estimate.error[75:].min() > 0.95
    assert (np.diff(estimate.error[59:64]) > 0).all()


@pytest.mark.parametrize(
    ("name", "seed", "floor"),
    [("field_land", 0, 5.8), ("field_stack", 0, 12), ("field_marine", 1, 13.5)],
)
def test_field_data(name, seed, floor):
    case = kit("cases").make(name, seed)
    estimate = flowcore.solve(Kriging(), Window.from_volume(case.observed, DT))
    assert case.score(estimate.data.reshape(case.truth.shape)) > floor
