from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

import flowcore
from flowcore.testing import check_solver, plane_waves
from flowcore_pmf import PMF
from reference import kit

UNFOLDINGS = ["tucker", "square", "train", "ring", "half-ring"]
LITERAL = {"accelerate": False, "shrinkage": 0, "start": "zeros", "split_time": False, "alpha": 1}
SHAPE = (10, 9, 6, 6)


def quality(truth, estimate):
    return 10 * np.log10(np.sum(truth**2) / np.sum((truth - estimate.reshape(truth.shape)) ** 2))


def observe(truth, recorded=0.4, noise=0.0, band=(4, 60)):
    """A window of some of the traces, and the truth within its band."""
    rng = np.random.default_rng(0)
    live = rng.random(truth.shape[:-1]) < recorded
    noisy = truth + noise * truth.std() * rng.standard_normal(truth.shape)
    window = flowcore.Window.from_volume(noisy, 0.004, live=live, band=band)
    return window, window.transform.inverse(window.transform.forward(truth))


def run(window, **parameters):
    return flowcore.solve(PMF(**parameters), replace(window, rng=np.random.default_rng(0)))


@pytest.mark.parametrize(
    "parameters",
    [{}, LITERAL, {"unfolding": "train", "sketch": True, "damping": 3, "rank": 50, "alpha": 0.4}],
)
def test_keeps_the_contract(parameters):
    check_solver(PMF(**parameters))


@pytest.mark.parametrize("sketch", [False, True])
@pytest.mark.parametrize("unfolding", UNFOLDINGS)
def test_recovers_clean_events(unfolding, sketch):
    window, truth = observe(plane_waves(SHAPE))
    assert quality(truth, run(window, unfolding=unfolding, sketch=sketch, rank=2).data) > 60


@pytest.mark.parametrize("shape", [(48,), (1, 48, 1), (3, 30), (24, 20), (12, 10, 8)])
def test_fills_fewer_axes(shape):
    window, truth = observe(plane_waves(shape), recorded=0.6)
    assert quality(truth, run(window).data) > 25


@pytest.mark.parametrize("unfolding", UNFOLDINGS)
def test_unaccelerated_it_gives_the_reference_answer(unfolding):
    baselines = kit("baselines")
    window, _ = observe(plane_waves((7, 6, 5, 5)), recorded=0.7, noise=0.1, band=(20, 27))
    window = window.to("frequency")
    settings = {"rank": 1, "alpha": 0.5, "tolerance": 1e-13}
    found = run(window, **LITERAL | settings, unfolding=unfolding).data
    for k, data in enumerate(np.moveaxis(window.data, -1, 0)):
        expected = baselines.pmf(data.astype(complex), window.live, unfolding, **settings).ravel()
        assert np.linalg.norm(found[:, k] - expected) < 1e-3 * np.linalg.norm(expected)


def test_acceleration_saves_iterations():
    window, truth = observe(plane_waves(SHAPE), recorded=0.2)
    fast, slow = (run(window, rank=2, accelerate=switch) for switch in (True, False))
    assert fast.notes["iterations"] < slow.notes["iterations"] / 2
    assert quality(truth, fast.data) > quality(truth, slow.data) - 1


def test_defaults_and_damping_remove_noise_that_the_literal_algorithm_keeps():
    window, truth = observe(plane_waves(SHAPE), noise=1.0)
    literal = LITERAL | {"alpha": 0.4, "iterations": 40}
    plain = quality(truth, run(window, **literal).data)
    assert quality(truth, run(window, **literal, damping=2).data) > plain + 1
    assert quality(truth, run(window).data) > plain + 4


def test_alpha_follows_the_noise_unless_it_is_given():
    clean, noisy = (observe(plane_waves(SHAPE), noise=n, band=(0, 125))[0] for n in (0, 1))
    assert run(clean).notes["alpha"] > 0.95
    assert run(noisy).notes["alpha"] < 0.4
    kept = run(noisy, alpha=1).data[noisy.live.ravel()]
    np.testing.assert_allclose(kept, noisy.traces, atol=1e-5)


def test_a_long_window_is_split_in_time_only_if_low_rank_does_not_explain_it():
    few = plane_waves((8, 8, 5, 5), samples=200)
    assert "patch_samples" not in run(observe(few)[0]).notes
    many = np.concatenate([plane_waves((8, 8, 5, 5), seed=seed) for seed in range(5)], axis=-1)
    window, truth = observe(many, noise=0.7)
    split, whole = run(window), run(window, split_time=False)
    assert split.notes["patch_samples"] < 120
    assert quality(truth, split.data) > quality(truth, whole.data) + 1.5
    np.testing.assert_array_equal(run(replace(window, threads=2)).data, split.data)


@pytest.mark.parametrize("band", [(0, 0), (24, 26), (0, 125)])
def test_splitting_in_time_serves_any_band(band):
    window, truth = observe(plane_waves((12, 10), samples=200) + 0.05, 0.7, 1.0, band)
    assert quality(truth, run(window).data) > 5


