"""Seismic Unix: SEG-Y's traces without its file headers, and with other words in bytes 181-240."""

import struct
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import BinaryIO

import numpy as np

import flowcore.headers as fields
from flowcore import InputError
from flowcore.formats.segy.records import (
    Layout,
    length_at,
    refuse_variable_lengths,
    repeats_first,
    word_at,
    wrapped,
)
from flowcore.formats.segy.samples import decode

WORDS, MARK = slice(180, 208), slice(208, 210)
"""Six floats and `ntr`; then `mark`."""
UNASSIGNED_END = 232
"""Up to here an SU file that flowcore writes is blank. Its fold and predicted error follow."""
_CDP, _LINES, _REST = slice(180, 188), slice(188, 196), slice(196, 208)
# No spacing, origin or scale of SU's lies outside these; most integers, read as floats, do.
_SMALLEST, _LARGEST = 1e-12, 1e12


@dataclass(frozen=True)
class SuWords:
    """What an SU file has in bytes 181-208. Its own words describe the file, not one trace."""

    d1: float = 0.0
    f1: float = 0.0
    d2: float = 0.0
    f2: float = 0.0
    ungpow: float = 0.0
    unscale: float = 0.0
    has_ntr: bool = field(default=False, kw_only=True)
    own: tuple[slice, ...] = field(default=(), kw_only=True)
    """The bytes that are SU's. The rest hold SEG-Y's words, as version 1 of our headers did."""

    @classmethod
    def of(cls, records: np.ndarray, headers: np.ndarray, order: str) -> "SuWords":
        words = records[:, WORDS].copy().view(f"{order}f4")
        with np.errstate(invalid="ignore"):
            floats = words[:, :6].astype(float)
        sane = (floats == 0) | ((abs(floats) > _SMALLEST) & (abs(floats) < _LARGEST))
        lines = abs(np.stack([headers["INLINE_3D"], headers["CROSSLINE_3D"]]).astype(float))
        has_lines = bool(0 < lines.max() < 2**23)  # as floats, these would be denormal
        has_cdp = _holds_midpoints(headers, sane[:, :2].all(), has_lines)
        segy = np.array([has_cdp, has_lines, has_cdp or has_lines])
        first = np.where(sane[0] & ~segy.repeat(2), words[0, :6], 0)
        return cls(
            *(float(str(value)) for value in first),  # 0.004, not 0.0040000002
            has_ntr=not segy[2] and bool(records[0, 204:208].any()),
            own=tuple(compress((_CDP, _LINES, _REST), ~segy)),
        )

    @property
    def has_mark(self) -> bool:
        return _REST in self.own

    def clear(self, headers: np.ndarray) -> None:
        """Keep SU's words from passing for SEG-Y's. `mark` stays, for an SU output."""
        raw = headers[:, None].view(np.uint8)
        for at in self.own:
            raw[:, at] = 0

    def packed(self, count: int) -> np.ndarray:
        """The big-endian bytes of `WORDS`, for a file of `count` traces."""
        floats = self.d1, self.f1, self.d2, self.f2, self.ungpow, self.unscale
        ntr = count if self.has_ntr and count < 2**31 else 0
        return np.frombuffer(struct.pack(">6fi", *floats, ntr), np.uint8)


def _holds_midpoints(headers: np.ndarray, sane_as_floats: bool, has_lines: bool) -> bool:
    six = fields.coordinates(headers)
    ends, midpoints = six[:, :4], six[:, 4:]
    if not midpoints.any():
        return False
    if not ends.any():
        return has_lines or not sane_as_floats
    reach = max(np.ptp(ends.reshape(-1, 2), axis=0).max(), 1)
    return bool(np.median(abs((ends[:, :2] + ends[:, 2:]) / 2 - midpoints).max(axis=1)) < reach)


def su_layout(path: Path, head: bytes, size: int, orders: str) -> Layout | None:
    def fitting(order: str, samples: int) -> list[Layout]:
        layout = Layout(path, "SU", order, 5, samples, 0, 0)
        count, rest = divmod(size, layout.record)
        layout = replace(layout, count=count)
        fits = samples and count and not rest and (layout.lengths() == samples % 2**16).all()
        return [layout] if fits else []

    stated = {order: word_at(head, order, "H", 115) for order in orders}
    found = [layout for order, samples in stated.items() for layout in fitting(order, samples)]
    if not found:
        longer = (each for o in orders for n in wrapped(stated[o]) for each in fitting(o, n))
        found = [each for each in longer if each.count > 1 and repeats_first(each)]
    return min(found, key=_implausibility, default=None)


def _implausibility(layout: Layout) -> float:
    """Floats read in the wrong byte order have exponents all over the range."""
    values = decode(layout.spread(16)[:, 240:], 5, layout.order)
    exponents = (values.view(np.uint32)[values != 0] >> 23) & 255
    return float(exponents.std() + abs(exponents.mean() - 127) / 8) if exponents.size else 0.0


def explain_su(path: Path, file: BinaryIO, size: int, orders: str) -> None:
    """Raise if the file starts like SU but does not end like it."""
    for order in orders:
        layout = Layout(path, "SU", order, 5, length_at(file, order, 0, size), 0, 0)
        refuse_variable_lengths(layout, file, size)
        repeats = length_at(file, order, layout.record, size) == layout.samples
        if 0 < layout.samples < 0x2020 and repeats and size % layout.record:
            raise InputError(
                f"{path} is a truncated SU file: it ends inside trace "
                f"{size // layout.record + 1:,}. Copy it again."
            )
