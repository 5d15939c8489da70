from dataclasses import replace

import numpy as np
import pytest

import flowcore
from flowcore import Points, Window
from flowcore.testing import check_solver
from flowcore_slant import Slant
from flowcore_slant.symmetry import mirror_images

DT = 0.004
CELLS = np.arange(49)


def ricker(arrival, samples=160):
    """A 25 Hz wavelet on each trace, at an arrival in samples."""
    phase = (np.pi * 25 * DT * (np.arange(samples) - arrival[..., None])) ** 2
    return ((1 - 2 * phase) * np.exp(-phase)).astype(np.float32)


def hyperbolas(offset):
    return ricker(np.hypot(30, 2.4 * offset)) - ricker(np.hypot(100, 2.0 * offset))


def quality(truth, estimate):
    return 10 * np.log10((truth**2).sum() / ((truth - estimate) ** 2).sum())


def fill(volume, live, **parameters):
    return flowcore.solve(Slant(**parameters), Window.from_volume(volume, DT, live=live))


def with_offsets(window, offset):
    """The window as a shot at the origin, whose receivers lie at `offset(coordinates)`."""

    def placed(points):
        receiver = np.column_stack([offset(points.coordinates), np.zeros(len(points))])
        return Points(points.coordinates, 0 * receiver, receiver)

    return replace(window, recorded=placed(window.recorded), targets=placed(window.targets))


def test_the_contract():
    check_solver(Slant(traces=12, iterations=1, flatten=False))


@pytest.mark.parametrize("count", [0, 1, 2, 3])
def test_the_moveout_of_very_few_traces_is_finite(count):
    assert np.isfinite(fill(hyperbolas(CELLS[:6]), CELLS[:6] < count).data).all()


def test_aliased_hyperbolas_are_upsampled_alike_on_two_threads():
    truth, live = hyperbolas(CELLS), CELLS % 4 == 0
    estimate = fill(truth, live)
    assert quality(truth[~live], estimate.data[~live]) > 15
    threaded = replace(Window.from_volume(truth, DT, live=live), threads=2)
    assert np.array_equal(flowcore.solve(Slant(), threaded).data, estimate.data)


@pytest.mark.parametrize("shape", [(13, 11), (7, 7, 5)])
def test_a_curved_event_is_upsampled_on_every_axis(shape):
    cells = np.indices(shape)
    truth = ricker(np.hypot(20, 3 * np.linalg.norm(cells, axis=0)), 80)
    live = (cells % 2 == 0).all(axis=0)
    assert quality(truth[~live], fill(truth, live).data[~live.ravel()]) > 12


def test_traces_are_taken_where_they_lie():
    position = CELLS[::2] + np.random.default_rng(0).uniform(-0.45, 0.45, 25)
    window = Window.from_volume(hyperbolas(CELLS), DT, live=CELLS % 2 == 0)
    window = replace(window, traces=hyperbolas(position), recorded=Points(position[:, None]))
    assert quality(hyperbolas(CELLS), flowcore.solve(Slant(), window).data) > 25


def test_noise_is_measured_and_removed():
    truth = hyperbolas(CELLS)
    noisy = truth + truth.std() * np.random.default_rng(0).standard_normal(truth.shape)
    estimate = fill(noisy, CELLS >= 0)
    assert estimate.notes["noise"] == pytest.approx(0.5, abs=0.15)
    assert quality(truth, estimate.data) > 5


def test_unknown_samples_are_restored_and_do_not_dim_their_neighbours():
    truth, live = hyperbolas(CELLS), CELLS % 2 == 0
    known = np.ones(truth.shape, bool)
    known[[10, 12, 30], :104] = False
    window = Window.from_volume(truth * known, DT, live=live)
    as_zeros = flowcore.solve(Slant(), window).data
    as_unknown = flowcore.solve(Slant(), replace(window, known=known[live])).data
    assert quality(truth, as_unknown) > max(20, quality(truth, as_zeros) + 6)


def test_events_stop_at_a_mute_that_the_far_traces_share():
    known = (CELLS[:, None] <= 30) | (np.arange(160) >= 60)
    truth, live = (ricker(30 + 0 * CELLS) + ricker(100 + 0 * CELLS)) * known, CELLS % 2 == 0
    window = replace(Window.from_volume(truth, DT, live=live), known=known[live])
    made = flowcore.solve(Slant(), window).data
    assert not made[32:, :60].any() and quality(truth[:31], made[:31]) > 25


def test_a_distrusted_trace_is_ignored():
    truth = hyperbolas(CELLS)
    window = Window.from_volume(truth * np.where(CELLS == 20, -1, 1)[:, None], DT)
    window = replace(window, trust=(CELLS != 20).astype(np.float32))
    assert quality(truth[20], flowcore.solve(Slant(), window).data[20]) > 20


def test_the_predicted_error_grows_into_a_hole():
    error = fill(hyperbolas(CELLS), abs(CELLS - 24) > 6).error
    assert error[24] > error[19] > error[17] and error[24] > 5 * error[10]


@pytest.mark.parametrize(
    ("live", "traces"), [(CELLS % 4 == 0, 8), (abs(CELLS - 24) > 3, 12), (CELLS > 3, 12)]
)
def test_patches_grow_where_the_gaps_are_wide_beside_the_trace_interval(live, traces):
    assert fill(hyperbolas(CELLS), live, iterations=1).notes["traces"] == traces


def test_near_offsets_are_reached_by_symmetry():
    truth, live = hyperbolas(CELLS + 1), CELLS >= 8
    window = with_offsets(Window.from_volume(truth, DT, live=live), lambda x: 25 * (x[:, 0] + 1))
    mirrored, alone = (flowcore.solve(Slant(symmetry=s), window).data for s in (True, False))
    gain = quality(truth[:8], mirrored[:8]) - quality(truth[:8], alone[:8])
    assert gain > 3


def test_images_lie_at_the_opposite_offset_of_the_same_shot():
    live = np.indices((3, 20))[1] >= 4
    window = Window.from_volume(np.ones((3, 20, 8)), DT, live=live)
    rows, images = mirror_images(with_offsets(window, lambda x: -25 * (x[:, 1] + 2)))
    assert len(rows) == live.sum()
    np.testing.assert_allclose(
        images, window.recorded.coordinates[rows] * [1, -1] - [0, 4], atol=1e-6
    )


@pytest.mark.parametrize(
    ("live", "offset"),
    [
        (CELLS % 2 == 0, lambda x: 25 * (x[:, 0] + 4)),  # no near offset is missing
        (abs(CELLS - 24) > 3, lambda x: 25 * (x[:, 0] - 24)),  # both sides were recorded
        (CELLS > 8, lambda x: 0 * x[:, 0]),  # a stack
        (CELLS > 8, lambda x: 500 + 0 * x[:, 0]),  # a common-offset section
    ],
)
def test_nothing_is_mirrored_where_it_cannot_help(live, offset):
    window = with_offsets(Window.from_volume(hyperbolas(CELLS), DT, live=live), offset)
    assert not len(mirror_images(window)[0])


@pytest.mark.parametrize("traces", [12, 24])
def test_large_patches_of_clean_data_stay_stable_in_single_precision(traces):
    truth, live = hyperbolas(CELLS + 1), CELLS >= 4
    assert quality(truth[live], fill(truth, live, traces=traces).data[live]) > 30
