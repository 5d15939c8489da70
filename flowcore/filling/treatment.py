"""Decides what is done to prestack records before the completion, and undone after it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import flowcore.headers as fields
from flowcore.data.dataset import Dataset
from flowcore.data.input import Input
from flowcore.errors import InputError
from flowcore.filling import needs
from flowcore.filling.layout import Layout
from flowcore.filling.options import FillOptions
from flowcore.geometry.candidates import Candidates
from flowcore.stages.raw.decay import Levelled
from flowcore.stages.raw.sampling import has_offsets
from flowcore.stages.raw.statics import Statics

# In fewer records, what is noise cannot be told from what the user wants filled.
_FEWEST_SHOTS = 3


@dataclass
class Treatment:
    """Stages, in the groups between which the rest of the flow goes."""

    levelling: list[Any] = field(default_factory=list)
    """Decay, bursts, velocities and statics."""
    clearing: list[Any] = field(default_factory=list)
    """What sets part of each record aside: mutes, ground roll and moveout."""
    undoing: list[Any] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)
    levelled: Levelled | None = None
    """The survey without its decay, if it has any."""

    def add(self, group: list[Any], stage: Any, reason: str | None) -> None:
        if reason:
            group.append(stage)
            self.reasons.append(reason)


def treat(survey: Input, options: FillOptions, layout: Layout, output: Path | None) -> Treatment:
    plan, given = Treatment(), None if options.velocity == "none" else options.velocity
    prestack = has_offsets(survey) and survey.source.domain == "time"
    if options.stack and not prestack:
        raise InputError(
            f"--stack needs traces in time at a range of offsets, and {survey.source.name} has "
            "none. If it is a stack already, leave the option out."
        )
    picks = prestack and options.velocity is None and (layout.tiled or options.stack)
    # Traces at recorded stations, or beside recorded traces, must look like the records.
    as_recorded = not options.stack and (options.keep_recorded or not layout.tiled)
    statics = False
    if prestack:
        _measure(plan, survey)
        statics = _statics(plan, survey, options, output)
    if picks and not statics:
        plan.levelling.append(_saving("pick_velocity", output, "velocity"))
    if picks:
        saved = f", and saved as {output}.velocity.txt" if output else ""
        plan.reasons.append(f"Velocities: picked from the data{saved}; --velocity overrules them.")
    if moveout := picks or given is not None:
        settings = ({} if picks else {"velocity": given}) | options.nmo
        plan.clearing.append({"nmo": settings} if settings else "nmo")
    if options.stack:
        plan.undoing = _stacking(survey, layout)
        return plan
    plan.undoing += ["inverse_nmo"] * moveout
    if as_recorded and plan.clearing:
        reason = "What is muted or taken out is filled on its own, and added back."
        plan.add(plan.undoing, "fill_remainder", reason)
    if statics:
        back = options.keep_recorded or (as_recorded and options.onto is None)
        plan.undoing += ["restore_statics"] * back
    return plan


def _measure(plan: Treatment, survey: Dataset) -> None:
    plan.add(plan.levelling, "decay", needs.decay(survey))
    if plan.levelling:
        plan.levelled = survey = Levelled(survey, survey.runtime)
        survey.require()
    if len(shots := needs.records(survey)) >= _FEWEST_SHOTS:
        plan.add(plan.levelling, "bursts", needs.bursts(shots))
        # Ground roll comes out first, since a mute would cut its waves short near the shot.
        plan.add(plan.clearing, "ground_roll", needs.ground_roll(survey, shots))
        plan.add(plan.clearing, "first_breaks", needs.first_breaks(survey))


def _statics(plan: Treatment, survey: Input, options: FillOptions, output: Path | None) -> bool:
    """Whether they are needed. If so, their stage is added, after any that picks velocities."""
    if options.velocity == "none" or survey.positions != "prestack":
        return False
    if len(np.unique(fields.positions(survey.headers.sample, "prestack")[0], axis=0)) < 2:
        return False
    settings = {} if options.velocity is None else {"velocity": options.velocity} | options.nmo
    settings.pop("stretch_mute", None)
    reason, needed = needs.statics(plan.levelled or survey, Statics.model_validate(settings))
    if needed:
        if options.velocity is None:
            plan.levelling.append(_saving("pick_velocity", output, "velocity"))
        plan.levelling.append(_saving("statics", output, "statics", **settings))
        reason += ". They are removed for the fill"
        reason += f", and saved as {output}.statics.txt." if output else "."
    plan.reasons.append(reason)
    return needed


def _saving(stage: str, output: Path | None, table: str, **settings: Any) -> Any:
    settings |= {"path": Path(f"{output}.{table}.txt")} if output else {}
    return {stage: settings} if settings else stage


def _stacking(survey: Input, layout: Layout) -> list[Any]:
    """From completed, moveout-corrected gathers to their stack."""
    if layout.tiled:
        return ["stack"]
    table = survey.headers
    steps = Candidates(
        table.sample, survey.positions, table.live, table.sampled_whole, True
    ).stacking()
    if not steps:
        raise InputError(
            f"--stack needs each trace's midpoint, and {survey.source.name} has no coordinates "
            "or CDP numbers. If they are at other bytes, give `read` a header map."
        )
    return [{"bin": {"axes": steps}}, "stack"]
