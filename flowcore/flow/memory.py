"""The two ends of a flow that starts and finishes in a caller's memory."""

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import PrivateAttr

from flowcore.data.dataset import Dataset
from flowcore.data.derived import Sink, Watched
from flowcore.data.input import Input
from flowcore.data.source import Source
from flowcore.data.traces import Traces, joined
from flowcore.flow.stage import InputStage, Stage
from flowcore.geometry.grid import Grid
from flowcore.runtime.runtime import Runtime


class Given(InputStage):
    """Starts a flow with a source that is open already."""

    name = "given"
    _source: Source = PrivateAttr()

    def __init__(self, source: Source) -> None:
        super().__init__()
        self._source = source

    def open(self, runtime: Runtime) -> Dataset:
        return Input(self._source, runtime)


class Kept(Stage):
    """Keeps the traces that reach it, for the caller."""

    name = "kept"
    observes = True

    samples_only: bool = False
    """Keep only `samples`, in place. That needs a run in one process."""
    _sink: "_Keeping" = PrivateAttr()

    def bind(self, dataset: Dataset, runtime: Runtime) -> Dataset:
        self._sink = _Keeping(dataset, self.samples_only)
        return Watched(dataset, runtime, self._sink)

    @property
    def grid(self) -> Grid | None:
        return self._sink.dataset.grid

    @property
    def samples(self) -> np.ndarray:
        return self._sink.samples

    def traces(self) -> Traces:
        rows, parts = zip(*self._sink.blocks, strict=True)
        traces, order, source = joined(parts), np.concatenate(rows), self._sink.dataset.source
        traces = traces if (np.diff(order) > 0).all() else traces[np.argsort(order)]
        return replace(traces, unit=source.unit, text_header=source.text)


class _Keeping(Sink):
    def __init__(self, dataset: Dataset, samples_only: bool) -> None:
        self.dataset, self.blocks = dataset, list[tuple[np.ndarray, Traces]]()
        self.samples = np.empty((dataset.count if samples_only else 0, dataset.samples), np.float32)

    def collect(self, rows: np.ndarray, traces: Traces) -> Any:
        if len(self.samples):
            self.samples[rows] = traces.samples
            return None
        return rows, traces[np.arange(len(rows))]  # a copy: a later stage may work in place

    def conclude(self, collected: list[Any]) -> dict[str, Any]:
        self.blocks = collected
        return {}
