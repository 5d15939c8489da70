"""The axes that `fill` works out for each kind of survey."""

import numpy as np
import pytest

from flowcore.commands.fill import proposed
from flowcore.fill.options import FillOptions
from making import geometry, noise, process, ricker, segy

SHOT, CHANNEL = np.indices((24, 24)).reshape(2, -1)
NUMBERS = {"fldr": SHOT + 1, "tracf": CHANNEL + 1}
BY_NUMBER = {"FieldRecord": 1, "TraceNumber": 1}


def towed(along=50.0 * SHOT, wiggle=0, feather=0, cable=0):
    def at(x):
        return np.stack([5000 + x, 7000 + wiggle * np.sin(x / 200)], axis=1)

    behind = 100 + 25.0 * (CHANNEL % 8 if np.any(cable) else CHANNEL)
    aside = np.stack([0 * behind, feather * behind + cable], axis=1)
    return geometry(at(along), at(along - behind) + aside)


def cmp_gather():
    half = np.stack([5.0 * np.arange(len(SHOT)), 0 * SHOT], axis=1)
    return geometry(9000 - half, 9000 + half, np.arange(len(SHOT)), np.arange(len(SHOT)))


def stations(source, receiver):
    """From complex numbers, on a turned map."""
    ends = (4e5 + 46e5j + np.exp(0.5j) * np.asarray(end) + 0 * SHOT for end in (source, receiver))
    return geometry(*(np.stack([end.real, end.imag], axis=1) for end in ends))


def scatter(count, metres):
    return metres * noise(count, 2, seed=count) @ [1, 1j]


def road(turn, skid=0):
    """A rolling split spread round a bend of so many degrees, with shots between the stations."""
    heading = np.radians(turn) / (1 + np.exp(-(np.arange(80) - 36) / 5))
    path, at = np.cumsum(15 * np.exp(1j * heading)), 12 + 2 * SHOT
    source = (path[at] + path[at + 1]) / 2 + scatter(24, skid)[SHOT]
    return stations(source, path[2 * SHOT + CHANNEL + 1]) | NUMBERS


