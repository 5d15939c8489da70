"""The Hankel matrix of a grid of four axes, two of them short, as offset axes are.

Only the long axes are transformed. At each of their wavenumbers, the Hankel matrix of the short
axes is built and multiplied as it is. A vector's spectrum is then a third of the grid's size, and
all the work is in matrix products.

Spectra are (grids, wavenumbers, cells of the short axes, vectors).
"""

from functools import lru_cache

import numpy as np

from flowcore.numerics import kernel
from flowcore_mssa.fourier import LONGEST_PRODUCT
from flowcore_mssa.hankel import Hankel, Side

_SHORT = 12  # cells, up to which a block's product costs less than the transforms that it spares


@lru_cache(maxsize=8)
def hankel(shape: tuple[int, ...]) -> Hankel:
    """The faster form for grids of this shape."""
    shape = tuple(n for n in shape if n > 1) or (1,)
    order = sorted(range(len(shape)), key=lambda axis: -shape[axis])
    if len(shape) == 4 and shape[order[2]] <= _SHORT and max(shape) <= LONGEST_PRODUCT:
        return BlockHankel(shape, order)
    return Hankel(shape)


class Partial:
    """Transforms a corner of the grid along the first two axes of `order`."""

    def __init__(self, corner: tuple[int, ...], shape: tuple[int, ...], order: list[int]) -> None:
        self._corner, self._axes = corner, (0, *(2 + axis for axis in order), 1)
        self.ordered = [corner[axis] for axis in order]
        turns = (np.outer(range(shape[i]), range(corner[i])) / shape[i] for i in order[:2])
        self._dfts = [np.exp(-2j * np.pi * each).astype(np.complex64) for each in turns]
        self._inverses = [np.ascontiguousarray(dft.T.conj() / len(dft)) for dft in self._dfts]

    def forward(self, vectors: np.ndarray) -> np.ndarray:
        """From (grids, vectors, corner cells)."""
        (grids, count, _), (first, second) = vectors.shape, self._dfts
        turned = vectors.reshape(grids, count, *self._corner).transpose(self._axes)
        half = first @ np.ascontiguousarray(turned).reshape(grids, self.ordered[0], -1)
        whole = second @ half.reshape(grids * len(first), self.ordered[1], -1)
        return whole.reshape(grids, len(first) * len(second), -1, count)

    def inverse(self, spectra: np.ndarray, conjugate: bool = False) -> np.ndarray:
        """With `conjugate`, of the conjugate spectra, which spares a pass over them."""
        grids, count = len(spectra), spectra.shape[-1]
        first, second = (each.conj() if conjugate else each for each in self._inverses)
        half = second @ spectra.reshape(grids * first.shape[1], second.shape[1], -1)
        whole = first @ half.reshape(grids, first.shape[1], -1)
        turned = whole.reshape(grids, *self.ordered, count).transpose(np.argsort(self._axes))
        vectors = np.conjugate(turned, order="C") if conjugate else np.ascontiguousarray(turned)
        return vectors.reshape(grids, count, -1)


class BlockHankel(Hankel):
    """Does what `Hankel` does, faster where the last two axes of `order` are short."""

    vector_axis = 3

    def __init__(self, shape: tuple[int, ...], order: list[int]) -> None:
        super().__init__(shape)
        self._grid = Partial(shape, shape, order)
        self._sides = {side: Partial(self.corners[side], shape, order) for side in self.corners}
        rows, columns = (
            np.indices(each.ordered[2:]).reshape(2, -1) for each in self._sides.values()
        )
        sums = tuple(rows[:, :, None] + columns[:, None])
        self._cells = np.ravel_multi_index(sums, self._grid.ordered[2:]).astype(np.uint32)
        """The cell of the short axes at each entry of a block."""

    def embed(self, grids: np.ndarray) -> np.ndarray:
        """The conjugate blocks, (grids, wavenumbers, rows, columns)."""
        return self._grid.forward(grids[:, None])[..., 0].conj().take(self._cells, axis=2)

    def spectra(self, vectors: np.ndarray, side: Side) -> np.ndarray:
        return self._sides[side].forward(vectors)

    def times(self, matrices: np.ndarray, spectra: np.ndarray, side: Side) -> np.ndarray:
        blocks = matrices if side == "left" else matrices.swapaxes(2, 3)
        return self._sides[side].inverse(blocks @ spectra, conjugate=True)

    def mixed(self, mix: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        rows = spectra.reshape(len(spectra), -1, spectra.shape[-1])
        return (rows @ mix.swapaxes(1, 2)).reshape(*spectra.shape[:-1], -1)

    def _sums(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        blocks = left @ right[..., : left.shape[-1]].swapaxes(2, 3)
        sums = np.zeros((*blocks.shape[:2], self._cells[-1, -1] + 1, 1), np.complex64)
        entries = blocks.reshape(-1, self._cells.size)
        _add_antidiagonals(entries, self._cells.ravel(), sums.reshape(len(entries), -1))
        return self._grid.inverse(sums)[:, 0]


@kernel
def _add_antidiagonals(blocks: np.ndarray, cells: np.ndarray, sums: np.ndarray) -> None:
    for k in range(blocks.shape[0]):
        for entry in range(blocks.shape[1]):
            sums[k, cells[entry]] += blocks[k, entry]
