"""`flowcore plot`."""

import numpy as np
import pytest
from PIL import Image

from flowcore.commands import plot
from flowcore.formats.opening import open_source
from making import geometry, noise, segy, spread, trace_bytes


def chart(path, view=None, **at):
    return plot.chart_of(open_source([path]), view, at)


def shown(chart):
    return chart.image[:, ::-1]


@pytest.fixture
def shots(tmp_path):
    source, receiver, shot, channel = spread()
    samples, headers = noise(len(source), 30), geometry(source, receiver, shot, channel)
    return segy(tmp_path / "shots.sgy", samples, headers), samples, headers


def test_shot_records_show_a_middle_shot(shots):
    path, samples, headers = shots
    drawn = chart(path)
    assert drawn.title == "traces at FieldRecord 12"
    assert (drawn.x.label, drawn.y.label) == ("TraceNumber", "Time (s)")
    assert np.array_equal(shown(drawn), samples[headers["fldr"] == 12])


def test_any_header_chooses_the_traces(shots):
    path, samples, headers = shots
    drawn = chart(path, tracf=3)
    assert drawn.x.label == "FieldRecord"
    assert np.array_equal(shown(drawn), samples[headers["tracf"] == 3])


def test_a_section_of_shots_has_each_nearest_offset(shots):
    path, samples, headers = shots
    nearest = headers["offset"].reshape(24, 24).argmin(axis=1) + 24 * np.arange(24)
    assert np.array_equal(shown(chart(path, "section")), samples[nearest])


def test_the_geometry_has_every_station_to_scale(shots):
    drawn = chart(shots[0], "geometry")
    assert {each.label: len(each.x) for each in drawn.series} == {"receivers": 24, "sources": 24}
    per_pixel = (drawn.x.stop - drawn.x.start) / drawn.width
    assert (drawn.y.stop - drawn.y.start) / drawn.height == pytest.approx(per_pixel, rel=0.01)


def test_a_cube_shows_its_middle_inline(tmp_path):
    inline, crossline = np.indices((5, 7)).reshape(2, -1) + 1
    samples = noise(35, 20)
    drawn = chart(segy(tmp_path / "a.sgy", samples, {"iline": inline, "xline": crossline}))
    assert drawn.title == "section at INLINE_3D 3" and np.array_equal(shown(drawn), samples[14:21])


def test_gathers_are_those_that_the_file_is_sorted_by(tmp_path):
    cdp, offset = np.indices((9, 6)).reshape(2, -1) + 1
    headers = {"cdp": cdp, "offset": 50 * offset, "fldr": 7 * (offset == 2)}
    assert chart(segy(tmp_path / "a.sgy", noise(54, 20), headers)).title == "traces at CDP 5"


def test_many_traces_without_headers_show_their_middle(tmp_path):
    samples = noise(5000, 8)
    (tmp_path / "a.su").write_bytes(trace_bytes(samples, order="<"))
    drawn = chart(tmp_path / "a.su")
    assert "800 from the middle" in drawn.title and np.array_equal(shown(drawn), samples[2100:2900])


def test_arrays(tmp_path):
    volume = noise(4, 9, 5, 20)
    volume[2, 3, 2] = np.nan
    np.save(path := tmp_path / "a.npy", volume)
    assert np.array_equal(shown(chart(path)), np.nan_to_num(volume[2, :, 2]))
    assert np.array_equal(shown(chart(path, "gather", axis0=1)), volume[1, 4])
    assert np.array_equal(shown(chart(path, "section")), volume[:, 4, 2])
    assert chart(path).y.label == "Sample"


@pytest.mark.parametrize("view", ["gather", "geometry"])
def test_the_command_writes_a_picture_whatever_the_name(command, shots, monkeypatch, view):
    path = shots[0].rename(shots[0].with_name("a$\\frac{$.sgy"))
    monkeypatch.chdir(path.parent)
    status, out, _ = command("plot", path, "--show", view)
    assert status == 0 and f"Wrote {path.name}.png" in out
    pixels = np.array(Image.open(f"{path}.png").convert("RGB")).astype(int)
    assert (np.ptp(pixels, axis=2) > 60).sum() > 2000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["shots.sgy", "--show", "gathr"], "Did you mean 'gather'"),
        (["shots.sgy", "--at", "fldr=99"], "has FieldRecord 99"),
        (["shots.sgy", "--at", "FieldRecrd=1"], "Did you mean 'FieldRecord'"),
        (["shots.sgy", "--at", "fldr=one"], "Give one number"),
        (["shots.sgy", "-o", "shots.sgy"], "End its name in .png"),
        (["shots.sgy", "-o", "shots.sgy/a.png"], "cannot be written"),
        (["shot.sgy"], "does not exist"),
        (["a.npy", "--show", "geometry"], "no coordinates"),
        (["a.npy", "--at", "axis0=4"], "from 0 to 3"),
        (["a.npy", "--at", "axis0=1"], "Leave one axis free"),
    ],
)
def test_refusals(command, shots, monkeypatch, tmp_path, arguments, message):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", noise(4, 10))
    status, _, error = command("plot", *arguments)
    assert status == 2 and message in error and not list(tmp_path.glob("*.png"))
