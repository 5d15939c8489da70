import json
from dataclasses import replace

import numpy as np
import pytest

import flowcore
from flowcore import Window
from flowcore.diagnostics import quality_db, relative_error
from flowcore.testing import check_solver, plane_waves
from flowcore_pocs import POCS

SCHEDULES = ["exponential", "linear", "inverse", "data"]
GAINS = {
    "hard": lambda ratio: ratio < 1,
    "soft": lambda ratio: (1 - ratio).clip(0),
    "garrote": lambda ratio: (1 - ratio**2).clip(0),
}


def decimated(shape, noise=0.0):
    rng = np.random.default_rng(3)
    truth = plane_waves(shape)
    noisy = truth + noise * truth.std() * rng.standard_normal(truth.shape, np.float32)
    return truth, noisy * (rng.random(shape) < 0.6)[..., None]


def run(observed, threads=1, **parameters):
    window = replace(Window.from_volume(observed, 0.004), threads=threads)
    estimate = flowcore.solve(POCS(**parameters), window)
    return replace(estimate, data=estimate.data.reshape(observed.shape))


def literal(y, live, schedule, rule, last, alpha, count):
    amplitudes = abs(np.fft.fftn(y)).ravel()
    first, n = 0.99 * amplitudes.max(), np.arange(1, count + 1)
    ranked = np.r_[
        first, np.sort(amplitudes[(last < amplitudes) & (amplitudes < first)])[::-1], last
    ]
    levels = {
        "exponential": first * np.exp(np.log(last / first) * (n - 1) / (count - 1)),
        "linear": first - (first - last) * (n - 1) / (count - 1),
        "inverse": (count * (first - last) / n + count * last - first) / (count - 1),
        "data": np.interp((n - 1) / (count - 1), np.linspace(0, 1, len(ranked)), ranked),
    }
    low = np.zeros_like(y)
    for level in levels[schedule]:
        spectrum = np.fft.fftn(alpha * y + (1 - alpha * live) * low)
        low = np.fft.ifftn(spectrum * GAINS[rule](level / abs(spectrum)))
    return low


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(
    ("shape", "rule", "alpha"),
    [((17,), "hard", 1), ((9, 8), "soft", 0.6), ((5, 4, 3, 4), "garrote", 1)],
)
def test_without_accelerations_it_is_the_literal_algorithm(shape, rule, alpha, schedule):
    window = Window.from_volume(decimated(shape, 0.2)[1], 0.004, band=(15, 35)).to("frequency")
    slices = np.moveaxis(window.data.astype(complex), -1, 0)
    last = 0.02 * max(abs(np.fft.fftn(y)).max() for y in slices)
    expected = [literal(y, window.live, schedule, rule, last, alpha, 12) for y in slices]
    solver = POCS(
        schedule=schedule,
        threshold=rule,
        alpha=alpha,
        floor=0.02,
        iterations=12,
        padding=0,
        start="zeros",
        accelerate=False,
    )
    assert relative_error(np.stack(expected, axis=-1), solver.solve(window).data) < 1e-4


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"schedule": "data", "floor": 0.5, "start": "zeros", "iterations": 3},
        {"schedule": "inverse", "iterations": 1},
    ],
)
def test_contract(parameters):
    check_solver(POCS(**parameters))


@pytest.mark.parametrize(
    ("shape", "noise", "least"),
    [((60,), 0, 20), ((24, 20), 0, 25), ((24, 20), 1, 6), ((8, 8, 7, 7), 0, 15)],
)
def test_defaults_suit_clean_and_noisy_data(shape, noise, least):
    truth, observed = decimated(shape, noise)
    estimate = run(observed)
    assert quality_db(truth, estimate.data) > least
    convergence = json.loads(json.dumps(estimate.notes))["convergence"]
    assert convergence[-1] < convergence[0]


def test_the_smooth_start_bridges_missing_lines():
    truth = plane_waves((24, 24))
    observed = truth * (np.arange(24) % 3 == 0)[:, None, None]
    smooth, zeros = (run(observed, start=start).data for start in ("smooth", "zeros"))
    assert quality_db(truth, smooth) > quality_db(truth, zeros) + 6


def test_threads_do_not_change_a_window_of_many_batches():
    _, observed = decimated((12, 12, 6, 6), noise=0.5)
    np.testing.assert_array_equal(run(observed).data, run(observed, threads=3).data)
