"""Works out a flow from a survey, for users who have written none."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from flowcore.data import health
from flowcore.data.input import Input
from flowcore.errors import InputError
from flowcore.fill import band, needs, neighbours, records, windows
from flowcore.fill.layout import Layout, lay_out
from flowcore.fill.options import FillOptions
from flowcore.fill.product import Product
from flowcore.fill.reach import USUAL_GAP
from flowcore.fill.treatment import Treatment, is_prestack, treat
from flowcore.registry import built_in
from flowcore.stages.sampling import has_offsets, on_a_sample

# Samples in all of the traces whose neighbours show where the signal ends.
_PAIR_SAMPLES = 2**18
# Where loud traces are this many times the quiet ones, their errors would drown those.
_UNEVEN = 20


@dataclass
class Proposal:
    treatment: Treatment
    regularised: bool
    bin: dict[str, Any]
    upsample: dict[str, int]
    window: windows.Cut
    band: list[float] | None
    reach: dict[str, Any]
    """The keys of `complete` that follow from the survey."""
    reasons: list[str]
    remarks: list[str] = field(default_factory=list)
    """For whoever edits the flow; the terminal does without them."""
    solver: str | None = None
    """In place of `auto`, where its trial would be misled."""

    def stages(self, options: FillOptions, first: Any, last: Any) -> list[Any]:
        """The flow, between the stage that gives the traces and the one that takes the result."""
        raw, complete = self.treatment, {"solver": self.solver or options.solver}
        complete |= {"keep_recorded": True} if options.keep_recorded else {}
        # `bursts` spares the traces nearest a shot, and not every solver looks for itself.
        complete |= {"robust": True} if "bursts" in raw.applied and options.solver != "auto" else {}
        complete |= {"measure": True}
        complete |= {} if options.onto is None else {"onto": options.onto}
        complete |= {"look_at": options.look_at} if options.look_at else {}
        stages: list[Any] = [
            *raw.levelling,
            *raw.clearing,
            self.bin and {"bin": self.bin},
            self.upsample and {"upsample": {"axes": self.upsample}},
            self.window.size and {"window": self.window._asdict()},
            self.band and {"fft": {"band": self.band}},
            {"complete": complete | self.reach},
            self.band and "ifft",
            raw.stack and {"write_stack": raw.stack},
            *Product.of(options, self.regularised).undoing(raw.applied, last),
        ]
        return [first, *(built_in(stage) for stage in stages if stage), last]


def propose(survey: Input, options: FillOptions, output: Path | None = None) -> Proposal:
    """Tables that the flow makes are saved beside the `output`, if there is one."""
    if not survey.headers.live:
        raise InputError(health.none_live(survey.source.name, survey.headers.dead))
    treatment = Treatment()
    survey, options = _as_they_come(survey, options, treatment)
    layout = lay_out(survey, options, True) if treatment.flat else _layout(survey, options)
    product = Product.of(options, layout.regularised)
    decay = treat(treatment, survey, layout, product, output)
    samples = on_a_sample(survey, survey.runtime, lambda some: some.samples, most=1000) * decay
    quiet, loud = np.percentile(np.linalg.norm(samples, axis=1), [10, 90])
    if loud > _UNEVEN * quiet:
        reason = (
            f"Gain: loud traces are {loud / quiet:.0f} times the quiet ones, so all are balanced "
            "for the fill and scaled back after it."
        )
        treatment.add(treatment.levelling, {"gain": {"balance": True}}, reason)
    flattened = "nmo" in treatment.applied
    reflections = (
        (flattened or treatment.flat) and product.gathers and survey.positions == "prestack"
    )
    hertz, of_band = _signal(survey) if reflections else _energy(survey, samples)
    # Withheld traces still hold some ground roll, and a trial rewards the solver that predicts it.
    misleads = layout.areal and flattened and product.gathers and "ground_roll" in treatment.applied
    if solver := "dmo" if misleads and options.solver == "auto" else None:
        options = options.model_copy(update={"solver": solver})
        treatment.reasons.append(
            "Solver: dmo, which leaves out what remains of the ground roll; --solver names another."
        )
    cut = windows.cut(survey, layout, options, hertz, flattened)
    reasons = [*layout.reasons, windows.in_words(layout, cut), of_band, *treatment.reasons]
    reach: dict[str, Any] = {"onto": layout.order} if layout.order else {}
    reach |= {"max_gap": layout.max_gap} if layout.max_gap > USUAL_GAP else {}
    if distance := options.max_distance or layout.max_distance:
        reach["max_distance"] = distance
    if distance and not options.max_distance:
        reasons.append(
            f"Outline: bins over {distance:g} {survey.source.unit} outside the recorded midpoints "
            "stay dead; --max-distance overrules that."
        )
    return Proposal(
        treatment,
        layout.regularised,
        layout.bin,
        layout.upsample,
        cut,
        hertz,
        reach,
        reasons + product.reasons(treatment.applied),
        layout.remarks,
        solver,
    )


def _as_they_come(
    survey: Input, options: FillOptions, treatment: Treatment
) -> tuple[Input, FillOptions]:
    """The survey and the options, once uncorrelated records and flat gathers are allowed for."""
    given = options.velocity not in (None, "none")
    if (raw := records.uncorrelated(survey)) and raw.survey:
        treatment.add(treatment.levelling, "correlate", raw.reason)
        survey = raw.survey
    elif raw and (options.stack or options.keep_nmo or given):
        raise InputError(raw.reason)
    elif raw:
        survey.runtime.warn(raw.reason)
        treatment.reasons.append(raw.reason)
        return survey, options.model_copy(update={"velocity": "none"})
    if has_offsets(survey) and (reason := records.flat(survey)):
        treatment.flat = reason + " --velocity is not used." * given
    return survey, options


def _layout(survey: Input, options: FillOptions) -> Layout:
    layout = lay_out(survey, options, options.velocity not in (None, "none"))
    # New positions need no stations, so tiles are better wherever velocities can be picked.
    elsewhere = options.onto is not None or options.ordered
    if elsewhere and options.velocity is None and not layout.areal and is_prestack(survey, layout):
        tiles = lay_out(survey, options, True)
        return tiles if tiles.areal and needs.velocities(survey) else layout
    return layout


def _energy(survey: Input, samples: np.ndarray) -> tuple[list[float] | None, str]:
    """Records keep all that they hold."""
    hertz = band.holding_the_energy(samples, survey.dt)
    return hertz, "Band: {:g} to {:g} Hz holds the energy.".format(*hertz or (0, 0.5 / survey.dt))


def _signal(survey: Input) -> tuple[list[float] | None, str]:
    """Gathers need only the frequencies of their reflections, which moveout takes toward zero."""
    count = int(np.clip(_PAIR_SAMPLES // survey.samples, 64, 1000))
    pairs = neighbours.nearest_pairs(survey.headers, survey.runtime, count)
    rows, which = np.unique(pairs, return_inverse=True)
    samples = survey.read(rows).samples if len(rows) else np.zeros((0, survey.samples))
    if top := band.end_of_signal(samples[which.reshape(-1, 2)], survey.dt):
        return [0, top], f"Band: the signal ends by {top:g} Hz."
    return None, f"Band: the signal may reach {0.5 / survey.dt:g} Hz."
