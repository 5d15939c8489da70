"""Finds the mutes that a file shows only as runs of zeros."""

from dataclasses import replace

import numpy as np

from flowcore.data.traces import Traces

# Fewer zeros in a row occur by chance in integer samples: at an end of a trace, and within it.
_AT_AN_END, _WITHIN = 5, 16
# A mute cuts into the signal, whereas a modelled wavelet fades to zero. So one of the samples next
# to the zeros must reach this share of the trace's peak.
_BESIDE, _ABRUPT = 4, 1e-6
# A trace with less than this share left is a few modelled events, and its zeros are real.
_LEAST_LEFT = 0.1


def with_mutes_found(traces: Traces) -> Traces:
    samples, length = traces.samples, traces.samples.shape[1]
    # Any run within a trace covers two neighbours among these.
    coarse = samples[:, :: _WITHIN // 2] == 0
    suspect = (coarse[:, 1:] & coarse[:, :-1]).any(axis=1) | coarse[:, 0] | (samples[:, -1] == 0)
    if not len(rows := np.flatnonzero(suspect & traces.live)):
        return traces
    some = samples if len(rows) == len(samples) else samples[rows]
    edges = np.diff(some == 0, axis=1, prepend=False, append=False)
    owner, (start, stop) = _runs(edges)
    at_an_end = (start == 0) | (stop == length)
    long = stop - start >= np.where(at_an_end, _AT_AN_END, _WITHIN)
    owner, start, stop = owner[long], start[long], stop[long]

    steps = np.arange(_BESIDE)
    beside = np.hstack([start[:, None] - 1 - steps, stop[:, None] + steps]).clip(0, length - 1)
    peak = np.maximum(some.max(axis=1), -some.min(axis=1))
    abrupt = abs(some[owner[:, None], beside]).max(axis=1, initial=0) > _ABRUPT * peak[owner]
    left = length - np.bincount(owner, stop - start, len(rows))
    muted = abrupt & (left[owner] >= _LEAST_LEFT * length)
    row, start, stop = rows[owner[muted]], start[muted], stop[muted]

    unmuted, holes = traces.unmuted.copy(), traces.holes
    top, bottom = start == 0, stop == length
    unmuted[row[top], 0] = np.maximum(unmuted[row[top], 0], stop[top])
    unmuted[row[bottom], 1] = np.minimum(unmuted[row[bottom], 1], start[bottom])
    if (inside := ~top & ~bottom).any():
        marks = np.zeros((len(samples), length), np.int8)
        marks[row[inside], start[inside]], marks[row[inside], stop[inside]] = 1, -1
        found = marks.cumsum(axis=1, dtype=np.int8) > 0
        holes = found if holes is None else holes | found
    return replace(traces, unmuted=unmuted, holes=holes)


def _runs(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each run its trace, and (2, runs) its first sample and one past its last."""
    owner, place = np.divmod(np.flatnonzero(edges), edges.shape[1])
    return owner[::2], place.reshape(-1, 2).T
