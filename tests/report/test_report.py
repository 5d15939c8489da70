"""The HTML report: what it says, what its figures hold, and that a browser shows it."""

import base64
import io
import re
import shutil
import tracemalloc

import numpy as np
import pytest
from PIL import Image

import flowcore
from flowcore.geometry.grid import Axis
from flowcore.report import choices, excerpts, markup, page, spectra
from flowcore.report.charts import Chart, Colours, Figure, Scale
from making import geometry, noise, reflection, ricker, run, segy, spread

TILES = {"bin": {"axes": {"midpoint_x": 20, "midpoint_y": 20, "offset_x": 160, "offset_y": 160}}}
CHANNELS = {"bin": {"axes": {"FieldRecord": 1, "TraceNumber": 1}}}
QUICK = {"solver": "pocs", "iterations": 4}
NMO = {"nmo": {"velocity": "v.txt"}}


class Report:
    def __init__(self, path, record, dataset, figures, viewer):
        self.path, self.html, self.record, self.dataset = path, path.read_text(), record, dataset
        self.viewer, self.markup = viewer, re.sub("<script.*?</script>", "", self.html, flags=re.S)
        self.figures = {figure.title: figure for figure in figures}
        self.verdict = re.search(r'id="verdict".*?>(.*?)</section>', self.html, re.S)[1]

    def images(self, title):
        return [chart.image for chart in self.figures[title].charts]


@pytest.fixture
def report(tmp_path, monkeypatch):
    """Runs the stages on an array, or by default on shot records, and returns their report."""
    drawn, contents = [], page.contents

    def keeping(dataset, record):
        drawn[:] = dataset, *contents(dataset, record)
        return drawn[1:]

    monkeypatch.setattr(page, "contents", keeping)

    def make(*stages, volume=None, out="out.sgy"):
        if volume is None:
            source, receiver, shot, channel = spread(20.0)
            samples = reflection(source, receiver) + noise(len(source), 100) / 20
            samples[channel == 5] = 0
            segy(tmp_path / "in.sgy", samples, geometry(source, receiver, shot, channel))
            (tmp_path / "v.txt").write_text("0 2000")
            read = {"path": "in.sgy"}
        else:
            np.save(tmp_path / "in.npy", volume)
            read = {"path": "in.npy", "dt": 0.004}
        record = run(tmp_path, {"read": read}, *stages, {"write": {"path": out}}, report=True)
        assert not [each for each in record["warnings"] if "report could not" in each]
        return Report(tmp_path / f"{out}.report.html", record, *drawn)

    return make


def gapped(*shape, missing=0.4):
    times = 0.004 * np.arange(48) - 0.07 - 0.002 * np.indices(shape).sum(axis=0)[..., None]
    live = np.random.default_rng(1).random(shape) >= missing
    live.flat[0] = True
    return (ricker(times) + noise(*shape, 48) / 20) * live[..., None]


@pytest.mark.slow
def test_a_land_flow_has_every_figure_after_its_verdict(report):
    window = {"window": {"size": {"midpoint_x": 10, "midpoint_y": 10}}}
    made = report(NMO, TILES, window, {"complete": QUICK | {"holdout": 0.1}}, "inverse_nmo")
    assert list(made.figures) == [
        *("Withheld against predicted", "Interpolated against recorded amplitude", "Fidelity"),
        *("Geometry", "Coverage by offset and azimuth", "Fold"),
        *("Distance to the nearest recorded trace", "Gathers", "Stack", "Time slice"),
        *("Amplitude spectra", "f-k spectra", "What was removed from the recorded traces"),
        *("Window by window", "Convergence"),
    ]
    assert f"interpolated {made.record['traces']['made']:,} of" in made.verdict
    assert f"{made.record['holdout_db']:.1f} dB" in made.verdict
    assert made.html.index('id="verdict"') < made.html.index("<figure>")
    assert "iterations: 4" in made.html and "max_gap: 8" in made.html

    before, after = made.images("Fold")
    assert np.nansum(before) == made.dataset.input.table().live
    assert np.nansum(after) == made.record["traces"]["recorded"] + made.record["traces"]["made"]
    quality = [window["holdout_db"] for window in made.record["window_details"]]
    assert made.images("Window by window")[0].ravel() == pytest.approx(quality)
    assert "time, 0.2 s" in made.figures["Time slice"].caption
    for title in ("Gathers", "Stack", "Time slice"):
        charts = made.figures[title].charts
        assert len(charts) == 3 and len({chart.colours for chart in charts}) == 1
    stack = made.figures["Stack"].charts[0]
    assert stack.x.label.endswith("(m)") and stack.y.label == "Time (s)"


