"""Runs pydrr and pyseistr, which need NumPy 1 and so have a Python of their own.

It first prints their versions. Each line that it then reads names a package, its arguments and a
case's file; it saves the estimate beside that, and prints the processor's seconds.
"""

import json
import os
import sys
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pydrr
import pyseistr


def damped_rank_reduction(
    data: np.ndarray, mask: np.ndarray, band: Any, traces: int, samples: int, **setting: int
) -> np.ndarray:
    sizes = np.minimum([samples, traces, traces], data.shape).tolist()
    return pydrr.drr3drecon_win(
        data,
        mask,
        *band,
        N=setting["rank"],
        K=setting["damping"],
        Niter=setting["iterations"],
        a=np.linspace(1, 0, setting["iterations"]),
        **dict(zip(("n1win", "n2win", "n3win"), sizes, strict=True)),
    )


def plane_wave_destruction(
    data: np.ndarray, mask: np.ndarray, band: Any, radius: int, order: int, **setting: int
) -> np.ndarray:
    """Slopes from the live traces, or from the last fill, and then interpolation along them."""
    estimate, known = data, mask
    for _ in range(setting["rounds"]):
        smoothing = [2 * radius, *np.minimum(radius, data.shape[1:]).tolist()]
        slopes = pyseistr.dip3dc(estimate, order=order, rect=smoothing, mask=known, verb=0)
        estimate = pyseistr.soint3dc(data, mask, *slopes, order, setting["iterations"], verb=0)
        known = np.ones_like(mask)
    return estimate


def main() -> None:
    methods = {"pydrr": damped_rank_reduction, "pyseistr": plane_wave_destruction}
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # both packages print as they go
    print(json.dumps({name: version(name) for name in methods}), file=replies, flush=True)
    for line in sys.stdin:
        name, setting, path = json.loads(line)
        with np.load(path) as case:
            data, band = np.moveaxis(case["observed"], -1, 0).astype(float), case["band"]
            mask = np.broadcast_to(case["live"], data.shape).astype(float)
        start = time.process_time()
        estimate = methods[name](data, mask, band, **setting)
        seconds = time.process_time() - start
        np.save(Path(path).with_suffix(".npy"), np.moveaxis(estimate, 0, -1))
        print(seconds, file=replies, flush=True)


if __name__ == "__main__":
    main()
