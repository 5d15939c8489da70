"""The `residual_moveout` stage, on reflectors whose travel times are known."""

import json
from dataclasses import replace

import numpy as np
import pytest

import flowcore
from flowcore import InputError, Traces
from flowcore.stages.moveout import stage
from flowcore.stages.moveout.correction import Delays, Tiling

DT, SAMPLES, VELOCITY, FAST = 0.004, 200, 2000.0, 30.0
TIMES = 0.3 + DT * np.arange(SAMPLES)
ORIGIN = np.array([500_000.0, 6_000_000.0])


def reflections(source, receiver, eta=0.0, ellipse=0.0, dip=0.0, body=0.0, error=0.0):
    """Five reflectors, two of which turn over with offset. `ellipse` is fast less slow."""
    midpoint, vector = (source + receiver) / 2 - ORIGIN, receiver - source
    azimuth = np.arctan2(*vector.T) - np.radians(FAST)
    speed = VELOCITY * (1 + error) * (1 + ellipse / 2 * np.cos(2 * azimuth))
    q, total = (np.hypot(*vector.T) / speed) ** 2, 0
    for depth, gradient in zip([0.5, 0.6, 0.72, 0.81, 0.9], [0, -4, 1, -5, -1], strict=True):
        t = depth + dip * midpoint[:, 0]
        square = t**2 + q - (dip * vector[:, 0] / 2) ** 2
        arrival = np.sqrt(square - 2 * eta * q**2 / (t**2 + (1 + 2 * eta) * q))
        for sign in (1, -1):
            crossing = midpoint + sign * 0.15 / depth * vector - [60, 40]
            arrival += body * np.exp(-np.square(crossing / 130).sum(axis=1))
        phase = (np.pi * 30 * (TIMES - arrival[:, None])) ** 2
        total += (1 + gradient * q / square)[:, None] * (1 - 2 * phase) * np.exp(-phase)
    return total.astype(np.float32)


def positions(seed, count, size=(300, 300)):
    rng = np.random.default_rng(seed)
    midpoint = ORIGIN + rng.uniform(-0.5, 0.5, (count, 2)) * size
    half = 650 * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    half = np.c_[half.real, half.imag]
    return (midpoint - half).round(1), (midpoint + half).round(1)


def survey(folder, count=3000, size=(300, 300), noise=0.1, **earth):
    source, receiver = positions(0, count, size)
    samples = reflections(source, receiver, **earth)
    samples += noise * np.random.default_rng(1).standard_normal(samples.shape, np.float32)
    shots = Traces.from_arrays(samples, DT, source=source, receiver=receiver, t0=TIMES[0])
    flowcore.write(folder / "shots.sgy", shots)
    return [{"read": {"path": folder / "shots.sgy"}}, {"nmo": {"velocity": VELOCITY}}]


def run(folder, stages, name="out.sgy", **options):
    flowcore.run({"stages": [*stages, {"write": {"path": folder / name}}]}, **{"jobs": 1} | options)
    return flowcore.read(folder / name)


def table(folder, **earth):
    stages = [*survey(folder, **earth), {"residual_moveout": {"path": folder / "moveout.txt"}}]
    run(folder, stages)
    rows = np.loadtxt(folder / "moveout.txt", skiprows=2)
    return rows[(rows[:, 2] > 0.55) & (rows[:, 2] < 0.9)]


def decibels(truth, estimate):
    return 10 * np.log10((truth**2).sum() / ((truth - estimate) ** 2).sum())


def test_finds_the_ellipse_and_its_fast_azimuth(tmp_path):
    rows = table(tmp_path, ellipse=0.05)
    np.testing.assert_allclose(rows[:, 6], 5, atol=1)
    np.testing.assert_allclose(rows[:, 7], FAST, atol=3)


def test_finds_a_wrong_velocity_and_eta(tmp_path):
    rows = table(tmp_path, error=0.03, eta=0.1)
    assert np.median(rows[:, 4]) == pytest.approx(3, abs=1.5)
    assert np.median(rows[:, 5]) == pytest.approx(0.1, abs=0.05)


def test_does_not_take_dip_for_anisotropy(tmp_path):
    # This dip speeds the moveout along it by 4.6 %.
    assert np.median(table(tmp_path, dip=3e-4, error=0.02)[:, 6]) < 1


def test_changes_nothing_where_there_is_none(tmp_path):
    stages = survey(tmp_path, noise=0.3)
    plain, after = run(tmp_path, stages, "a.sgy"), run(tmp_path, [*stages, "residual_moveout"])
    np.testing.assert_array_equal(after.samples, plain.samples)
    results = json.loads((tmp_path / "out.sgy.run.json").read_text())["results"]
    assert [entry["corrected"] for entry in results if "corrected" in entry] == [0]


