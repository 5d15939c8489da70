"""What several stages need of the dataset before them."""

from flowcore import Dataset, InputError
from flowcore.toolkit import Grid


def grid_of(dataset: Dataset) -> Grid:
    if dataset.grid is None:
        what = "these are" if dataset.parent else f"{dataset.source.name} is"
        raise InputError(
            f"it needs a grid, and {what} a list of traces. Put `bin` before it, such as "
            "`bin: {axes: {FieldRecord: 1, TraceNumber: 1}}`."
        )
    return dataset.grid
