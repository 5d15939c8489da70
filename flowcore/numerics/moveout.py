"""Hyperbolic moveout curves, and resampling along them with a windowed sinc.

The kernels are given their arrays and use plain loops: numba takes far longer to compile an
allocation, a slice assignment or a NumPy function.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from flowcore.numerics.jit import kernel

_TAPS, _FRACTIONS = 8, 1024


def _sinc_table() -> np.ndarray:
    """Least-squares weights for each fractional shift, fitted up to 60 % of Nyquist."""
    taps = np.arange(_TAPS) - (_TAPS // 2 - 1)
    shifts = np.arange(_FRACTIONS) / _FRACTIONS
    gram = np.sinc(0.6 * (taps[:, None] - taps))
    table = np.linalg.solve(gram, np.sinc(0.6 * (taps[:, None] - shifts))).T
    table[0] = taps == 0
    return np.ascontiguousarray(table, np.float32)


_TABLE = _sinc_table()


def moveout_curves(
    offset: np.ndarray, velocity: np.ndarray, t0: float, dt: float, stretch: float, inverse: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For each output sample the input sample that it comes from, and the range that has one.

    `velocity` has one row, or one for each offset. Samples are muted down to the last one that is
    stretched by more than that share, or at which the hyperbolas of successive times cross.
    """
    curves = np.zeros((len(offset), velocity.shape[1]), np.float32)
    valid, late = np.zeros((len(offset), 2), np.int64), np.empty(velocity.shape[1])
    _fill_curves(offset, velocity, t0 / dt, float(dt), float(stretch), inverse, late, curves, valid)
    return curves, valid


@kernel
def _fill_curves(
    offset: np.ndarray,
    velocity: np.ndarray,
    zero: float,
    dt: float,
    stretch: float,
    inverse: bool,
    late: np.ndarray,
    curves: np.ndarray,
    valid: np.ndarray,
) -> None:
    length = len(late)
    for i in range(len(offset)):
        speed = velocity[i if len(velocity) > 1 else 0]
        for j in range(length):
            across = offset[i] / (dt * speed[j])
            late[j] = math.sqrt((zero + j) * (zero + j) + across * across) - zero
        first = length
        if offset[i] == 0:
            for j in range(length):
                late[j] = j
            first = 0
        while first > 0 and zero + first >= 1:
            j = first - 1
            if late[j] + zero > (1 + stretch) * max(zero + j, 1e-9):
                break
            if first < length and late[j] >= late[first]:
                break
            first = j
        if first == length:
            continue
        if inverse:
            start, j = min(math.ceil(late[first] - 1e-6), length), first
            for k in range(start, length):
                while j < length - 2 and late[j + 1] < k:
                    j += 1
                rise = late[j + 1] - late[j] if j < length - 1 else 1.0
                curves[i, k] = j + (k - late[j]) / rise
            valid[i, 0], valid[i, 1] = start, length
        else:
            stop = length
            while stop > first and late[stop - 1] > length - 1 + 1e-6:
                stop -= 1
            for j in range(first, stop):
                curves[i, j] = late[j]
            valid[i, 0], valid[i, 1] = first, stop


def carry_mutes(
    curves: np.ndarray, valid: np.ndarray, which: np.ndarray, unmuted: np.ndarray
) -> np.ndarray:
    """For each trace, the output samples that come from within a sample of its unmuted ones."""
    carried = np.empty((len(which), 2), np.int64)
    _bisect(curves, valid, which, unmuted, carried)
    return carried


@kernel
def _bisect(
    curves: np.ndarray, valid: np.ndarray, which: np.ndarray, unmuted: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(which)):
        low = valid[which[i], 0]
        for end in range(2):  # the stop is sought from the start on
            high = valid[which[i], 1]
            while low < high:
                middle = (low + high) >> 1
                source = curves[which[i], middle]
                if source < unmuted[i, 1] if end else source <= unmuted[i, 0] - 1:
                    low = middle + 1
                else:
                    high = middle
            out[i, end] = low


