"""How flowcore compiles its kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Every fast-math licence but those that assume no NaN or Inf: divergence must stay detectable.
_FAST = {"contract", "reassoc", "arcp", "nsz", "afn"}
_OPTIONS = {
    "nogil": True,
    "fastmath": _FAST,
    "error_model": "numpy",
    # A kernel that another calls is optimised twice, alone and within its caller, and the copies
    # sum in different orders. Unless inlined, a first run calls one and a cached run the other.
    "forceinline": True,
    "no_cfunc_wrapper": True,  # one copy fewer to compile
}


def kernel(function: Function) -> Function:
    """Compile with numba on first use: cached on disk, free of the GIL, vectorised sums.

    Call a kernel with one set of argument types, so that it compiles once. Where no cache folder
    is writable, it compiles in each process instead.
    """
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))
