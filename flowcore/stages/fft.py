"""The `fft` and `ifft` stages."""

from typing import Annotated

from pydantic import AfterValidator, NonNegativeFloat

from flowcore.errors import InputError
from flowcore.flow.plan import Plan, Stage


def _rising(band: tuple[float, float]) -> tuple[float, float]:
    if band[0] >= band[1]:
        raise ValueError(f"{list(band)} does not rise. Give the lowest frequency, then the highest")
    return band


Band = Annotated[tuple[NonNegativeFloat, NonNegativeFloat], AfterValidator(_rising)]


class Fft(Stage):
    """Sets the band to work in. A solver gets time or frequency, whichever it declares."""

    name = "fft"

    band: Band | None = None
    """The lowest and highest frequency in Hz; outside them the result is zero. Default: all."""

    def plan(self, plan: Plan) -> None:
        plan.once("fft")
        plan.need_windows()
        plan.band = self.band or plan.band


class Ifft(Stage):
    """Returns to time. Any later stage that needs whole traces implies it."""

    name = "ifft"

    def plan(self, plan: Plan) -> None:
        plan.once("ifft")
        if "fft" not in plan.places:
            raise InputError("there is no `fft` before it. Add one, or remove `ifft`.")
