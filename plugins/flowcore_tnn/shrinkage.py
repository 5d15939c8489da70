"""Singular value thresholding of many slices: by SVD, or by tracking their singular vectors."""

import numpy as np

from flowcore.numerics import kernel

# Vectors tracked beyond those above the threshold, to see the next singular value coming.
_SPARE = 2
_SAME, _CONJUGATE = np.float32(1), np.float32(-1)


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
        shrunk, norms = np.empty_like(slices), np.zeros(slices.shape[:2], np.float32)
        _shrink(slices, thresholds, self.vectors, self.ranks, shrunk, norms)
        return shrunk, norms


@kernel
def _shrink(
    slices: np.ndarray,
    thresholds: np.ndarray,
    vectors: np.ndarray,
    ranks: np.ndarray,
    shrunk: np.ndarray,
    norms: np.ndarray,
) -> None:
    problems, count, m, n = slices.shape
    most = min(m, n)
    left, right = np.empty((most, m), np.complex64), np.empty((most, n), np.complex64)
    values = np.empty(most, np.float32)
    for p in range(problems):
        threshold = thresholds[p]
        for i in range(count):
            matrix, basis, rank = slices[p, i], vectors[p, i], 0
            # No singular value exceeds the Frobenius norm.
            if ranks[p, i] > 0 or _energy(matrix.reshape(-1)) > threshold * threshold:
                steps = 3 if ranks[p, i] < 0 else 1
                width = min(max(ranks[p, i], 0) + _SPARE, most)
                while steps:
                    _iterate(matrix, basis[:width], left[:width], right[:width], values)
                    rank = width
                    while rank and values[rank - 1] <= threshold:
                        rank -= 1
                    if rank == width and width < most:
                        width = min(width + max(_SPARE, width // 2), most)
                    else:
                        steps -= 1
                ranks[p, i] = rank
            for j in range(rank):
                excess = max(values[j] - threshold, np.float32(0))
                norms[p, i] += excess
                _scale(right[j], excess / max(values[j], threshold), _SAME, right[j])
                _scale(left[j], np.float32(1), _CONJUGATE, left[j])
            if rank:
                np.dot(left[:rank].T, right[:rank], shrunk[p, i])
            else:
                shrunk[p, i].reshape(-1).fill(0)


@kernel
def _iterate(
    matrix: np.ndarray, basis: np.ndarray, left: np.ndarray, right: np.ndarray, values: np.ndarray
) -> None:
    """The rows of `left` become U^H for the orthonormal U that spans matrix @ basis.T.

    `right` becomes U^H @ matrix, `values` its row norms, and `basis` its conjugate, normalised.
    """
    np.dot(basis, matrix.T, left)
    for j in range(len(left)):
        row = left[j]
        energy = _energy(row)
        # Gram-Schmidt keeps orthogonality only if repeated after a large cancellation.
        for _ in range(3):
            before = energy
            for i in range(j):
                _project_out(left[i], row)
            energy = _energy(row)
            if energy > 0.01 * before:
                break
        independent = energy > 0.01 * before and energy > 1e-24
        _scale(row, np.float32(1 / np.sqrt(energy) if independent else 0), _SAME, row)
    for j in range(len(left)):
        _scale(left[j], np.float32(1), _CONJUGATE, left[j])
    np.dot(left, matrix, right)
    for j in range(len(left)):
        values[j] = np.sqrt(_energy(right[j]))
        if values[j] > 1e-12:
            _scale(right[j], np.float32(1) / values[j], _CONJUGATE, basis[j])


@kernel
def _energy(vector: np.ndarray) -> np.float32:
    parts, total = vector.view(np.float32), np.float32(0)
    for i in range(len(parts)):
        total += parts[i] * parts[i]
    return total


@kernel
def _project_out(unit: np.ndarray, vector: np.ndarray) -> None:
    overlap = np.complex64(0)
    for i in range(len(unit)):
        overlap += unit[i].conjugate() * vector[i]
    for i in range(len(unit)):
        vector[i] -= overlap * unit[i]


@kernel
def _scale(vector: np.ndarray, factor: np.float32, sign: np.float32, out: np.ndarray) -> None:
    imaginary = sign * factor
    for i in range(len(vector)):
        out[i] = complex(vector[i].real * factor, vector[i].imag * imaginary)
