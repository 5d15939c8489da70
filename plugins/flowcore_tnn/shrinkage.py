"""Singular value thresholding of many slices: by SVD, or by tracking their singular vectors."""

import math

import numpy as np

from flowcore.numerics import kernel

# Vectors tracked beyond those above the threshold, to see the next singular value coming.
_SPARE = 2
_FIRST_STEPS = 3  # of subspace iteration, from random vectors
# Gram-Schmidt keeps orthogonality only if repeated when less than this share of the energy is left.
_CANCELLED, _MOST_PASSES = 0.01, 3
_TINY = 1e-24  # an energy whose inverse root still fits single precision


def shrink_exactly(slices: np.ndarray, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Slices (problems, slices, m, n) with singular values lowered, and their nuclear norms."""
    u, s, vh = np.linalg.svd(slices, full_matrices=False)
    s = np.maximum(s - thresholds[:, None, None], 0)
    return (u * s[..., None, :]) @ vh, s.sum(axis=-1)


class Tracker:
    """Does what `shrink_exactly` does, for slices that change little from one call to the next.

    Each call is one step of subspace iteration from the last call's right singular vectors, on
    only as many as lie above the threshold.
    """

    def __init__(self, shape: tuple[int, ...], guess: np.ndarray) -> None:
        self.vectors = np.broadcast_to(guess, (*shape[:2], *guess.shape)).copy()
        self.ranks = np.full(shape[:2], -1, np.int64)

    def __call__(self, slices: np.ndarray, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shrunk, norms = np.zeros_like(slices), np.zeros(slices.shape[:2], np.float32)
        count, (m, n) = norms.size, slices.shape[2:]
        left, right = (np.empty((min(m, n), length), np.complex64) for length in (m, n))
        _shrink(
            slices.reshape(count, m, n),
            thresholds.repeat(slices.shape[1]),
            self.vectors.reshape(count, -1, n),
            self.ranks.reshape(count),
            (left, right, np.empty(len(left), np.float32)),
            shrunk.reshape(count, m, n),
            norms.reshape(count),
        )
        return shrunk, norms


@kernel
def _shrink(
    slices: np.ndarray,
    thresholds: np.ndarray,
    vectors: np.ndarray,
    ranks: np.ndarray,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    shrunk: np.ndarray,
    norms: np.ndarray,
) -> None:
    """A step makes U orthonormal over matrix @ basis.T, and `right` U^H @ matrix.

    `values` are the norms of the rows of `right`, and `basis` their conjugates at unit length.
    Numba optimises a callee again within each caller, so the steps are written out in one kernel.
    """
    left, right, values = work
    most, m = left.shape
    for i in range(slices.shape[0]):
        matrix, basis, threshold, rank = slices[i], vectors[i], thresholds[i], 0
        width = (ranks[i] if ranks[i] > 0 else 0) + _SPARE
        steps, energy = _FIRST_STEPS if ranks[i] < 0 else 1, 0.0
        if ranks[i] <= 0:
            for j in range(m):
                energy += _energy(matrix, j)
            if energy <= threshold * threshold:  # no singular value exceeds the Frobenius norm
                continue
        while steps:
            width = width if width < most else most
            np.dot(basis[:width], matrix.T, left[:width])
            _orthonormalise(left, width)
            np.dot(left[:width], matrix, right[:width])
            rank = 0
            for j in range(width):
                energy = _energy(right, j)
                values[j] = math.sqrt(energy)
                rank = j + 1 if values[j] > threshold else rank
                if energy > _TINY:
                    _conjugate(right, j, 1 / values[j], basis)
            if rank == width and width < most:
                width += width // 2 if width > 2 * _SPARE else _SPARE
            else:
                steps -= 1
        ranks[i] = rank
        for j in range(rank):
            excess = values[j] - threshold if values[j] > threshold else 0.0
            norms[i] += excess
            _conjugate(left, j, excess / values[j] if excess else 0.0, left)
        if rank:
            np.dot(left[:rank].T, right[:rank], shrunk[i])


@kernel
def _orthonormalise(rows: np.ndarray, count: int) -> None:
    """Make the first rows orthonormal, and conjugate them. A dependent one becomes zero."""
    for j in range(count):
        before = energy = _energy(rows, j)
        for _ in range(_MOST_PASSES):
            for i in range(j):  # these are conjugate already
                overlap = np.complex64(0)
                for k in range(rows.shape[1]):
                    overlap += rows[i, k] * rows[j, k]
                for k in range(rows.shape[1]):
                    rows[j, k] -= overlap * rows[i, k].conjugate()
            before, energy = energy, _energy(rows, j)
            if energy > _CANCELLED * before:
                break
        independent = energy > _CANCELLED * before and energy > _TINY
        _conjugate(rows, j, 1 / math.sqrt(energy) if independent else 0.0, rows)


@kernel
def _energy(rows: np.ndarray, j: int) -> float:
    total = np.float32(0)
    for k in range(rows.shape[1]):
        total += rows[j, k].real * rows[j, k].real + rows[j, k].imag * rows[j, k].imag
    return float(total)


@kernel
def _conjugate(rows: np.ndarray, j: int, factor: float, out: np.ndarray) -> None:
    """out[j] = factor conj(rows[j])."""
    single = np.float32(factor)
    for k in range(rows.shape[1]):
        out[j, k] = complex(single * rows[j, k].real, -single * rows[j, k].imag)
