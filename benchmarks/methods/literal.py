"""The papers' algorithms as they are printed: double precision, one slice at a time."""

import numpy as np

from benchmarks.methods.slices import HALF_RING


def pmf(slices: np.ndarray, live: np.ndarray, rank: int, iterations: int) -> np.ndarray:
    """Parallel matrix factorization on the half ring (Liu, Sacchi and Chen 2022)."""
    rng, results = np.random.default_rng(0), []
    for recorded in slices.astype(complex):
        estimate, rights = recorded, [None, None]
        for _ in range(iterations):
            folded = []
            for n, order in enumerate(HALF_RING):
                turned = estimate.transpose(order)
                matrix = turned.reshape(turned.shape[0] * turned.shape[1], -1)
                right = rng.normal(size=(rank, matrix.shape[1])) if rights[n] is None else rights[n]
                left = matrix @ np.linalg.pinv(right)
                rights[n] = np.linalg.pinv(left) @ matrix
                folded.append((left @ rights[n]).reshape(turned.shape).transpose(np.argsort(order)))
            last, estimate = estimate, np.where(live, recorded, np.mean(folded, axis=0))
            if np.linalg.norm(estimate - last) < 1e-5 * np.linalg.norm(last):
                break
        results.append(estimate)
    return np.array(results)


def tnn(slices: np.ndarray, live: np.ndarray, threshold: float, iterations: int) -> np.ndarray:
    """The least tensor nuclear norm, by ADMM, with time as the tubes (Ely and others 2015).

    `threshold` is a share of the largest slice's norm.
    """
    level, results = threshold * np.linalg.norm(slices, axis=(1, 2)).max(), []
    for recorded in slices.astype(complex):
        low_rank, multiplier = np.zeros((2, *recorded.shape), complex)
        for _ in range(iterations):
            fitting = np.where(live, recorded, low_rank - multiplier)
            left, values, right = np.linalg.svd(fitting + multiplier, full_matrices=False)
            low_rank = left @ np.diag(np.maximum(values - level, 0)) @ right
            multiplier = multiplier + fitting - low_rank
        results.append(low_rank)
    return np.array(results)


def mssa(slices: np.ndarray, live: np.ndarray, rank: int, iterations: int) -> np.ndarray:
    """Truncated SVD of each slice's multilevel Hankel matrix (Wu and others 2020)."""
    numbers = np.arange(live.size).reshape(live.shape)
    windows = np.lib.stride_tricks.sliding_window_view(numbers, [n // 2 + 1 for n in live.shape])
    hankel = windows.reshape(np.prod(windows.shape[: live.ndim]), -1)
    uses, results = np.bincount(hankel.ravel()), []
    for recorded in slices.astype(complex):
        estimate = recorded
        for weight in np.linspace(1, 0, iterations):
            left, values, right = np.linalg.svd(estimate.flat[hankel], full_matrices=False)
            sums = np.zeros(live.size, complex)
            np.add.at(sums, hankel, left[:, :rank] * values[:rank] @ right[:rank])
            averaged = (sums / uses).reshape(live.shape)
            estimate = averaged + weight * live * (recorded - averaged)
        results.append(estimate)
    return np.array(results)
