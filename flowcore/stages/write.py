"""The `write` stage."""

from pathlib import Path
from typing import Any, Literal

from pydantic import model_validator

from flowcore.data.traces import Stream, Traces
from flowcore.errors import InputError
from flowcore.flow.plan import Context, Plan, Sink, Stage
from flowcore.flow.scalars import FlowPath
from flowcore.formats.rows import write_rows
from flowcore.formats.segy.writing import Encoder, NpyEncoder, SegyEncoder, SuEncoder
from flowcore.parameters import key_error

_FORMATS = {".sgy": "segy", ".segy": "segy", ".seg": "segy", "": "segy", ".su": "su", ".npy": "npy"}


class Write(Stage):
    """Writes the traces as IEEE floats, and passes them on."""

    name = "write"

    path: FlowPath
    """The file. It appears only when the whole run is complete; missing folders are made."""
    format: Literal["segy", "su", "npy"] | None = None
    """Default: by the extension (.sgy, .segy, .seg or none; .su; .npy)."""
    byte_order: Literal["big", "little"] = "big"
    """Of SEG-Y and SU."""

    @model_validator(mode="after")
    def _has_a_format(self) -> "Write":
        if self.path.name in ("", "..") or not (
            self.format or self.path.suffix.lower() in _FORMATS
        ):
            raise key_error(
                "path",
                f"the name {str(self.path)!r} does not show a format. End it in .sgy, .su or .npy, "
                "or give `format`.",
            )
        return self

    def plan(self, plan: Plan) -> None:
        if self.path.resolve() in [each.resolve() for each in plan.outputs]:
            raise InputError(f"{self.path} is written twice. Give each `write` its own file.")
        plan.add(self, self._bind)
        plan.outputs.append(self.path)

    def _bind(self, stream: Stream, context: Context) -> "_Writing":
        order = ">" if self.byte_order == "big" else "<"
        encoder: Encoder
        match self.format or _FORMATS[self.path.suffix.lower()]:
            case "npy":
                encoder = NpyEncoder(stream)
            case "su":
                encoder = SuEncoder(stream, order)
            case _:
                encoder = SegyEncoder(stream, context.history, order)
        return _Writing(stream, encoder, self.path, context.destinations[self.path])


class _Writing(Sink):
    def __init__(self, stream: Stream, encoder: Encoder, path: Path, unfinished: Path) -> None:
        super().__init__(stream)
        self._encoder, self._unfinished = encoder, unfinished
        self.path, self.size = path, encoder.size
        if type(encoder) is SuEncoder and stream.source.unit == "ft":
            self.warnings = (f"SU has no word for feet: read {path} with `coordinate_unit: ft`.",)

    def open(self) -> None:
        with self._unfinished.open("xb") as file:
            file.write(self._encoder.preamble)
            file.truncate(self.size)

    def collect(self, traces: Traces) -> None:
        write_rows(self._unfinished, len(self._encoder.preamble), *self._encoder.encode(traces))

    def conclude(self, collected: list[Any]) -> dict[str, Any]:
        return {"path": self.path, "traces": self._encoder.count, "bytes": self.size}
