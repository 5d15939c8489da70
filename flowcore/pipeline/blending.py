"""Sums the pieces that cover some output traces, always in the order of the windows."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from flowcore.numerics import kernel
from flowcore.pipeline.job import Job
from flowcore.pipeline.pieces import piece_domain
from flowcore.runtime.progress import Stopwatch


@dataclass(frozen=True)
class Blend:
    samples: np.ndarray
    live: np.ndarray
    """False where no window had recorded traces near enough."""
    error: np.ndarray
    """NaN where the solver predicts none."""
    balance: np.ndarray


def blend(job: Job, ids: np.ndarray, cells: np.ndarray, clock: Stopwatch) -> Blend:
    """Weights are divided by their sum, so a window without an answer dims no other's."""
    transform, in_time = job.transform, piece_domain(job) == "time"
    with clock.timing("blend"):
        shares, total = [], np.zeros(len(ids), np.float32)
        for number in job.windows.covering(cells):
            piece = job.store.load(job.pieces, number).arrays
            first, stop = np.searchsorted(piece["ids"], [ids[0], ids[-1] + 1])
            to = np.searchsorted(ids, piece["ids"][first:stop])
            at = first + np.flatnonzero(ids[to] == piece["ids"][first:stop])
            at = at[piece["weight"][at] > 0]
            total[to[at - first]] += piece["weight"][at]
            shares.append((number, at, to[at - first]))

        width = transform.length if in_time else 2 * (transform.length // 2 + 1)
        summed = np.zeros((len(ids), width), np.float32)
        error, log_balance = np.zeros(len(ids)), np.zeros(len(ids))
        for number, at, to in shares:
            piece = job.store.load(job.pieces, number).arrays
            weight = piece["weight"][at] / total[to]
            column = 0 if in_time else 2 * transform.bins.start
            _add_rows(summed, column, to, piece["samples"].view(np.float32), at, weight)
            error[to] += weight * piece["error"][at]
            log_balance[to] += weight * piece["balance"][at]
    with clock.timing("ifft"):
        if not in_time:
            summed = fft.irfft(summed.view(np.complex64), transform.length, norm="ortho")
    live = total > 0
    completion = job.plan.completion
    if completion and completion.max_error is not None:
        live &= ~(error > completion.max_error)
        summed[~live] = 0
    return Blend(summed, live, error, np.exp(log_balance))


@kernel
def _add_rows(
    total: np.ndarray,
    column: int,
    to: np.ndarray,
    rows: np.ndarray,
    at: np.ndarray,
    weight: np.ndarray,
) -> None:
    for i in range(len(to)):
        out, row = total[to[i], column:], rows[at[i]]
        for j in range(len(row)):
            out[j] += weight[i] * row[j]
