"""Reads a table of RMS velocities, and settles its columns and units."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from flowcore.errors import InputError
from flowcore.formats.tables.columns import Table, read_table

Location = Literal["xy", "lines", "cdp"]
_METRES_PER_SECOND = {"m/s": 1.0, "km/s": 1000.0, "ft/s": 0.3048}
_ROLES = {
    "velocity": r"vel|vitesse|geschw|\bv\b|\bv ?(rms|nmo|stack|stk)|\brms\b|/s",
    "time": r"time|twt|zeit|temps|tiempo|\bt0?\b|\btnmo\b|\bm?s(ec)?\b",
    "crossline": r"cross|x ?-?line|\bxl",
    "inline": r"in ?-?line|\bil|\bline\b",
    "x": r"\b(cdp|cmp)?x\b|east",
    "y": r"\b(cdp|cmp)?y\b|north",
    "cdp": r"cdp|cmp",
}
_LOCATIONS: dict[tuple[str, ...], Location] = {
    ("x", "y"): "xy",
    ("inline", "crossline"): "lines",
    ("cdp",): "cdp",
}


@dataclass(frozen=True)
class Picks:
    """Velocity functions: for each location, rising times in seconds and their velocities."""

    path: Path
    locations: np.ndarray
    """(functions, 0 to 2)."""
    located_by: Location | None
    """None if the table has no locations, or does not say what they are."""
    functions: list[tuple[np.ndarray, np.ndarray]]


def read_picks(
    path: Path, length_unit: str, time_unit: str | None = None, velocity_unit: str | None = None
) -> Picks:
    """The picks, with velocities in `length_unit` per second."""
    table = read_table(path, "velocity table")
    time, velocity, place, located_by = _columns(table)
    times = table.values[:, time] * _seconds(table, time, time_unit)
    speeds = table.values[:, velocity] * _metres_per_second(
        table, velocity, length_unit, velocity_unit
    )
    swapped = not table.names and times.min() >= 1 and speeds.min() < 1000
    for row in np.flatnonzero((speeds < 30) | (speeds > 20_000) | (times < -1) | swapped)[:1]:
        raise InputError(
            f"{path}:{table.lines[row]}: {speeds[row]:g} m/s at {times[row]:g} s is not a seismic "
            "velocity pick. Correct the row. The last two columns must be time and then velocity, "
            "unless a line above names them."
        )
    speeds /= _METRES_PER_SECOND[f"{length_unit}/s"]

    locations, which = np.unique(table.values[:, place], axis=0, return_inverse=True)
    order = np.lexsort((times, which))
    clash = (np.diff(which[order]) == 0) & (np.diff(times[order]) == 0)
    for at in np.flatnonzero(clash & (np.diff(speeds[order]) != 0))[:1]:
        raise InputError(
            f"{path}:{table.lines[order[at + 1]]}: a second velocity for {times[order[at]]:g} s "
            f"(the first is on line {table.lines[order[at]]}). Remove one, or add location columns."
        )
    groups = np.split(order, np.flatnonzero(np.diff(which[order])) + 1)
    return Picks(path, locations, located_by, [(times[rows], speeds[rows]) for rows in groups])


def _columns(table: Table) -> tuple[int, int, list[int], Location | None]:
    width = table.values.shape[1]
    roles = [
        next((role for role, sign in _ROLES.items() if re.search(sign, name.replace("_", " "))), "")
        for name in table.names
    ]
    if any(re.search(r"depth|\bowt|one.way", name) for name in table.names) and not any(
        re.search(r"twt|two.way|^time", name) for name in table.names
    ):
        raise InputError(f"{table.path} gives depth or one-way time. Convert it to two-way time.")
    interval = [bool(re.search(r"\bv_?int|interval", name)) for name in table.names]
    roles = ["" if skipped else role for role, skipped in zip(roles, interval, strict=True)]
    if any(interval) and "velocity" not in roles:
        raise InputError(f"{table.path} holds interval velocities. Convert them to RMS velocities.")
    if roles.count("time") == roles.count("velocity") == 1:
        time, velocity = roles.index("time"), roles.index("velocity")
        for needed, location in _LOCATIONS.items():
            if all(role in roles for role in needed):
                return time, velocity, [roles.index(role) for role in needed], location
        # If no time repeats, there is one function, and the other columns are not locations.
        others = [i for i in range(width) if i not in (time, velocity) and not interval[i]]
        rows = len(table.values)
        if len(np.unique(table.values[:, time])) == rows and not any(roles[i] for i in others):
            return time, velocity, [], None
    else:
        time, velocity = width - 2, width - 1
        if roles.count("velocity") > 1 or "velocity" in roles[:-1] or "time" in roles[-1:]:
            raise InputError(
                f"{table.path}: the columns {table.names} do not show one time and one RMS "
                "velocity. Name those two `time` and `velocity`, and remove other velocities."
            )
    if not 2 <= width <= 4:
        raise InputError(
            f"{table.path}:{table.lines[0]}: the table has {width} columns. Give time and "
            "velocity, "
            "after x and y, inline and crossline, or CDP if they vary in space. With decimal "
            "commas, put semicolons between the columns."
        )
    return time, velocity, [i for i in range(width) if i not in (time, velocity)], None


def _stated(table: Table, column: int, signs: dict[str, str]) -> str | None:
    """The unit in the column's name or, failing that, the only one in the text above."""
    for text in (table.names[column] if table.names else "", table.preamble):
        found = [unit for unit, sign in signs.items() if re.search(sign, text.replace("_", " "))]
        if len(found) == 1:
            return found[0]
    return None


