"""What solvers and stages share: a name and validated parameters."""

from typing import ClassVar

from pydantic import BaseModel, ConfigDict


class Parameters(BaseModel):
    """A frozen model that refuses unknown keys. A field's docstring is its description."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        validate_by_name=True,
        serialize_by_alias=True,
        use_attribute_docstrings=True,
    )


class Plugin(Parameters):
    """Parameters that a flow refers to by name."""

    name: ClassVar[str]