def test_the_pictures_are_of_the_input_and_the_output(report, tmp_path):
    volume = gapped(30)
    made = report({"complete": QUICK}, volume=volume, out="out.npy")
    output = np.load(tmp_path / "out.npy")
    for image, wanted in zip(
        made.images("Gathers"), (volume, output, output - volume), strict=True
    ):
        np.testing.assert_allclose(image[:, ::-1], wanted, atol=1e-6)
    removed = made.images("What was removed from the recorded traces")[2]
    np.testing.assert_allclose(removed[:, ::-1], (volume - output)[volume.any(axis=1)], atol=1e-6)
    assert "not measured" in made.verdict


def test_before_and_after_share_a_domain_when_a_stage_follows_bin(report):
    made = report(TILES, NMO, {"complete": QUICK | {"keep_recorded": True}})
    before, after, difference = made.images("Gathers")
    recorded = before.any(axis=1) & (before == after).all(axis=1)  # the others are drawn wider
    assert {row.tobytes() for row in before[before.any(axis=1)]} == {
        row.tobytes() for row in before[recorded]
    }
    assert recorded.any() and not difference[recorded].any()
    assert "kept as they were" in made.verdict
    assert "What was removed from the recorded traces" not in made.figures


@pytest.mark.parametrize("shape", [(1,), (9,), (1, 12), (7, 2), (5, 1, 6), (4, 3, 2, 5)])
def test_arrays_of_any_shape(report, shape):
    volume = gapped(*shape)
    made = report({"complete": QUICK}, volume=volume)
    assert {"Fold", "Gathers", "Amplitude spectra"} <= made.figures.keys()
    assert "Geometry" not in made.figures and "nan" not in re.sub('base64,[^"]*', "", made.markup)


def test_traces_that_a_stage_kills_are_not_in_the_fold(report):
    stages = {"decimate": {"missing": 0.5}}, {"complete": QUICK}, "quality"
    made = report(*stages, volume=gapped(8, 9, missing=0))
    assert np.nansum(made.images("Fold")[0]) == made.record["traces"]["recorded"] < 50
    assert f"scores {made.record['results'][0]['quality_db']:.1f} dB" in made.verdict


def test_dead_channels_are_not_in_the_fold(report):
    before, after = report(CHANNELS, {"complete": QUICK}).images("Fold")
    assert np.isnan(before[:, 4]).all() and np.nansum(before) == 24 * 23 and (after == 1).all()


def test_flows_without_a_solver(report):
    converted = report()
    assert "576 traces were read and written" in converted.verdict
    assert len(converted.images("Traces")) == 1
    assert len(report({"bandpass": {"band": [5, 40]}}).images("Traces")) == 3
    stacked = report(TILES, "stack")
    assert "no solver" in stacked.verdict and len(stacked.images("Stack")) == 1
    assert list(report(volume=np.zeros((4, 10))).figures) == []


def test_onto_shows_the_positions_asked_for(report, tmp_path):
    source, receiver, *_ = spread(20.0)
    np.savetxt(tmp_path / "wanted.txt", np.hstack([source, receiver])[::2] + 3)
    made = report(NMO, TILES, {"complete": QUICK | {"onto": "wanted.txt"}})
    assert "the 288 traces asked for" in made.verdict and "positions asked for" in made.html
    assert np.nansum(made.images("Fold")[1]) == 288
    nearest, wanted = made.images("Gathers")
    assert nearest.shape == wanted.shape and nearest.any(axis=1).all() and wanted.any(axis=1).all()


