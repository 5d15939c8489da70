"""Zarr as others write and edit it, and MDIO."""

import numpy as np
import pytest

import flowcore
from flowcore import InputError
from flowcore.formats.zarr import variables
from flowcore.toolkit import open_source
from making import geometry, noise, run, segy

xarray, zarr = pytest.importorskip("xarray"), pytest.importorskip("zarr")
pytestmark = pytest.mark.filterwarnings("ignore")
VALUES = noise(4, 5, 12)


def add(group, name, values, **keys):
    """The oldest zarr that flowcore allows takes no `data` here."""
    values = np.asarray(values)
    group.create_array(name, shape=values.shape, dtype=values.dtype, **keys)[...] = values


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    folder, (shot, channel) = tmp_path_factory.mktemp("ours"), np.indices((4, 5)).reshape(2, -1)
    ends = np.c_[900.0 + 50 * shot, 0 * shot], np.c_[1000.0 + 25 * channel, 0 * shot]
    segy(folder / "a.sgy", VALUES.reshape(20, -1), geometry(*ends, shot + 1, channel + 1))
    binning = {"bin": {"axes": {"FieldRecord": 1, "TraceNumber": 1}}}
    run(folder, {"read": {"path": "a.sgy"}}, binning, {"write": {"path": "a.zarr"}})
    return xarray.open_zarr(folder / "a.zarr").load().drop_encoding()


def saved(dataset, folder, **how):
    dataset.to_zarr(folder / "b.zarr", **how)
    return folder / "b.zarr"


def test_our_store_cut_in_time_and_space_goes_by_its_coordinates(ours, tmp_path):
    cut = ours.isel(time=slice(3, None, 2), TraceNumber=slice(1, None, 2)).transpose("time", ...)
    traces = flowcore.read(path := saved(cut, tmp_path))
    assert (traces.dt, traces.t0) == (0.008, 0.012)
    assert np.array_equal(traces.samples, VALUES[:, 1::2, 3::2].reshape(8, -1))
    assert open_source([path]).grid.axes[1].centres.tolist() == [2, 4]


def test_our_store_that_is_no_grid_any_more_keeps_each_trace_with_its_headers(ours, tmp_path):
    cut = ours.isel(FieldRecord=2, TraceNumber=[4, 0, 1])
    traces = flowcore.read(saved(cut.assign(map_source_y=cut.map_source_y + 70), tmp_path))
    assert np.array_equal(traces.samples, VALUES[2, [4, 0, 1]])
    assert traces.headers["TraceNumber"].tolist() == [5, 1, 2] and set(traces.source[:, 1]) == {70}


def test_an_edit_of_one_trace_in_our_store_counts(ours, tmp_path):
    edited = ours.copy(deep=True)
    edited.map_receiver_y.values[0, 2] = 40
    edited.live.values[0, 3] = False
    edited.headers.values[..., 29] = 11  # the code of a pressure sensor
    traces = flowcore.read(saved(edited, tmp_path))
    assert traces.receiver[:, 1].tolist() == [0, 0, 40] + [0] * 17
    assert np.flatnonzero(~traces.live).tolist() == [3]


def cube(inline=(20, 18, 16, 14), time=0.004 * np.arange(12)):  # noqa: B008
    values = VALUES.copy()
    values[1, 2] = np.nan
    return xarray.DataArray(
        values, {"inline": list(inline), "xline": np.arange(5) + 7, "time": time}, name="a"
    )


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 2.0, "_FillValue": -32768},
        {"dtype": "float32", "_FillValue": 777.5},
    ],
)
def test_packed_values_are_unpacked_under_their_own_inlines(tmp_path, version, encoding):
    traces = flowcore.read(saved(cube(), tmp_path, encoding={"a": encoding}, zarr_format=version))
    assert np.flatnonzero(~traces.live).tolist() == [7]
    assert np.allclose(traces.samples[traces.live], VALUES.reshape(20, -1)[traces.live], atol=1e-3)
    assert traces.headers["INLINE_3D"][::5].tolist() == [20, 18, 16, 14]


