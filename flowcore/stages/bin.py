"""The `bin` stage."""

from flowcore.errors import InputError
from flowcore.flow.plan import Plan, Stage
from flowcore.geometry.specification import GridSpecification


class Bin(Stage, GridSpecification):
    """Puts the traces on a regular grid. Those that share a cell are averaged, and counted."""

    name = "bin"

    def plan(self, plan: Plan) -> None:
        plan.once("bin")
        if "grid" in plan.places:
            raise InputError("it comes after a stage that needs the grid. Move `bin` up.")
        plan.need_grid()
        plan.binning = self
