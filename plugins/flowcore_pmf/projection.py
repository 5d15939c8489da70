"""The low-rank estimate of one frequency slice: the sum of its reduced unfoldings."""

import math
from typing import NamedTuple

import numpy as np

from flowcore.numerics import kernel
from flowcore_pmf.factorization import reduce_rank

# Singular values under this share of the noise's largest are removed. It is less than one because
# noise must pass through every unfolding to survive.
_THRESHOLD = 0.65
# The shrinkage fades for singular values above this share of the weakest detectable signal's.
_KNEE = 0.15
# A single matrix has no others to catch what passes, and takes the noise to be this much larger.
_ALONE = 1.3


class Plan(NamedTuple):
    """What the slices of a window share. The matrices' arrays are joined end to end."""

    sizes: np.ndarray
    """(matrices, 5): rows, columns, rank, vectors carried, rows sketched (0 for no sketch)."""
    tables: np.ndarray
    """The cell of each entry."""
    in_place: bool
    """Whether the first matrix is the slice itself, reshaped."""
    shuffles: np.ndarray
    """The rows in random order, twice over; sketches are successive runs of them."""
    bases: np.ndarray
    """The random vectors to start from, with real and imaginary parts interleaved."""
    weight: np.ndarray
    """For each real number of the slice, one over the number of entries that hold it."""
    live: np.ndarray
    """The recorded cells, in random order."""


def make_plan(
    tables: list[np.ndarray],
    ranks: list[int],
    live: np.ndarray,
    rng: np.random.Generator,
    *,
    sketch: bool,
    damped: bool,
) -> Plan:
    """`ranks` must fit the matrices. Damping carries one vector more than the rank."""
    plain = [bool((np.diff(table.ravel()) == 1).all()) for table in tables]
    order = sorted(range(len(tables)), key=lambda i: not plain[i])
    sizes, shuffles, bases = [], [], []
    for i in order:
        (rows, columns), rank = tables[i].shape, ranks[i]
        carried = min(rank + damped, columns)
        sampled = max(math.ceil(10 * carried * math.log10(max(carried, 2))), rows // 4)
        sizes.append((rows, columns, rank, carried, sampled if sketch and sampled < rows else 0))
        shuffles.append(np.tile(rng.permutation(rows), 2))
        vectors = np.linalg.qr(rng.standard_normal((columns, 2 * carried)).view(complex))[0]
        bases.append(vectors.T.astype(np.complex64).ravel().view(np.float32))
    joined = np.concatenate([tables[i].ravel() for i in order])
    return Plan(
        sizes=np.array(sizes, np.int64),
        tables=joined,
        in_place=any(plain),
        shuffles=np.concatenate(shuffles),
        bases=np.concatenate(bases),
        weight=np.repeat(1 / np.bincount(joined), 2).astype(np.float32),
        live=live.astype(np.uint32),
    )


@kernel
def project(
    plan: Plan,
    z: np.ndarray,
    bases: np.ndarray,
    turn: int,
    noise: float,
    step: float,
    damping: float,
    work: np.ndarray,
    total: np.ndarray,
) -> None:
    """Reduce the rank of each unfolding of `z`, fold them back, and write their sum to `total`.

    `bases` is updated. `turn` chooses the sketches, and is negative for none. `noise` is the RMS
    of the noise in the recorded cells, which entered `z` with the weight `step`.
    """
    recorded = len(plan.live) / len(z)
    noise *= _ALONE if len(plan.sizes) == 1 else 1.0
    entry = vector = shuffle = 0
    if not plan.in_place:
        total.fill(0)
    for i in range(len(plan.sizes)):
        rows, columns, rank, carried, sampled = plan.sizes[i]
        table = plan.tables[entry : entry + rows * columns]
        basis = bases[vector : vector + 2 * carried * columns].reshape(carried, 2 * columns)
        first = shuffle + turn * sampled % rows
        sample = plan.shuffles[first : first + (sampled if turn >= 0 else 0)]
        edge = noise * (np.sqrt(rows) + np.sqrt(columns)) * np.sqrt(recorded)
        threshold, knee = _THRESHOLD * step * edge, _KNEE * edge / recorded

        in_place = i == 0 and plan.in_place
        source, target = (z, total) if in_place else (work[: len(table)], work[: len(table)])
        if not in_place:
            for j in range(len(table)):
                work[j] = z[table[j]]
        matrix = source.view(np.float32).reshape(rows, 2 * columns)
        out = target.view(np.float32).reshape(rows, 2 * columns)
        reduce_rank(matrix, basis, rank, sample, threshold, knee, damping, out)
        if not in_place:
            for j in range(len(table)):
                total[table[j]] += work[j]
        entry, vector, shuffle = entry + len(table), vector + basis.size, shuffle + 2 * rows
