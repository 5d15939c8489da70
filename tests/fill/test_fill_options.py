"""`fill` keeps the recorded traces, upsamples, accounts for its input, and takes `read`'s keys."""

import json
import re

import numpy as np
import pytest
import yaml

from flowcore import InputError
from flowcore.diagnostics import quality_db
from making import Written, geometry, noise, process, ricker, run, segy

SHOT, CHANNEL = np.indices((8, 12)).reshape(2, -1)
SOURCE, RECEIVER = 25 * SHOT, 25 * SHOT + 25 + 25 * CHANNEL
QUICK = {"complete": {"solver": "pocs", "iterations": 3}}


def at(metres):
    return np.stack([1000 + metres, 500 + 0 * metres], axis=1)


def earth(source, receiver):
    arrival = np.hypot(0.15 + 2e-5 * (source + receiver), (receiver - source) / 2500)
    return ricker(0.004 * np.arange(64) - arrival[:, None], 15)


def line(path, kept=slice(None), samples=None, **words):
    samples = earth(SOURCE, RECEIVER) if samples is None else samples
    headers = geometry(at(SOURCE), at(RECEIVER), SHOT + 101, CHANNEL + 1, 1) | words
    return segy(path, samples[kept], {k: np.broadcast_to(v, 96)[kept] for k, v in headers.items()})


@pytest.fixture
def fill(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments, out="out.sgy"):
        status, said, err = command("fill", *arguments, out, "--solver", "wiener", "-j", "1")
        assert status == 0, err
        return (np.load(out) if out.endswith(".npy") else Written(out)), said + err

    return invoke


def test_recorded_traces_come_back_through_moveout_and_gain(fill, tmp_path):
    first_arrival = ricker(0.004 * np.arange(64) - (RECEIVER - SOURCE)[:, None] / 1800)
    samples = (earth(SOURCE, RECEIVER) + first_arrival) * np.float32(3) ** CHANNEL[:, None]
    samples, kept = samples.astype(np.float32), np.arange(96) % 7 != 3
    line(tmp_path / "in.sgy", kept, samples, sstat=np.arange(96) ** 2 % 17)
    (tmp_path / "v.txt").write_text("0 2500\n1 2500\n")
    out, said = fill("in.sgy", "--velocity", "v.txt", "--keep-recorded")
    assert np.array_equal(out.samples[kept], samples[kept]) and out.samples[~kept].any(axis=1).all()
    assert np.array_equal(out["sstat"][kept], (np.arange(96) ** 2 % 17)[kept])
    assert np.array_equal(out["fldr"], SHOT + 101) and np.array_equal(out["tracf"], CHANNEL + 1)
    assert "14 of the grid's 96 cells (15%); the recorded traces fall in 82." in said
    flow = yaml.safe_load((tmp_path / "out.sgy.flow.yaml").read_text())
    assert flow["stages"][-2] == "restore_recorded"


COARSE = {"bin": {"axes": {"midpoint_x": 50, "offset_x": 50}, "max_offset": 260}}


def test_traces_that_share_a_cell_or_miss_the_grid_all_survive(tmp_path):
    samples = noise(96, 16)
    samples[5] = 0
    path = line(tmp_path / "in.sgy", samples=samples)
    out = process(path, COARSE, QUICK, "restore_recorded")
    recorded = out["uint1"] == 1
    rows = (12 * (out["fldr"] - 101) + out["tracf"] - 1)[recorded]
    assert sorted(rows) == [*range(5), *range(6, 96)]
    assert np.array_equal(out.samples[recorded], samples[rows])
    assert np.array_equal(out.receiver[recorded], at(RECEIVER)[rows])
    assert (out["offset"][-16:] > 260).all()
    order = np.random.default_rng(0).permutation(96)
    again = process(line(path, order, samples), COARSE, QUICK, "restore_recorded")
    assert np.array_equal(again.samples[:-16], out.samples[:-16])


def test_the_counts_add_up_and_losses_are_warned_of(tmp_path):
    path = line(tmp_path / "in.sgy", trid=np.where(np.arange(96) == 5, 2, 1))
    record = run(tmp_path, {"read": {"path": path}}, COARSE, {"write": {"path": "out.sgy"}})
    fold = Written(tmp_path / "out.sgy")["uint1"]
    assert record["accounting"] == {
        "used": (fold == 1).sum(),
        "averaged": fold[fold > 1].sum(),
        "dead": {"flagged dead": 1},
        "left_out": {"beyond `max_offset`": 16},
    }
    assert fold.sum() == 96 - 17 and fold.max() > 1
    assert [w.split(" live traces ")[1][:12] for w in record["warnings"]] == [
        "are left out",
        "share a cell",
    ]


def test_restoring_refuses_traces_that_are_still_flattened(tmp_path):
    (tmp_path / "v.txt").write_text("0 2500\n1 2500\n")
    stages = {"nmo": {"velocity": "v.txt"}}, COARSE, QUICK, "restore_recorded"
    with pytest.raises(InputError, match="Put `inverse_nmo` before it"):
        process(line(tmp_path / "in.sgy"), *stages)