@pytest.mark.parametrize(
    ("rule", "titles"),
    [
        ({"by": "ks"}, ["KS test", "p-value"]),
        ({"by": "lcurve"}, ["L-curve"]),
        ({"by": "holdout"}, ["Holdout"]),
        ({"by": "holdout", "scope": "survey"}, ["Holdout"]),
    ],
)
def test_the_curves_of_a_choice(report, rule, titles):
    window = {"window": {"size": {"axis0": 8, "time": 32}, "overlap": 0.25}}
    sweep = {"complete": {"solver": "pocs", "iterations": {"values": [2, 3, 6]}}}
    made = report(window, sweep, {"select": rule}, volume=gapped(12, 8))
    charts = made.figures["Choice of parameters"].charts
    assert [chart.title for chart in charts] == titles
    choice = (
        made.record["select"] or made.record["window_details"][0]["notes"]["patches"][0]["select"]
    )
    curve, mark = charts[0].series[:2]
    key = {"ks": "ks_smallest", "lcurve": "penalty", "holdout": "holdout_db"}[rule["by"]]
    assert curve.y.tolist() == choice["curves"][key] and mark.y == curve.y[choice["index"]]


@pytest.mark.slow
def test_a_hundred_thousand_windows_make_a_small_page(report, tmp_path):
    solved = report({"complete": QUICK}, volume=gapped(6, 6)).dataset.parent
    view = excerpts.Excerpts.__new__(excerpts.Excerpts)
    view.dataset, view.grid, view.map_axes = solved, solved.grid, [0, 1]
    view.windows = solved.reader.windows
    view.windows.counts = (2000, 50)
    chosen = [
        {"chosen": name, "scores": {name: 3.0}, "weights": {name: 1}, "convergence": {}}
        for name in ("left", "right")
    ]
    same = {"selections": [], "convergence": [[1, 0.5] * 500]}
    windows = [
        {"index": i, "holdout": (10, 1 + i % 7), "choices": [chosen[i >= 75_000]], **same}
        for i in range(10**5)
    ]
    sample, words = choices.sample_of(windows)
    figures = choices.by_window(view, windows) + choices.solvers_tried(sample, words)
    figures += choices.convergence(sample, words)
    chosen = figures[0].charts[1]
    assert chosen.colours.classes == ["left", "right"]
    assert (chosen.image[:1500] == 0).all() and (chosen.image[1500:] == 1).all()
    assert [bar.text for bar in figures[1].bars["Mean weight in the result"]] == ["75%", "25%"]
    assert "sample" in figures[2].caption
    assert len(written(tmp_path, figures)) < 500_000


def written(folder, figures):
    content = {"title": "", "subtitle": "", "verdict": [], "warnings": [], "figures": figures}
    markup.write_page("base.html", folder / "page.html", **content)
    return (folder / "page.html").read_text()


@pytest.mark.parametrize("odd", ["text", 3, None, [], [None, "a"], {"a": [1]}, [[1, 2], [3]]])
def test_a_third_partys_notes_may_hold_anything(odd, tmp_path):
    class Odd(flowcore.Solver):
        def solve(self, window):
            keys = ("patches", "convergence", "select", "scores", "weights", "members", "solver")
            return flowcore.Estimate(window.data, notes=dict.fromkeys(keys, odd))

    stages = [{"synth": {"shape": [8], "samples": 16}}, {"complete": {"solver": Odd()}}]
    record = flowcore.run({"stages": [*stages, {"write": {"path": tmp_path / "o.npy"}}]}, jobs=1)
    shown = (tmp_path / "o.npy.report.html").read_text()
    assert not record["warnings"] and "Convergence" not in shown and "Choice of" not in shown


