"""A fill measures itself, says how good it is, and does the recorded traces no harm."""

from dataclasses import replace

import numpy as np
import pytest

import flowcore
from flowcore import InputError, Traces
from flowcore.diagnostics import quality_db
from flowcore.report import display
from flowcore.testing import plane_waves, shot_records
from making import noise, run


class Dull(flowcore.Solver):
    """Keeps only what all the traces have in common."""

    domain = "time"

    def solve(self, window):
        return np.broadcast_to(window.traces.mean(axis=0), window.data.shape)


def gapped(truth, snr, seed=0):
    live = noise(*truth.shape[:-1], seed=seed) > -0.3
    added = noise(*truth.shape, seed=seed + 1) * truth.std() * 10 ** (-snr / 20)
    return (truth + added) * live[..., None], live


@pytest.mark.parametrize(("solver", "snr"), [("wiener", 8), ("pocs", 15), (Dull, 10)])
def test_the_expected_quality_is_that_against_the_signal_without_its_noise(solver, snr):
    truth = plane_waves((30, 30), 96, seed=3)
    observed, live = gapped(truth, snr)
    result = flowcore.fill(observed, dt=0.004, solver=solver, jobs=1)
    score, record = quality_db(truth[~live], np.asarray(result)[~live]), result.record
    assert record["expected_db"] == pytest.approx(score, abs=3.5)
    assert record["holdout_db"] < min(snr + 1.5, record["expected_db"] + 0.01)
    assert (record["verdict"]["grade"] == "good") == (score > 12)


def test_pure_noise_is_poor_is_a_warning_and_is_left_as_recorded(command, tmp_path):
    observed, live = gapped(noise(20, 20, 64, seed=5), 100)
    np.save(given := tmp_path / "in.npy", observed)
    arguments = "fill", given, tmp_path / "out.npy", "--dt", 0.004, "--solver", "wiener", "-j", 1
    status, out, err = command(*arguments)
    assert status == 0 and "Poor." in out and "warning: the fill is poor" in err
    assert "kept as they came" in out
    assert np.array_equal(np.load(tmp_path / "out.npy")[live], observed[live])
    page = (tmp_path / "out.npy.report.html").read_text()
    assert 'class="poor">\n<p>Poor.' in page and "no warnings" not in page

    assert "kept as" not in command(*arguments, "--denoise")[1]
    assert np.square(np.load(tmp_path / "out.npy")[live]).sum() < np.square(observed).sum() / 2
    with pytest.raises(InputError, match="contradict"):
        flowcore.fill(observed, dt=0.004, denoise=True, keep_recorded=True)


class Faint(Dull):
    def solve(self, window):
        return np.where(window.live[..., None], window.data, 0.3 * super().solve(window))


def test_faint_traces_in_regular_gaps_count_though_the_test_went_well():
    class FaintInGaps(flowcore.Solver):
        domain = "time"

        def solve(self, window):
            strength = np.where(np.arange(window.shape[0]) % 2, 0.5, 1)[:, None]
            return strength * window.traces.mean(axis=0)

    observed = np.tile(plane_waves((1,), 96), (81, 1))
    observed[1::2] = 0
    record = flowcore.fill(observed, dt=0.004, solver=FaintInGaps, jobs=1).record
    assert record["holdout_db"] > 20 and record["expected_db"] < 6


def test_weak_made_traces_are_a_warning():
    truth = np.tile(plane_waves((1,), 96), (20, 20, 1))
    record = flowcore.fill(gapped(truth, 30)[0], dt=0.004, solver=Faint, jobs=1).record
    assert "30% of the recorded amplitude" in record["warnings"][0]
    assert record["verdict"]["grade"] == "poor" and record["gain_db"] < -10


