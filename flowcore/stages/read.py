"""The `read` stage."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, field_validator

from flowcore.data.source import Source
from flowcore.errors import InputError
from flowcore.flow.plan import Plan, Stage
from flowcore.flow.scalars import FlowPath
from flowcore.formats.opening import open_source
from flowcore.formats.segy.reading import HeaderName, SegyOptions


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _as_range(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


Range = Annotated[
    tuple[float, float],
    BeforeValidator(_as_range, json_schema_input_type=float | tuple[float, float]),
]


class Read(Stage, SegyOptions):
    """Reads SEG-Y, SU or `.npy`, recognised by content."""

    name = "read"

    path: Annotated[
        list[FlowPath], BeforeValidator(_as_list, json_schema_input_type=str | list[str])
    ] = Field(min_length=1)
    """A file, a pattern such as `shots/*.sgy`, or a list of them."""
    where: dict[HeaderName, Range] = Field(default_factory=dict)
    """Read only the traces whose headers lie in these ranges, ends included:
    `{FieldRecord: [10, 80], offset: [0, 900]}`."""
    axes: list[str] | None = None
    """Names for an array's spatial axes. Default: axis0, axis1 and so on."""

    @field_validator("where")
    @classmethod
    def _rising(cls, where: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
        for name, (low, high) in where.items():
            if low > high:
                raise ValueError(
                    f"the range of {name} runs from {low:g} down to {high:g}. Swap its ends"
                )
        return where

    def plan(self, plan: Plan) -> None:
        plan.start(self._open)
        plan.ranges = self.where

    def _open(self, seed: int) -> Source:
        source = open_source(self.path, self, self.axes)
        if source.dt is None:
            raise InputError(
                f"{source.dt_problem} Give `read` a `dt` in seconds, like `dt: 0.004`."
            )
        if source.axes and self.where:
            raise InputError(f"{source.name} is an array and has no headers. Remove `where`.")
        return source
