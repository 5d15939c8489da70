"""The t-product and what follows from it, for real or complex tensors of any order from two.

Two axes of a tensor, its orientation, form the frontal slices; the others are its tubes. After an
FFT along the tubes, every operation acts slice by slice. The slices of a real tensor come in
conjugate pairs, and only one of each pair is decomposed (Popa, Minkoff and Lou 2021).
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import fft

from flowcore import InputError

Orientation = tuple[int, int]


def most_square(shape: Sequence[int]) -> Orientation:
    """The two axes whose lengths are nearest in ratio; of equally square pairs, the largest."""
    if len(shape) < 2 or min(shape) < 1:
        raise InputError(f"Shape {tuple(shape)} has no slices. Give two or more non-empty axes.")

    def squareness(pair: Orientation) -> tuple[float, int]:
        short, long = sorted(shape[axis] for axis in pair)
        return short / long, short

    return max(itertools.combinations(range(len(shape)), 2), key=squareness)


def t_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(m, k, *tubes) by (k, n, *tubes): a matrix product in which tubes convolve circularly."""
    a, b = _oriented(a), _oriented(b)
    if a.shape[1] != b.shape[0] or a.shape[2:] != b.shape[2:]:
        raise InputError(
            f"Tensors of shapes {a.shape} and {b.shape} have no t-product. "
            "Give shapes (m, k, *tubes) and (k, n, *tubes)."
        )
    pairs = _Pairs(a.shape[2:], real=np.isrealobj(a) and np.isrealobj(b))
    return pairs.tensor(pairs.slices(a) @ pairs.slices(b))


def t_transpose(tensor: np.ndarray) -> np.ndarray:
    """The adjoint under the t-product: slices conjugated and transposed, tubes reversed."""
    tensor = _oriented(tensor).conj().swapaxes(0, 1)
    for axis in range(2, tensor.ndim):
        tensor = np.roll(np.flip(tensor, axis), 1, axis)
    return tensor