def test_helps_a_solver_that_knows_nothing_of_it(tmp_path):
    earth = {"eta": 0.1, "ellipse": 0.05, "body": 0.004}
    stages = survey(tmp_path, **earth)
    axes = {"midpoint_x": 60, "midpoint_y": 60, "offset_x": 300, "offset_y": 300}
    rest = [{"bin": {"axes": axes}}, {"complete": {"solver": "pmf"}}, "inverse_nmo"]
    scores = []
    for middle in ([], ["residual_moveout"]):
        made = run(tmp_path, [*stages, *middle, *rest])
        made = made[made.offset < 1000]
        scores += [decibels(reflections(made.source, made.receiver, **earth), made.samples)]
    assert scores[1] > scores[0] + 3


def test_is_put_back_by_inverse_nmo(tmp_path):
    stages = survey(tmp_path, noise=0, eta=0.1, ellipse=0.05)
    plain = run(tmp_path, [*stages, "inverse_nmo"], "a.sgy")
    after = run(tmp_path, [*stages, "residual_moveout", "inverse_nmo"])
    near = plain.offset < 800
    assert 40 < decibels(plain.samples[near], after.samples[near]) < 150


def test_tiles_have_no_seams_and_are_saved_whole(tmp_path, monkeypatch):
    found = []
    monkeypatch.setattr(stage.ResidualMoveout, "summary", lambda self, it: found.append(it) or {})
    monkeypatch.setattr(
        stage.ResidualMoveout, "publish_found", lambda self, it, _: it.save(tmp_path / "all.zip")
    )
    stages = survey(tmp_path, count=5000, size=(1300, 150), eta=0.1, ellipse=0.05)
    run(tmp_path, [*stages, "residual_moveout"])
    delays = Delays.load(tmp_path / "all.zip")
    assert len(delays.found) > 2
    assert delays.found == found[0].found

    midpoint = ORIGIN + np.c_[np.arange(-700.0, 700, 2), np.zeros(700)]
    blank = np.ones((700, SAMPLES))
    line = Traces.from_arrays(blank, DT, source=midpoint - 300, receiver=midpoint + 300, t0=0.3)
    along = delays.delays(line)[:, 100]
    assert abs(along).min() > 0.005
    assert abs(np.diff(along)).max() < 1e-4
    np.testing.assert_array_equal(delays.delays(line[300:301])[0], delays.delays(line)[300])
    swapped = replace(line, source=line.receiver, receiver=line.source)
    np.testing.assert_allclose(delays.delays(swapped), delays.delays(line), atol=1e-6)


@pytest.mark.parametrize("size", [(900, 100), (300, 300)], ids=["a tile each", "one tile"])
def test_is_the_same_on_two_workers(tmp_path, size):
    stages = [*survey(tmp_path, size=size, ellipse=0.05), "residual_moveout"]
    one, two = run(tmp_path, stages, "a.sgy"), run(tmp_path, stages, "b.sgy", jobs=2)
    np.testing.assert_array_equal(one.samples, two.samples)


def test_a_great_fold_is_thinned_alike_in_any_order_of_the_file(tmp_path, monkeypatch):
    seen, learn = [], stage.learn
    monkeypatch.setattr(stage, "_MOST_TRACES", 1500)
    monkeypatch.setattr(stage, "learn", lambda tile, *rest: seen.append(tile) or learn(tile, *rest))
    stages = [*survey(tmp_path, ellipse=0.05), "residual_moveout"]
    forward = run(tmp_path, stages)
    flowcore.write(tmp_path / "shots.sgy", flowcore.read(tmp_path / "shots.sgy")[::-1])
    np.testing.assert_array_equal(run(tmp_path, stages).samples[::-1], forward.samples)
    assert len(seen[0].samples) == pytest.approx(1500, rel=0.1)


@pytest.mark.parametrize("seed", range(8))
def test_the_shares_of_tiles_sum_to_one_everywhere(seed):
    rng = np.random.default_rng(seed)
    counts = tuple(rng.integers(1, 60, 2).tolist())
    tiling = Tiling(0.0, (5.0, -3.0), 10.0, counts, tuple(map(stage._tile_size, counts)), 0.25)
    points, total = rng.uniform(-100, 700, (500, 2)), np.zeros(500)
    for _, rows, weights in tiling.shares(points):
        total[rows] += weights
    np.testing.assert_allclose(total, 1, atol=1e-5)


def test_needs_nmo_and_coordinates(tmp_path):
    read, nmo = survey(tmp_path, count=50)
    with pytest.raises(InputError, match="Put it after `nmo`"):
        run(tmp_path, [read, "residual_moveout"])
    gather = Traces.from_arrays(np.ones((9, 50)), DT, headers={"offset": 50 * np.arange(9)})
    flowcore.write(tmp_path / "shots.sgy", gather)
    with pytest.raises(InputError, match="source and receiver coordinates"):
        run(tmp_path, [read, nmo, "residual_moveout"])


def test_refuses_a_file_that_is_not_its_own(tmp_path):
    (tmp_path / "other.zip").write_text("text")
    with pytest.raises(InputError, match="not saved residual moveout"):
        Delays.load(tmp_path / "other.zip")
