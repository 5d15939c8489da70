"""The 3200-byte text header."""

import re
import textwrap
from collections.abc import Sequence

_REVISIONS = {1: "SEG Y REV1", 2: "SEG-Y_REV2.0"}
_CLOSING = re.compile(r"\s*C?\s*\d*\s*(SEG.?Y.?REV\W?[\d.]*|END\W?(TEXT\w*|EBCDIC)?( HEADER)?)?\W*")
_LINE, _MARGIN = 76, 34


def text_lines(raw: bytes) -> list[str]:
    """The 40 lines of a text header in EBCDIC or ASCII, as printable ASCII."""
    readings = [raw.decode(encoding) for encoding in ("cp037", "latin-1")]
    text = max(readings, key=lambda text: len(re.findall(r"[A-Za-z0-9 ]", text)))
    text = re.sub(r"[^ -~]", " ", text).ljust(3200)
    return [text[start : start + 80] for start in range(0, 3200, 80)]


def with_history(lines: list[str], history: Sequence[str], revision: int) -> bytes:
    """Close the header as the standard asks, and put the history on blank lines or in the margin.

    What lines 39 and 40 said moves there too. Only a header with no room at all loses it; the run
    record keeps the whole text.
    """
    moved = [line.strip() for line in lines[38:] if not _CLOSING.fullmatch(line.upper())]
    story = re.sub(r"[^ -~]", "?", "; ".join(history))
    lines = [*lines[:38], f"C39 {_REVISIONS[revision]}", "C40 END TEXTUAL HEADER"]
    blank = [i for i, line in enumerate(lines) if re.fullmatch(r"\s*C?\s*\d*\s*", line)]
    below = [i for i in blank if set(range(i, 38)) <= set(blank)]
    for i in blank:
        lines[i] = f"C{i + 1:2d} "
    free, width = below if len(below) >= 4 + len(moved) else blank, _LINE
    short = [i for i in range(38) if len(lines[i].rstrip()) < 78 - _MARGIN]
    if len(free) < 4 + len(moved) and len(short) * _MARGIN > len(free) * _LINE:
        free, width = short, _MARGIN
    if not free:
        free, width = [38, 39], _MARGIN
    parts = [part for line in moved for part in textwrap.wrap(line, width)][: len(free) - 1]
    parts += textwrap.wrap(story, width, max_lines=len(free) - len(parts), placeholder=" ...")
    for i, part in zip(free[-len(parts) :] if width == _MARGIN else free, parts, strict=False):
        lines[i] = lines[i].ljust(80)[: 78 - width] + ("| " if width == _MARGIN else lines[i][2:4])
        lines[i] += part
    return "".join(line.ljust(80) for line in lines).encode("cp037")
