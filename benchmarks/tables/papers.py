"""The experiments in flows/papers. They measure quality alone, at one seed."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import flowcore
import flowcore_tnn
from benchmarks.markdown import Table
from benchmarks.settings import FIRST_SEED, ROOT, Settings

FLOWS = ROOT / "flows" / "papers"

# At 90 % missing. Liu's table II: dB without and with a sketch. Table III adds rank and alpha.
LIU_CLEAN = {
    "tucker": (50.07, 59.3),
    "train": (40.62, 52.77),
    "square": (52.15, 67.3),
    "ring": (61.77, 67.14),
    "half-ring": (65.07, 67.43),
}
LIU_NOISY = {
    "tucker": (10.39, 10.53, 3, 0.2),
    "train": (9.06, 9.41, 3, 0.2),
    "square": (10.41, 11.04, 4, 0.3),
    "ring": (10.51, 10.67, 4, 0.3),
    "half-ring": (10.43, 10.5, 4, 0.3),
}
LIU_BY_MISSING = {0.1: 67.36, 0.5: 67.3, 0.7: 67.47}
PLAIN = {"accelerate": False, "start": "zeros"}


@dataclass(frozen=True)
class Runner:
    out: Path

    def record(self, flow: str, **variables: Any) -> dict[str, Any]:
        common = {"out": self.out, "report": False, "seed": FIRST_SEED}
        return flowcore.run(FLOWS / f"{flow}.yaml", common | variables, jobs=1)

    def db(self, flow: str, **variables: Any) -> str:
        return decibels(self.record(flow, **variables))


def measured(record: dict[str, Any], which: int = -1) -> dict[str, Any]:
    return [result for result in record["results"] if result["stage"] == "quality"][which]


def decibels(record: dict[str, Any], which: int = -1, key: str = "quality_db") -> str:
    return f"{measured(record, which)[key]:.1f}"


def percent(share: float) -> str:
    return f"{100 * share:.3g} %"


def selection(record: dict[str, Any]) -> dict[str, Any]:
    return record["window_details"][0]["notes"]["select"]


def liu(settings: Settings) -> Iterator[Table]:
    """Liu, Sacchi and Chen (2022): `pmf`"""
    run = Runner(settings.scratch)
    columns = ("Unfolding", "Sketch", "Paper", "Published iteration", "flowcore")
    variants = [(name, sketch) for name in LIU_CLEAN for sketch in (False, True)]
    table = Table("liu-clean", columns)
    for name, sketch in variants:
        given = {"unfolding": name, "sketch": sketch}
        plain = run.db("liu_clean", **given, **PLAIN, shrinkage=0)
        paper = f"{LIU_CLEAN[name][sketch]:.1f}"
        table.add(name, "yes" if sketch else "no", paper, plain, run.db("liu_clean", **given))
    yield table

    table = Table("liu-noisy", columns)
    published = PLAIN | {"shrinkage": 0, "split_time": False, "tolerance": 1e-4}
    for name, sketch in variants:
        given, (*_, rank, alpha) = {"unfolding": name, "sketch": sketch}, LIU_NOISY[name]
        plain = run.db("liu_noisy", **given, **published, rank=rank, alpha=alpha)
        paper = f"{LIU_NOISY[name][sketch]:.1f}"
        table.add(name, "yes" if sketch else "no", paper, plain, run.db("liu_noisy", **given))
    yield table

    table = Table("liu-missing", ("Missing", "Noise", "Paper", "flowcore"))
    for missing, paper_db in LIU_BY_MISSING.items():
        table.add(percent(missing), "none", f"{paper_db:.1f}", run.db("liu_clean", missing=missing))
    table.add(percent(0.95), "none", "", run.db("liu_clean", missing=0.95))
    for missing, snr in ((0.5, 1), (0.9, 10), (0.9, -8)):
        table.add(percent(missing), f"{snr} dB", "", run.db("liu_noisy", missing=missing, snr=snr))
    yield table

    ranks = [2, 3, 4, 5, 6]
    record = run.record("liu_rank_sweep", ranks=ranks)
    choice = selection(record)
    table = Table("liu-rank", ("Rank", *map(str, ranks), "After refining", "Whole volume"))
    scores = [f"{score:.1f}" for score in choice["curves"]["holdout_db"]]
    refined = f"{record['holdout_db']:.1f} at rank {choice['refined']['rank']}"
    table.add("On withheld traces", *scores, refined, decibels(record))
    yield table


def ely(settings: Settings) -> Iterator[Table]:
    """Ely, Aeron, Hao and Kilmer (2015): `tnn`"""
    run = Runner(settings.scratch)
    table = Table("ely-scatterers", ("Missing", "Noise", "`lambda`", "In time", "Per frequency"))
    for missing in (0.3, 0.9):
        table.add(percent(missing), "none", 0, run.db("ely_scatterers", missing=missing), "")
    for snr, weight in ((None, 0), (0, 0.03)):
        given = {"snr": snr, "lambda": weight}
        both = [run.db("ely_scatterers", **given, per_frequency=each) for each in (False, True)]
        table.add(percent(0.6), "none" if snr is None else f"{snr} dB", weight, *both)
    yield table

    table = Table("ely-lines", ("`solver`", "Whole volume", "Made traces"))
    for solver in ("tnn", "pmf"):
        record = run.record("ely_regular_gaps", solver=solver)
        table.add(solver, decibels(record), decibels(record, key="made_quality_db"))
    yield table

    table = Table("ely-rule", ("`by`", "`lambda`", "Quality"))
    for by in ("ks", "holdout"):
        record = run.record("ely_lambda", by=by)
        table.add(by, f"{selection(record)['chosen']['lambda']:.2g}", decibels(record))
    yield table

    small = {"midpoints": 15, "offsets": 8}
    rules = ("ks", "lcurve", "holdout")
    choices = {by: selection(run.record("ely_lambda", **small, by=by)) for by in rules}
    table = Table("ely-candidates", ("`lambda`", "Quality", "Chosen by"))
    for index, candidate in enumerate(choices["ks"]["candidates"]):
        # `select` needs a sweep, so the candidate stands beside one that removes everything.
        alone = {"values": [candidate["lambda"], 1]}
        record = run.record("ely_lambda", **small, lambdas=alone, by="holdout")
        score = decibels(record) if selection(record)["index"] == 0 else "no better than zeros"
        rules_here = [by for by in rules if choices[by]["index"] == index]
        table.add(f"{candidate['lambda']:.2g}", score, ", ".join(rules_here))
    yield table


def wu(settings: Settings) -> Iterator[Table]:
    """Wu and others (2020): `mssa`"""
    run = Runner(settings.scratch)
    columns = ("Events", "`method`", "Input", "Paper", "Published iteration", "flowcore")
    table = Table("wu-paper", columns)
    for events, rank, paper in (("linear", 3, (9.53, 9.79)), ("hyperbolic", 6, (1.75, 1.92))):
        for method, paper_db in zip(("svd", "factorization"), paper, strict=True):
            flow, plain = f"wu_{events}", "not run"
            if (events, method) != ("hyperbolic", "svd"):  # its exact SVDs take minutes
                plain = run.db(flow, method=method, rank=rank, damping=None, **PLAIN)
            record = run.record(flow, method=method)
            table.add(
                events, method, decibels(record, 0), f"{paper_db:.1f}", plain, decibels(record)
            )
    yield table

    levels = (-14.5, -8.08, 0, 10)
    table = Table("wu-linear", ("Missing", *(f"{x} dB" for x in levels)))
    for missing in (0.5, 0.8, 0.95):
        table.add(percent(missing), *(run.db("wu_linear", missing=missing, snr=x) for x in levels))
    published = PLAIN | {"method": "factorization", "rank": 3, "damping": None}
    scores = [run.db("wu_linear", **published, snr=x) for x in levels]
    table.add(f"{percent(0.8)}, published factorization", *scores)
    yield table


def popa(settings: Settings) -> Iterator[Table]:
    """Popa, Minkoff and Lou (2021): `tnn`, `pocs` and `mssa`"""
    run = Runner(settings.scratch)
    table = Table("popa-orientation", ("Slice", "Relative error", "Coherence", "Paper's coherence"))
    axes = ("gather", "trace", "time")
    slices = {("time", "trace"): 1.58, ("time", "gather"): 1.23, ("trace", "gather"): 1.06}
    for (rows, columns), paper in slices.items():
        record = run.record("popa_orientation", rows=rows, columns=columns)
        complete = np.load(run.out / "popa_complete.npy")
        pair = axes.index(rows), axes.index(columns)
        size = " x ".join(str(complete.shape[axis]) for axis in pair)
        error = percent(measured(record)["relative_error"])
        coherence = f"{flowcore_tnn.coherence(complete, pair):.2f}"
        table.add(f"{rows} x {columns} ({size})", error, coherence, paper)
    yield table

    solvers = ("tnn", "pocs", "mssa")
    table = Table("popa-methods", ("Missing", "Noise", *(f"`{name}`" for name in solvers)))
    table.add("60 %, paper", "none", "50 or more", "about 28", "50 or more")
    for missing, snr in ((0.6, None), (0.9, None), (0.6, 0)):
        scores = [run.db("popa_methods", solver=name, missing=missing, snr=snr) for name in solvers]
        table.add(percent(missing), "none" if snr is None else f"{snr} dB", *scores)
    yield table
