"""The `tnn` solver, and the tensor algebra that it rests on."""

import flowcore
from flowcore_tnn.algebra import (
    coherence,
    compressibility,
    cumulative_singular_values,
    most_square,
    multirank,
    t_product,
    t_svd,
    t_transpose,
    tensor_nuclear_norm,
)
from flowcore_tnn.solver import TNN

__all__ = [
    "TNN",
    "coherence",
    "compressibility",
    "cumulative_singular_values",
    "most_square",
    "multirank",
    "t_product",
    "t_svd",
    "t_transpose",
    "tensor_nuclear_norm",
]


@flowcore.hookimpl
def flowcore_solvers() -> list[type]:
    return [TNN]
