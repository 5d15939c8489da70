"""One alternating least-squares step on one matrix: Z is replaced by X Y of low rank.

Complex matrices are held as real ones with interleaved parts, because BLAS multiplies thin real
matrices about three times as fast as thin complex ones.
"""

import numpy as np

from flowcore.numerics import kernel

# A direction with less than this share of its energy outside the earlier ones is rounding error.
_DEPENDENT = 1e-5
# The weight of Y = V against a sample of rows, which may have missed all the energy.
ANCHOR = 0.1


@kernel
def reduce_rank(
    matrix: np.ndarray,
    basis: np.ndarray,
    rank: int,
    sample: np.ndarray,
    threshold: float,
    knee: float,
    damping: float,
    out: np.ndarray,
) -> None:
    """Write X Y to `out`, where X = Z V^H and Y fits Z by least squares on the rows `sample`.

    `matrix` is Z and `basis` is V, which is replaced by the right singular vectors of X Y. An
    empty `sample` means every row. Each singular value s is lowered by
    threshold knee / (s + knee), and scaled by 1 - (s[rank] / s)^damping if `basis` has a row
    to spare. `out` may be `matrix`.
    """
    real = _real_form(basis)
    x = np.dot(matrix, _transposed(real))
    gram, share = _adjoint_times(x, x), 1.0
    if len(sample):
        x_rows, anchor = _rows(x, sample), ANCHOR * len(sample) / len(x)
        projection = _adjoint_times(x_rows, _rows(matrix, sample))
        _add(projection, anchor, np.dot(gram, real))
        gram = _add(_adjoint_times(x_rows, x_rows), anchor, gram)
        share = anchor + len(sample) / len(x)
    else:
        projection = _adjoint_times(x, matrix)
    whiten = _whitener(gram)
    real = _real_form(projection)
    power, vectors = np.linalg.eigh(_congruent(whiten, np.dot(projection, _transposed(real))))

    size = len(basis)
    to_basis, to_y = np.zeros((size, size), np.complex64), np.zeros((size, size), np.complex64)
    row = np.zeros(size, np.complex128)
    for k in range(size):
        own = size - 1 - k  # eigh sorts upwards
        if power[own] <= 1e-14 * power[-1] + 1e-30:
            break
        s = np.sqrt(power[own] / share)
        gain = max(1 - threshold * knee / (s * (s + knee)), 0.0) if k < rank else 0.0
        if size > rank:
            gain *= 1 - (max(power[0], 0.0) / power[own]) ** (damping / 2)
        for i in range(size):
            row[i] = 0
            for j in range(size):
                row[i] += vectors[j, own].conjugate() * whiten[j, i]
        for i in range(size):
            to_basis[k, i] = row[i] * power[own] ** -0.5
            for j in range(size):
                to_y[i, j] += gain * row[i].conjugate() * row[j]
    np.dot(x, _real_form(np.dot(to_y.view(np.float32), real)), out)
    singular = np.dot(to_basis.view(np.float32), real)
    for k in range(size):
        if to_basis[k, 0] != 0:  # a direction that the matrix lacks may be needed later
            for j in range(basis.shape[1]):
                basis[k, j] = singular[k, j]


@kernel
def _real_form(b: np.ndarray) -> np.ndarray:
    """The real matrix R for which a @ R is the complex product a b, and a @ R.T is a b^H."""
    real = np.empty((2 * len(b), b.shape[1]), np.float32)
    for k in range(len(b)):
        for j in range(b.shape[1] // 2):
            re, im = b[k, 2 * j], b[k, 2 * j + 1]
            real[2 * k, 2 * j], real[2 * k, 2 * j + 1] = re, im
            real[2 * k + 1, 2 * j], real[2 * k + 1, 2 * j + 1] = -im, re
    return real


@kernel
def _transposed(a: np.ndarray) -> np.ndarray:
    """A copy: BLAS takes twice as long over a thin second factor that is merely viewed so."""
    result = np.empty((a.shape[1], len(a)), np.float32)
    for k in range(len(a)):
        for j in range(a.shape[1]):
            result[j, k] = a[k, j]
    return result


@kernel
def _rows(a: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    result = np.empty((len(chosen), a.shape[1]), np.float32)
    for i in range(len(chosen)):
        row = a[chosen[i]]
        for j in range(len(row)):
            result[i, j] = row[j]
    return result


@kernel
def _add(a: np.ndarray, scale: float, b: np.ndarray) -> np.ndarray:
    for k in range(len(a)):
        for j in range(a.shape[1]):
            a[k, j] += np.float32(scale) * b[k, j]
    return a


@kernel
def _adjoint_times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The complex product a^H b."""
    parts = np.dot(a.T, b)
    result = np.empty((len(parts) // 2, b.shape[1]), np.float32)
    for k in range(len(result)):
        for j in range(b.shape[1] // 2):
            result[k, 2 * j] = parts[2 * k, 2 * j] + parts[2 * k + 1, 2 * j + 1]
            result[k, 2 * j + 1] = parts[2 * k, 2 * j + 1] - parts[2 * k + 1, 2 * j]
    return result


@kernel
def _whitener(gram: np.ndarray) -> np.ndarray:
    """The inverse of a Gram matrix's Cholesky factor, with zero rows for dependent directions."""
    size = len(gram)
    inverse = np.zeros((size, size), np.complex128)
    for k in range(size):
        inverse[k, k] = 1
        left = float(gram[k, 2 * k])
        for i in range(k):
            overlap = 0j
            for j in range(i + 1):
                overlap += complex(gram[k, 2 * j], gram[k, 2 * j + 1]) * inverse[i, j].conjugate()
            left -= overlap.real**2 + overlap.imag**2
            for j in range(i + 1):
                inverse[k, j] -= overlap * inverse[i, j]
        scale = left**-0.5 if left > _DEPENDENT * gram[k, 2 * k] + 1e-30 else 0.0
        for j in range(k + 1):
            inverse[k, j] *= scale
    return inverse


@kernel
def _congruent(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a b a^H in double precision, for a complex `a` and an interleaved `b`."""
    size = len(a)
    result = np.zeros((size, size), np.complex128)
    for i in range(size):
        for k in range(size):
            entry = 0j
            for j in range(size):
                entry += a[i, j] * complex(b[j, 2 * k], b[j, 2 * k + 1])
            for j in range(size):
                result[i, j] += entry * a[j, k].conjugate()
    return result