def t_svd(tensor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, S and V such that the tensor is U * S * t_transpose(V), where * is the t-product.

    For a tensor (m, n, *tubes) and k = min(m, n), their slices are m x k, k x k and n x k.
    """
    pairs, slices = _slices(tensor)
    u, s, vh = np.linalg.svd(slices, full_matrices=False)
    if pairs.real:
        # A slice that is its own partner is real, and so must its singular vectors be.
        own = pairs.copies == 1
        u[own], s[own], vh[own] = np.linalg.svd(slices[own].real, full_matrices=False)
    diagonal = s[..., None] * np.eye(s.shape[-1], dtype=u.dtype)
    return pairs.tensor(u), pairs.tensor(diagonal), pairs.tensor(vh.conj().swapaxes(1, 2))


def tensor_nuclear_norm(tensor: np.ndarray, orientation: Orientation = (0, 1)) -> float:
    """The sum of the singular values of all slices."""
    return float(_singular_values(tensor, orientation).sum(dtype=float))


def multirank(
    tensor: np.ndarray, orientation: Orientation = (0, 1), tolerance: float = 1e-5
) -> np.ndarray:
    """(*tubes): how many of each slice's singular values exceed `tolerance` times the largest."""
    values = _singular_values(tensor, orientation)
    return (values > tolerance * values.max()).sum(axis=-1)


def cumulative_singular_values(tensor: np.ndarray, orientation: Orientation = (0, 1)) -> np.ndarray:
    """Element i is the share of the tensor nuclear norm in the i + 1 largest singular values."""
    sums = _descending(tensor, orientation).cumsum()
    return sums / sums[-1]


def compressibility(tensor: np.ndarray, orientation: Orientation = (0, 1)) -> np.ndarray:
    """Element i is the share of the energy lost by keeping only the i largest singular values.

    It falls from 1 to 0; plot it against `np.linspace(0, 1, len(curve))`, the share kept.
    """
    lost = np.append(np.square(_descending(tensor, orientation))[::-1].cumsum()[::-1], 0)
    return lost / lost[0]


def coherence(
    tensor: np.ndarray, orientation: Orientation = (0, 1), tolerance: float = 1e-5
) -> float:
    """How far the singular vectors gather on single rows or columns: 1 is evenly spread.

    The t-SVD is cut at the largest `multirank`. The lower the coherence, the fewer samples
    recover the tensor.
    """
    pairs, slices = _slices(tensor, orientation)
    u, s, vh = np.linalg.svd(slices, full_matrices=False)
    _require_signal(s)
    rank = int((s > tolerance * s.max()).sum(axis=-1).max())
    leverages = (
        np.average((abs(vectors[..., :rank]) ** 2).mean(axis=-1), axis=0, weights=pairs.copies)
        for vectors in (u, vh.swapaxes(1, 2))
    )
    return max(float(len(leverage) * leverage.max()) for leverage in leverages)


class _Pairs:
    """Takes a tensor to its distinct Fourier slices, (slices, m, n), and back."""

    def __init__(self, tubes: tuple[int, ...], real: bool) -> None:
        self.tubes, self.real = tubes, real
        index = np.arange(np.prod(tubes, dtype=int))
        partner = index
        if real:
            partner = index.reshape(tubes)[np.ix_(*(-np.arange(n) for n in tubes))].ravel()
        self.mirrored = partner < index
        self.distinct, self.source, self.copies = np.unique(
            np.minimum(index, partner), return_inverse=True, return_counts=True
        )

    def slices(self, tensor: np.ndarray) -> np.ndarray:
        spectrum = fft.fftn(tensor, axes=range(2, tensor.ndim))
        return np.moveaxis(spectrum.reshape(*tensor.shape[:2], -1), -1, 0)[self.distinct]

    def tensor(self, slices: np.ndarray) -> np.ndarray:
        every = slices[self.source]
        every[self.mirrored] = every[self.mirrored].conj()
        spectrum = np.moveaxis(every, 0, -1).reshape(*slices.shape[1:], *self.tubes)
        tensor = fft.ifftn(spectrum, axes=range(2, spectrum.ndim))
        return tensor.real if self.real else tensor


def _oriented(tensor: np.ndarray, orientation: Orientation = (0, 1)) -> np.ndarray:
    tensor = np.asarray(tensor)
    if tensor.ndim < 2 or not tensor.size or not np.isfinite(tensor).all():
        raise InputError(
            f"The array of shape {tensor.shape} is not a tensor. "
            "Give finite samples on two or more non-empty axes."
        )
    axes = {axis % tensor.ndim for axis in orientation if -tensor.ndim <= axis < tensor.ndim}
    if len(axes) != 2 or len(orientation) != 2:
        raise InputError(
            f"orientation {orientation} does not suit a tensor of order {tensor.ndim}. "
            f"Give two different axes from 0 to {tensor.ndim - 1}."
        )
    return np.moveaxis(
        tensor.astype(np.result_type(tensor, np.float32), copy=False), orientation, (0, 1)
    )


def _slices(tensor: np.ndarray, orientation: Orientation = (0, 1)) -> tuple[_Pairs, np.ndarray]:
    tensor = _oriented(tensor, orientation)
    pairs = _Pairs(tensor.shape[2:], np.isrealobj(tensor))
    return pairs, pairs.slices(tensor)


def _singular_values(tensor: np.ndarray, orientation: Orientation) -> np.ndarray:
    pairs, slices = _slices(tensor, orientation)
    return np.linalg.svdvals(slices)[pairs.source].reshape(*pairs.tubes, -1)


def _descending(tensor: np.ndarray, orientation: Orientation) -> np.ndarray:
    values = _singular_values(tensor, orientation).astype(float)
    _require_signal(values)
    return np.sort(values, axis=None)[::-1]


def _require_signal(singular_values: np.ndarray) -> None:
    if not singular_values.any():
        raise InputError("The tensor is all zero, so it has no structure. Give one with signal.")
