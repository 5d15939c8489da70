"""A low-rank product P Q that follows a changing Hankel matrix."""

import numpy as np

from flowcore_mssa.hankel import Hankel

_TINY = 1e-20  # keeps a silent grid from dividing by zero
_ROUNDING = 1e-6  # of single precision, beside the largest singular value or a grid of unit RMS
# Added to a Gram matrix of unit vectors, so that dependent ones vanish and do not blow up.
_JITTER = 2e-6


class Factors:
    """For a batch of grids. P has orthonormal columns, and Q orthogonal rows of norm `values`."""

    def __init__(self, hankel: Hankel, guesses: np.ndarray, grids: int) -> None:
        self.hankel, self._guesses = hankel, guesses
        self.values = np.zeros((grids, 0), np.float32)
        self._q = np.zeros((grids, 0, hankel.width), np.complex64)
        self._q_spectra = np.zeros(0)
        self._basis = np.zeros((grids, 0, hankel.height), np.complex64)
        # The columns of P are the rows of conj(rotation) @ basis, and are seldom needed.
        self._rotation = np.zeros((grids, 0, 0), np.complex64)

    def resize(self, rank: int) -> None:
        """Drop the weakest vectors, or add random ones, before the next `sweep`."""
        (grids, present), axis = self.values.shape, self.hankel.vector_axis
        if rank < present:
            self.values, self._q = self.values[:, :rank], self._q[:, :rank]
            self._rotation = self._rotation[:, :rank]
            self._q_spectra = np.take(self._q_spectra, range(rank), axis)
        elif len(guesses := self._guesses[present:rank]):
            added = self.hankel.spectra(guesses[None], "right").repeat(grids, axis=0)
            self._q_spectra = np.concatenate([self._q_spectra, added], axis) if present else added

    def sweep(self, matrices: np.ndarray, omega: np.ndarray | None = None) -> None:
        """Fit P and then Q to the matrices R that `Hankel.embed` gave.

            P = omega R Q^+ + (1 - omega) P,    Q = omega P^+ R + (1 - omega) Q

        Without `omega` it is 1, and this is a step of subspace iteration: repeated, it makes P Q
        the truncated SVD of R.
        """
        hankel = self.hankel
        p = hankel.times(matrices, self._q_spectra, "left")
        if omega is not None and p.shape[:2] == self.values.shape:
            weight = omega.astype(np.float32)[:, None, None]
            p *= weight / np.maximum(self.values, _ROUNDING)[..., None] ** 2
            p += (1 - weight) * (self._rotation.conj() @ self._basis)
        else:
            omega = None
        self._basis = _orthonormal(p)
        self._basis_spectra = hankel.spectra(self._basis, "left")
        q = hankel.times(matrices, self._basis_spectra, "right")
        if omega is not None:
            q = weight * q + (1 - weight) * (self._basis.conj() @ p.swapaxes(1, 2) @ self._q)
        self._take(q)

    def refit(self, matrices: np.ndarray) -> None:
        """Half of a sweep: fit Q to these matrices, with P's span as it is."""
        rank = self.values.shape[1]
        self._take(self.hankel.times(matrices, self._basis_spectra, "right"), rank)

    def _take(self, q: np.ndarray, rank: int | None = None) -> None:
        """Turn the rows of Q, fitted to the basis, into singular vectors. Keep `rank` of them."""
        energies, axes = np.linalg.eigh(_gram(q))
        self._rotation = (
            axes[..., ::-1][..., :rank].conj().swapaxes(1, 2).astype(np.complex64, order="C")
        )
        self.values = np.sqrt(energies[:, ::-1][:, :rank].clip(0)).astype(np.float32)
        self._q = self._rotation @ q
        self._q_spectra = self.hankel.spectra(self._q, "right")

    def converge(self, matrices: np.ndarray, wanted: int, sweeps: int) -> None:
        """Sweep until the first `wanted` singular values stop moving."""
        before = np.zeros((len(matrices), 1), np.float32)
        for _ in range(sweeps):
            self.sweep(matrices)
            values = self.values[:, :wanted]
            if (abs(values - before) <= _ROUNDING * values[:, :1]).all():
                return
            before = values

    def grids(self, weights: np.ndarray) -> np.ndarray:
        """P diag(weights) Q, averaged along its antidiagonals: (grids, cells)."""
        kept = int(np.flatnonzero(weights.any(axis=0)).max(initial=0)) + 1
        mix = self._rotation[:, :kept].conj() * weights[:, :kept, None]
        return self.hankel.average(self.hankel.mixed(mix, self._basis_spectra), self._q_spectra)


def _gram(rows: np.ndarray) -> np.ndarray:
    return (rows @ rows.conj().swapaxes(1, 2)).astype(np.complex128)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """By Cholesky's factor of the Gram matrix, which suits rows that are nearly orthogonal."""
    gram = _gram(rows)
    diagonal = np.einsum("fii->fi", gram)
    diagonal += _JITTER * diagonal.real + _TINY
    return np.linalg.inv(np.linalg.cholesky(gram)).astype(np.complex64) @ rows