@pytest.mark.slow
def test_a_large_survey_is_shown_in_part_and_says_so(report, monkeypatch):
    monkeypatch.setattr(excerpts, "_MOST_SAMPLES", 2**14)
    monkeypatch.setattr(excerpts, "_MOST_COUNTED", 2**10)
    volume, figures, peak = noise(200, 200, 64), page.contents, []

    def measured(dataset, record):
        figures(dataset, record)
        tracemalloc.start()
        result = figures(dataset, record)
        peak.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        return result

    monkeypatch.setattr(page, "contents", measured)
    made = report(
        {"window": {"size": {"axis0": 50, "axis1": 50}}},
        {"complete": QUICK},
        volume=volume,
        out="out.npy",
    )
    assert peak[0] < volume.nbytes / 3
    for title in ("Fold", "Time slice"):
        assert re.search(r"A central part: \d+ of the 200 cells", made.figures[title].caption)


def test_an_image_keeps_its_orientation_and_is_bounded(tmp_path):
    image = np.zeros((5000, 3000), np.float32)
    image[:2500, :1500], image[2500:, 1500:] = 1, np.nan
    scale = Scale("", 0, 1)
    chart = Chart("", scale, scale, image=image, colours=Colours(scale, ("#000000", "#ff0000")))
    data = re.search('base64,([^"]*)', written(tmp_path, [Figure("", "", [chart])]))[1]
    pixels = np.array(Image.open(io.BytesIO(base64.b64decode(data))).convert("RGB"))
    assert max(pixels.shape) <= 800
    assert pixels[-1, 0].tolist() == [255, 0, 0] and pixels[0, 0].tolist() == [0, 0, 0]
    assert pixels[0, -1].min() > 200


def test_a_plane_wave_lies_at_its_frequency_and_wavenumber():
    x, t = 25.0 * np.arange(64)[:, None], 0.004 * np.arange(250)
    wave = np.cos(2 * np.pi * (30 * t - 0.008 * x))
    (chart,) = spectra.wavenumbers([wave[None]], 0.004, Axis("x", 0, 25, 64), "m", "").charts
    peak = (
        np.array(np.unravel_index(chart.image.argmax(), chart.image.shape)) + 0.5
    ) / chart.image.shape
    assert peak == pytest.approx([chart.x.share(8), chart.y.share(30)], abs=0.005)


def test_it_can_be_turned_off(tmp_path):
    np.save(tmp_path / "in.npy", gapped(4))
    stages = {"read": {"path": "in.npy", "dt": 0.004}}, {"write": {"path": "out.npy"}}
    run(tmp_path, *stages, report=False)
    assert (tmp_path / "out.npy").exists() and not list(tmp_path.glob("*.html"))


def panels(view):
    scales = np.array(view["scales"])[:, None]
    decoded = (np.frombuffer(base64.b64decode(text), "<i2") for text in view["panels"].values())
    return [each.reshape(len(scales), -1) * scales for each in decoded]


def test_the_viewer_holds_the_traces_as_they_are_written(report, tmp_path, monkeypatch):
    volume = gapped(20, 12)
    volume[14:] *= np.arange(12)[:, None] % 4 == 0
    stages = {"complete": QUICK | {"look_at": [{"axis0": 3}]}}, {"gain": {"power": 1}}
    # It must not need the solved windows, which a large run lets go as it writes.
    monkeypatch.setattr(page, "inspection_of", without_pieces(page.inspection_of))
    made = report(*stages, volume=volume, out="out.npy")
    places = {place["name"]: place for place in made.viewer["places"]}
    assert list(places) == ["axis0 3", "Typical", "Best", "Worst"]
    assert places["Worst"]["at"][0] >= 14 > places["Best"]["at"][0]
    output, (gather, section) = np.load(tmp_path / "out.npy"), places["axis0 3"]["views"]
    np.testing.assert_allclose(panels(gather)[1], output[3], atol=1e-4)
    np.testing.assert_allclose(panels(section)[1], output[:, 6], atol=1e-4)
    gain = np.maximum(0.004 * np.arange(48), 0.004)
    np.testing.assert_allclose(panels(gather)[0], volume[3] * gain, atol=1e-4)
    assert gather["recorded"] == np.flatnonzero(volume[3].any(axis=1)).tolist()


