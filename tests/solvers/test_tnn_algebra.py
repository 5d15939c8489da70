import itertools

import numpy as np
import pytest

import flowcore_tnn as tnn
from flowcore import InputError
from flowcore.testing import plane_waves

TUBES = [(), (5,), (4,), (4, 3), (2, 4, 3)]


def random(shape, kind=float, seed=0):
    rng = np.random.default_rng(seed)
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if kind is complex else real


def block_circulant(tensor):
    tubes = tensor.shape[2:]
    places = list(np.ndindex(tubes))
    return np.block([[tensor[(..., *(np.subtract(i, j) % tubes))] for j in places] for i in places])


@pytest.mark.parametrize(("tubes", "kind"), list(itertools.product(TUBES, (float, complex))))
def test_the_algebra_is_that_of_block_circulant_matrices(tubes, kind):
    a, b = random((3, 4, *tubes), kind), random((4, 2, *tubes), seed=1)
    matrix = block_circulant(a)
    product = tnn.t_product(a, b)
    assert product.dtype == kind
    np.testing.assert_allclose(block_circulant(product), matrix @ block_circulant(b), atol=1e-10)
    np.testing.assert_allclose(block_circulant(tnn.t_transpose(a)), matrix.conj().T)

    values = np.linalg.svdvals(matrix)
    assert tnn.tensor_nuclear_norm(a) == pytest.approx(values.sum())
    np.testing.assert_allclose(tnn.cumulative_singular_values(a), values.cumsum() / values.sum())
    lost = [np.square(values[i:]).sum() / np.square(values).sum() for i in range(len(values) + 1)]
    np.testing.assert_allclose(tnn.compressibility(a), lost)


@pytest.mark.parametrize(("tubes", "kind"), list(itertools.product(TUBES, (float, complex))))
def test_t_svd_has_orthonormal_factors_that_give_the_tensor_back(tubes, kind):
    a = tnn.t_product(random((5, 2, *tubes), kind), random((2, 3, *tubes), seed=1))
    u, s, v = tnn.t_svd(a)
    assert u.dtype == v.dtype == kind
    np.testing.assert_allclose(tnn.t_product(tnn.t_product(u, s), tnn.t_transpose(v)), a, atol=1e-9)
    for factor in (u, v):
        gram = block_circulant(tnn.t_product(tnn.t_transpose(factor), factor))
        np.testing.assert_allclose(gram, np.eye(len(gram)), atol=1e-9)
    assert not s[~np.eye(3, dtype=bool)].any()
    np.testing.assert_array_equal(tnn.multirank(a), np.full(tubes, 2))


def test_coherence_of_the_examples_in_popa_2021():
    spike, spread = np.zeros((2, 5, 5))
    spike[0, 0], spread[:4, :4] = 1, 1
    assert tnn.coherence(spike) == pytest.approx(5)
    assert tnn.coherence(spread) == pytest.approx(1.25)


def test_coherence_follows_its_definition():
    a = tnn.t_product(random((7, 2, 4, 3)), random((2, 5, 4, 3), seed=1))
    u, _, v = tnn.t_svd(a)
    expected = max(len(x) / 2 * np.square(x[:, :2]).sum(axis=(1, 2, 3)).max() for x in (u, v))
    assert tnn.coherence(a) == pytest.approx(expected)


def test_plane_events_have_their_lowest_rank_in_spatial_slices():
    volume = plane_waves((14, 12))
    assert tnn.multirank(volume, tolerance=1e-3).max() == 2
    assert tnn.multirank(volume, (0, -1), tolerance=1e-3).max() > 2
    assert tnn.tensor_nuclear_norm(volume, (2, 0)) == pytest.approx(
        tnn.tensor_nuclear_norm(volume.transpose(0, 2, 1)), rel=1e-5
    )


def test_most_square():
    assert tnn.most_square((700, 60, 100)) == (1, 2)
    assert tnn.most_square((1732, 288, 12, 5)) == (2, 3)
    assert tnn.most_square((8, 8, 16, 16)) == (2, 3)


@pytest.mark.parametrize(
    ("function", "arguments", "cause"),
    [
        (tnn.t_product, (np.ones((2, 3, 4)), np.ones((2, 3, 4))), "no t-product"),
        (tnn.t_svd, (np.ones(3),), "not a tensor"),
        (tnn.t_svd, (np.full((2, 2), np.nan),), "finite"),
        (tnn.multirank, (np.ones((2, 2, 2)), (2, -1)), "two different axes"),
        (tnn.multirank, (np.ones((2, 2, 2)), (0, 3)), "two different axes"),
        (tnn.coherence, (np.zeros((2, 2, 2)),), "all zero"),
        (tnn.compressibility, (np.zeros((2, 2, 2)),), "all zero"),
        (tnn.most_square, ((5,),), "no slices"),
    ],
)
def test_bad_input(function, arguments, cause):
    with pytest.raises(InputError, match=cause):
        function(*arguments)
