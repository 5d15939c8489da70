"""The `window` stage."""

from typing import Annotated

from pydantic import Field

from flowcore.flow.plan import Plan, Stage

Share = Annotated[float, Field(ge=0, lt=1)]


class WindowStage(Stage):
    """Cuts the grid into overlapping windows, later blended with tapers that sum to one."""

    name = "window"

    size: dict[str, Annotated[int, Field(gt=0)]]
    """Cells along each named axis, and samples on `time`. An axis not named is taken whole."""
    overlap: Share | dict[str, Share] = 0.25
    """The least share of a window that its neighbour also covers: one for all axes, or by name."""

    def plan(self, plan: Plan) -> None:
        plan.once("window")
        plan.need_windows()
        plan.window_size = self.size
        plan.window_overlap = (
            self.overlap if isinstance(self.overlap, dict) else {"*": self.overlap}
        )
