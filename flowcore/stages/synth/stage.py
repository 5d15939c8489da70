"""The `synth` stage."""

import math
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, field_validator, model_validator

from flowcore import Dataset, InputStage, Runtime
from flowcore.stages.fft import Band
from flowcore.stages.synth.acquisition import Acquisition, check_axes
from flowcore.stages.synth.events import Kind
from flowcore.stages.synth.volume import SyntheticVolume
from flowcore.toolkit import Input, key_error

MAX_SAMPLES = 1_000_000
MAX_TRACES = 2**31 - 1
"""What a trace header can number."""

Step = Annotated[float, Field(ge=0.01, le=1e5)]
Counts = dict[Kind, Annotated[int, Field(ge=1, le=1000)]]


def _as_counts(value: Any) -> Any:
    return {value: 3} if isinstance(value, str) else value


class Synth(InputStage):
    """Starts a flow with a regular volume of known events, drawn from the flow's `seed`."""

    name = "synth"

    shape: list[Annotated[int, Field(gt=0)]] = Field(min_length=1, max_length=4)
    """Cells along each spatial axis, slowest first."""
    samples: int = Field(gt=1, le=MAX_SAMPLES)
    """Samples in each trace."""
    dt: float = Field(0.004, ge=1e-9, le=1e3)
    """Sample interval in seconds."""
    axes: list[str] | None = None
    """Default: axis0, axis1 and so on, as for an array. These give a survey with true headers:
    midpoint_x and midpoint_y with offset_x and offset_y, or with offset and azimuth; or source_x,
    source_y, receiver_x and receiver_y. Any of a set may be left out."""
    spacing: Step | list[Step] = 25.0
    """Metres between cells: one for all axes, with azimuths spread round the circle, or one for
    each axis, with azimuth in degrees."""
    events: Annotated[Counts, BeforeValidator(_as_counts, json_schema_input_type=Kind | Counts)] = (
        Field({"plane": 3}, min_length=1)
    )
    """How many events of each kind: `plane`, `curved` (a parabola along each axis), `hyperbolic`
    (dipping reflectors; on plain axes the offset is the distance from the centre) or `scatterers`
    (points). A name alone gives three."""
    dip: float | None = Field(None, ge=0, le=1e3)
    """The steepest slope along an axis at the centre, in seconds per cell. A curved event's slope
    changes by up to as much again toward the edge. Default: one sample, or less to keep the events
    within the record."""
    velocity: float = Field(2500.0, ge=1, le=1e9)
    """For hyperbolic events and scatterers, in metres per second."""
    peak_frequency: float | None = Field(None, ge=1e-6)
    """Of the Ricker wavelet, in Hz. Default: a fifth of the Nyquist frequency."""
    snr: float | None = Field(None, ge=-100, le=200)
    """Signal energy over that of added Gaussian noise, in dB. Default: no noise."""
    noise_band: Band | None = None
    """The noise's lowest and highest frequency in Hz. Default: all."""

    @field_validator("axes")
    @classmethod
    def _go_together(cls, axes: list[str] | None) -> list[str] | None:
        check_axes(axes or ())
        return axes

    @model_validator(mode="after")
    def _consistent(self) -> "Synth":
        for key, value in (("axes", self.axes), ("spacing", self.spacing)):
            if isinstance(value, list) and len(value) != len(self.shape):
                raise key_error(
                    key,
                    f"`{key}` has {len(value)} entries and `shape` has {len(self.shape)}. Give one "
                    "for each spatial axis, and leave time out.",
                )
        if math.prod(self.shape) > MAX_TRACES:
            raise key_error(
                "shape",
                f"`shape` gives {math.prod(self.shape):,} traces, and the limit is {MAX_TRACES:,}. "
                "Use fewer cells.",
            )
        if self.peak_frequency and self.peak_frequency > 0.25 / self.dt:
            raise key_error(
                "peak_frequency",
                f"a wavelet that peaks at {self.peak_frequency:g} Hz is aliased at `dt` "
                f"{self.dt:g} s. Keep it to {0.25 / self.dt:g} Hz, or use a smaller `dt`.",
            )
        return self

    def open(self, runtime: Runtime) -> Dataset:
        return Input(self.volume(runtime.seed), runtime)

    def volume(self, seed: int) -> SyntheticVolume:
        names = self.axes or [f"axis{i}" for i in range(len(self.shape))]
        if isinstance(self.spacing, list):
            steps = self.spacing
        else:
            pairs = zip(names, self.shape, strict=True)
            steps = [360 / count if name == "azimuth" else self.spacing for name, count in pairs]
        return SyntheticVolume(
            Acquisition(names, self.shape, steps),
            samples=self.samples,
            dt=self.dt,
            events=self.events,
            dip=self.dip,
            velocity=self.velocity,
            peak_frequency=self.peak_frequency or 0.1 / self.dt,
            snr=self.snr,
            noise_band=self.noise_band,
            seed=seed,
        )
