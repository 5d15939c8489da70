"""What a user can tell `fill`: the command's options, and the function's keywords."""

from typing import Any

from pydantic import Field

from flowcore.flow.scalars import FlowPath
from flowcore.parameters import Parameters


class FillOptions(Parameters):
    velocity: FlowPath | None = None
    """A table of time and RMS velocity."""
    solver: Any = "auto"
    """A name or, from Python, an object."""
    keep_recorded: bool = False
    onto: Any = None
    """A file of positions or, from Python, an array of them."""
    read: dict[str, Any] = Field(default_factory=dict)
    """Keys of the `read` stage, such as `dt`."""