ROW = np.arange(len(SHOT))
NODE, SAIL_LINE, POP = np.indices((6, 8, 12)).reshape(3, -1)
NODES = stations(25 * POP + 25j * SAIL_LINE, 150 + 90j + scatter(6, 70)[NODE])
CARPET = {"source_x": 25, "source_y": 25}
PARALLEL = 30 * (SHOT % 12) + 300j * (SHOT // 12)
BINS = 25 * SHOT + 25j * CHANNEL
HALF = 25 * np.random.default_rng(0).integers(-6, 7, (len(SHOT), 2))
STALE = stations(12.5 * ROW - abs(HALF[:, 0]), 12.5 * ROW + abs(HALF[:, 0]))
STALE_CUBE = stations(BINS - HALF @ [1, 1j], BINS + HALF @ [1, 1j])
MIDPOINTS = {"cdpx": 3000 + 25 * SHOT, "cdpy": 900}
GATHERS = {"cdp": SHOT + 1, "offset": 100 + 50 * CHANNEL}
IN_BOTH = dict.fromkeys(("sx", "gx"), MIDPOINTS["cdpx"]) | dict.fromkeys(("sy", "gy"), 900)
CUBE = {"cdpx": 3000 + 25 * SHOT, "cdpy": 900 + 25 * CHANNEL, "cdp": 24 * SHOT + CHANNEL + 1}
LINE = {"source_x": 50, "offset_x": 25}
CASES = {
    "streamer": (towed() | NUMBERS, BY_NUMBER),
    "feathered": (towed(feather=0.15) | NUMBERS, BY_NUMBER),
    "crooked": (towed(wiggle=60) | NUMBERS, LINE),
    "jump in shot numbers": (towed() | NUMBERS | {"fldr": SHOT + 1000 * (SHOT // 12)}, LINE),
    "skipped shots": (towed(50.0 * (SHOT + 2 * (SHOT > 9))) | NUMBERS, LINE),
    "three cables": (towed(cable=20.0 * (CHANNEL // 8 - 1)), LINE | {"offset_y": 20}),
    "one midpoint gather": (cmp_gather(), {"offset_x": 10}),
    "gathers with midpoints": (MIDPOINTS | GATHERS | NUMBERS, {"CDP": 1, "offset": 50}),
    "midpoints in both ends": (IN_BOTH | GATHERS, {"CDP": 1, "offset": 50}),
    "no CDP numbers": (MIDPOINTS | {"offset": 50 * CHANNEL}, {"midpoint_x": 25, "offset": 50}),
    "rounded offsets": ({"cdp": SHOT + 1, "offset": 12.5 * CHANNEL}, {"CDP": 1, "offset": 12.5}),
    "sources alone": ({"sx": 50 * SHOT + 9, "offset": 25 * CHANNEL} | NUMBERS, BY_NUMBER),
    "cube without lines": (CUBE, {"midpoint_x": 25, "midpoint_y": 25}),
    "stack with stale stations": (
        towed() | CUBE | {"offset": 0, "iline": SHOT + 1, "xline": 2 * CHANNEL},
        {"INLINE_3D": 1, "CROSSLINE_3D": 2},
    ),
    "hairpin": (road(180), {"source_x": 30, "offset_x": 15}),
    "shots off the road": (road(90, 3), {"source_x": 30, "offset_x": 15}),
    "parallel lines": (
        stations(PARALLEL, PARALLEL + 30 + 15 * CHANNEL) | NUMBERS | {"fldr": SHOT % 12 + 1},
        {"source_y": 300, "source_x": 30, "offset_x": 15},
    ),
    "scattered nodes": (NODES | {"tracf": NODE + 1}, CARPET | {"TraceNumber": 1}),
    "nodes as records": (NODES | {"fldr": NODE + 1}, CARPET | {"FieldRecord": 1}),
    "ring round a shot": (
        stations(0, 900 * np.exp(0.01j * ROW)) | {"fldr": 7, "tracf": ROW + 1},
        {"TraceNumber": 1},
    ),
    "two wells": (
        stations(100, 0) | {"sdepth": 300 + 10 * SHOT, "gelev": -300 - 5 * CHANNEL},
        {"SourceDepth": 10, "ReceiverGroupElevation": 5},
    ),
    "regular 3-D gathers": (
        stations(25 * (POP - NODE + 1j * SAIL_LINE) - 25, 25 * (POP + NODE + 1j * SAIL_LINE) + 25)
        | {"iline": SAIL_LINE + 1, "xline": POP + 1},
        {"INLINE_3D": 1, "CROSSLINE_3D": 1, "offset": 50},
    ),
    "lines in bytes 9 and 21": ({"fldr": SHOT + 9, "cdp": CHANNEL}, {"FieldRecord": 1, "CDP": 1}),
    "stack with far stations": (STALE | {"offset": 0, "cdp": ROW + 1}, {"CDP": 1}),
    "stack with stations alone": (STALE | {"offset": 0}, {"midpoint_x": 12.5}),
    "cube with stations": (STALE_CUBE | {"offset": 0}, {"midpoint_x": 25, "midpoint_y": 25}),
    "no headers": ({}, {"TRACE_SEQUENCE_FILE": 1}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_axes_fit_the_survey(tmp_path, case):
    headers, axes = CASES[case]
    path = segy(tmp_path / "in.sgy", noise(len(SHOT), 8), headers)
    proposal = proposed(path, FillOptions(velocity="none"))
    assert proposal.bin["axes"] == pytest.approx(axes, rel=0.03)
    assert "none merged" in proposal.reasons[0]


@pytest.mark.parametrize("slowness", [0, 1 / 1500])
def test_moveout_tells_single_fold_records_from_a_stack_that_kept_its_offsets(tmp_path, slowness):
    arrival = np.hypot(0.05, slowness * STALE["offset"])
    samples = ricker(0.004 * np.arange(64) - arrival[:, None])
    proposal = proposed(segy(tmp_path / "in.sgy", samples, STALE | {"cdp": ROW + 1}), FillOptions())
    assert (proposal.bin["axes"] == {"CDP": 1}) == (not slowness)
    assert slowness or not proposal.treatment.reasons


def test_feathered_cables_keep_to_their_own_rows(tmp_path):
    shot, cable, channel = np.indices((60, 4, 48)).reshape(3, -1)
    receiver = 25 * shot - (50 + 12.5 * channel) * np.exp(0.1j) + 50j * (cable - 1.5)
    ends = (np.stack([end.real, end.imag], axis=1) + 9000 for end in (25 * shot + 0j, receiver))
    path = segy(tmp_path / "in.sgy", noise(len(shot), 8), geometry(*ends, shot + 1, channel + 1))
    out = process(path, {"bin": proposed(path, FillOptions(velocity="none")).bin})
    assert len(out.samples) == len(shot) and (out["uint1"] == 1).all()


def test_shots_that_were_recorded_twice_are_averaged_and_not_laid_end_to_end(tmp_path):
    headers = {name: np.resize(each, 2 * len(SHOT)) for name, each in (towed() | NUMBERS).items()}
    path = segy(tmp_path / "in.sgy", noise(2 * len(SHOT), 8), headers)
    proposal = proposed(path, FillOptions(velocity="none"))
    assert proposal.bin["axes"] == BY_NUMBER
    assert (process(path, {"bin": proposal.bin})["uint1"] == 2).all()


BARE = {name: each * (CHANNEL % 3 == 1) for name, each in towed().items()}


@pytest.mark.parametrize("headers", [towed(), towed() | NUMBERS, BARE | NUMBERS])
def test_zero_traces_mark_where_traces_are_wanted(tmp_path, headers):
    path = segy(tmp_path / "in.sgy", noise(len(SHOT), 8) * (CHANNEL % 3 == 1)[:, None], headers)
    out = process(path, {"bin": proposed(path, FillOptions(velocity="none")).bin})
    assert sorted(out["offset"]) == sorted(100 + 25 * CHANNEL)


def test_zero_traces_that_have_no_place_are_pointed_out(tmp_path):
    headers = BARE | {name: each * (CHANNEL % 3 == 1) for name, each in NUMBERS.items()}
    path = segy(tmp_path / "in.sgy", noise(len(SHOT), 8) * (CHANNEL % 3 == 1)[:, None], headers)
    assert "384 zero traces" in " ".join(proposed(path, FillOptions(velocity="none")).reasons)


def test_a_line_of_scattered_traces_is_binned_and_a_drifting_profile_is_not(tmp_path):
    def axes(midpoint, half):
        headers = stations(midpoint - half, midpoint + half)
        path = segy(tmp_path / "in.sgy", noise(len(SHOT), 8), headers)
        return list(proposed(path, FillOptions(velocity="none")).bin["axes"])

    anywhere = np.random.default_rng(0).uniform(20, 400, (2, len(SHOT)))
    assert axes(2 * anywhere[0], anywhere[1]) == ["midpoint_x", "offset_x"]
    assert axes(3 * (ROW // 8), 10 + anywhere[1, ROW // 8] / 200) == ["TRACE_SEQUENCE_FILE"]


def test_gathers_in_arc_seconds_go_by_their_headers(tmp_path):
    ends = {"sx": 486_000_000 + 500 * (SHOT + CHANNEL), "gx": 486_000_000 + 500 * (SHOT - CHANNEL)}
    angles = ends | {"sy": 116_000_000, "gy": 116_000_000, "scalco": -1000, "counit": 2}
    kept = {
        name: np.broadcast_to(v, len(SHOT))[ROW != 50] for name, v in (angles | GATHERS).items()
    }
    path = segy(tmp_path / "in.sgy", noise(len(SHOT) - 1, 8), kept)
    out = process(path, {"bin": proposed(path, FillOptions(velocity="none")).bin})
    assert all(np.array_equal(out[name], (ends | GATHERS)[name]) for name in (*ends, *GATHERS))


def test_nodes_without_numbers_get_a_cell_each(tmp_path):
    path = segy(tmp_path / "in.sgy", noise(len(SHOT), 8), NODES)
    assert "none merged" in proposed(path, FillOptions(velocity="none")).reasons[0]


@pytest.mark.parametrize("count", [1, 9])
def test_traces_without_headers_are_filled_in_the_files_order(command, tmp_path, count):
    segy(tmp_path / "in.sgy", noise(count, 30))
    status, out, err = command(
        "fill", tmp_path / "in.sgy", tmp_path / "out.sgy", "--solver", "pocs"
    )
    assert status == 0 and f"(0%); the recorded traces fall in {count}." in out, err
