"""What several stages need."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from flowcore import Dataset, InputError
from flowcore.toolkit import Grid


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Names = Annotated[list[str], BeforeValidator(_as_list, json_schema_input_type=str | list[str])]
"""One name, or a list."""


def grid_of(dataset: Dataset, axes: str = "FieldRecord: 1, TraceNumber: 1") -> Grid:
    """`axes` are those of a `bin` that would suit the stage."""
    if dataset.grid is None:
        what = "these are" if dataset.parent else f"{dataset.source.name} is"
        raise InputError(
            f"it needs a grid, and {what} a list of traces. Put `bin` before it, such as "
            f"`bin: {{axes: {{{axes}}}}}`."
        )
    return dataset.grid
