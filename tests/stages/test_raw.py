"""The stages for raw records, and when `fill` uses them."""

import json

import numpy as np
import pytest

import flowcore
from flowcore.commands.fill import proposed
from flowcore.fill.options import FillOptions
from flowcore.stages.sampling import Squares
from flowcore.stages.statics import residual
from making import Written, geometry, noise, process, ricker, run, segy

TIMES = 0.004 * np.arange(200)
EVENTS = np.arange(0.14, 0.75, 0.06)


def speed(time):
    return 1800 + 900 * time


def line(shots=20, channels=32, every=1):
    """A fixed spread at 20 m, with shots between its stations."""
    shot, channel = np.indices((shots, channels)).reshape(2, -1)
    along = 10 + 20.0 * (channels - shots * every) / 2 + 20.0 * every * shot, 20.0 * channel
    source, receiver = (np.column_stack([1000 + x, 0 * x + 500]) for x in along)
    return source, receiver, shot + 1, channel + 1


def reflections(source, receiver, delay=0.0):
    offset, times = np.hypot(*(receiver - source).T)[:, None], TIMES - np.reshape(delay, (-1, 1))
    dip = 4e-5 * ((source + receiver)[:, :1] / 2 - 1300)
    arrivals = [np.hypot(t + dip * t, offset / speed(t)) for t in EVENTS]
    return sum((-1) ** (i // 2) * ricker(times - each) for i, each in enumerate(arrivals))


def ground_roll(source, receiver):
    hertz, offset = np.fft.rfftfreq(1024, 0.004), np.hypot(*(receiver - source).T)[:, None]
    phase = hertz * (offset / (450 + 300 * np.exp(-hertz / 8)) + 0.05)
    spectra = (hertz / 10) ** 4 * np.exp(-2 * (hertz / 10) ** 2 - 2j * np.pi * phase)
    waves = np.fft.irfft(spectra / np.sqrt(offset + 30))[:, : len(TIMES)]
    return waves / waves.std()


def write(folder, samples, survey):
    return segy(folder / "in.sgy", samples.astype(np.float32), geometry(*survey))


def decibels(truth, got):
    return 10 * np.log10((truth**2).sum() / ((truth - got) ** 2).sum())


def names(path, **options):
    options = FillOptions(**options)
    stages = proposed(path, options).stages(options, "read", {"write": {}})
    return [each if isinstance(each, str) else next(iter(each)) for each in stages]


def disturbed(survey, seed=0):
    """Traces with statics and noise, and each trace's delay and strength."""
    rng, (source, receiver, shot, channel) = np.random.default_rng(seed), survey
    delay, logs = (rng.normal(0, s, 99)[shot] + rng.normal(0, s, 99)[channel] for s in (4e-3, 0.3))
    strength = np.exp(logs) * np.where(channel == 12, -1, 1)
    samples = reflections(source, receiver, delay) * strength[:, None]
    return samples + 0.05 * noise(*samples.shape), delay, strength


@pytest.mark.parametrize("nuisance", ["none", "multiples", "ground roll"])
def test_picks_follow_the_primaries_and_can_be_passed_back(tmp_path, nuisance):
    survey = source, receiver, *_ = line(12, 48, 3)
    samples, offset = reflections(source, receiver), np.hypot(*(receiver - source).T)[:, None]
    if nuisance == "multiples":
        samples += sum(1.2 * ricker(TIMES - np.hypot(t, offset / 1600)) for t in EVENTS[4:] + 0.02)
    samples += (nuisance == "ground roll") * ground_roll(source, receiver)
    path = write(tmp_path, samples + 0.1 * noise(*samples.shape), survey)
    picked = process(path, {"pick_velocity": {"path": "v.txt"}}, "nmo")
    _, _, time, velocity = np.loadtxt(tmp_path / "v.txt", skiprows=2).T
    assert abs(velocity / speed(time) - 1)[(time > 0.2) & (time < 0.65)].max() < 0.04
    given = process(path, {"nmo": {"velocity": "v.txt"}}, out="given.sgy")
    assert decibels(picked.samples, given.samples + 1e-9) > 60


def test_noise_gets_warnings_and_neither_velocities_nor_statics(tmp_path):
    samples = noise(640, 200)
    path = write(tmp_path, samples, line())
    stages = "pick_velocity", {"statics": {"velocity": 2000}}, "nmo", {"write": {"path": "o.sgy"}}
    warnings = " ".join(run(tmp_path, {"read": {"path": path}}, *stages)["warnings"])
    assert "No velocities could be picked" in warnings and "No statics" in warnings
    assert np.array_equal(Written(tmp_path / "o.sgy").samples, samples)


def test_picks_that_stay_at_the_speed_of_water_are_doubted(tmp_path):
    survey = source, receiver, *_ = line(12, 48, 3)
    offset = np.hypot(*(receiver - source).T)[:, None]
    samples = sum(ricker(TIMES - np.hypot(t, offset / 1500)) for t in EVENTS)
    read = {"read": {"path": write(tmp_path, samples + 0.1 * noise(*samples.shape), survey)}}
    record = run(tmp_path, read, "pick_velocity", "nmo", {"write": {"path": "o.sgy"}})
    assert "may follow multiples" in record["warnings"][0]


def test_weak_primaries_are_picked_beneath_the_multiples_of_a_sea_floor(tmp_path):
    survey = source, receiver, *_ = line(12, 48, 3)
    offset, primaries = (
        np.hypot(*(receiver - source).T)[:, None],
        {0.4: 1750, 0.58: 1950, 0.7: 2100},
    )
    samples = sum(ricker(TIMES - np.hypot(t, offset / 1500)) for t in 0.13 * np.arange(1, 6))
    samples += sum(0.3 * ricker(TIMES - np.hypot(t, offset / v)) for t, v in primaries.items())
    path = write(tmp_path, samples + 0.1 * noise(*samples.shape), survey)
    process(path, {"pick_velocity": {"path": "v.txt"}})
    _, _, time, velocity = np.loadtxt(tmp_path / "v.txt", skiprows=2).T
    assert np.allclose(np.interp([*primaries], time, velocity), [*primaries.values()], rtol=0.05)


def test_a_remainder_that_cannot_be_filled_is_a_warning(tmp_path):
    survey = line(12)
    samples = reflections(*survey[:2]) * (TIMES > 0.3) + 5 * noise(384, 200) * (TIMES < 0.25)
    samples[5::7] = 0
    stages = [
        {"read": {"path": write(tmp_path, samples, survey)}},
        {"mute": {"top": [[0, 0.3]]}},
        {"bin": {"axes": {"fldr": 1, "tracf": 1}}},
        {"complete": {"solver": "wiener", "measure": True}},
    ]
    last = {"write": {"path": "o.sgy"}}
    assert not run(tmp_path, *stages, last)["warnings"]
    (warning,) = run(tmp_path, *stages, "fill_remainder", last)["warnings"]
    assert "poor" in warning


def test_flat_gathers_are_not_corrected_again(tmp_path):
    survey = line()
    path = write(tmp_path, reflections(survey[0], survey[0]) + 0.1 * noise(640, 200), survey)
    record = run(tmp_path, {"read": {"path": path}}, "pick_velocity", {"write": {"path": "o.sgy"}})
    assert "already flat" in record["warnings"][0]


def test_statics_are_measured_saved_and_put_back(tmp_path):
    survey = _, _, shot, channel = line()
    samples, delay, strength = disturbed(survey)
    stages = "pick_velocity", {"statics": {"path": "s.txt"}}, "restore_statics"
    back = process(write(tmp_path, samples, survey), *stages)
    table = np.loadtxt(tmp_path / "s.txt", skiprows=2, usecols=(3, 4, 5))
    first, second = table[shot - 1], table[20 + channel - 1]
    assert np.std(1e-3 * (first + second)[:, 0] - delay) < 0.35 * np.std(delay)
    assert np.std(np.log((first * second)[:, 1] / abs(strength))) < 0.15
    assert np.array_equal((first * second)[:, 2], np.sign(strength))
    assert decibels(samples[:, 10:-10], back.samples[:, 10:-10]) > 30


def test_the_statics_that_stay_in_lower_the_expected_quality(tmp_path):
    survey = line()
    stages = [
        {"read": {"path": write(tmp_path, disturbed(survey)[0], survey)}},
        {"statics": {"velocity": 2100}},
        {"bin": {"axes": {"fldr": 1, "tracf": 1}}},
        {"complete": {"solver": "wiener", "measure": True}},
    ]
    last = {"write": {"path": "o.sgy"}}
    out, back = run(tmp_path, *stages, last), run(tmp_path, *stages, "restore_statics", last)
    share = out["results"][0]["unresolved"]
    assert 0.002 < share < 0.2
    errors = [10 ** (-record["expected_db"] / 10) for record in (out, back)]
    assert errors[0] - errors[1] == pytest.approx(share, rel=0.1)


def test_data_without_statics_are_left_as_they_are(tmp_path):
    survey = line()
    samples = reflections(*survey[:2]) + 0.1 * noise(640, 200)
    path = write(tmp_path, samples, survey)
    assert np.array_equal(process(path, "pick_velocity", "statics").samples, samples)
    assert names(path) == ["read", "bin", "complete", "restore_recorded", "write"]


def test_a_fold_of_two_or_one_gather_gets_no_statics(tmp_path):
    for survey in (line(2, 32, 4), line(1)):
        assert "statics" not in names(write(tmp_path, disturbed(survey)[0], survey))


def test_any_number_of_workers_and_any_order_give_the_same_bits(tmp_path):
    survey = line(44, 48)
    samples = disturbed(survey)[0] + 0.5 * ground_roll(*survey[:2])
    stages = "decay", "pick_velocity", "statics", "ground_roll", "nmo", {"write": {"path": "o.sgy"}}
    results = []
    for jobs, order in ((1, np.arange(2112)), (2, np.random.default_rng(0).permutation(2112))):
        path = write(tmp_path, samples[order], [each[order] for each in survey])
        run(tmp_path, {"read": {"path": path}}, *stages, jobs=jobs)
        results.append(Written(tmp_path / "o.sgy").samples[np.argsort(order)])
    assert np.array_equal(*results)


def test_ground_roll_goes_and_reflections_stay(tmp_path):
    survey = line(3, 64)
    clean, waves = reflections(*survey[:2]), ground_roll(*survey[:2])
    path = write(tmp_path, clean + waves, survey)
    assert (
        decibels(clean, process(path, "ground_roll").samples) > decibels(clean, clean + waves) + 13
    )
    assert {"ground_roll", "fill_remainder"} <= set(names(path))
    kept = process(write(tmp_path, clean, survey), "ground_roll").samples
    assert decibels(clean, kept + 1e-9) > 30


def test_bursts_are_turned_down(tmp_path):
    survey = line(3)
    clean = reflections(*survey[:2]) + 0.05 * noise(96, 200)
    samples = clean.copy()
    samples[[5, 40, 90], 120:140] += 20 * noise(3, 20)
    path = write(tmp_path, samples, survey)
    assert decibels(clean, process(path, "bursts").samples) > decibels(clean, samples) + 15
    assert "bursts" in names(path)


def test_a_trace_that_is_drowned_throughout_is_silenced_but_one_that_hums_is_not(tmp_path):
    survey = line(3)
    clean = reflections(*survey[:2]) + 0.05 * noise(96, 200)
    samples = clean.copy()
    samples[40] += 20 * noise(200)
    samples[50] += 20 * np.sin(2 * np.pi * 100 * 0.004 * np.arange(200))
    edited = process(write(tmp_path, samples, survey), "bursts").samples
    assert 0 < np.linalg.norm(edited[40]) < 0.01 * np.linalg.norm(clean[40])
    assert decibels(clean[50, 30:-30], edited[50, 30:-30]) > 6


def test_first_breaks_are_muted_and_reflections_are_not_taken_for_them(tmp_path):
    survey = source, receiver, *_ = line(6, 48)
    clean = reflections(source, receiver) + 0.02 * noise(288, 200)
    breaks = 8 * ricker(TIMES - 0.02 - np.hypot(*(receiver - source).T)[:, None] / 1900)
    muted = process(write(tmp_path, clean + breaks, survey), "first_breaks").samples
    assert abs(muted).max() < 0.4 * breaks.max()
    assert np.allclose(muted[:, 110:], clean[:, 110:], atol=1e-4)
    assert np.array_equal(process(write(tmp_path, clean, survey), "first_breaks").samples, clean)


def test_decay_is_levelled_and_put_back(tmp_path):
    samples = noise(640, 200) * np.exp(-5 * TIMES)
    path = write(tmp_path, samples, line())
    assert np.ptp(np.log(process(path, "decay").samples.std(axis=0))[20:-20]) < 0.4
    assert np.allclose(process(path, "decay", "remove_gain").samples, samples, atol=1e-5)
    assert {"decay", "remove_gain"} <= set(names(path))


def test_a_made_channel_matches_its_record_with_statics_and_muted_part(tmp_path, command):
    survey = line()
    samples, delay, strength = disturbed(survey)
    lost = (np.random.default_rng(1).random(640) < 0.1) & (abs(survey[3] - 16) < 14)
    path = write(tmp_path, samples * ~lost[:, None], survey)
    out = tmp_path / "out.sgy"
    assert command("fill", path, out, "--velocity", 2100, "--solver", "wiener", "-j", 1)[0] == 0
    truth = reflections(*survey[:2], delay) * strength[:, None]
    made, far = Written(out).samples, lost & (np.hypot(*(survey[0] - survey[1]).T) > 350)
    assert decibels(truth[lost], made[lost]) > 12
    assert decibels(truth[far, :70], made[far, :70]) > 6  # above the stretch mute
    page = (tmp_path / "out.sgy.report.html").read_text()
    assert "<h2>Statics</h2>" in page and (tmp_path / "out.sgy.statics.txt").exists()


def test_fill_stacks_shot_records(tmp_path, command):
    survey = line()
    path = write(tmp_path, reflections(*survey[:2]) + 0.2 * noise(640, 200), survey)
    out = tmp_path / "out.sgy"
    stacked, options = tmp_path / "stack.sgy", ("--solver", "wiener", "-j", 1)
    assert command("fill", path, out, "--stack", stacked, *options)[0] == 0
    assert command("fill", path, tmp_path / "alone.sgy", *options)[0] == 0
    assert np.array_equal(Written(out).samples, Written(tmp_path / "alone.sgy").samples)
    stack = Written(stacked)
    assert np.allclose(np.diff(stack.midpoint[:, 0]), 10) and not stack["offset"].any()
    truth = reflections(stack.midpoint, stack.midpoint)
    assert decibels(truth[:, 45:170], stack.samples[:, 45:170]) > 10
    assert json.loads((tmp_path / "out.sgy.run.json").read_text())["results"][0]["functions"]
    page = (tmp_path / "out.sgy.report.html").read_text()
    assert "<h2>Velocities</h2>" in page and "<h2>The stack</h2>" in page
    assert "pick_velocity" not in names(path, stack="s.sgy", velocity="none")
    with pytest.raises(flowcore.InputError, match="stack already"):
        names(stacked, stack="s.sgy")


def test_a_stack_on_the_side_is_the_stack_of_a_flow_of_its_own(tmp_path):
    survey = line(8)
    samples = reflections(*survey[:2]) + 0.1 * noise(256, 200)
    path, moveout = write(tmp_path, samples, survey), {"velocity": 2100}
    bins = {"axes": {"midpoint_x": 10, "offset": 20}}
    aside = {"write_stack": {"path": "aside.sgy", "nmo": moveout, "bin": bins}}
    assert np.array_equal(process(path, aside).samples, samples.astype(np.float32))
    own = process(path, {"nmo": moveout}, {"bin": bins}, "stack", out="own.sgy")
    assert own.samples.any()
    assert np.array_equal(Written(tmp_path / "aside.sgy").samples, own.samples)


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        (["nmo"], "pick_velocity"),
        (["statics"], "pick_velocity"),
        (["restore_statics"], "no `statics`"),
        (["fill_remainder"], "one `complete`"),
        ([{"nmo": {"velocity": 2000}}, "pick_velocity"], "it before `nmo`"),
    ],
)
def test_a_stage_out_of_place_says_where_it_goes(tmp_path, stages, message):
    with pytest.raises(flowcore.InputError, match=message):
        process(write(tmp_path, noise(64, 200), line(2)), *stages)


