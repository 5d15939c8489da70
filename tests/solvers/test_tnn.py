import json
from dataclasses import replace

import numpy as np
import pytest

import flowcore
from flowcore import InputError, Window
from flowcore.diagnostics import quality_db, relative_error
from flowcore.testing import check_solver, plane_waves
from flowcore_tnn import TNN, tensor_nuclear_norm
from flowcore_tnn.shrinkage import Tracker, shrink_exactly
from reference import kit

LITERAL = {"accelerate": False, "start": "zeros", "tolerance": 0}


def decimated(shape, noise=0.0, samples=48):
    rng = np.random.default_rng(3)
    truth = plane_waves(shape, samples)
    noisy = truth + noise * truth.std() * rng.standard_normal(truth.shape, np.float32)
    return truth, noisy * (rng.random(shape) < 0.6)[..., None]


def run(observed, warm=None, threads=1, **parameters):
    window = replace(Window.from_volume(observed, 0.004), warm=warm, threads=threads)
    estimate = flowcore.solve(TNN(**parameters), window)
    return replace(estimate, data=estimate.data.reshape(observed.shape))


def literal(y, live, share, rho, iterations):
    """Algorithm 2 of Ely et al. 2015, with the slice on the last two axes."""
    tubes = tuple(range(y.ndim - 2))
    largest = np.linalg.norm(np.fft.fftn(y, axes=tubes), axis=(-2, -1)).max()
    z = b = np.zeros_like(y)
    for _ in range(iterations):
        x = (y + rho * (z - b)) / (live + rho) if share else y + (1 - live) * (z - b)
        spectrum = np.fft.fftn(x + b, axes=tubes)
        for index in np.ndindex(y.shape[:-2]):
            u, s, vh = np.linalg.svd(spectrum[index], full_matrices=False)
            spectrum[index] = u @ np.diag((s - (share or 1) * largest / rho).clip(0)) @ vh
        z = np.fft.ifftn(spectrum, axes=tubes)
        b = b + x - z
    return z


@pytest.mark.parametrize(("share", "rho"), [(0, 10), (0.05, 1)])
@pytest.mark.parametrize(
    ("shape", "orientation"),
    [
        ((9, 7), (0, 1)),
        ((5, 4, 3, 4), (3, 1)),
        ((6, 5), (2, 0)),
        ((5, 3, 4), (0, 3)),
        ((9,), (0, 1)),
    ],
)
def test_without_accelerations_it_is_the_published_algorithm(shape, orientation, share, rho):
    _, observed = decimated(shape, noise=0.3, samples=24)
    live = np.broadcast_to(observed.any(axis=-1, keepdims=True), observed.shape)
    y, live = (np.moveaxis(x.astype(float), orientation, (-2, -1)) for x in (observed, live))
    expected = np.moveaxis(literal(y, live, share, rho, 8).real, (-2, -1), orientation)
    got = run(observed, lambda_=share, rho=rho, orientation=orientation, iterations=8, **LITERAL)
    assert relative_error(expected, got.data) < 1e-4
    rms = np.sqrt(np.mean(y[live > 0] ** 2))
    if len(shape) not in orientation:
        rms = np.sqrt(np.mean(abs(np.fft.rfft(observed[observed.any(axis=-1)], norm="ortho")) ** 2))
        assert got.penalty * rms == pytest.approx(tensor_nuclear_norm(expected, orientation), 1e-3)


@pytest.mark.parametrize("shape", [(6, 5), (6, 4), (6, 3, 4)])
def test_penalty_is_the_nuclear_norm_with_time_in_the_slice(shape):
    window = Window.from_volume(decimated(shape, 0.3)[1], 0.004).to("frequency")
    estimate = TNN(lambda_=0.05, orientation=(0, "time"), accelerate=False).solve(window)
    volume = window.transform.inverse(estimate.data)
    assert estimate.penalty == pytest.approx(tensor_nuclear_norm(volume, (0, -1)), rel=1e-3)


def test_per_frequency_is_the_published_algorithm_at_each_frequency():
    _, observed = decimated((3, 6, 6), noise=0.3, samples=16)
    live, spectra = observed.any(axis=-1), np.fft.rfft(observed.astype(float))
    solved = [literal(y, live, 0.1, 1, 8) for y in np.moveaxis(spectra, -1, 0)]
    got = run(observed, lambda_=0.1, rho=1, per_frequency=True, iterations=8, **LITERAL)
    assert relative_error(np.fft.irfft(np.stack(solved, axis=-1)), got.data) < 1e-4


