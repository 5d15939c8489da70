"""Decodes SEG-Y's sample formats to float32.

segyio's IBM conversion is not used: it assumes a normalised mantissa, and so reads 0x42010000
(1.0) as 8.5 and the zero 0x40000000 as 0.03.
"""

import numpy as np

from flowcore.numerics import kernel

# By format code: a name, and the NumPy type or, for three-byte integers, its like.
FORMATS = {
    1: ("IBM float", "u4"),
    2: ("32-bit integer", "i4"),
    3: ("16-bit integer", "i2"),
    5: ("IEEE float", "f4"),
    6: ("IEEE double", "f8"),
    7: ("24-bit integer", "i3"),
    8: ("8-bit integer", "i1"),
    9: ("64-bit integer", "i8"),
    10: ("unsigned 32-bit integer", "u4"),
    11: ("unsigned 16-bit integer", "u2"),
    12: ("unsigned 64-bit integer", "u8"),
    15: ("unsigned 24-bit integer", "u3"),
    16: ("unsigned 8-bit integer", "u1"),
}
CODES = {
    **{"int8": 8, "int16": 3, "int24": 7, "int32": 2, "int64": 9},
    **{"uint8": 16, "uint16": 11, "uint24": 15, "uint32": 10, "uint64": 12},
    **{"float32": 5, "float64": 6, "ibm": 1},
}
FLOAT_CODES = (1, 5, 6)


def sample_size(code: int) -> int:
    return int(FORMATS[code][1][1])


def decode(raw: np.ndarray, code: int, order: str) -> np.ndarray:
    """(traces, bytes) to (traces, samples). A value beyond float32 becomes infinite."""
    kind, size = FORMATS[code][1][0], sample_size(code)
    if size == 3:
        wide = np.zeros((len(raw), raw.shape[1] // 3, 4), np.uint8)
        high = slice(0, 3) if order == ">" else slice(1, 4)
        wide[..., high] = raw.reshape(*wide.shape[:2], 3)
        return (wide.view(f"{order}{kind}4")[..., 0] >> 8).astype(np.float32)
    words = raw.view(f"{order}{kind}{size}")
    if code == 1:
        values = np.empty(words.shape, np.float32)
        _from_ibm(words.astype(np.uint32).reshape(-1), values.reshape(-1))
        return values
    with np.errstate(over="ignore", invalid="ignore"):
        return words.astype(np.float32)


@kernel
def _from_ibm(words: np.ndarray, values: np.ndarray) -> None:
    """Sign, 16 ** (exponent - 64), and a 24-bit fraction. The power is built as a double's bits."""
    for i in range(len(words)):
        word = np.int64(words[i])
        bits = ((word >> 31) << 63) | ((4 * ((word >> 24) & 127) + 1023 - 280) << 52)
        values[i] = np.int32(word & 0xFFFFFF) * np.int64(bits).view(np.float64)
