"""Prints the verdict beside the scorers of the reference kit, as the tables of docs/report.md.

    python tests/report/verdict_table.py FOLDER [PATTERN] [--seed N] [--earth FILE] [--solvers A,B]

Each survey is filled at the positions that its scorer reads. FOLDER keeps the surveys and the
finished rows, so a second run goes on where the first stopped. PATTERN picks rows by their names.
--earth names a simulation for the wavefield surveys, in place of the kit's own.
"""

import argparse
import json
import logging
import re
import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1]))

import flowcore
from reference import kit

RAW = {"statics": 0.005, "coupling": 0.3, "ground_roll": 2, "raw": True}
SURVEYS = {
    "survey": ("survey", {}),
    "survey, erratic noise": ("survey", {"erratic": 0.02}),
    "survey, noise at 0 dB": ("survey", {"snr": 0}),
    "wavefield, land": ("wavefield", {}),
    "wavefield, streamer": ("wavefield", {"layout": "streamer"}),
    "wavefield, statics and coupling": ("wavefield", {"statics": 0.005, "coupling": 0.3}),
    "wavefield, ground roll": ("wavefield", {"ground_roll": 2}),
    "wavefield, raw with all three": ("wavefield", RAW),
    "production": ("production", {}),
    "production, noise at 40 dB": ("production", {"snr": 40}),
    "production, isotropic": ("production", {"isotropic": True}),
    "production, hills": ("production", {"hills": True}),
}
CHANNEL = 110  # metres


def made(folder, module, settings, seed):
    if not (folder / "model.json").exists():
        module.make(folder, seed=seed, **settings)
    if not (folder / "targets.txt").exists():  # anywhere in the part that is scored
        rng, size = (
            np.random.default_rng(0),
            json.loads((folder / "model.json").read_text())["size"],
        )
        midpoint = rng.uniform(400, size - 400, (2500, 2)) @ [1, 1j]
        half = 374 * np.sqrt(rng.random(2500)) * np.exp(2j * np.pi * rng.random(2500))
        ends = [module.to_map(end.real, end.imag) for end in (midpoint - half, midpoint + half)]
        np.savetxt(folder / "targets.txt", np.vstack(ends).T, "%.2f")
    return folder


def on_a_survey(folder, name, solver, seed, jobs, earth=0):
    module, settings = kit(SURVEYS[name][0]), SURVEYS[name][1]
    settings = settings | ({"earth": earth} if SURVEYS[name][0] == "wavefield" else {})
    folder = made(folder / re.sub(r"\W+", "_", f"{name} {seed}"), module, settings, seed)
    options = {"statics": "elevation"} if settings.get("hills") else {}
    options |= {"velocity": folder / "velocity.txt", "onto": folder / "targets.txt"}
    result = flowcore.fill(folder / "shots.sgy", solver=solver, jobs=jobs, **options)
    flowcore.write(folder / "filled.sgy", result.traces)
    score, record = module.score(folder, folder / "filled.sgy"), result.record
    score = score if isinstance(score, dict) else {"all": score[0]}
    cells = [f"{score['all']:.1f}", f"{record['expected_db']:.1f}", record["verdict"]["grade"]]
    if "gradient" not in score or "fidelity" not in record:
        return [*cells, "", ""]
    widths, shares = record["fidelity"]["widths"], record["fidelity"]["shares"]
    kept = np.interp(np.log(CHANNEL), np.log(widths), shares)
    return [*cells, f"{score['gradient']:.2f}", f"{kept:.2f}"]


def on_real_data(name, solver, seed, jobs):
    """Over the cases of one name: the median trace's score, and by how much it is overstated."""
    found = []
    for case in kit("gathers" if name.startswith("gathers") else "records").cases(seed=seed):
        if name in (case.name, f"gathers, {getattr(case, 'pattern', '')}"):
            dt, removed = getattr(case, "dt", 0.004), getattr(case, "removed", None)
            removed = ~case.live if removed is None else removed
            result = flowcore.fill(case.observed, dt=dt, solver=solver, jobs=jobs)
            truth = case.truth[removed].astype(float)
            ratios = (truth**2).sum(1) / ((truth - np.asarray(result)[removed]) ** 2).sum(1)
            good = result.record["verdict"]["grade"] == "good"
            found.append((np.median(10 * np.log10(ratios)), result.record["expected_db"], good))
    scores, expected, good = np.transpose(found)
    least = f"{scores[good > 0].min():.1f}" if good.any() else "none"
    return [
        f"{scores.mean():.1f}",
        f"{expected.mean():.1f}",
        f"{max(expected - scores):+.1f}",
        least,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("pattern", nargs="?", default="")
    parser.add_argument("--seed", type=int, default=11)
    parser.add_argument("--earth", type=lambda text: Path(text).resolve(), default=0)
    parser.add_argument("--solvers", default="auto,pmf,kriging")
    parser.add_argument("-j", type=int)
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    given.folder.mkdir(parents=True, exist_ok=True)
    real = ["valhall", "hammer", *(f"gathers, {each}" for each in kit("gathers").PATTERNS)]
    tables = {
        "Survey | Solver | Scorer, dB | `expected_db` | Grade | Anomaly kept | Fidelity": SURVEYS,
        "Data | Solver | Median trace, dB | `expected_db` | Most over | Least graded good": real,
    }
    for heading, names in tables.items():
        print(f"\n| {heading} |\n{'|---' * (heading.count('|') + 1)}|")
        for name in (name for name in names if re.search(given.pattern, name)):
            for solver in given.solvers.split(","):
                saved = given.folder / f"{name}, {solver}, {given.seed}.txt"
                if not saved.exists():
                    settings = name, solver, given.seed, given.j
                    cells = (
                        on_real_data(*settings)
                        if name in real
                        else on_a_survey(given.folder, *settings, given.earth)
                    )
                    saved.write_text(f"| {name} | `{solver}` | {' | '.join(cells)} |")
                print(saved.read_text(), flush=True)


if __name__ == "__main__":
    main()
