"""The tuned kernels of `pmf` against plain NumPy, and the smooth fill that it starts from."""

import numpy as np
import pytest

from flowcore.numerics import smooth_fill
from flowcore_pmf.factorization import reduce_rank
from flowcore_pmf.iteration import Settings, complete_slice
from flowcore_pmf.projection import make_plan
from flowcore_pmf.start import transposed
from flowcore_pmf.unfoldings import cell_tables

EVERY_ROW = np.zeros(0, np.int64)


def random(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def tuned_reduction(z, basis, rank, sample=EVERY_ROW, threshold=0.0, knee=0.0, damping=0.0):
    out, basis = np.empty_like(z), basis.copy()
    parts = [array.view(np.float32) for array in (z, basis, out)]
    reduce_rank(parts[0], parts[1], rank, sample, threshold, knee, damping, parts[2])
    return out, basis


def plain_reduction(z, basis, rank, sample=EVERY_ROW, threshold=0.0, knee=0.0, damping=0.0):
    x = z.astype(complex) @ basis.conj().T
    design, target = x, z
    if len(sample):
        scale = np.sqrt(len(z) / len(sample))
        design, target = scale * x[sample], scale * z[sample]
    y = np.linalg.lstsq(design, target)[0]
    _, s, vh = np.linalg.svd(design @ y, full_matrices=False)
    gain = np.maximum(1 - threshold * knee / (s[:rank] * (s[:rank] + knee)), 0)
    if damping:
        gain *= 1 - (s[rank] / s[:rank]) ** damping
    return (x @ y @ vh[:rank].conj().T * gain) @ vh[:rank], vh[: len(basis)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sample": np.arange(1, 40, 2)},
        {"threshold": 9.0, "knee": 30.0},
        {"damping": 3.0},
        {"sample": np.arange(20), "threshold": 4.0, "knee": 9.0, "damping": 2.0},
    ],
)
def test_rank_reduction_equals_its_twin(options):
    rng = np.random.default_rng(0)
    z, basis = random(rng, 41, 13), random(rng, 3 + ("damping" in options), 13)
    found, vectors = tuned_reduction(z, basis, 3, **options)
    expected, singular = plain_reduction(z, basis, 3, **options)
    assert error(found, expected) < 1e-5
    np.testing.assert_allclose(abs(vectors @ singular.conj().T), np.eye(len(basis)), atol=1e-4)


def test_a_matrix_of_lower_rank_is_kept_and_no_vector_is_lost():
    rng = np.random.default_rng(0)
    z = random(rng, 30, 1) @ random(rng, 1, 9)
    found, vectors = tuned_reduction(z, random(rng, 4, 9), 4)
    assert error(found, z) < 1e-5
    assert np.linalg.matrix_rank(vectors, tol=1e-3) == 4


def test_a_direction_far_weaker_than_the_first_is_found():
    rng = np.random.default_rng(0)
    z = random(rng, 30, 2) * np.float32([1, 3e-4]) @ random(rng, 2, 9)
    vectors = random(rng, 2, 9)
    for _ in range(3):
        found, vectors = tuned_reduction(z, vectors, 2)
    assert error(found, z) < 1e-5


def test_a_sketch_that_misses_the_energy_is_not_used():
    rng = np.random.default_rng(0)
    z = random(rng, 40, 8)
    z[:10] *= 1e-6
    basis = np.eye(3, 8, dtype=np.complex64)
    found, _ = tuned_reduction(z, basis, 3, sample=np.arange(10))
    assert error(found, plain_reduction(z, basis, 3)[0]) < 1e-5


