"""Every flow in flows/papers, at a reduced size."""

from pathlib import Path

import numpy as np
import pytest
import segyio

import flowcore
from flowcore.flow.model import load_flow

FLOWS = Path(__file__).resolve().parents[1] / "flows" / "papers"
LIU = {"midpoints": 10, "offsets": 6, "samples": 160, "missing": 0.6}
ELY = {"stations": 8, "samples": 96}
POPA = {"gathers": 40, "traces": 30, "samples": 160}
PUBLISHED_SIZES = {
    "liu_clean": (20, 20, 10, 10, 256),
    "liu_noisy": (20, 20, 10, 10, 256),
    "liu_rank_sweep": (20, 20, 10, 10, 256),
    "liu_field_size": (38, 76, 12, 8, 601),
    "ely_scatterers": (16, 16, 16, 16),
    "ely_regular_gaps": (16, 16, 16, 16),
    "ely_lambda": (29, 29, 12, 12),
    "wu_linear": (10, 10, 10, 10, 100),
    "wu_hyperbolic": (5, 5, 32, 32, 101),
    "popa_orientation": (100, 60, 700),
    "popa_methods": (100, 60, 700),
}


@pytest.fixture
def run(tmp_path):
    def run(flow, size, **variables):
        common = {"out": tmp_path, "report": False}
        return flowcore.run(FLOWS / f"{flow}.yaml", common | size | variables, jobs=1)

    return run


def quality(record, key="quality_db", which=-1):
    return [result for result in record["results"] if result["stage"] == "quality"][which][key]


def selection(record):
    return record["window_details"][0]["notes"]["select"]


@pytest.mark.parametrize("path", sorted(FLOWS.glob("*.yaml")), ids=lambda path: path.stem)
def test_a_flow_defaults_to_its_papers_size(path):
    size = PUBLISHED_SIZES[path.stem]
    assert load_flow(path).stages[0][1].volume(0).shape[: len(size)] == size


@pytest.mark.parametrize("sketch", [False, True])
@pytest.mark.parametrize("unfolding", ["tucker", "train", "square", "ring", "half-ring"])
def test_liu_clean(run, unfolding, sketch):
    record = run("liu_clean", LIU, unfolding=unfolding, sketch=sketch)
    assert quality(record, "made_quality_db") > 25


def test_liu_noisy_gains_on_the_published_iteration(run):
    published = {"accelerate": False, "start": "zeros", "shrinkage": 0, "split_time": False}
    plain = quality(run("liu_noisy", LIU, **published, alpha=0.3, tolerance=1e-4))
    assert quality(run("liu_noisy", LIU)) > plain > 4


def test_liu_rank_sweep_refines_up_to_the_four_events(run):
    record = run("liu_rank_sweep", LIU, ranks=[2, 3])
    assert selection(record)["chosen"] == {"rank": 3}
    assert max(selection(record)["refined"]["rank"]) >= 4
    assert record["holdout_db"] > max(selection(record)["curves"]["holdout_db"]) + 10


def test_liu_field_size(run, tmp_path):
    size = {"inlines": 10, "crosslines": 24, "offsets": 6, "samples": 150, "events": 3}
    record = run("liu_field_size", size, missing=0.85)
    assert record["windows"] == 2 and quality(record, "made_quality_db") > 8
    assert record["traces"] == {"recorded": 1728, "made": 9792, "dead": 0}
    with segyio.open(tmp_path / "liu_field_size_stack.sgy") as stack:
        assert segyio.cube(stack).shape == (10, 24, 150)


def test_ely_scatterers_in_time_and_per_frequency(run):
    scores = [quality(run("ely_scatterers", ELY, per_frequency=each)) for each in (False, True)]
    assert min(scores) > 12 and np.ptp(scores) < 0.5
    noisy = [quality(run("ely_scatterers", ELY | {"lambda": x}, snr=0)) for x in (0, 0.05)]
    assert noisy[1] > noisy[0] + 2


def test_ely_regular_gaps_stay_empty_under_tnn(run):
    record = run("ely_regular_gaps", ELY)
    assert quality(record, "made_traces") == 8**4 / 2
    assert abs(quality(record, "made_quality_db")) < 0.5


def test_ely_lambda_ks_denoises_less_than_holdout(run):
    size = {"midpoints": 10, "offsets": 6, "missing": 0.6}
    ks, holdout = (run("ely_lambda", size, by=by) for by in ("ks", "holdout"))
    assert 0 < selection(ks)["index"] < selection(holdout)["index"]
    assert quality(holdout) > quality(ks) + 1


@pytest.mark.parametrize(
    ("flow", "size", "input_db"),
    [
        ("wu_linear", {"midpoints": 8, "offsets": 6}, -8.08),
        ("wu_hyperbolic", {"midpoints": 3, "offsets": 16}, -13.73),
    ],
)
def test_wu_with_and_without_the_svd(run, flow, size, input_db):
    assert quality(run(flow, size), which=0) == pytest.approx(input_db, abs=0.2)
    svd, free = (quality(run(flow, size, snr=0, method=m)) for m in ("svd", "factorization"))
    assert svd > 7 and abs(svd - free) < 1


def test_popa_most_square_orientation_wins(run):
    others = [run("popa_orientation", POPA, rows="time", columns=c) for c in ("trace", "gather")]
    assert quality(run("popa_orientation", POPA)) > max(map(quality, others)) + 6


@pytest.mark.parametrize("solver", ["tnn", "pocs", "mssa"])
def test_popa_methods(run, solver):
    assert quality(run("popa_methods", POPA, solver=solver), "made_quality_db") > 25
