"""The `quality` stage."""

import math
from typing import Any

import numpy as np

import flowcore.headers as fields
from flowcore.completion.selection import decibels
from flowcore.data.traces import Stream, Traces
from flowcore.errors import InputError
from flowcore.flow.plan import Context, Plan, Sink, Stage
from flowcore.flow.scalars import FlowPath
from flowcore.formats.opening import open_source
from flowcore.formats.segy.reading import SegyOptions
from flowcore.stages.decimate import Decimate
from flowcore.stages.stack import Stack
from flowcore.synthetic.reference import Reference
from flowcore.synthetic.volume import SyntheticVolume


class Quality(Stage):
    """Compares the traces with a reference, and passes them on.

    The run record's `results` get `quality_db` (signal energy over error energy) and
    `relative_error`. On a grid, `made_quality_db` and `made_relative_error` cover only the cells
    that held no recorded trace. A dead trace counts as zeros, and one that is dead in the reference
    is left out.
    """

    name = "quality"

    reference: FlowPath | None = None
    """The true traces, as SEG-Y, SU or `.npy`: matched by cell after `bin`, or else in order.
    Default: those of `synth` without their noise, or the input as it was before `decimate`."""

    def plan(self, plan: Plan) -> None:
        before = [type(step.stage) for step in plan.steps]
        gridded, where = "grid" in plan.places, plan.where
        moved = Stack in before or bool(plan.completion and plan.completion.onto)

        def bind(stream: Stream, context: Context) -> Sink:
            if self.reference:
                reference = Reference(open_source([self.reference], SegyOptions()), stream, {})
            elif moved:
                raise InputError(
                    "after `stack` or `onto` the traces are no longer the input's, so there is "
                    "nothing to compare them with. Give a `reference` file."
                )
            elif Decimate in before or isinstance(stream.source, SyntheticVolume):
                reference = Reference(stream.source, stream, plan.ranges)
            else:
                raise InputError(
                    f"there is nothing to compare with: the true traces of {stream.source.name} "
                    "are not known. Give a `reference` file, withhold traces with `decimate`, or "
                    "give `complete` a `holdout`."
                )
            return _Comparing(stream, reference, gridded, where)

        plan.add(self, bind)


class _Comparing(Sink):
    def __init__(self, stream: Stream, reference: Reference, gridded: bool, where: str) -> None:
        super().__init__(stream)
        self._reference, self._gridded, self._where = reference, gridded, where

    def collect(self, traces: Traces) -> np.ndarray:
        """The count, the signal energy and the error energy: of all traces, and of made ones."""
        which, truth = self._reference.traces(traces.index)
        difference = traces.samples[which].astype(truth.dtype, copy=False)
        difference[~traces.live[which]] = 0
        difference -= truth
        energies = [np.einsum("ij,ij->i", each, each, dtype=float) for each in (truth, difference)]
        table = np.array([np.ones(len(which)), *energies])
        made = (traces.headers[fields.FOLD][which] == 0) & self._gridded
        return np.array([table.sum(axis=1), table[:, made].sum(axis=1)])

    def conclude(self, collected: list[Any]) -> dict[str, Any]:
        totals = sum(collected, np.zeros((2, 3)))
        if not totals[0, 1]:
            raise InputError(
                f"{self._where}: there is nothing to compare with: the reference has no signal "
                "where these traces lie. Check that it covers the same survey."
            )
        entry = {}
        for prefix, (count, signal, error) in zip(("", "made_"), totals.tolist(), strict=True):
            if signal:
                entry[f"{prefix}quality_db"] = decibels(signal, error)
                entry[f"{prefix}relative_error"] = math.sqrt(error / signal)
                entry[f"{prefix}traces"] = round(count)
        return entry
