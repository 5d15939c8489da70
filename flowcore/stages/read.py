"""The `read` stage."""

from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    field_validator,
    model_serializer,
    model_validator,
)

from flowcore import Dataset, FlowPath, InputError, InputStage, Parameters, Runtime, Source
from flowcore.headers import header_name
from flowcore.toolkit import (
    Input,
    find_plugin,
    formats,
    key_error,
    keys_of,
    open_source,
    read_options,
    refuse_unknown,
)


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _as_range(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


Range = Annotated[
    tuple[float, float],
    BeforeValidator(_as_range, json_schema_input_type=float | tuple[float, float]),
]


class Read(InputStage):
    """Reads any installed format, recognised by content. Other keys are the format's options."""

    name = "read"
    model_config = ConfigDict(extra="allow")

    path: Annotated[
        list[FlowPath], BeforeValidator(_as_list, json_schema_input_type=str | list[str])
    ] = Field(min_length=1)
    """A file, a pattern such as `shots/*.sgy`, or a list of them."""
    where: dict[Annotated[str, AfterValidator(header_name)], Range] = Field(default_factory=dict)
    """Read only the traces whose headers lie in these ranges, ends included:
    `{FieldRecord: [10, 80], offset: [0, 900]}`."""
    format: str | None = None
    """Default: as the content shows. `flowcore plugins` lists them."""

    _options: Parameters = PrivateAttr()

    @classmethod
    def borrowed(cls) -> Sequence[type[Parameters]]:
        return [kind.Reading for kind in formats()]

    @model_validator(mode="wrap")
    @classmethod
    def _with_options(cls, given: Any, handler: Any) -> "Read":
        if isinstance(given, dict):
            refuse_unknown(given, [k for m in (cls, *cls.borrowed()) for k in keys_of(m)])
        stage: Read = handler(given)
        try:
            if stage.format:
                find_plugin("format", stage.format)
        except InputError as error:
            raise key_error("format", str(error)) from None
        stage._options = next(iter(read_options(stage.model_extra or {}, stage.format).values()))
        return stage

    @model_serializer(mode="wrap")
    def _with_format_options(self, handler: Any, info: Any) -> dict[str, Any]:
        options = self._options.model_dump(mode=info.mode, exclude_defaults=info.exclude_defaults)
        others = [] if info.exclude_defaults else self.borrowed()
        unset = {key: None for model in others for key in keys_of(model)}
        return (
            unset
            | options
            | {k: v for k, v in handler(self).items() if k in type(self).model_fields}
        )

    @field_validator("where")
    @classmethod
    def _rising(cls, where: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
        for name, (low, high) in where.items():
            if low > high:
                raise ValueError(
                    f"the range of {name} runs from {low:g} down to {high:g}. Swap its ends"
                )
        return where

    def open(self, runtime: Runtime) -> Dataset:
        return Input(self.source(), runtime, self.where)

    def source(self) -> Source:
        source = open_source(self.path, self.model_extra, self.format)
        if source.dt is None:
            raise InputError(
                f"{source.dt_problem} Give `read` a `dt` in seconds, like `dt: 0.004`."
            )
        if source.axes and self.where:
            raise InputError(f"{source.name} is an array and has no headers. Remove `where`.")
        return source
