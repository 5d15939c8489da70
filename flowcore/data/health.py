"""Tells live traces from dead ones, and true positions from zeroed or wild ones."""

from dataclasses import dataclass

import numpy as np

import flowcore.headers as fields

LIVE, FLAGGED, AUXILIARY, ZERO, NOT_FINITE, ZEROED, WILD = range(7)
CAUSES = {
    FLAGGED: "flagged dead",
    AUXILIARY: "auxiliary",
    ZERO: "all zero",
    NOT_FINITE: "NaN or infinite",
    ZEROED: "zeroed coordinates",
    WILD: "wild coordinates",
}
# Trace identification codes: time break to near-field gun, far-field gun, and the vibrator's own.
_AUXILIARY_CODES = (4, 5, 6, 7, 8, 9, 10, 18, 19, 20, 21, 22)
SENSOR_CODES = set(range(11, 18))
"""Pressure, and the components of a multicomponent sensor."""
# A station this many survey widths beyond the rest is a mistake.
_WILD = 5


def condition(headers: np.ndarray, samples: np.ndarray, zero_is_dead: bool) -> np.ndarray:
    """For each trace, `LIVE` or why not, as far as the trace alone shows."""
    # As integers without their sign, floats keep their order, and NaN and Inf come last.
    peak = (samples.view(np.uint32) << 1).max(axis=1)
    code = headers["TraceIdentificationCode"]
    status = np.zeros(len(headers), np.uint8)
    status[(peak == 0) & zero_is_dead] = ZERO
    status[peak >= 0xFF000000] = NOT_FINITE
    status[(code == 2) | (code == 3)] = FLAGGED
    if code.max(initial=0) > 3:
        status[np.isin(code, _AUXILIARY_CODES)] = AUXILIARY
    return status


@dataclass(frozen=True)
class Extent:
    """Where a survey's stations can be."""

    kind: fields.Positions = "none"
    low: tuple[float, ...] = (-np.inf, -np.inf)
    high: tuple[float, ...] = (np.inf, np.inf)
    origin_is_station: bool = True
    offsets_agree: bool = False

    @classmethod
    def of(cls, headers: np.ndarray, kind: fields.Positions) -> "Extent":
        source, receiver = fields.positions(headers, kind)
        points = np.vstack([source, receiver])
        points = points[points.any(axis=1)]
        if len(points) < 8:
            return cls()
        tail = max(0.02, 2 / len(points))
        low = np.quantile(points, tail, axis=0, method="higher")
        high = np.quantile(points, 1 - tail, axis=0, method="lower")
        margin = _WILD * (high - low).max() or np.inf
        # A real station at the origin meets other stations too.
        shared = kind != "prestack" or (source.any(axis=1) != receiver.any(axis=1)).any()
        agree = kind == "prestack" and headers["offset"].any() and _agree(headers).mean() > 0.5
        return cls(kind, tuple(low - margin), tuple(high + margin), bool(shared), bool(agree))

    def judge(self, headers: np.ndarray) -> np.ndarray:
        """For each trace, `LIVE` if its position is usable, or else `ZEROED` or `WILD`."""
        status = np.zeros(len(headers), np.uint8)
        if self.kind == "none":
            return status
        stations = np.stack(fields.positions(headers, self.kind))
        outside = ((stations < self.low) | (stations > self.high)).any(axis=(0, 2))
        at_origin = ~stations.any(axis=2)
        doubted = outside | (self.offsets_agree & ~_agree(headers))
        status[outside] = WILD
        status[at_origin.any(axis=0) & doubted] = ZEROED
        status[at_origin.all(axis=0) & (not self.origin_is_station)] = ZEROED
        return status


def _agree(headers: np.ndarray) -> np.ndarray:
    stated = abs(headers["offset"].astype(float))
    return abs(fields.offsets(headers, "prestack") - stated) <= 0.1 * stated + 2
