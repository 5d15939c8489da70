"""How flowcore compiles its kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Every fast-math licence but those that assume no NaN or Inf: divergence must stay detectable.
_FAST = {"contract", "reassoc", "arcp", "nsz", "afn"}


def kernel(function: Function) -> Function:
    """Compile with numba on first use: cached on disk, free of the GIL, vectorised sums.

    Call a kernel with one set of argument types, so that it compiles once. Where no cache folder
    is writable, it compiles in each process instead.
    """
    # A kernel that another calls is optimised twice, alone and within its caller, and the copies
    # sum in different orders. Unless inlined, a first run calls one and a cached run the other.
    options = {"nogil": True, "fastmath": _FAST, "error_model": "numpy", "forceinline": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))