@pytest.mark.parametrize("gains", [["agc"], ["decay"], ["agc", "remove_gain", "agc"]], ids=str)
def test_restoring_refuses_traces_that_are_still_gained(tmp_path, gains):
    with pytest.raises(InputError, match="Put `remove_gain` before it"):
        process(line(tmp_path / "in.sgy"), *gains, COARSE, QUICK, "restore_recorded")


def test_upsampled_shots_have_true_headers(fill, tmp_path):
    line(tmp_path / "in.sgy")
    assert "Nothing is missing" in (said := fill("in.sgy")[1]) and "--upsample" in said
    out, _ = fill("in.sgy", "--upsample", "2")
    shot, channel = np.indices((15, 23)).reshape(2, -1)
    source, receiver = 12.5 * shot, 12.5 * shot + 25 + 12.5 * channel
    assert np.hstack([out.source, out.receiver]) == pytest.approx(
        np.hstack([at(source), at(receiver)]), abs=0.02
    )
    assert abs(out["offset"] - (receiver - source)).max() <= 0.5
    assert np.array_equal(out["fldr"], shot + 101) and np.array_equal(out["tracf"], channel + 1)
    assert quality_db(earth(source, receiver), out.samples) > 15

    out, _ = fill("in.sgy", "--upsample", "fldr=3", "--keep-recorded")
    assert np.array_equal(
        out.samples.reshape(22, 12, -1)[::3].reshape(96, -1), earth(SOURCE, RECEIVER)
    )
    assert out["fldr"][::36].tolist() == list(range(101, 109))
    assert len(set(zip(out["fldr"], out["tracf"], strict=True))) == 22 * 12


def test_an_array_is_upsampled_along_one_axis(fill, tmp_path):
    volume = earth(SOURCE, RECEIVER).reshape(8, 12, -1)
    np.save(tmp_path / "in.npy", volume[:, :11:2])
    options = "--dt", "0.004", "--upsample", "axis1=2", "--keep-recorded"
    out, _ = fill("in.npy", *options, out="out.npy")
    assert np.array_equal(out[:, ::2], volume[:, :11:2])
    assert quality_db(volume[:, 1:11:2], out[:, 1::2]) > 12


def test_velocities_by_cdp_follow_upsampled_numbers(tmp_path):
    offset = 50 * CHANNEL
    samples = ricker(0.004 * np.arange(128) - np.hypot(0.3, offset / (2e3 + 200 * SHOT))[:, None])
    path = segy(tmp_path / "in.sgy", samples, {"cdp": SHOT + 1, "offset": offset})
    (tmp_path / "v.txt").write_text("cdp t v\n1 0 2000\n1 1 2000\n8 0 3400\n8 1 3400\n")
    grid = {"bin": {"axes": {"cdp": 1, "offset": 50}}}, {"upsample": {"axes": {"cdp": 2}}}
    out = process(path, {"nmo": {"velocity": "v.txt"}}, *grid, "inverse_nmo")
    assert out["cdp"][::12].tolist() == list(range(1, 16))
    assert quality_db(samples, out.samples[out["uint1"] == 1]) > 25


def test_several_files_a_selection_and_a_header_map(fill, tmp_path):
    samples = noise(96, 16)
    for name, rows in (("a.sgy", slice(48)), ("b.sgy", slice(48, 96))):
        words = {(233, "i4"): SHOT[rows] + 1, (189, "f4"): CHANNEL[rows] + 1}
        segy(tmp_path / name, samples[rows], words, order="<")
    options = "--header", "fldr=233,tracf=189:float32", "--where", "fldr=3:6", "--read", "t0=0.1"
    out, said = fill("a.sgy", "b.sgy", *options, "--byte-order", "little", "--keep-recorded")
    assert np.array_equal(out.samples, samples[24:72]) and out.times[0] == pytest.approx(0.1)
    assert np.array_equal(out["fldr"], SHOT[24:72] + 1) and "All 48 input traces were used." in said
    assert json.loads((tmp_path / "out.sgy.run.json").read_text())["accounting"]["used"] == 48


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("b.sgy c.sgy", "is taken as the output"),
        ("o.sgy --upsample 0", "upsample is 0"),
        ("o.sgy --upsample depth=2", "no axis 'depth'"),
        ("o.sgy --upsample 2 --onto b.sgy", "Give one of them"),
        ("o.sgy --where fldr", "not NAME=VALUE"),
        ("o.sgy --read smples=3", "Did you mean 'samples'"),
        ("o.sgy --read trace_code=2", "--read KEY=VALUE"),
        ("o.sgy --onto 8000.txt", "Check the name"),
    ],
)
def test_bad_options_get_a_remedy(command, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    for name in ("a.sgy", "b.sgy", "c.sgy"):
        line(tmp_path / name)
    status, _, err = command("fill", "a.sgy", *arguments.split())
    assert status == 2 and message in err


@pytest.mark.parametrize("placed", [True, False])
def test_the_bin_that_stack_suggests_works(tmp_path, placed):
    words = {} if placed else dict.fromkeys(("sx", "sy", "gx", "gy"), 0)
    path = line(tmp_path / "in.sgy", cdp=2 * SHOT + CHANNEL + 1, **words)
    with pytest.raises(InputError) as refusal:
        process(path, "stack")
    suggested = yaml.safe_load(re.search("`(bin: .*)`", str(refusal.value))[1])
    assert process(path, suggested, "stack")["uint1"].sum() == 96
