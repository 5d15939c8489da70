"""Settles the units, the vertical axis and the kind of the velocities in a file."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flowcore.errors import InputError
from flowcore.formats.tables import velocity_words as words

SLOWEST, FASTEST = 30, 20_000
"""In m/s: beyond dry soil's shear waves and the mantle's P waves."""


@dataclass(frozen=True)
class Statement:
    """What a file says about one of its columns."""

    path: Path
    name: str
    remarks: str

    def unit(self, signs: dict[str, str], key: str) -> str | None:
        """The unit in the column's name or, failing that, the only one in the titles."""
        for text in (self.name, self.remarks):
            if (found := words.stated(signs, text)) == ["another unit"]:
                called = re.search(signs[found[0]], words.plain(text))
                raise InputError(
                    f"{self.path}: flowcore does not know the unit in {called and called[0]!r}. "
                    f"Convert the values or, if the name is wrong, give `nmo` the right `{key}`."
                )
            if len(found) == 1:
                return found[0]
        return None


def refuse_depth(said: Statement, given: str | None) -> None:
    found = re.search(words.DEPTH, words.plain(said.remarks), re.MULTILINE)
    named = words.role(said.name) == "time" and not re.search(r"function.type\W+[dz]", said.remarks)
    if found and not named and not given:
        raise InputError(
            f"{said.path} says {found[0].strip()!r}, so its velocities are in depth. Convert them "
            "to two-way time or, if they are in time already, give `nmo` their `time_unit`."
        )


def two_way_seconds(said: Statement, times: np.ndarray, given: str | None) -> np.ndarray:
    refuse_depth(said, given)
    latest = times.max()
    unit = given or said.unit(words.TIME_UNITS, "time_unit")
    if unit is None and 20 < latest < 50:
        raise InputError(
            f"{said.path}: times up to {latest:g} could be seconds or milliseconds. Give `nmo` a "
            "`time_unit`, s or ms."
        )
    unit = unit or ("ms" if latest > 20 else "s")
    if not given and (latest > 100 if unit == "s" else 0 < latest < 10):
        raise InputError(
            f"{said.path}: the times are called {unit} but reach {latest:g}. Write them without "
            "thousands marks, or give `nmo` the right `time_unit`, s or ms."
        )
    ways = {"one": words.ONE_WAY, "two": r"twt|two.way"}
    one_way = (words.stated(ways, said.name) or words.stated(ways, said.remarks)) == ["one"]
    return times * (1e-3 if unit == "ms" else 1.0) * (2 if one_way else 1)


def metres_per_second(
    said: Statement, speeds: np.ndarray, length_unit: str, given: str | None, grouped: bool = False
) -> float:
    """The unit of the velocities. `grouped` says that each is like 1.500, which may be 1500."""
    slowest, fastest = speeds.min(), speeds.max()
    unit = given or said.unit(words.VELOCITY_UNITS, "velocity_unit")
    declared = re.search(r"^\W*(linear|length|distance)?.?units?\W+(\w+)", said.remarks, re.M)
    if not unit and declared and fastest >= 20:
        unit = next((f"{each}/s" for each in words.stated(words.LENGTH_UNITS, declared[2])), None)
    if unit:
        return words.METRES_PER_SECOND[unit] * (1000 if grouped and unit[0] != "k" else 1)
    if fastest < 20 and length_unit == "m":
        return words.METRES_PER_SECOND["km/s"]
    # No rock near the surface is this fast in m/s, but water is in ft/s.
    if fastest < 20 or (length_unit == "m" and (slowest > 4800 or fastest > 9000)):
        raise InputError(
            f"{said.path}: the unit of velocities from {slowest:g} to {fastest:g} is unclear for "
            f"a survey in {length_unit}. Give `nmo` a `velocity_unit`: m/s, km/s or ft/s."
        )
    return words.METRES_PER_SECOND[f"{length_unit}/s"]


def is_interval(said: Statement, given: str | None, sampled: bool = False) -> bool:
    """Whether to convert from interval velocity. Between sparse picks the user must say how."""
    kinds = [given] if given else words.kinds(said.name, said.remarks)
    if kinds in ([], ["rms"]) or (kinds == ["interval"] and (given or sampled)):
        return kinds == ["interval"]
    convert = (
        "If each holds from the time before it down to its own, give `nmo` `velocity_kind: "
        "interval`"
        if "interval" in kinds
        else "Convert them"
    )
    raise InputError(
        f"{said.path} speaks of {' and '.join(kinds)} velocities, and moveout needs RMS ones. "
        f"{convert}; if they are RMS already, give `velocity_kind: rms`."
    )


def rms_from_interval(times: np.ndarray, speeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Dix's sum. It is not linear between picks, so it is also given at times between them."""
    edges = np.r_[0, times.clip(0)]
    if not edges[-1]:
        return times[-1:], speeds[-1:]
    summed = np.r_[0, np.cumsum(speeds**2 * np.diff(edges))]
    at = np.union1d(edges, np.linspace(0, edges[-1], max(2, 512 - len(times))))[1:]
    return at, np.sqrt(np.interp(at, edges, summed) / at)