@pytest.mark.parametrize("alpha", [1.0, 0.4])
@pytest.mark.parametrize(
    ("unfolding", "shape"),
    [
        *((name, (6, 5, 4, 3)) for name in ("tucker", "square", "train", "ring", "half-ring")),
        ("ring", (5, 7, 6)),
        ("ring", (9, 12)),
        ("ring", (3, 15)),
        ("ring", (17,)),
    ],
)
def test_unaccelerated_iterations_equal_the_literal_algorithm(unfolding, shape, alpha):
    rng = np.random.default_rng(0)
    live = rng.random(shape).ravel() < 0.6
    observed = random(rng, live.size) * live
    tables = cell_tables(unfolding, shape)
    plan = make_plan(
        tables, [2] * len(tables), np.flatnonzero(live), rng, sketch=False, damped=False
    )
    found = observed.copy()
    settings = Settings(alpha, 0.0, 0.0, False, False, 1e-30, 0.0, 0.0, 0)
    complete_slice(plan, settings, observed[live], observed, found, np.empty(6))

    ends = np.cumsum(2 * plan.sizes[:-1, 1])
    ys = [y.reshape(2, -1) for y in np.split(plan.bases.view(np.complex64), ends)]
    z = observed.astype(complex)
    for _ in range(6):
        total = np.zeros_like(z)
        for n, table in enumerate(plan.tables.reshape(len(tables), -1)):
            matrix = z[table].reshape(plan.sizes[n, :2])
            x = matrix @ ys[n].conj().T
            ys[n] = np.linalg.pinv(x.conj().T @ x) @ x.conj().T @ matrix
            np.add.at(total, table, (x @ ys[n]).ravel())
        z = (1 - alpha * live) * total / np.bincount(plan.tables) + alpha * observed
    assert error(found, z) < 1e-4


@pytest.mark.parametrize(
    ("unfolding", "shape", "sizes"),
    [
        ("tucker", (2, 3, 5, 7), [(105, 2), (70, 3), (42, 5), (30, 7)]),
        ("square", (2, 3, 5, 7), [(35, 6), (21, 10), (15, 14)]),
        ("train", (2, 3, 5, 7), [(105, 2), (35, 6), (30, 7)]),
        ("ring", (2, 3, 5, 7), [(15, 14), (35, 6), (15, 14), (35, 6)]),
        ("half-ring", (2, 3, 5, 7), [(35, 6), (15, 14)]),
        ("half-ring", (3, 1, 5, 7), [(35, 3), (21, 5), (15, 7)]),
        ("train", (3, 5, 7), [(35, 3), (15, 7)]),
        ("tucker", (9, 20), [(20, 9)]),
        ("tucker", (1, 21), [(11, 11)]),
        ("tucker", (1,), [(1, 1)]),
    ],
)
def test_the_matrices_have_the_expected_sizes_and_hold_every_cell(unfolding, shape, sizes):
    tables = cell_tables(unfolding, shape)
    assert [table.shape for table in tables] == sizes
    assert all(set(table.flat) == set(range(np.prod(shape))) for table in tables)


@pytest.mark.parametrize("shape", [(5000, 9), (9, 5000), (1, 1)])
def test_blocked_transpose(shape):
    matrix = random(np.random.default_rng(0), *shape)
    np.testing.assert_array_equal(transposed(matrix), matrix.T)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@pytest.mark.parametrize("shape", [(60,), (20, 1, 15), (12, 10, 8, 6)])
def test_smooth_fill_follows_a_smooth_field_and_ignores_what_the_gaps_held(shape, dtype):
    phase = sum(cells / n for cells, n in zip(np.indices(shape), shape, strict=True))
    field = np.exp(1j * (phase[..., None] + np.arange(50)))
    truth = (field if dtype is np.complex64 else field.real).astype(dtype)
    live = np.random.default_rng(0).random(shape) < 0.4
    filled = smooth_fill(np.where(live[..., None], truth, np.nan), live)
    assert filled.dtype == dtype
    np.testing.assert_array_equal(filled[live], truth[live])
    assert error(filled, truth) < 0.1


def test_smooth_fill_copies_along_the_axis_on_which_nothing_changes():
    rng = np.random.default_rng(0)
    truth = np.repeat(rng.standard_normal((30, 1, 8)), 40, axis=1)
    live = rng.random((30, 40)) < 0.4
    assert error(smooth_fill(truth * live[..., None], live), truth) < 0.15


def test_smooth_fill_leaves_the_gaps_in_noise_nearly_empty():
    rng = np.random.default_rng(0)
    live = rng.random((40, 40)) < 0.5
    assert smooth_fill(rng.standard_normal((40, 40, 6)), live)[~live].std() < 0.1