def without_pieces(inspection_of):
    def found(dataset):
        inspection = inspection_of(dataset)
        inspection.delivered.read = None
        return inspection

    return found


@pytest.mark.slow
def test_a_place_is_named_by_position_or_by_line_numbers(report):
    def shown(place):
        made = report(NMO, TILES, {"complete": QUICK | {"look_at": [place]}}, "inverse_nmo")
        return made.viewer["places"]

    typical = shown({"midpoint_x": report(TILES).record["grid"]["axes"][0]["origin"]})[1]
    inline, crossline, x, y = map(int, re.findall(r"-?\d+", typical["where"].replace(",", "")))
    for place in ({"x": x, "y": y}, {"inline": inline, "crossline": crossline}):
        assert shown(place)[0]["where"] == typical["where"]
    for place, words in (({"x": 1e7, "y": 0}, "outside the grid"), ({"depth": 1}, "no place")):
        with pytest.raises(flowcore.InputError, match=words):
            shown(place)


@pytest.mark.slow
def test_a_reader_picks_flips_zooms_and_clips_in_a_browser(report):
    name = "<img src=x onerror=alert(1)>{{ 7 * 7 }}$x^$\x1b.sgy"
    made = report(NMO, TILES, {"complete": QUICK | {"measure": True}}, "inverse_nmo", out=name)
    assert "&lt;img src=x onerror=alert(1)&gt;{{ 7 * 7 }}$x^$" in made.markup
    assert "<img" not in made.markup and "\x1b" not in made.markup and len(made.html) < 15e6

    playwright = pytest.importorskip("playwright.sync_api")
    if not (browser := next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), 0)):
        pytest.skip("needs chromium on the PATH")
    with playwright.sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=browser).new_page(offline=True)
        faults, requests = [], []
        tab.on("console", lambda message: message.type == "error" and faults.append(message.text))
        tab.on("pageerror", faults.append)
        tab.on("request", lambda request: requests.append(request.url.partition(":")[0]))
        tab.goto(made.path.as_uri(), timeout=120_000)
        plot = tab.locator("#viewer-traces")
        plot.locator(".hm image").wait_for()
        tab.get_by_label("AGC").uncheck()

        def drawn():
            return plot.evaluate("p => [p.data[0].z, p.data[0].zmax, p.layout.yaxis.range]")

        typical, _, worst = (panels(place["views"][0]) for place in made.viewer["places"][:3])
        np.testing.assert_allclose(drawn()[0], typical[1], rtol=1e-6)
        whole = drawn()[2]
        plot.scroll_into_view_if_needed()
        box = plot.bounding_box()
        tab.mouse.move(box["x"] + 150, box["y"] + 150)
        tab.mouse.down()
        tab.mouse.move(box["x"] + 350, box["y"] + 350, steps=3)
        tab.mouse.up()
        zoomed = drawn()[2]
        assert np.ptp(zoomed) < np.ptp(whole) / 2
        tab.get_by_role("button", name="Before").click()
        np.testing.assert_allclose(drawn()[0], typical[0], rtol=1e-6)
        tab.keyboard.press("3")
        difference, clip, kept = drawn()
        np.testing.assert_allclose(difference, typical[1] - typical[0], atol=1e-9)
        tab.locator("#viewer-clip").fill("80")
        assert drawn()[1] < clip / 2 and drawn()[2] == kept == zoomed

        tab.keyboard.press("2")
        tab.locator("#viewer-map .point").nth(2).click(force=True)
        tab.locator("button[aria-pressed=true]", has_text="Worst").wait_for()
        np.testing.assert_allclose(drawn()[0], worst[1], rtol=1e-6)
        assert tab.locator("figure").count() == len(made.figures) + 1
        assert not faults and set(requests) <= {"file", "data"} and not tab.locator("img").count()