def test_a_coordinate_with_gaps_leaves_room_for_the_missing_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(variables, "_READ_AHEAD_BYTES", 500)
    times = np.arange(8, 32, 2).astype("timedelta64[ms]")
    path = saved(cube((3, 1, 2, 6), times), tmp_path, encoding={"a": {"chunks": (3, 2, 5)}})
    traces = flowcore.read(path)
    assert (traces.dt, traces.t0) == (0.002, 0.008) and not traces.live[15:25].any()
    assert np.array_equal(traces.samples.reshape(6, 5, 12)[[2, 1, 5]], VALUES[[0, 2, 3]])


def test_a_bare_array_is_read_and_a_damaged_chunk_is_named(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=VALUES, chunks=(2, 5, 12))
    assert np.array_equal(
        flowcore.read(tmp_path / "a.zarr", dt=0.002).samples, VALUES.reshape(20, -1)
    )
    (tmp_path / "a.zarr/c/1/0/0").write_bytes(b"lost")
    with pytest.raises(InputError, match="not a whole Zarr"):
        flowcore.read(tmp_path / "a.zarr", dt=0.002)


MASK = np.arange(20).reshape(4, 5) % 7 > 0


@pytest.mark.skipif(zarr.__version__.startswith("3.0."), reason="records need zarr 3.1")
def test_mdio_gives_its_live_traces_with_their_positions_and_headers(tmp_path):
    both, feet = ["shot_point", "channel"], {"unitsV1": {"length": "ft"}}
    records = np.zeros((4, 5), [("receiver_group_elevation", "i4"), ("delay_recording_time", "i2")])
    records[:] = 312, 100
    group = zarr.open_group(tmp_path / "a.mdio", mode="w", attributes={"apiVersion": "1.0.0"})
    for name, values, dimensions, attributes in (
        ("amplitude", VALUES, [*both, "time"], {}),
        ("trace_mask", MASK, both, {}),
        ("headers", records, both, {}),
        ("shot_point", np.arange(31, 35), both[:1], {}),
        ("channel", np.arange(1, 6), both[1:], {}),
        ("time", 2 * np.arange(12), ["time"], {}),
        ("source_coord_x", 900.5 + np.arange(4), both[:1], feet),
        ("group_coord_x", np.where(MASK, 1000.0 + np.arange(5), np.nan), both, feet),
    ):
        add(group, name, values, dimension_names=dimensions, attributes=attributes)
    traces, (shot, channel) = flowcore.read(tmp_path / "a.mdio"), np.nonzero(MASK)
    assert np.array_equal(traces.samples, VALUES[MASK])
    assert (traces.dt, traces.t0, traces.unit) == (0.002, 0.1, "ft")
    assert np.array_equal(traces.source[:, 0], 900.5 + shot)
    assert np.array_equal(traces.receiver[:, 0], 1000 + channel)
    words = traces.headers[["FieldRecord", "TraceNumber", "ReceiverGroupElevation"]].tolist()
    assert words == [(31 + s, 1 + c, 312) for s, c in zip(shot, channel, strict=True)]


def test_mdio_before_version_1_is_read(tmp_path):
    axes = {"inline": range(5, 9), "crossline": range(5), "sample": range(0, 48, 4)}
    described = [{"name": name, "coords": list(values)} for name, values in axes.items()]
    attributes = {"api_version": "0.8.4", "dimension": described}
    group = zarr.open_group(tmp_path / "a.mdio", mode="w", zarr_format=2, attributes=attributes)
    add(group, "data/chunked_012", VALUES)
    add(group, "metadata/live_mask", MASK)
    traces = flowcore.read(tmp_path / "a.mdio")
    assert traces.dt == 0.004 and traces.live.tolist() == MASK.ravel().tolist()
    assert traces.headers["INLINE_3D"][::5].tolist() == [5, 6, 7, 8]
