"""Hyperbolic moveout curves, and resampling along them with a windowed sinc."""

import numpy as np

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


@kernel
def moveout_curves(
    offset: np.ndarray, velocity: np.ndarray, t0: float, dt: float, stretch: float, inverse: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For each output sample the input sample that it comes from, and the range that has one.

    `velocity` has one row, or one for each offset. Samples are muted down to the last one that is
    stretched by more than that share, or at which the hyperbolas of successive times cross.
    """
    length = velocity.shape[1]
    curves = np.zeros((len(offset), length), np.float32)
    valid = np.zeros((len(offset), 2), np.int64)
    late = np.empty(length)
    zero = t0 / dt
    for i in range(len(offset)):
        speed = velocity[i if len(velocity) > 1 else 0]
        for j in range(length):
            late[j] = np.sqrt((zero + j) ** 2 + (offset[i] / (dt * speed[j])) ** 2) - zero
        first = length
        if offset[i] == 0:
            late[:] = np.arange(length)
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
            start, j = min(int(np.ceil(late[first] - 1e-6)), length), first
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
            curves[i, first:stop] = late[first:stop]
            valid[i, 0], valid[i, 1] = first, stop
    return curves, valid


@kernel
def carry_mutes(
    curves: np.ndarray, valid: np.ndarray, which: np.ndarray, unmuted: np.ndarray
) -> np.ndarray:
    """For each trace, the output samples that come from within a sample of its unmuted ones."""
    carried = np.empty((len(which), 2), np.int64)
    for i in range(len(which)):
        first, stop = valid[which[i]]
        curve = curves[which[i], first:stop]
        carried[i, 0] = first + np.searchsorted(curve, unmuted[i, 0] - 1, "right")
        carried[i, 1] = max(first + np.searchsorted(curve, unmuted[i, 1]), carried[i, 0])
    return carried


def resample(
    samples: np.ndarray, curves: np.ndarray, valid: np.ndarray, which: np.ndarray
) -> np.ndarray:
    """Trace i at the fractional samples `curves[which[i]]`, and zero outside `valid[i]`."""
    steps = np.rint(curves.clip(0, samples.shape[1] - 1) * _FRACTIONS).astype(np.uint32)
    return _resample(np.require(samples, np.float32, ["C", "W"]), steps, valid, which, _TABLE)


@kernel
def _resample(
    samples: np.ndarray, steps: np.ndarray, valid: np.ndarray, which: np.ndarray, table: np.ndarray
) -> np.ndarray:
    result = np.empty_like(samples)
    padded = np.zeros(samples.shape[1] + _TAPS, np.float32)
    weights = table.reshape(-1)
    for i in range(len(samples)):
        trace, out, curve = samples[i], result[i], steps[which[i]]
        for j in range(len(trace)):
            padded[j + _TAPS // 2 - 1] = trace[j]
        padded[: _TAPS // 2 - 1] = trace[0]
        padded[len(trace) + _TAPS // 2 - 1 :] = trace[-1]
        first, stop = valid[i]
        out[:first] = 0
        out[stop:] = 0
        for j in range(np.uint64(first), np.uint64(stop)):
            at = np.uint64(curve[j]) // np.uint64(_FRACTIONS)
            row = np.uint64(curve[j]) % np.uint64(_FRACTIONS) * np.uint64(_TAPS)
            total = np.float32(0)
            for k in range(np.uint64(_TAPS)):
                total += weights[row + k] * padded[at + k]
            out[j] = total
    return result
