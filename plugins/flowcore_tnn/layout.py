"""Arranges a window as tensors with the slice axes last, and back."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from flowcore import InputError, Window
from flowcore_tnn.algebra import most_square

# Samples in a batch of frequencies: enough to hide the interpreter, few enough to stay in cache.
_BATCH = 48_000


@dataclass(frozen=True)
class Layout:
    """With time among the tubes, each frequency is a problem; in the slice, the window is one."""

    cells: tuple[int, ...]
    pair: tuple[int, ...]
    """The axes of a slice, time being the last axis. Empty for slices of one sample."""
    samples: int

    @classmethod
    def of(cls, window: Window, orientation: tuple[int | str, int | str] | None) -> Self:
        if orientation is None:
            axes = [axis for axis, length in enumerate(window.shape) if length > 1]
            lengths = [window.shape[axis] for axis in axes]
            pair = tuple(axes[i] for i in most_square(lengths)) if len(axes) > 1 else ()
        else:
            pair = _find_axes(orientation, (*window.axes, "time"))
        in_time = len(window.shape) in pair
        return cls(
            window.shape, pair, window.transform.length if in_time else window.traces.shape[1]
        )

    @property
    def in_time(self) -> bool:
        return len(self.cells) in self.pair

    @property
    def order(self) -> list[int]:
        """The axes of (*cells, samples) in the order of the tensors."""
        time = len(self.cells)
        tubes = [axis for axis in range(time) if axis not in self.pair]
        return [*([] if self.in_time else [time]), *tubes, *self.pair]

    @property
    def shape(self) -> tuple[int, ...]:
        """(*tubes, m, n) of one problem. Tubes of one cell are left out."""
        lengths = (*self.cells, self.samples)
        tubes = [n for axis, n in enumerate(self.cells) if axis not in self.pair and n > 1]
        return (*tubes, *([lengths[axis] for axis in self.pair] or [1, 1]))

    @property
    def batches(self) -> list[slice]:
        if self.in_time:
            return [slice(0, 1)]
        size = max(1, _BATCH // math.prod(self.cells))
        return [slice(first, first + size) for first in range(0, self.samples, size)]

    def tensors(self, grid: np.ndarray, batch: slice) -> np.ndarray:
        """(*cells, samples) to a batch of problems (problems, *tubes, m, n)."""
        return np.array(self._view(grid, batch), order="C").reshape(-1, *self.shape)

    def store(self, tensors: np.ndarray, grid: np.ndarray, batch: slice) -> None:
        """The inverse of `tensors`."""
        view = self._view(grid, batch)
        view[...] = tensors.reshape(view.shape)

    def _view(self, grid: np.ndarray, batch: slice) -> np.ndarray:
        return (grid if self.in_time else grid[..., batch]).transpose(self.order)


def _find_axes(orientation: tuple[int | str, int | str], names: tuple[str, ...]) -> tuple[int, ...]:
    numbers: dict[int | str, int] = {name: axis for axis, name in enumerate(names)}
    numbers |= {axis: axis % len(names) for axis in range(-len(names), len(names))}
    pair = tuple(numbers[axis] for axis in orientation if axis in numbers)
    if len(set(pair)) != 2:
        raise InputError(
            f"tnn: orientation {list(orientation)} is not two different axes of the window. "
            f"Choose two of {', '.join(names)}, by name or by number from 0."
        )
    return pair