def _seconds(table: Table, column: int, given: str | None) -> float:
    signs = {"ms": r"\bms(ec)?\b(?!-1)|millisec", "s": r"[(\[]s(ec)?[)\]]|(?<!/)(?<!per )\bseconds"}
    latest = table.values[:, column].max()
    unit = given or _stated(table, column, signs)
    if unit is None and 20 < latest < 50:
        raise InputError(
            f"{table.path}: times up to {latest:g} could be seconds or milliseconds. Give `nmo` a "
            "`time_unit`, s or ms."
        )
    unit = unit or ("ms" if latest > 20 else "s")
    if not given and (latest > 100 if unit == "s" else 0 < latest < 10):
        raise InputError(
            f"{table.path}: the times are called {unit} but reach {latest:g}. Write them without "
            "thousands marks, or give `nmo` the right `time_unit`, s or ms."
        )
    return 1e-3 if unit == "ms" else 1.0


def _metres_per_second(table: Table, column: int, length_unit: str, given: str | None) -> float:
    signs = {
        "m/s": r"\bm ?(/|per |p)?s(ec|-1)\b|\bm ?(/|per |p| )s\b|met(re|er)s? per",
        "km/s": r"\bkm",
        "ft/s": r"\b(ft|feet|f) ?(/|per |p| )s",
    }
    slowest, fastest = table.values[:, column].min(), table.values[:, column].max()
    unit = given or _stated(table, column, signs)
    if unit:
        grouped = unit != "km/s" and table.maybe_thousands[column]
        return _METRES_PER_SECOND[unit] * (1000 if grouped else 1)
    if fastest < 20 and length_unit == "m":
        return _METRES_PER_SECOND["km/s"]
    # No rock near the surface is this fast in m/s, but water is in ft/s.
    if fastest < 20 or (length_unit == "m" and (slowest > 4800 or fastest > 9000)):
        raise InputError(
            f"{table.path}: the unit of velocities from {slowest:g} to {fastest:g} is unclear for "
            f"a survey in {length_unit}. Give `nmo` a `velocity_unit`: m/s, km/s or ft/s."
        )
    return _METRES_PER_SECOND[f"{length_unit}/s"]
