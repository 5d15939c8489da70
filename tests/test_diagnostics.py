import math

import numpy as np
import pytest

from flowcore import InputError
from flowcore.diagnostics import local_similarity, quality_db, relative_error


def noise(seed, shape=(60, 200)):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_a_tenth_of_error_is_20_db_at_any_amplitude(scale):
    truth = noise(0) * np.float32(scale)
    assert relative_error(truth, 0.9 * truth) == pytest.approx(0.1, rel=1e-5)
    assert quality_db(truth, 0.9 * truth) == pytest.approx(20, abs=1e-4)


def test_error_of_large_strided_complex_and_integer_arrays():
    truth = (noise(0, (300, 700)) + 1j * noise(1, (300, 700))).T
    estimate = np.ascontiguousarray(truth) + noise(2, (700, 300))
    expected = np.linalg.norm(truth - estimate) / np.linalg.norm(truth)
    assert relative_error(truth, estimate) == pytest.approx(expected, rel=1e-5)
    assert relative_error(np.int16([30000]), np.int16([-30000])) == 2


def test_perfect_and_empty_estimates():
    assert quality_db(noise(0), noise(0)) == math.inf
    assert quality_db(noise(0), 0 * noise(0)) == 0


@pytest.mark.parametrize(
    ("truth", "estimate", "cause"),
    [([1, 2], [1], "shapes"), ([0, 0], [1, 2], "all zero"), ([1, 2], [1, np.nan], "NaN")],
)
def test_arrays_that_cannot_be_compared(truth, estimate, cause):
    with pytest.raises(InputError, match=cause):
        quality_db(truth, estimate)


def test_similarity_marks_where_arrays_agree_whatever_their_scale():
    a, b = noise(0), noise(1)
    b[:, :100] = -a[:, :100]
    similarity = local_similarity(a, 1e20 * b)
    assert similarity[:, :85].min() > 0.95
    assert similarity[:, 115:].mean() < 0.15


def test_similarity_is_the_shaping_regularised_ratio():
    a = noise(0, 40).astype(float)
    b = a + noise(1, 40)
    box = (np.eye(40) + np.eye(40, k=1) + np.eye(40, k=-1)) / 3
    box[0, 0] = box[-1, -1] = 2 / 3

    def ratio(top, bottom):
        scale = np.mean(bottom**2) * np.eye(40)
        system = scale + box @ box @ (np.diag(bottom**2) - scale)
        return np.linalg.solve(system, box @ box @ (top * bottom))

    expected = np.sqrt(abs(ratio(a, b) * ratio(b, a))).clip(0, 1)
    np.testing.assert_allclose(local_similarity(a, b, radius=2), expected, atol=5e-3)


def test_radius_zero_keeps_traces_apart():
    a = noise(0)
    b = a * (np.arange(60) % 2)[:, None]
    similarity = local_similarity(a, b, radius=(0, 9))
    assert not similarity[::2].any()
    assert similarity[1::2].min() > 0.95
    assert not local_similarity(a, 0 * a).any()


@pytest.mark.parametrize("radius", [-1, 2.5, (1, 2, 3)])
def test_bad_radius(radius):
    with pytest.raises(InputError, match="radius"):
        local_similarity(noise(0), noise(1), radius)
