"""Settings for the whole process, which only the command line may make: a library must not."""

import atexit
import ctypes
import gc
import os
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    """Call before NumPy is imported."""
    for variable in ("OPENBLAS_NUM", "OMP_NUM", "MKL_NUM", "VECLIB_MAXIMUM"):
        os.environ[f"{variable}_THREADS"] = "1"
    # Imports make many objects and no garbage.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)  # spares the last, slow collection
    # Under MPI, rank 0 must get the interpreter from its working thread to answer the others.
    sys.setswitchinterval(5e-4)
    # Or glibc returns each block's buffers to the system, only to fault them in again.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**27)