@pytest.mark.parametrize(("m", "n"), [(12, 7), (7, 12), (1, 1), (1, 5)])
@pytest.mark.parametrize("rank", [1, 7])
def test_tracking_settles_on_the_svd(m, n, rank):
    rng = np.random.default_rng(0)

    def draw(*shape):
        return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]

    slices = draw(3, 4, m, rank) @ draw(3, 4, rank, n)
    slices[0, 0] = 0
    thresholds = np.float32([1e-3, 8, 1e3])
    tracker = Tracker(slices.shape, draw(min(m, n), n).copy())
    for _ in range(150):
        tracked = tracker(slices, thresholds)
    for got, expected in zip(tracked, shrink_exactly(slices, thresholds), strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-3)


@pytest.mark.parametrize(
    "parameters", [{}, {"lambda_": 0.05, "per_frequency": True}, {"orientation": (0, "time")}]
)
def test_contract(parameters):
    check_solver(TNN(**parameters))


@pytest.mark.parametrize(("shape", "least"), [((60,), 12), ((30, 24), 35), ((10, 10, 6, 6), 25)])
def test_defaults_fill_plane_events(shape, least):
    truth, observed = decimated(shape)
    estimate = run(observed)
    assert quality_db(truth, estimate.data) > least
    convergence = json.loads(json.dumps(estimate.notes))["convergence"]
    assert convergence[-1] < 0.1 * convergence[0]


@pytest.mark.parametrize("direction", [1, -1])
def test_a_warm_sweep_reaches_the_minimisers_in_fewer_iterations(direction):
    _, observed = decimated((10, 10, 3), noise=1, samples=16)
    state, saved, penalties = None, 0, []
    for share in np.geomspace(0.02, 0.5, 6)[::direction]:
        warm, cold = run(observed, warm=state, lambda_=share), run(observed, lambda_=share)
        exact = run(observed, lambda_=share, rho=0.5, iterations=80, **LITERAL)
        assert relative_error(exact.data, warm.data) < 0.03
        assert relative_error(exact.data, cold.data) < 0.03
        np.testing.assert_array_equal(run(observed, warm=state, lambda_=share).data, warm.data)
        saved += len(cold.notes["convergence"]) - len(warm.notes["convergence"])
        state = warm.state
        penalties.append(warm.penalty)
    assert saved > 0
    assert (np.diff(penalties[::direction]) < 0).all()


@pytest.mark.parametrize("other", [{"orientation": (0, 2)}, {"iterations": 2}])
def test_a_sweep_of_another_parameter_starts_afresh(other):
    _, observed = decimated((8, 8, 3))
    warm = run(observed, warm=run(observed).state, **other)
    np.testing.assert_array_equal(warm.data, run(observed, **other).data)


def test_threads_do_not_change_a_window_of_many_batches():
    _, observed = decimated((20, 20, 5, 4))
    np.testing.assert_array_equal(run(observed).data, run(observed, threads=3).data)


def test_lambda_removes_noise_and_at_one_removes_everything():
    truth, observed = decimated((16, 16, 4, 4), noise=1)
    denoised = run(observed, **{"lambda": 0.05}).data
    assert quality_db(truth, denoised) > quality_db(truth, run(observed).data) + 4
    nothing = run(observed, lambda_=1)
    assert not nothing.data.any()
    assert nothing.penalty == 0


def test_orientation_by_default_and_by_name():
    _, observed = decimated((4, 1, 9, 8))
    default = run(observed)
    assert default.notes["orientation"] == ["axis2", "axis3"]
    np.testing.assert_array_equal(run(observed, orientation=("axis2", 3)).data, default.data)


@pytest.mark.parametrize(
    ("parameters", "remedy"),
    [
        ({"orientation": (0, 5)}, "axis0, axis1, time"),
        ({"orientation": ("axis0", 0)}, "two different"),
        ({"orientation": (0, "time"), "per_frequency": True}, "two spatial axes"),
    ],
)
def test_bad_orientation(parameters, remedy):
    with pytest.raises(InputError, match=remedy):
        run(decimated((6, 6))[1], **parameters)


def test_does_not_suit_whole_missing_lines():
    truth, observed = decimated((12, 12))
    assert TNN().suits(Window.from_volume(observed, 0.004))
    truth[::2] = 0
    assert not TNN().suits(Window.from_volume(truth, 0.004))


def test_gathers_are_filled_better_than_by_the_literal_baseline():
    case = kit("cases").make("gathers")
    assert case.score(run(case.observed).data) > 50.9