@pytest.mark.parametrize(("snr", "steep", "restored"), [(-3, 0, False), (30, 0.4, True)])
def test_recorded_traces_are_kept_only_if_denoising_takes_signal(tmp_path, snr, steep, restored):
    flat = np.tile(plane_waves((1,), 96), (10, 10, 8, 1))
    dipping = np.stack([np.roll(flat[0], 5 * i, axis=-1) for i in range(10)])
    observed, live = gapped(flat + steep * dipping, snr)
    guard = {"restore_recorded": {"if_removed": 0.05}}
    np.save(path := f"{tmp_path}/in.npy", observed)
    stages = [{"read": {"path": path, "dt": 0.004}}, {"complete": {"solver": Dull}}, guard]
    record = flowcore.run({"stages": [*stages, {"write": {"path": path + ".npy"}}]}, jobs=1)
    assert record["results"][0]["removed"] > (0.1 if restored else 0.6)
    assert np.array_equal(np.load(path + ".npy")[live], observed.astype("f4")[live]) == restored


def test_too_few_traces_are_not_called_good():
    volume = plane_waves((7,)) * (np.arange(7) != 3)[:, None]
    verdict = flowcore.fill(volume, dt=0.004, solver="pocs", jobs=1).record["verdict"]
    assert verdict["grade"] == "doubtful" and "nothing was measured" in verdict["cause"]


def test_shot_records_that_denoising_would_harm_come_back_with_their_headers():
    shots = shot_records()
    shots = replace(shots, samples=shots.samples + noise(*shots.samples.shape))[np.r_[0:50, 52:192]]
    result = flowcore.fill(shots, solver="wiener", jobs=1)
    kept: Traces = result.traces[result.fold > 0]
    assert np.array_equal(kept.samples, shots.samples)
    assert np.array_equal(kept.headers["CDP"], shots.headers["CDP"])


def test_raw_records_are_drawn_with_one_gain_and_sparse_ones_wider():
    even = noise(200, 300)
    assert display.gained([even]) == ([even], "")
    raw = even * np.geomspace(1, 1e-3, 300) * np.geomspace(1, 100, 200)[:, None]
    (half, shown), words = display.gained([raw / 2, raw])
    levels = shown.reshape(4, 50, 6, 50).std(axis=(1, 3))
    assert levels.max() < 3 * levels.min() and np.allclose(2 * half, shown) and "gain" in words
    wider, words = display.widened(even * (np.arange(200) % 10 == 5)[:, None])
    assert wider.any(axis=1).sum() == 100 and np.array_equal(wider[4], even[5]) and words


def scored(folder, volume, *stages):
    np.save(folder / "in.npy", volume)
    read, write = {"read": {"path": "in.npy", "dt": 0.004}}, {"write": {"path": "out.npy"}}
    return run(folder, read, *stages, write)


def test_long_traces_that_are_cut_in_time_are_judged_whole(tmp_path, monkeypatch):
    observed = gapped(plane_waves((16, 12), 192, seed=3), 20)[0]
    window, complete = {"window": {"size": {"time": 96}}}, {"solver": "wiener", "measure": True}
    stages = {"agc": {"length": 0.4}}, window, {"complete": complete}, "remove_gain"
    whole = scored(tmp_path, observed, *stages)
    monkeypatch.setattr("flowcore.completion.window_reader.MOST_WHOLE_SAMPLES", 0)
    cut = scored(tmp_path, observed, *stages)
    assert "samples" in cut["window_details"][0] and cut["withheld"] == whole["withheld"]
    for key in ("holdout_db", "baseline_db"):
        assert cut[key] == pytest.approx(whole[key], abs=1.5)


def test_what_the_flow_does_round_the_solver_counts(tmp_path):
    observed = gapped(plane_waves((16, 12), 96, seed=3), 40)[0]
    complete = {"complete": {"solver": "wiener", "measure": True}}
    plain = scored(tmp_path, observed, complete)
    assert plain["verdict"]["grade"] == "good" and plain["gain_db"] > 3
    cut_before = scored(tmp_path, observed, {"fft": {"band": [1, 22]}}, complete, "ifft")
    cut_after = scored(tmp_path, observed, complete, {"bandpass": {"band": [1, 22]}})
    assert max(cut_before["expected_db"], cut_after["expected_db"]) < 6
    # No solver can know the strength of a trace that it has not seen.
    uneven = observed * np.exp(noise(16, 12, 1, seed=9))
    assert scored(tmp_path, uneven, {"gain": {"balance": True}}, complete)["holdout_db"] > 15
    stages = {"gain": {"balance": True}}, complete, "remove_gain"
    assert scored(tmp_path, uneven, *stages)["holdout_db"] < 6
