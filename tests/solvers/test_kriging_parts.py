"""The parts of kriging, against plain linear algebra."""

import numpy as np
import pytest

from flowcore import Window
from flowcore_kriging.basis import Basis, to_waves, to_weights
from flowcore_kriging.covariance import Covariance, fit, separations
from flowcore_kriging.delays import advance, frames_of
from flowcore_kriging.dips import find_dips
from flowcore_kriging.sites import Sites
from flowcore_kriging.spectrum import Regression
from flowcore_kriging.structure import integrate


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def complex_noise(rng, *shape):
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


@pytest.mark.parametrize("samples", [1, 7, 100, 1001])
def test_frames_join_to_the_traces_they_were_split_from(rng, samples):
    window = Window.from_volume(rng.standard_normal((3, samples)), 0.004).to("frequency")
    frames, transform = frames_of(window, 0.1)[0], window.transform
    joined = frames.joiner(transform.forward)(frames.split(transform.inverse(window.traces)))
    np.testing.assert_allclose(joined, window.traces, atol=1e-4)


def test_cosines_and_sines_stand_for_complex_waves(rng):
    sites = Sites(rng.uniform(0, 10, (80, 2)), rng.uniform(-0.7, 0.7, (80, 2)), True)
    basis = Basis(sites, 40)
    waves = np.exp(2j * np.pi * (sites.place - basis.low) / basis.period @ basis.wavenumber.T)
    plain, design = waves * basis.shapes(sites.offset)[:, basis.shape], basis.at(sites)
    coefficients, data = complex_noise(rng, 40, 3), complex_noise(rng, 80, 3)
    forward = (design @ to_weights(coefficients)).view(np.complex64)
    np.testing.assert_allclose(forward, plain @ coefficients, atol=1e-3)
    adjoint = to_waves(design.T @ data.view(np.float32))
    np.testing.assert_allclose(adjoint, plain.conj().T @ data, atol=1e-3)


def test_the_posterior_of_the_weights_gives_the_kriging_variance(rng):
    sites = Sites(rng.uniform(0, 10, (90, 2)), rng.uniform(-0.7, 0.7, (90, 2)), True)
    basis = Basis(sites[:80], 40)
    design = basis.at(sites)
    covariance = design * 2 * basis.prior @ design.T.astype(float)
    cross = covariance[80:, :80]
    explained = cross @ np.linalg.solve(covariance[:80, :80] + np.eye(80), cross.T)
    spread = design[80:] @ Regression(basis, sites[:80]).posterior(80 * basis.prior)
    np.testing.assert_allclose(spread @ spread.T / 80, covariance[80:, 80:] - explained, atol=1e-4)


@pytest.fixture
def group(rng):
    place = rng.uniform(0, 12, (150, 2))
    apart = separations(place, place)
    root = np.linalg.cholesky(Covariance((2.0, 6.0)).between(apart) + 0.1 * np.eye(150))
    return apart, (root @ rng.standard_normal((150, 60))).astype(np.float32)


def test_the_fit_finds_the_covariance_that_made_the_data(group):
    extent = np.array([12, 12])
    found = fit([group], Covariance.guess(extent), extent)
    np.testing.assert_allclose([*found.lengths, found.noise], [2, 6, 0.1], rtol=0.15)


def test_the_gradient_of_the_likelihood(group):
    logs = np.log([3, 3, 0.3])
    ups, downs = (
        np.array(
            [Covariance.from_logs(logs + step).deviance([group])[0] for step in size * np.eye(3)]
        )
        for size in (0.02, -0.02)
    )
    gradient = Covariance.from_logs(logs).deviance([group])[1]
    np.testing.assert_allclose(gradient, (ups - downs) / 0.04, atol=2e-3)


def test_steep_dips_are_found_for_each_frame(rng):
    place = np.argwhere(rng.random((9, 9)) < 0.5).astype(float)
    omega = 2 * np.pi * np.arange(10, 50, 4, dtype=np.float32)
    dips = np.array([[0.0, 0.018, -0.004], [0.001, -0.02, 0.015]])
    frames = complex_noise(rng, 3, len(omega)) * advance(-place @ dips, omega)
    np.testing.assert_allclose(find_dips(place, frames, omega, 0.033), dips, atol=3e-4)


@pytest.mark.parametrize("shape", [(9, 1), (2, 7), (6, 5)])
def test_steps_integrate_to_their_surface(rng, shape):
    surface = rng.standard_normal(shape)
    steps = [np.diff(surface, axis=axis) for axis in (0, 1)]
    weights = [rng.uniform(0.5, 2, step.shape) for step in steps]
    found = integrate(
        *[(step * weight, weight) for step, weight in zip(steps, weights, strict=True)]
    )
    np.testing.assert_allclose(found, surface - surface.mean(), atol=1e-9)
