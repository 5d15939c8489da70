"""`fill` on a survey of production's proportions: its traces, and their migrated image."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.markdown import Table, rounded, spread
from benchmarks.methods import packages
from benchmarks.missing import Missing
from benchmarks.production import earth, pictures
from benchmarks.production.cut import Cut
from benchmarks.production.migration import Image, Migration
from benchmarks.production.patch import Patch, fully_sampled, read
from benchmarks.settings import FIRST_SEED, Settings
from benchmarks.timing import FLOWCORE, Run, warm
from flowcore.diagnostics import quality_db

_SIDE, _IMAGE_SIDE, _SMALL_SIDE = 600.0, 1100.0, 300.0
_DEFAULT, _RELEASE = "The default", "The earlier release's default"
_USUAL, _PAPERS = ("alft", "mwni"), ("pmf", "mssa", "tnn")
_SHARES = {
    "channel": "Gradient anomaly",
    "fractures": "Change with azimuth",
    "diffractions": "Diffractions",
    "multiples": "Multiples",
}
_PEERS = {
    "PyLops": {"threshold": 0.01, "iterations": 40},
    "pydrr": {"rank": 1, "damping": 3, "iterations": 10},
    "pyseistr": {"radius": 20, "order": 1, "iterations": 20, "rounds": 2},
}


def _entrants(solvers: tuple[str, ...]) -> dict[str, list[object]]:
    named = {f"`{name}`": [FLOWCORE, "fill", "--solver", name] for name in solvers}
    return {_DEFAULT: [FLOWCORE, "fill"], **named}


def _fill(
    settings: Settings, patch: Patch, entrants: dict[str, list[object]]
) -> dict[str, tuple[Run, Path]]:
    """Each entrant's run, and the gathers that it wrote."""
    folder = patch.write(settings.scratch / str(patch.seed))
    words = [folder / "shots.sgy", "gathers.sgy", "--velocity", folder / "velocity.txt", "-j1"]

    def run(title: str) -> tuple[Run, Path]:
        out = settings.scratch / f"out{list(entrants).index(title)}"
        return warm([*entrants[title], *words], out, watch=True), out / "gathers.sgy"

    return dict(zip(entrants, settings.each(run, entrants), strict=True))


def production(settings: Settings) -> Iterator[Table]:
    """`fill` at long offsets and over a broad band, by solver and beside other packages"""
    entrants = _entrants(_USUAL if settings.small else _USUAL + _PAPERS)
    if settings.release:
        entrants[_RELEASE] = [settings.release, "fill"]
    if not settings.small and not (settings.release and settings.peers):
        raise Missing("Give --release and --peers, as `make bench` does; or --small.")
    runs, scores, in_cut = ({title: [] for title in entrants} for _ in range(3))
    cuts = []
    for seed in settings.seeds:
        patch = Patch(_SMALL_SIDE if settings.small else _SIDE, seed)
        cuts += [Cut(patch)] if settings.peers else []
        for title, (run, path) in _fill(settings, patch, entrants).items():
            gathers = read(path)
            runs[title].append(run)
            scores[title].append(patch.score(*gathers))
            in_cut[title] += [cut.score_traces(*gathers) for cut in cuts[-1:]]

    seconds = {title: np.mean([run.cpu for run in runs[title]]) for title in entrants}
    columns = "dB", "Far offsets, dB", "Over 50 Hz, dB", *_SHARES.values(), "Seconds", "Memory, MB"
    table = Table("production", ("Solver", *columns, "Verdict, and `expected_db`"))
    for title, own in scores.items():
        records = [run.record for run in runs[title]]
        grades = ", ".join(dict.fromkeys(each["verdict"]["grade"] for each in records))
        claims = [each["expected_db"] for each in records if each.get("expected_db") is not None]
        table.add(
            title,
            *(spread(getattr(each, name) for each in own) for name in ("db", "far_db", "high_db")),
            *(spread((each.kept[part] for each in own), ".2f") for part in _SHARES),
            f"{seconds[title]:.0f}",
            f"{max(run.memory for run in runs[title]) / 1e6:.0f}",
            f"{grades}, {spread(claims)}" if claims else grades,
        )
    yield table

    brief = (0, 1, 4, 5, 8)
    headline = Table("headline", [table.columns[n] for n in brief])
    for row in table.rows:
        if str(row[0]).strip("`") not in _PAPERS:
            headline.add(*(row[n] for n in brief))
    yield headline

    if cuts:
        table = Table("production-peers", ("Method", "Settings", "dB", "Seconds for the patch"))
        for title in _entrants(_USUAL):
            table.add(title, "defaults", spread(in_cut[title]), rounded(seconds[title]))
        yield _with_peers(table, cuts, settings)


def _with_peers(table: Table, cuts: list[Cut], settings: Settings) -> Table:
    with packages.pydrr_and_pyseistr(settings.peers, settings.scratch) as older:
        for method in (packages.pylops(), *older):
            setting = _PEERS[method.name.split()[0]]
            whole = {"traces": 12, "samples": 64} if "threshold" in setting else {}
            results = [method.run(cut.case, **whole, **setting) for cut in cuts]
            table.add(
                method.name,
                ", ".join(f"{name} {value:g}" for name, value in setting.items()),
                spread(c.score_cells(each) for c, (each, _) in zip(cuts, results, strict=True)),
                f"about {rounded(np.mean([spent for _, spent in results]) / cuts[0].share)}",
            )
    return table


def image(settings: Settings) -> Iterator[Table]:
    """Recorded, regularised and fully sampled traces through one migration, for the first seed"""
    patch = Patch(_SMALL_SIDE if settings.small else _IMAGE_SIDE, FIRST_SEED)
    migrate = Migration(patch.side)
    dense = fully_sampled(patch.side)
    (truth,) = migrate(dense, earth.traces(dense, patch.seed))
    recorded, noiseless = migrate(patch.ends, patch.recorded, patch.signal, regular=False)
    ends, samples = read(_fill(settings, patch, _entrants(()))[_DEFAULT][1])
    true = earth.traces(ends, patch.seed)
    pictures.gathers(patch, ends, true, samples, settings.pictures / "production.png")
    filled, perfect = migrate(ends, samples, true)
    images = {"Recorded": recorded, "Filled by the default": filled}
    bounds = {"Recorded, without the noise": noiseless, "True traces on `fill`'s grid": perfect}
    columns = "Section, dB", "Footprint, %", "Gradient map, dB", "Gradient anomaly"
    table = Table("image", ("Traces migrated", *columns))
    for title, each in (images | bounds).items():
        table.add(title, *_beside(each, truth))
    pictures.images({"Fully sampled": truth} | images, migrate, settings.pictures / "migrated.png")
    yield table


def _beside(image: Image, truth: Image) -> tuple[str, ...]:
    true, made = (each.gradient - each.gradient.mean() for each in (truth, image))
    return (
        f"{quality_db(truth.section, image.section):.1f}",
        f"{100 * np.std(image.shallow - truth.shallow) / truth.shallow.mean():.1f}",
        f"{quality_db(true, made):.1f}",
        f"{np.vdot(true, made) / np.vdot(true, true):.2f}",
    )
