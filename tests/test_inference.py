"""The axes that `fill` works out for each kind of survey."""

import numpy as np
import pytest

from flowcore.commands.fill import proposed
from flowcore.filling.options import FillOptions
from making import geometry, noise, segy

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
    "no headers": ({}, {"TRACE_SEQUENCE_FILE": 1}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_axes_fit_the_survey(tmp_path, case):
    headers, axes = CASES[case]
    path = segy(tmp_path / "in.sgy", noise(len(SHOT), 8), headers)
    assert proposed(path, FillOptions()).bin["axes"] == pytest.approx(axes, rel=0.03)


@pytest.mark.parametrize("count", [1, 9])
def test_traces_without_headers_are_filled_in_the_files_order(command, tmp_path, count):
    segy(tmp_path / "in.sgy", noise(count, 30))
    status, out, err = command(
        "fill", tmp_path / "in.sgy", tmp_path / "out.sgy", "--solver", "pocs"
    )
    assert status == 0 and f"{count} recorded, 0 made" in out, err