def test_the_smooth_start_fills_whole_missing_lines():
    truth = plane_waves((16, 12, 5, 5))
    live = np.ones(truth.shape[:-1], bool)
    live[[4, 9]] = False
    window = flowcore.Window.from_volume(truth, 0.004, live=live, band=(4, 60))
    smooth, zeros = (run(window, start=s).data[~live.ravel()] for s in ("smooth", "zeros"))
    assert quality(truth[~live], smooth) > 10
    assert quality(truth[~live], zeros) < 1


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("sketch", [False, True])
def test_clustered_traces_of_wild_amplitude_do_not_diverge(sketch, accelerate):
    rng = np.random.default_rng(0)
    volume = rng.standard_normal((12, 12, 10, 8, 8)) * np.exp(rng.normal(0, 3, (12, 12, 10, 8, 1)))
    live = rng.random(volume.shape[:-1]) < 0.01
    live[:4, :4, :4, :3] = True
    window = flowcore.Window.from_volume(volume, 0.004, live=live)
    found = run(window, sketch=sketch, accelerate=accelerate, rank=5, alpha=0.4).data
    assert np.linalg.norm(found) < 2 * np.linalg.norm(window.traces)


@pytest.mark.parametrize("parameters", [{}, LITERAL | {"iterations": 60}])
def test_a_sketch_of_energy_that_sits_in_a_few_rows_does_not_diverge(parameters):
    rng = np.random.default_rng(0)
    distance = abs(np.indices((12, 12, 10, 8)) - 2).sum(axis=0)[..., None]
    volume = rng.standard_normal((12, 12, 10, 8, 16)) * np.exp(-distance / 1.5)
    window = flowcore.Window.from_volume(volume, 0.004, live=rng.random(volume.shape[:-1]) < 0.13)
    found = run(window, **parameters | {"sketch": True, "rank": 5, "alpha": 0.4}).data
    assert np.linalg.norm(found) < 3 * np.linalg.norm(window.traces)


def test_each_stopping_rule_stops():
    window, _ = observe(plane_waves(SHAPE), band=(15, 35))
    full = run(window, rank=2).notes
    assert full["convergence"][-1] < 1e-7 < 1e-4 < full["convergence"][0]
    assert len(full["convergence"]) <= 20
    assert run(window, rank=2, iterations=3).notes["iterations"] == 3
    assert run(window, rank=2, tolerance=1e-4).notes["iterations"] < 0.7 * full["iterations"]
    assert 1e-5 < run(window, rank=2, misfit=1e-3).notes["convergence"][-1] < 1e-3


def test_ranks_are_clipped_and_go_to_their_own_matrices():
    window, _ = observe(plane_waves(SHAPE), band=(20, 27))
    assert run(window, unfolding="tucker", rank=[99, 2, 7, 1]).notes["ranks"] == [10, 2, 6, 1]
    rng = np.random.default_rng(0)
    truth = (rng.standard_normal((1, 8, 6, 4)) * rng.standard_normal((9, 1, 1, 1))).astype("f4")
    window, truth = observe(truth, recorded=1, band=(0, 125))
    settings = LITERAL | {"unfolding": "train", "alpha": 0.01}
    assert quality(truth, run(window, **settings, rank=[2, 6]).data) > 60
    assert quality(truth, run(window, **settings, rank=[6, 2]).data) < 10


def test_a_wrong_list_of_ranks_is_refused():
    window, _ = observe(plane_waves(SHAPE))
    with pytest.raises(flowcore.InputError, match="rank lists 3 values"):
        run(window, rank=[2, 2, 2])
    for rank in (0, [], [2, 0]):
        with pytest.raises(ValidationError):
            PMF(rank=rank)


def test_neighbours_move_one_rank_within_its_matrix():
    window, _ = observe(plane_waves((8, 6, 3)))
    nearby = PMF(rank=[1, 4, 9], alpha=0.5).neighbours(window)
    assert [solver.rank for solver in nearby] == [(2, 4, 3), (1, 3, 3), (1, 5, 3), (1, 4, 2)]
    assert {solver.alpha for solver in nearby} == {0.5}


def test_a_warm_start_saves_work_on_clean_data_and_carries_no_noise():
    window, truth = observe(plane_waves(SHAPE))
    cold = run(window, rank=3)
    warm = run(replace(window, warm=run(window, rank=2).state), rank=3)
    assert warm.notes["iterations"] < cold.notes["iterations"] / 2
    assert quality(truth, warm.data) > 60

    window, truth = observe(plane_waves(SHAPE), noise=1.0)
    overfitted = run(window, rank=20, alpha=1, shrinkage=0)
    warm = run(replace(window, warm=overfitted.state))
    assert quality(truth, warm.data) > quality(truth, run(window).data) - 0.5


def test_the_paper_sized_synthetic():
    case = kit("cases").make("curved", 1)
    window = flowcore.Window.from_volume(case.observed, 0.004, band=case.band)
    assert case.score(run(window).data.reshape(case.truth.shape)) > 76
