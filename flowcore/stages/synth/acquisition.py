"""Where the traces of a regular synthetic survey stand, and the headers that say so."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import flowcore.headers as fields
from flowcore.toolkit import GEOMETRY_AXES, OFFSET_AXES, Axis, Grid, number_cells, suggest

_FAMILIES = (
    {"midpoint_x", "midpoint_y", "offset_x", "offset_y"},
    {"midpoint_x", "midpoint_y", "offset", "azimuth"},
    {"source_x", "source_y", "receiver_x", "receiver_y"},
)
# The survey's centre on the map. Away from zero, which readers take for a missing coordinate.
_CENTRE = np.array([400_000.0, 5_000_000.0])


@dataclass(frozen=True)
class Places:
    """Some traces, a column for each, measured from the survey's centre."""

    cells: np.ndarray
    """Along each axis, in cells. Offset and azimuth are replaced by the offset's x and y."""
    midpoint: np.ndarray
    """In metres, like the rest."""
    source: np.ndarray
    receiver: np.ndarray
    offset: np.ndarray


def check_axes(names: Sequence[str]) -> None:
    """Raise `ValueError` unless the names are all plain, or settle a source and a receiver."""
    if len(set(names) - {"time"}) < len(names):
        raise ValueError("give each axis its own name, and leave time out")
    if set(names).isdisjoint(GEOMETRY_AXES):
        return
    for name in names:
        if name not in GEOMETRY_AXES:
            raise ValueError(f"{name!r} is not an axis of a survey. {suggest(name, GEOMETRY_AXES)}")
    if not any(set(names) <= family for family in _FAMILIES):
        raise ValueError(
            f"{list(names)} do not go together. Use midpoints with offset_x and offset_y, "
            "midpoints with offset and azimuth, or sources and receivers"
        )
    if "azimuth" in names and "offset" not in names:
        raise ValueError("azimuth needs an `offset` axis beside it")


class Acquisition:
    """Plain axes are directions in space, with a source and a receiver together in each cell."""

    def __init__(self, names: Sequence[str], shape: Sequence[int], steps: Sequence[float]) -> None:
        self.grid = Grid(tuple(map(_axis, names, shape, steps)))
        self.is_survey = names[0] in GEOMETRY_AXES

    def places(self, rows: np.ndarray) -> Places:
        values = self.grid.centres(self.grid.unravel(rows))
        steps = {axis.name: axis.step for axis in self.grid.axes}
        if "offset" in values:
            length, step = values.pop("offset"), steps["offset"]
            angle = np.radians(values.pop("azimuth", 90))
            values |= {"offset_x": length * np.sin(angle), "offset_y": length * np.cos(angle)}
            steps |= {"offset_x": step, "offset_y": step}
        cells = np.array([values[name] / steps[name] for name in values])
        if not self.is_survey:
            position = np.array(list(values.values()))
            return Places(cells, position, position, position, norm(position))

        def pair(kind: str) -> np.ndarray:
            return np.array([values.get(f"{kind}_{side}", np.zeros(len(rows))) for side in "xy"])

        source = pair("source") + pair("midpoint") - pair("offset") / 2
        receiver = pair("receiver") + pair("midpoint") + pair("offset") / 2
        return Places(cells, (source + receiver) / 2, source, receiver, norm(receiver - source))

    def headers(self, rows: np.ndarray) -> np.ndarray:
        """Of a survey: coordinates to the centimetre, offset, and the grid's numbers."""
        places, headers = self.places(rows), np.zeros(len(rows), fields.HEADER)
        points = np.vstack([places.source, places.receiver, places.midpoint])
        fields.set_coordinates(headers, points.T + np.tile(_CENTRE, 3), -100)
        sign = np.ones(len(rows))
        if not any(name.endswith("_y") or name == "azimuth" for name in self.grid.names):
            sign = np.where(places.receiver[0] < places.source[0], -1, 1)  # as on any 2-D line
        headers["offset"] = np.rint(sign * places.offset).clip(-(2**31), 2**31 - 1)
        headers["TraceIdentificationCode"] = headers["CoordinateUnits"] = 1
        number_cells(self.grid, headers, rows)
        return headers


def norm(vectors: np.ndarray) -> np.ndarray:
    """Of each column, summed in one order however many columns there are."""
    return np.sqrt(sum(component**2 for component in vectors))


def _axis(name: str, count: int, step: float) -> Axis:
    if name in OFFSET_AXES:
        first = {"offset": 0.5, "azimuth": 0}.get(name, -(count // 2))
    else:
        first = (1 - count) / 2
    return Axis(name, first * step, step, count)
