"""One alternating least-squares step on one matrix: Z is replaced by X Y of low rank.

Complex matrices are held as real ones with interleaved parts, because BLAS multiplies thin real
matrices about three times as fast as thin complex ones.
"""

import numpy as np

from flowcore.numerics import kernel

# A direction with less than this share of its energy outside the earlier ones is rounding error.
_DEPENDENT = 1e-4
# A sample of rows is unfit if a direction of X has this factor more or less than its share there.
_UNEVEN = 2.5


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

    `matrix` is Z and `basis` is V, which is replaced by the right singular vectors of X Y. Every
    row is used if `sample` is empty or does not represent X. Each singular value s is lowered by
    threshold knee / (s + knee), and scaled by 1 - (s[rank] / s)^damping if `basis` has a row to
    spare. `out` may be `matrix`.
    """
    x = np.dot(matrix, _transposed(_real_form(basis)))
    whiten = _whitener(_adjoint_times(x, x))
    x_rows, z_rows = x, matrix
    if len(sample):
        chosen = _rows(x, sample)
        gram = _adjoint_times(chosen, chosen)
        coverage = np.linalg.eigh(_congruent(whiten, gram))[0] * len(x) / len(sample)
        if coverage[0] > 1 / _UNEVEN and coverage[-1] < _UNEVEN:
            x_rows, z_rows, whiten = chosen, _rows(matrix, sample), _whitener(gram)
    projection = _adjoint_times(x_rows, z_rows)
    real = _real_form(projection)
    power, vectors = np.linalg.eigh(_congruent(whiten, np.dot(projection, _transposed(real))))

    size = len(basis)
    to_basis, to_y = np.zeros((size, size), np.complex64), np.zeros((size, size), np.complex64)
    row, found = np.zeros(size, np.complex128), 0
    for k in range(size):
        own = size - 1 - k  # eigh sorts upwards
        if power[own] <= 1e-14 * power[-1] + 1e-30:
            break
        found += 1
        s = np.sqrt(power[own] * len(x) / len(x_rows))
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
        if k < found:
            for j in range(basis.shape[1]):
                basis[k, j] = singular[k, j]
        else:
            _orthogonalise(basis, k)


@kernel
def _orthogonalise(basis: np.ndarray, k: int) -> None:
    """Turn row k away from those before it, so that it can find a direction that they drown."""
    row = basis[k].copy()
    for i in range(k):
        for part in _real_form(basis[i : i + 1]):
            overlap = np.float32(0)
            for j in range(len(row)):
                overlap += row[j] * part[j]
            for j in range(len(row)):
                row[j] -= overlap * part[j]
    size = 0.0
    for j in range(len(row)):
        size += row[j] ** 2
    if size > _DEPENDENT:
        for j in range(len(row)):
            basis[k, j] = row[j] * size**-0.5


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