def test_at_high_fold_statics_come_from_part_of_the_traces(tmp_path, monkeypatch):
    survey = _, _, shot, channel = line(44, 48)
    samples, delay, _ = disturbed(survey)
    read, counts = Squares.read, {}

    def counted(self, number):
        counts[self.cells[number].tobytes()] = len(traces := read(self, number))
        return traces

    monkeypatch.setattr(Squares, "read", counted)
    monkeypatch.setattr(residual, "SQUARE", 100)
    monkeypatch.setattr(residual, "TRACES_PER_STATION", 15)
    process(write(tmp_path, samples, survey), {"statics": {"velocity": 2100, "path": "s.txt"}})
    assert 0.5 * len(samples) < sum(counts.values()) < 0.8 * len(samples)
    table = np.loadtxt(tmp_path / "s.txt", skiprows=2, usecols=3)
    assert np.std(1e-3 * (table[shot - 1] + table[44 + channel - 1]) - delay) < 0.5 * np.std(delay)


def test_in_a_small_patch_moveout_is_not_taken_for_statics(tmp_path):
    shot, channel = np.indices((70, 70)).reshape(2, -1)
    source, receiver = (
        np.column_stack([x, 0 * x + 500]) for x in (610 + 20.0 * shot, 600 + 20.0 * channel)
    )
    inside = abs(source + receiver - 2600)[:, 0] < 160
    survey = [each[inside] for each in (source, receiver, shot + 1, channel + 1)]
    statics = np.random.default_rng(0).normal(0, 1e-3, (2, 71))
    statics = statics[0, survey[2]] + statics[1, survey[3]]
    moveout = 0.004 * np.cos((survey[1] - survey[0])[:, 0] / 200)
    samples = reflections(*survey[:2], statics + moveout) + 0.05 * noise(inside.sum(), 200)
    (tmp_path / "v.txt").write_text(f"0 {speed(0)}\n1 {speed(1)}")
    out = process(write(tmp_path, samples, survey), {"statics": {"velocity": "v.txt"}})
    near = abs(survey[1] - survey[0])[:, 0] < 900
    assert np.std((out["tstat"] + 1e3 * statics)[near]) < 1.1
