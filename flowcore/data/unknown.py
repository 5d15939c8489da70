"""Finds the samples that hold no measurement: NaN, or an exporter's null value."""

from typing import Literal

import numpy as np

NullValue = float | Literal["none"] | None
"""The user's own, none at all, or by default any of the customary ones."""
# No amplitude is this large; exporters write 1e30, 1e33 or the largest float.
_HUGE = np.float32(1e29)
_NINES = 10.0 ** np.arange(3, 11) - 1
_CUSTOMARY = np.sort(
    [*-_NINES, *_NINES[2:], -999.25, -9999.25, -999.9, -999.99, -9999.9, -9999.99, -1e20, 1e20]
).astype(np.float32)
# A customary value may also be a real amplitude, but not so many times in a row.
_RUN = 4
# A trace that holds one value throughout is null from here up: the end of the 16-bit range.
_STUCK = 2**15 - 1


def unknown_samples(
    samples: np.ndarray, peaks: np.ndarray, null: NullValue
) -> tuple[np.ndarray, np.ndarray]:
    """The traces that have such samples, and for those, which. `peaks` are NaN where one is."""
    suspect = np.isnan(peaks)
    if null is None and not (peaks >= _NINES[0]).any() and not suspect.any():
        return np.zeros(0, np.intp), np.zeros((0, samples.shape[1]), bool)
    if null is None:
        suspect |= (peaks >= _HUGE) | ((peaks >= _STUCK) & (abs(samples[:, 0]) == peaks))
        # Padding touches an end of the trace; and a null is most often its largest value.
        telling = np.stack([samples[:, 0], samples[:, -1], peaks, -peaks])
        at = np.searchsorted(_CUSTOMARY, telling).clip(max=len(_CUSTOMARY) - 1)
        suspect |= (_CUSTOMARY[at] == telling).any(axis=0)
    elif null != "none":
        suspect |= np.any(samples == np.float32(null), axis=1)
    rows = np.flatnonzero(suspect)
    some = samples[rows]
    unknown: np.ndarray = np.isnan(some)
    if null is None and len(rows):
        unknown |= np.isfinite(some) & (abs(some) >= _HUGE)
        stuck = np.all(some == some[:, :1], axis=1) & (some.shape[1] >= _RUN)
        unknown[stuck & (peaks[rows] >= _STUCK) & np.isfinite(peaks[rows])] = True
        for value in np.intersect1d(telling[:, rows], _CUSTOMARY):
            equal: np.ndarray = some == value
            runs = np.lib.stride_tricks.sliding_window_view(equal, min(_RUN, some.shape[1]), axis=1)
            own = (telling[:, rows] == value).any(axis=0) & np.any(runs.all(axis=2), axis=1)
            # A recorder that clips at this value does so on both sides.
            unknown |= equal & (own & ~(some == -value).any(axis=1))[:, None]
    elif null not in (None, "none"):
        unknown |= some == np.float32(null)
    found = unknown.any(axis=1)
    return rows[found], unknown[found]
