"""A grid as a user asks for it, before it is fitted to a survey."""

from functools import partial
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from flowcore.geometry.grid import GEOMETRY_AXES
from flowcore.headers import header_name
from flowcore.parameters import Parameters

AxisName = Annotated[str, AfterValidator(partial(header_name, others=GEOMETRY_AXES))]


class AxisSpecification(Parameters):
    """One axis of the grid."""

    step: float = Field(ge=1e-9, le=1e12)
    """The size of a cell: in the file's unit of length, in degrees, or in counts of the header."""
    origin: float | None = Field(None, ge=-1e13, le=1e13)
    """The centre of the first cell. Default: fitted, so that traces lie near the centres."""
    count: int | None = Field(None, gt=0)
    """The number of cells. Default: enough for every trace."""


def _as_axis(value: Any) -> Any:
    return value if isinstance(value, dict | AxisSpecification) else {"step": value}


class GridSpecification(Parameters):
    axes: dict[
        AxisName,
        Annotated[
            AxisSpecification,
            BeforeValidator(_as_axis, json_schema_input_type=float | AxisSpecification),
        ],
    ] = Field(min_length=1, max_length=4)
    """One to four axes, slowest first, each with a step or `{step, origin, count}`: midpoint_x,
    midpoint_y, offset_x, offset_y, offset, azimuth, source_x, source_y, receiver_x, receiver_y, or
    a trace header by its segyio or SU name."""
    rotation: float | None = Field(None, ge=-360, le=360)
    """Degrees anticlockwise from the map's x axis to the grid's. Default: along the station
    lines."""
    anchor: tuple[float, float] = (0.0, 0.0)
    """The map position at which the grid's x and y are zero; origins are measured from it."""
    crooked: bool = False
    """Measure x along a crooked line through the stations, and y to its left, with no rotation."""
    max_offset: float | None = Field(None, gt=0, le=1e12)
    """Traces at longer offsets are not used, and cells centred there are not written."""

    @field_validator("axes", mode="before")
    @classmethod
    def _each_once(cls, axes: Any) -> Any:
        if isinstance(axes, dict):
            names = [header_name(str(name), GEOMETRY_AXES) for name in axes]
            if len(set(names)) < len(names):
                raise ValueError(f"two of {list(axes)} are names of one header. Keep one")
        return axes
