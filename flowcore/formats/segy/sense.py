"""Notices samples that make sense only in another byte order or format than the header states."""

from dataclasses import replace

import numpy as np

from flowcore import InputError
from flowcore.formats.segy.records import Layout
from flowcore.formats.segy.samples import CODES, FLOAT_CODES, FORMATS, sample_size

_ENOUGH = 200  # different values, below which chance could mislead the tests here
_LOOKED_AT = 2**13
# Neighbouring samples of a real trace seldom differ by this many powers of two; random bits do.
_JUMP = 20
_OTHER = {">": "<", "<": ">"}
_NAMES = {code: name for name, code in CODES.items()}


def sensible(layout: Layout, records: np.ndarray, fixed_code: bool, fixed_order: bool) -> Layout:
    """The layout, corrected and with a note if its samples are clearly something else."""
    start, size = 240 * (1 + layout.extensions), sample_size(layout.code)
    records = records[(records[:, start:-size] != records[:, start + size :]).any(axis=1)]
    records = records[:: max(1, len(records) * layout.samples // _LOOKED_AT)]
    if size in (1, 3) or len(np.unique(_words(layout, records))) < _ENOUGH:
        return layout
    codes = [layout.code] if fixed_code or size != 4 else dict.fromkeys([layout.code, 5, 1, 2])
    orders = [""] if fixed_order else ["", _OTHER[layout.order]]
    readings = [replace(layout, code=c, sample_order=o) for c in codes for o in orders]
    found = next((each for each in readings if _makes_sense(each, records, readings)), None)
    stated = f"{layout.path}: the header says {FORMATS[layout.code][0]} samples"
    if found is None and not fixed_code and _is_garbage(layout, records):
        raise InputError(
            f"{stated}, but they look like random bits, in this and in every other format. If the "
            "file is neither damaged nor compressed, give `read` its `sample_format`."
        )
    if found is None or found == layout:
        return layout
    what = [f"`sample_format: {_NAMES[found.code]}`"] * (found.code != layout.code)
    what += ["the other byte order than the headers'"] * bool(found.sample_order)
    note = (
        f"{stated}, but they make sense only with {' and '.join(what)}, and are read so. Giving "
        "`read` a `sample_format` and a `byte_order` overrules this."
    )
    return replace(found, notes=(*layout.notes, note))


def _words(layout: Layout, records: np.ndarray) -> np.ndarray:
    kind = f"{layout.sample_order or layout.order}u{sample_size(layout.code)}"
    return records[:, 240 * (1 + layout.extensions) :].view(kind)


def _makes_sense(layout: Layout, records: np.ndarray, rivals: list[Layout]) -> bool:
    same_order = {each.code: each for each in rivals if each.sample_order == layout.sample_order}
    if layout.code in FLOAT_CODES:
        if _is_garbage(layout, records):
            return False
        return not {1, 5} <= set(same_order) or _float_code(layout, records) == layout.code
    # Any bits are integers, but real ones crowd round zero and swapped ones fill their range.
    order = layout.sample_order or layout.order
    own, swapped = (
        replace(layout, sample_order=each).decode(records) for each in (order, _OTHER[order])
    )
    if layout != rivals[0]:
        return _crowds(own, swapped) or abs(own).max() < 2**23 < abs(swapped).max()
    free_order = any(each.sample_order for each in rivals)
    if 5 in same_order and (_never_small(own) or (free_order and _never_small(swapped))):
        return False
    return not (free_order and _crowds(swapped, own))


def _is_garbage(layout: Layout, records: np.ndarray) -> bool:
    """Whether floats leap about their whole range, or are too small or large to be held."""
    values, words = layout.decode(records), _words(layout, records)
    exponents = ((values.view(np.uint32) >> 23) & 255).astype(np.int16)
    zero = (words << 1 == 0) | ((layout.code == 1) & (words << 8 == 0))
    pairs = (words[:, 1:] != words[:, :-1]) & ~zero[:, 1:] & ~zero[:, :-1]
    wrong = (abs(np.diff(exponents)) > _JUMP) | np.isin(exponents[:, 1:], (0, 255))
    if wrong[pairs].sum() > pairs.sum() / 2:
        return True
    # Integers, read as floats, are tiny where positive and huge where negative.
    distinct = np.unique(values[np.isfinite(values)])
    sides = [side for side in (distinct[distinct > 0], -distinct[distinct < 0]) if len(side) > 20]
    return len(sides) == 2 and np.ptp([np.log2(np.median(side)) for side in sides]) > 4 * _JUMP


def _float_code(layout: Layout, records: np.ndarray) -> int:
    """IBM fractions do not start with a zero digit; IEEE floats, read as IBM, do one time in 12."""
    words = _words(layout, records)
    distinct = np.unique(words[words << 8 != 0])
    if len(distinct) < _ENOUGH:
        return layout.code
    share = ((distinct & 0xF00000) == 0).mean()
    octaves = np.ptp(np.quantile((distinct >> 23) & 255, [0.05, 0.95]))
    if share == 0 and octaves >= 2 and len(np.unique(distinct >> 31)) == 2:
        return 1
    # Some writers leave IBM floats unnormalised, with one exponent for a whole trace.
    top = np.ma.masked_array((words >> 24) & 127, words << 8 == 0)
    varies = np.ma.filled(top.max(axis=1) > top.min(axis=1), False).mean() > 0.5
    return 5 if 0.03 < share < 0.15 and varies else layout.code


def _never_small(values: np.ndarray) -> bool:
    """Floats, read as integers, swing between two huge values and skip those near zero."""
    values = np.unique(values)
    return bool((abs(values) > 2**28).mean() > 0.95 and 0.1 < (values < 0).mean() < 0.9)


def _crowds(values: np.ndarray, others: np.ndarray) -> bool:
    """Whether these integers have both signs, and are much nearer to zero than the others."""
    values, others = values[values != 0], others[others != 0]
    return bool(
        0.1 < (values < 0).mean() < 0.9 and 2 * np.median(abs(values)) < np.median(abs(others))
    )
