"""The two ends of a flow that starts and finishes in a caller's memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pydantic import PrivateAttr

from flowcore.data.dataset import Dataset
from flowcore.data.derived import Sink, Watched
from flowcore.data.input import Input
from flowcore.data.source import Source
from flowcore.data.traces import Traces
from flowcore.flow.stage import InputStage, Stage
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
    """Hands each block to a function. Only a run in one process brings them back to the caller."""

    name = "kept"
    observes = True
    _take: Callable[[Dataset, np.ndarray, Traces], None] = PrivateAttr()

    def __init__(self, take: Callable[[Dataset, np.ndarray, Traces], None]) -> None:
        super().__init__()
        self._take = take

    def bind(self, dataset: Dataset, runtime: Runtime) -> Dataset:
        return Watched(dataset, runtime, _Handing(dataset, self._take))


class _Handing(Sink):
    def __init__(
        self, dataset: Dataset, take: Callable[[Dataset, np.ndarray, Traces], None]
    ) -> None:
        self._dataset, self._take = dataset, take

    def collect(self, rows: np.ndarray, traces: Traces) -> Any:
        self._take(self._dataset, rows, traces)
