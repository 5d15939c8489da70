"""The contract of a stage: it maps a lazy dataset to a dataset."""

from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from flowcore.data.dataset import Dataset
from flowcore.parameters import Parameters, Plugin
from flowcore.runtime.runtime import Runtime


class Stage(Plugin):
    """One entry of a flow's `stages`. Its fields are its parameters."""

    observes: ClassVar[bool] = False
    """Whether it passes its traces on unchanged, so that editing it spoils no saved work."""
    serves: ClassVar[str | None] = None
    """The one stage on which it has an effect, if it has none on the traces."""
    undone_by: ClassVar[tuple[str, ...]] = ()
    """The stages that wipe out its effect."""

    @property
    def outputs(self) -> Sequence[Path]:
        """What it writes, each at `runtime.destination(path)`."""
        return ()

    @classmethod
    def borrowed(cls) -> Sequence[type[Parameters]]:
        """Other models whose keys it takes too, for the schema and the reference."""
        return ()

    def classes(self) -> Sequence[type]:
        """Those whose code it runs. If one changes, saved work is not reused."""
        return (type(self),)

    def check(self, before: Sequence["Stage"]) -> None:
        """Raise `InputError` if it cannot follow these stages. No sample has been read yet."""

    @abstractmethod
    def bind(self, dataset: Dataset, runtime: Runtime) -> Dataset:
        """The dataset that this stage makes of the one before it."""


class InputStage(Stage):
    """A stage that starts a flow."""

    @abstractmethod
    def open(self, runtime: Runtime) -> Dataset:
        """The flow's first dataset."""

    def bind(self, dataset: Dataset, runtime: Runtime) -> Dataset:
        return self.open(runtime)
