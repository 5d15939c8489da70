"""Runs PyLops or pydrr for field.py, in their own environment, in windows of 20 x 20 x 64.

python field_peers.py pylops|pydrr SETTING OBSERVED.npy OUTPUT.npz
"""

import itertools
import math
import sys
import time
from collections.abc import Callable
from functools import reduce

import numpy as np

WINDOW = (20, 20, 64)
Method = Callable[[np.ndarray, np.ndarray, float], np.ndarray]


def load_pylops() -> Method:
    import pylops

    def sparse_in_fk(data: np.ndarray, live: np.ndarray, threshold: float) -> np.ndarray:
        """FISTA, with a threshold that is a share of the largest f-k amplitude."""
        padded = (*(3 * n // 2 for n in live.shape), data.shape[-1])
        fourier = pylops.signalprocessing.FFTND(data.shape, nffts=padded, real=True, engine="scipy")
        sampling = pylops.Diagonal(np.broadcast_to(live[..., None], data.shape).astype(float))
        eps = 2 * threshold * abs(fourier @ data).max()
        model = pylops.optimization.sparsity.fista(
            sampling @ fourier.H, data.ravel(), niter=100, eps=eps, alpha=1.0, tol=0
        )[0]
        return (fourier.H @ model.ravel()).real.reshape(data.shape)

    def in_windows(observed: np.ndarray, live: np.ndarray, threshold: float) -> np.ndarray:
        total, weight = np.zeros((2, *observed.shape))
        size = np.minimum(WINDOW, observed.shape)
        bell = reduce(np.multiply.outer, [np.hanning(n + 2)[1:-1] for n in size])
        starts = [
            np.linspace(0, n - m, 1 + math.ceil(2 * (n - m) / m)).round().astype(int)
            for n, m in zip(observed.shape, size, strict=True)
        ]
        for corner in itertools.product(*starts):
            box = tuple(slice(a, a + m) for a, m in zip(corner, size, strict=True))
            total[box] += bell * sparse_in_fk(observed[box], live[box[:2]], threshold)
            weight[box] += bell
        return total / weight

    return in_windows


def load_pydrr() -> Method:
    import pydrr

    def damped_rank_reduction(observed: np.ndarray, live: np.ndarray, rank: float) -> np.ndarray:
        data = observed.transpose(2, 0, 1)
        mask = np.broadcast_to(live, data.shape).astype(float)
        rows, columns, samples = np.minimum(WINDOW, observed.shape).tolist()
        windows = {"n1win": samples, "n2win": rows, "n3win": columns}
        reinsertion = np.linspace(1, 0, 10)
        estimate = pydrr.drr3drecon_win(data, mask, N=int(rank), K=3, a=reinsertion, **windows)
        return estimate.transpose(1, 2, 0)

    return damped_rank_reduction


if __name__ == "__main__":
    peer, setting, source, output = sys.argv[1:]
    method = {"pylops": load_pylops, "pydrr": load_pydrr}[peer]()
    observed = np.load(source).astype(float)
    start = time.perf_counter()
    estimate = method(observed, observed.any(axis=-1), float(setting))
    np.savez(output, estimate=estimate, seconds=time.perf_counter() - start)