@kernel
def zero_outside(trace: np.ndarray, first: int, stop: int) -> None:
    for part in (trace[:first], trace[stop:]):
        for j in range(len(part)):
            part[j] = 0


def resample(
    samples: np.ndarray, curves: np.ndarray, valid: np.ndarray, which: np.ndarray
) -> np.ndarray:
    """Trace i at the fractional samples `curves[which[i]]`, and zero outside `valid[i]`."""
    steps = np.rint(curves.clip(0, samples.shape[1] - 1) * _FRACTIONS).astype(np.uint32)
    length = samples.shape[1]
    if length < _TAPS:  # the kernel writes eight samples at a time
        samples, steps = (np.pad(a, ((0, 0), (0, _TAPS)), "edge") for a in (samples, steps))
    samples = np.require(samples, np.float32, ["C", "W"])
    result, padded = np.empty_like(samples), np.zeros(samples.shape[1] + _TAPS, np.float32)
    _resample(samples, steps, valid, which, _TABLE, padded, result)
    return np.ascontiguousarray(result[:, :length])


@intrinsic
def _interpolate_eight(
    typing: Any, out: Any, trace: Any, table: Any, steps: Any, start: Any
) -> tuple[Any, Callable[..., None]]:
    """out[j] = table[steps[j] % _FRACTIONS] . trace[steps[j] // _FRACTIONS :][:8], for eight j.

    Left to itself, LLVM sums each product across its vector separately. Adding neighbouring lanes
    of two vectors at a time finishes all eight sums in seven additions.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, trace, table, steps = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[:4], arguments, strict=False)
        )
        index, vector = ir.IntType(64), ir.VectorType(ir.FloatType(), _TAPS)

        def vector_at(array: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(array, [offset]), vector.as_pointer())

        sums = []
        for j in range(_TAPS):
            place = builder.gep(steps, [builder.add(arguments[4], index(j))])
            step = builder.zext(builder.load(place), index)
            row = builder.mul(builder.urem(step, index(_FRACTIONS)), index(_TAPS))
            first = builder.udiv(step, index(_FRACTIONS))
            pair = (builder.load(vector_at(*at), align=4) for at in ((table, row), (trace, first)))
            sums.append(builder.fmul(*pair))
        within, across = [0, 2, 8, 10, 4, 6, 12, 14], [0, 1, 2, 3, 8, 9, 10, 11]
        for lanes, apart in ((within, 1), (within, 1), (across, 4)):
            masks = [
                ir.VectorType(ir.IntType(32), _TAPS)([n + d for n in lanes]) for d in (0, apart)
            ]
            sums = [
                builder.fadd(*(builder.shuffle_vector(a, b, mask) for mask in masks))
                for a, b in zip(sums[::2], sums[1::2], strict=True)
            ]
        builder.store(sums[0], vector_at(out, arguments[4]), align=4)

    return types.void(out, trace, table, steps, types.int64), build


@kernel
def _resample(
    samples: np.ndarray,
    steps: np.ndarray,
    valid: np.ndarray,
    which: np.ndarray,
    table: np.ndarray,
    padded: np.ndarray,
    result: np.ndarray,
) -> None:
    length, lead = samples.shape[1], _TAPS // 2 - 1
    for i in range(len(samples)):
        trace, out, curve, middle = samples[i], result[i], steps[which[i]], padded[lead:]
        for j in range(length):
            middle[j] = trace[j]
        for j in range(lead):
            padded[j] = trace[0]
        for j in range(length, len(middle)):
            middle[j] = trace[-1]
        first, stop = valid[i, 0], valid[i, 1]
        for j in range(first, stop, _TAPS):  # the last eight may overlap the eight before
            _interpolate_eight(out, padded, table, curve, min(j, length - _TAPS))
        zero_outside(out, first, stop)
