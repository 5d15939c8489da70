"""Works out from its content where a SEG-Y or SU file keeps its traces, and in what form.

segyio trusts the binary header, and so misreads or refuses files that are common in practice. Here
each claim of the headers must be confirmed by the size of the file.
"""

import re
import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np

from flowcore import InputError, read_rows
from flowcore.formats.segy.samples import FORMATS, decode, sample_size

MAX_SAMPLES = 1_000_000
_PAGE = 3200
_END_TEXT = re.compile(r"\(\(\s*seg\s*:\s*end\s*text\s*\)\)", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    path: Path
    kind: Literal["SEG-Y", "SU"]
    order: str
    code: int
    samples: int
    first: int
    count: int
    extensions: int = 0
    """Revision 2's extra 240-byte headers on each trace."""
    text: bytes = b""
    binary: bytes = bytes(400)
    """Big-endian in its first 60 bytes, the only ones that are passed on."""
    interval: float = 0.0
    """The binary header's sample interval in microseconds."""
    notes: tuple[str, ...] = ()
    first_header: bytes = b""
    """The first trace's as it is in the file, if later ones hold junk."""

    @property
    def record(self) -> int:
        return 240 * (1 + self.extensions) + self.samples * sample_size(self.code)

    def read(self, rows: np.ndarray) -> np.ndarray:
        return read_rows(self.path, self.first, self.record, rows)

    def spread(self, count: int) -> np.ndarray:
        """The raw records of up to `count` traces from all over the file, in at most 16 MB."""
        count = min(count, self.count, max(2, 2**24 // self.record))
        return self.read(np.linspace(0, self.count - 1, count).astype(np.int64))

    def lengths(self) -> np.ndarray:
        """The sample counts that some of the trace headers claim."""
        return self.spread(16)[:, 114:116].view(f"{self.order}u2")[:, 0]


def find_layout(
    path: Path, order: str | None = None, samples: int | None = None, code: int | None = None
) -> Layout:
    """The layout of a SEG-Y or SU file. The arguments overrule what its headers say."""
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path} is empty. Copy or export it again.")
    orders = order or "><"
    named_su = path.suffix.lower() == ".su"
    with path.open("rb") as file:
        head = file.read(3600)
        if named_su and (su := _su_layout(path, head, size, orders)):
            return su
        try:
            return _segy_layout(path, file, head, size, orders, samples, code)
        except InputError:
            if su := _su_layout(path, head, size, orders):
                return su
            if named_su or not _byte_orders(head, orders):
                _explain_su(path, file, size, orders)
            raise


def _word(head: bytes, order: str, kind: str, byte: int) -> int:
    """The value at a byte position, counted from one as the standard does; 0 past the end."""
    fits = len(head) >= byte - 1 + struct.calcsize(kind)
    return struct.unpack_from(order + kind, head, byte - 1)[0] if fits else 0


def _byte_orders(head: bytes, orders: str) -> list[str]:
    return [order for order in orders if _word(head, order, "h", 3225) in (*FORMATS, 4)]


def _segy_layout(
    path: Path,
    file: BinaryIO,
    head: bytes,
    size: int,
    orders: str,
    samples: int | None,
    code: int | None,
) -> Layout:
    possible = _byte_orders(head, orders) or (list(orders) if code else [])
    if size < 3600 or not possible:
        reason = (
            f"it has {size:,} bytes, fewer than SEG-Y's 3,600 of file headers"
            if size < 3600
            else f"bytes 3225-3226 hold {_word(head, orders[0], 'h', 3225)}, no sample format"
        )
        raise InputError(
            f"{path} is not SEG-Y, SU or .npy: {reason}. Check the path, and unpack the file if it "
            "is compressed. If it is SEG-Y with a bad header, give `read` its `sample_format` and "
            "`byte_order`."
        )
    order = possible[0]
    code = code or _word(head, order, "h", 3225)
    if code == 4:
        raise InputError(f"{path} has the obsolete sample format 4. Export it as IEEE floats.")

    def word(kind: str, byte: int) -> int:
        return _word(head, order, kind, byte)

    revised = 2 in head[3500:3502]
    first = (revised and word("Q", 3521)) or _after_text_headers(path, file, word("h", 3505))
    end = size - (_PAGE * max(word("i", 3529), 0) if revised else 0)
    if first == end:
        raise InputError(f"{path} has file headers but no traces. Export it again with its data.")
    # Revision 2.0 counts the extra trace headers in four bytes, and 2.1 in two.
    extensions = next((n for n in (word("h", 3507), word("i", 3507)) if revised and 0 < n < 99), 0)
    in_binary = (revised and max(word("i", 3269), 0)) or word("H", 3221)
    interval = word("d", 3273) if revised and 1e-3 < word("d", 3273) < 1e9 else word("h", 3217)
    fields = struct.pack(">3i24h", *struct.unpack_from(f"{order}3i24h", head, 3200))
    claimed = Layout(
        path, "SEG-Y", order, code, in_binary, first, 0, extensions, head[:_PAGE], fields, interval
    )
    layout = _confirmed(claimed, file, end, samples)
    lengths = layout.lengths()
    if not np.isin(lengths, (0, layout.samples % 2**16, lengths[0])).all():
        note = (
            f"{path}: some trace headers hold junk. Where the sample count is wrong, the first "
            "trace's interval and delay are used."
        )
        layout = replace(layout, notes=(note,), first_header=layout.spread(1)[0, :240].tobytes())
    if revised and word("Q", 3513) > layout.count:
        raise InputError(
            f"{path} is truncated: its binary header promises {word('Q', 3513):,} traces and it "
            f"holds {layout.count:,}. Copy it again."
        )
    return layout


def _after_text_headers(path: Path, file: BinaryIO, count: int) -> int:
    if count != -1:
        return 3600 + _PAGE * max(count, 0)
    file.seek(3600)
    for _ in range(32767):
        if len(page := file.read(_PAGE)) < _PAGE:
            break
        if any(_END_TEXT.search(page.decode(encoding)) for encoding in ("latin-1", "cp037")):
            return file.tell()
    raise InputError(
        f"{path} says that its extended text headers run up to a ((SEG: EndText)) stanza, and has "
        "none. It is truncated or damaged: copy it again, or put their count in bytes 3505-3506."
    )


def _length_at(file: BinaryIO, order: str, offset: int, end: int) -> int:
    if offset >= end:
        return 0
    file.seek(offset)
    return _word(file.read(240), order, "H", 115)


def _confirmed(claimed: Layout, file: BinaryIO, end: int, given: int | None) -> Layout:
    """Choose the sample count that the file's size, and then its trace headers, bear out."""
    path = claimed.path

    def dividing(first: int, samples: int) -> list[Layout]:
        layout = replace(claimed, first=first, samples=samples)
        count, rest = divmod(end - first, layout.record)
        fits = 0 < samples <= MAX_SAMPLES and count > 0 and not rest
        return [replace(layout, count=count)] if fits else []

    in_trace = _length_at(file, claimed.order, claimed.first, end)
    counts = [given] if given else list(dict.fromkeys((claimed.samples, in_trace)))
    fitting = [layout for samples in counts for layout in dividing(claimed.first, samples)]
    steady = [layout for layout in fitting if given or (layout.lengths() == in_trace).all()]
    if not steady:
        _refuse_variable_lengths(claimed, file, end)
        # Trace headers may be blank or junk; the binary header and the size then suffice.
        steady = [each for each in fitting if each.samples == claimed.samples]
    if not steady and claimed.first > 3600:  # an old file may hold junk in the text header count
        plain = dividing(3600, claimed.samples)
        steady = [layout for layout in plain if (layout.lengths() == claimed.samples).all()]
    if len(steady) > 1 and max(steady, key=lambda each: each.count).count > 2 and in_trace:
        steady = [max(steady, key=lambda each: each.count)]
    if len(steady) > 1:
        raise InputError(
            f"{path}: the binary header says {claimed.samples} samples and the trace headers "
            f"{in_trace}, and the file's size fits both. Give `read` the right `samples`."
        )
    if steady:
        layout = steady[0]
        if in_trace and claimed.samples and in_trace != claimed.samples and not given:
            note = (
                f"{path}: the binary header says {claimed.samples} samples and the trace headers "
                f"{in_trace}; the file's size confirms {layout.samples}."
            )
            return replace(layout, notes=(note,))
        return layout

    samples = given or claimed.samples or in_trace
    if not 0 < samples <= MAX_SAMPLES:
        raise InputError(
            f"{path} claims {samples:,} samples a trace; flowcore reads 1 to {MAX_SAMPLES:,}. "
            "Give `read` the right `samples`."
        )
    if end < claimed.first:
        raise InputError(f"{path} is truncated inside its extended text headers. Copy it again.")
    record = replace(claimed, samples=samples).record
    count, rest = divmod(end - claimed.first, record)
    if not rest:
        raise InputError(
            f"{path}: the binary header has no sample count, and the trace headers disagree. If "
            f"every trace has {samples} samples, give `read` `samples: {samples}`."
        )
    if in_trace and count and _length_at(file, claimed.order, end - rest - record, end) != in_trace:
        raise InputError(
            f"{path}: part way through, the traces no longer start every {record:,} bytes. If "
            "files were joined, list them separately in `path`; if not, copy the file again."
        )
    file.seek(claimed.first)
    padded = any(file.read(min(rest, 240))) or rest == 1  # a cut-off header would not be blank
    file.seek(end - rest)
    if in_trace == samples and count and not file.read(rest).strip(b"\0\x1a") and padded:
        note = f"{path}: {rest:,} bytes of padding after the last trace are ignored."
        return replace(claimed, samples=samples, count=count, notes=(note,))
    raise InputError(
        f"{path} is truncated: after {count:,} whole traces of {samples} samples, trace "
        f"{count + 1:,} has {rest:,} of its {record:,} bytes. Copy the file again, or cut it to "
        f"{end - rest:,} bytes. If the sample count is wrong, give `read` the right `samples`."
    )


def _refuse_variable_lengths(layout: Layout, file: BinaryIO, end: int) -> None:
    offset, lengths = layout.first, set()
    while length := _length_at(file, layout.order, offset, end):
        lengths.add(length)
        offset += 240 * (1 + layout.extensions) + length * sample_size(layout.code)
    if offset == end and len(lengths) > 1:
        raise InputError(
            f"{layout.path} has variable trace lengths, from {min(lengths)} to {max(lengths)} "
            "samples. Pad the traces to one length first, as SU's `suvlength` does."
        )


def _su_layout(path: Path, head: bytes, size: int, orders: str) -> Layout | None:
    fitting = []
    for order in orders:
        layout = Layout(path, "SU", order, 5, _word(head, order, "H", 115), 0, 0)
        count, rest = divmod(size, layout.record)
        if layout.samples and count and not rest:
            layout = replace(layout, count=count)
            if (layout.lengths() == layout.samples).all():
                fitting.append(layout)
    return min(fitting, key=_implausibility, default=None)


def _implausibility(layout: Layout) -> float:
    """Floats read in the wrong byte order have exponents all over the range."""
    values = decode(layout.spread(16)[:, 240:], 5, layout.order)
    exponents = (values.view(np.uint32)[values != 0] >> 23) & 255
    return float(exponents.std() + abs(exponents.mean() - 127) / 8) if exponents.size else 0.0


def _explain_su(path: Path, file: BinaryIO, size: int, orders: str) -> None:
    """Raise if the file starts like SU but does not end like it."""
    for order in orders:
        layout = Layout(path, "SU", order, 5, _length_at(file, order, 0, size), 0, 0)
        _refuse_variable_lengths(layout, file, size)
        repeats = _length_at(file, order, layout.record, size) == layout.samples
        if 0 < layout.samples < 0x2020 and repeats and size % layout.record:
            raise InputError(
                f"{path} is a truncated SU file: it ends inside trace "
                f"{size // layout.record + 1:,}. Copy it again."
            )
