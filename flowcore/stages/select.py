"""The `select` stage."""

from pydantic import model_validator

from flowcore.completion.selection import Rule
from flowcore.errors import InputError
from flowcore.flow.plan import Plan, Stage
from flowcore.parameters import key_error


class Select(Stage, Rule):
    """Chooses among the candidates of a sweep in `complete`. Without it, the defaults apply."""

    name = "select"

    @model_validator(mode="after")
    def _refines_by_holdout(self) -> "Select":
        if self.refine and (self.by != "holdout" or self.scope != "window"):
            raise key_error("refine", "`refine` needs `by: holdout` and `scope: window`.")
        return self

    def plan(self, plan: Plan) -> None:
        plan.once("select")
        plan.choose_by(self)
        assert plan.completion
        settings = plan.completion.sweep.settings
        if self.by != "holdout" and (len(settings[0]) > 1 or len(settings) < 3):
            raise InputError(
                f"`by: {self.by}` reads a curve, so it needs one swept parameter with three or "
                "more values. Change the sweep, or use `by: holdout`."
            )
