"""Files that hold several kinds of sensor."""

import json
import os

import numpy as np
import pytest

import flowcore
from flowcore.diagnostics import quality_db
from flowcore.flow.parts import merged_record
from making import Written, geometry, reflection, segy

SIZES = {1: -1.0, 11: 100.0}


def field(source, receiver, code):
    return reflection(source, receiver) * np.vectorize(SIZES.get)(code)[:, None]


@pytest.fixture
def path(tmp_path):
    shot, channel, kind = np.indices((6, 10, 2)).reshape(3, -1)
    source, receiver = (np.stack([1000 + 20.0 * x, 0 * x + 700], 1) for x in (shot, channel))
    code, kept = np.take([11, 1], kind), (shot * 10 + channel) % 7 != 3
    headers = geometry(source, receiver, shot + 1, channel + 1) | {"trid": code}
    headers = {name: np.broadcast_to(value, len(code))[kept] for name, value in headers.items()}
    return segy(tmp_path / "in.sgy", field(source, receiver, code)[kept], headers)


def test_each_kind_is_filled_and_stacked_on_its_own(path, tmp_path, command):
    out, stack = tmp_path / "out.sgy", tmp_path / "stack.sgy"
    options = "--velocity", "2000", "--solver", "pocs", "-j", "1", "--stack", stack
    status, said, warned = command("fill", path, out, *options)
    assert status == 0 and said.count("cells (") == said.count("The recorded traces are") == 1
    assert "18 of the 2 parts' 120 cells (15%); the recorded traces fall in 102." in said
    assert f"Wrote {stack} " in said and len({*warned.splitlines()}) == len(warned.splitlines())
    gathers, stacked = Written(out), Written(stack)
    assert gathers["trid"].tolist() == [1] * 60 + [11] * 60
    assert gathers["tracr"].tolist() == list(range(1, 121))
    for code, size in SIZES.items():
        own = gathers["trid"] == code
        wanted = field(gathers.source, gathers.receiver, gathers["trid"])
        assert quality_db(wanted[own], gathers.samples[own]) > 12
        assert np.median(stacked.samples[stacked["trid"] == code, 50]) == pytest.approx(size, 0.2)
    record = json.loads((tmp_path / "out.sgy.run.json").read_text())
    assert record["windows"] == sum(part["windows"] for part in record["parts"]) > 1
    assert record["expected_db"] == min(part["expected_db"] for part in record["parts"])
    assert record["input"]["traces"] == record["accounting"]["used"] == len(flowcore.read(path))
    assert not list((tmp_path / "out.sgy.parts").glob("*.sgy"))


def test_finished_components_are_not_solved_again(path, tmp_path, command):
    options = "--velocity", "none", "--solver", "pocs", "-j", "1", "--plan"
    assert command("fill", path, tmp_path / "out.sgy", *options)[0] == 0
    first = flowcore.run(tmp_path / "out.sgy.parts/1.sgy.flow.yaml", jobs=1)
    record = flowcore.run(tmp_path / "out.sgy.flow.yaml", jobs=1)
    assert record["windows_resumed"] == first["windows"] < record["windows"]


def test_a_finished_component_of_another_input_is_not_used(path, tmp_path, command):
    options = "--velocity", "none", "--solver", "pocs", "-j", "1", "--plan"
    assert command("fill", path, tmp_path / "out.sgy", *options)[0] == 0
    flowcore.run(tmp_path / "out.sgy.parts/1.sgy.flow.yaml", jobs=1)
    os.utime(path, (0, 0))  # as after `cp -p`
    assert flowcore.run(tmp_path / "out.sgy.flow.yaml", jobs=1)["windows_resumed"] == 0


def test_the_whole_has_the_worst_grade_and_every_failed_window():
    def part(score, grade, failed):
        counts = {"windows": 5, "windows_resumed": 0, "windows_failed": failed}
        empty = {key: {} for key in ("traces", "input", "accounting")}
        empty |= {key: [] for key in ("results", "completions", "warnings")}
        scores = {"expected_db": score, "verdict": {"grade": grade}, "timings": {"total": 1}}
        return counts | empty | scores

    whole = merged_record(
        None, [part(20, "doubtful", [1]), part(12, "good", [0]), part(15, "good", [])]
    )
    assert (whole["expected_db"], whole["verdict"]["grade"]) == (12, "doubtful")
    assert whole["windows_failed"] == [1, 5]


@pytest.mark.parametrize("opened", [str, flowcore.read])
def test_from_python_the_kinds_are_an_axis(path, opened):
    result = flowcore.fill(opened(path), velocity="none", solver="pocs", jobs=1).to_xarray()
    peaks = abs(result).max(result.dims[1:])
    assert peaks.sel(TraceIdentificationCode=[1, 11]).values == pytest.approx([1, 100], 0.2)
