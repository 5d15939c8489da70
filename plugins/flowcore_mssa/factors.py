"""A low-rank product P Q that follows a changing Hankel matrix."""

import numpy as np

from flowcore_mssa.hankel import Hankel

_TINY = 1e-20
# Added to a Gram matrix of unit vectors, so that dependent ones vanish and do not blow up.
_JITTER = 2e-6


class Factors:
    """For a batch of grids. P has orthonormal columns, and Q orthogonal rows of norm `values`."""

    def __init__(self, hankel: Hankel, guesses: np.ndarray, grids: int) -> None:
        self.hankel, self._guesses = hankel, guesses
        self.values = np.zeros((grids, 0), np.float32)
        self._q = np.zeros((grids, 0, hankel.width), np.complex64)
        self._q_spectra = np.zeros((grids, 0, 2, hankel.count.size), np.float32)
        self._basis = np.zeros((grids, 0, hankel.height), np.complex64)
        # The columns of P are the rows of conj(rotation) @ basis, and are seldom needed.
        self._rotation = np.zeros((grids, 0, 0), np.complex64)

    def resize(self, rank: int) -> None:
        """Drop the weakest vectors, or add random ones, before the next `sweep`."""
        grids, present = self.values.shape
        if rank < present:
            self.values, self._q = self.values[:, :rank], self._q[:, :rank]
            self._rotation = self._rotation[:, :rank]
            self._q_spectra = np.ascontiguousarray(self._q_spectra[:, :rank])
        elif len(guesses := self._guesses[present:rank]):
            added = self.hankel.right.forward(guesses)
            added = np.broadcast_to(added, (grids, *added.shape))
            self._q_spectra = np.concatenate([self._q_spectra, added], axis=1)

    def sweep(self, spectra: np.ndarray, omega: np.ndarray | None = None) -> None:
        """Fit P and then Q to the Hankel matrices R of the grids with these spectra.

            P = omega R Q^+ + (1 - omega) P,    Q = omega P^+ R + (1 - omega) Q

        Without `omega` it is 1, and this is a step of subspace iteration: repeated, it makes P Q
        the truncated SVD of R.
        """
        hankel = self.hankel
        p = hankel.times(spectra, self._q_spectra, hankel.left)
        if omega is not None and p.shape[:2] == self.values.shape:
            weight = omega.astype(np.float32)[:, None, None]
            p *= weight / np.maximum(self.values, 1e-6)[..., None] ** 2
            p += (1 - weight) * (self._rotation.conj() @ self._basis)
        else:
            omega = None
        self._basis = _orthonormal(p)
        self._basis_spectra = hankel.left.forward(self._basis)
        q = hankel.times(spectra, self._basis_spectra, hankel.right)
        if omega is not None:
            q = weight * q + (1 - weight) * (self._basis.conj() @ p.swapaxes(1, 2) @ self._q)
        energies, axes = np.linalg.eigh(_gram(q))
        self._rotation = axes[..., ::-1].conj().swapaxes(1, 2).astype(np.complex64, order="C")
        self.values = np.sqrt(energies[:, ::-1].clip(0)).astype(np.float32)
        self._q = self._rotation @ q
        self._q_spectra = hankel.right.forward(self._q)

    def converge(self, spectra: np.ndarray, wanted: int, sweeps: int) -> None:
        """Sweep until the first `wanted` singular values stop moving."""
        before = np.zeros_like(spectra[:, 0, :1])
        for _ in range(sweeps):
            self.sweep(spectra)
            values = self.values[:, :wanted]
            if (abs(values - before) <= 1e-6 * values[:, :1]).all():
                return
            before = values

    def grids(self, weights: np.ndarray) -> np.ndarray:
        """P diag(weights) Q, averaged along its antidiagonals: (grids, cells)."""
        count, rank = self.values.shape
        kept = int(np.flatnonzero(weights.any(axis=0)).max(initial=0)) + 1
        mix = self._rotation[:, :kept].conj() * weights[:, :kept, None]
        real = np.empty((count, kept, 2, rank, 2), np.float32)
        real[:, :, 0, :, 0] = real[:, :, 1, :, 1] = mix.real
        real[:, :, 1, :, 0], real[:, :, 0, :, 1] = mix.imag, -mix.imag
        left = real.reshape(count, 2 * kept, -1) @ self._basis_spectra.reshape(count, 2 * rank, -1)
        return self.hankel.average(left.reshape(count, kept, 2, -1), self._q_spectra)


def _gram(rows: np.ndarray) -> np.ndarray:
    return (rows @ rows.conj().swapaxes(1, 2)).astype(np.complex128)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """By Cholesky's factor of the Gram matrix, which suits rows that are nearly orthogonal."""
    gram = _gram(rows)
    diagonal = np.einsum("fii->fi", gram)
    diagonal += _JITTER * diagonal.real + _TINY
    return np.linalg.inv(np.linalg.cholesky(gram)).astype(np.complex64) @ rows
