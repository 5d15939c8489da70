"""Reads a table of numbers as people and spreadsheets save it."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flowcore.errors import InputError
from flowcore.formats.text import UNREADABLE, read_text

MAX_TABLE_BYTES = 200_000_000
_COMMENT = re.compile(r"#|//|^\s*[!%*]")
_NUMBER = re.compile(r"[+-]?(\d[\d.,' ]*|[.,]\d+)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*")
_NAME = re.compile(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?")


@dataclass(frozen=True)
class Table:
    path: Path
    values: np.ndarray
    """(rows, columns)."""
    lines: list[int]
    """The line of each row."""
    names: list[str]
    """Lower-case column names, units included; empty if the table has none."""
    preamble: str
    """All the text above the numbers, in lower case."""
    maybe_thousands: list[bool]
    """For each column, whether every value is like 1.500, which was read as a decimal."""


def read_table(path: Path, what: str) -> Table:
    """Columns split by spaces, tabs, commas or semicolons, under any titles and comments."""
    text = unicodedata.normalize("NFKC", read_text(path, what, MAX_TABLE_BYTES, "cp1252"))
    text = text.translate({0x2212: "-", 0x2019: "'", 0x200B: None})
    above: list[str] = []
    rows: dict[int, str] = {}
    for number, line in enumerate(text.split("\n"), 1):
        content = _COMMENT.split(line, maxsplit=1)[0]
        if not content.strip(' \t,;|"-='):
            above += [] if rows or not re.search(r"\w", line) else [line.lstrip("#/!%* ")]
        elif rows or re.fullmatch(r"""[-+\d\s.,;|'"eEdD]*\d[\s.,;|"]*""", content):
            rows[number] = content
        elif re.search(r"(^|\W)\d+(\W|$)", content) and re.fullmatch(
            r"""(?:[\s",;|]*+(?=[^\s",;|]*\d)[-+.\w]++){2,}[\s",;|]*""", content
        ):
            rows[number] = content  # a first row with a typing error is no title
        else:
            above.append(line)
    if not rows:
        raise InputError(f"{path} has no rows of numbers, and a {what} needs them.")
    # A lone number above the table, such as a year or a row count, is a title too.
    while len(rows) > 1 and re.fullmatch(r"[\s,;]*[\d-]+[\s,;]*", next(iter(rows.values()))):
        del rows[next(iter(rows))]

    separator = _separator(list(rows.values()))
    cells = {number: _split(line, separator) for number, line in rows.items()}
    width = len(next(iter(cells.values())))
    for number, row in cells.items():
        if bad := [cell for cell in row if not _NUMBER.fullmatch(cell)]:
            raise InputError(
                f"{path}:{number}: {bad[0][:40]!r} is not a number. Correct it, or start the line "
                "with # to make it a comment."
            )
        if len(row) != width:
            raise InputError(
                f"{path}:{number}: this row has {len(row)} values and the first has {width}. Give "
                "every row the same columns, and use semicolons between them if the numbers hold "
                "commas."
            )
    lines = list(cells)
    columns = [_numbers(path, column, lines) for column in zip(*cells.values(), strict=True)]
    preamble = "\n".join(above).lower()
    names, values = _names(preamble, separator, width), np.stack(columns, axis=1)
    grouped = [
        all(re.fullmatch(r"[1-9][.,]\d{3}", row[i]) for row in cells.values()) for i in range(width)
    ]
    return Table(path, values, lines, names, preamble, grouped)


def _separator(rows: list[str]) -> str:
    unquoted = [re.sub(r'"[^"]*"', "0", row).strip() for row in rows]
    for separator in ";|\t":
        if all(separator in row for row in unquoted):
            # Tabs may be mixed with spaces as mere padding.
            padded = separator == "\t" and len({len(re.split(r"\t+", r)) for r in unquoted}) > 1
            return " " if padded else separator
    # In "0,5 2000" the comma is a decimal mark; in "0.5, 2000" and "0.5,2 000" it is not.
    spaced = all(re.search(r"\d\s+[-+.\d]", row) for row in unquoted)
    return "," if not spaced and all("," in row for row in unquoted) else " "


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in line.split()]
    quoted = '"' in line and len(line) < 10_000
    parts = next(csv.reader([line], delimiter=separator)) if quoted else line.split(separator)
    cells = [cell.strip(' \t"') for cell in parts]
    filled = [i for i, cell in enumerate(cells) if cell]
    cells = cells[filled[0] : filled[-1] + 1] if filled else [""]
    return [cell for cell in cells if cell] if separator == "\t" else cells


def _numbers(path: Path, column: tuple[str, ...], lines: list[int]) -> np.ndarray:
    """One column. A mark before three digits groups thousands if the rest of the column agrees."""
    marked = [cell for cell in column if re.search("[.,]", cell)]
    plain = [cell.lstrip("+-") for cell in column if not re.search("[.,eEdD]", cell)]
    grouping = (
        all(_GROUPED.fullmatch(cell) for cell in marked)
        and any(len(cell) == 3 for cell in plain)
        and all(len(cell) <= 3 for cell in plain)
    )
    values = np.empty(len(column))
    for i, cell in enumerate(column):
        marks = re.findall("[.,]", cell)
        mantissa = re.split("[eEdD]", cell)[0]
        whole, fraction = mantissa, ""
        if marks and not grouping and marks.count(marks[-1]) == 1:
            whole, _, fraction = mantissa.rpartition(marks[-1])
        try:
            if re.search("[.,' ]", whole) and not _GROUPED.fullmatch(whole):
                raise ValueError(cell)
            exponent = cell[len(mantissa) + 1 :] or "0"
            values[i] = float(f"{re.sub(r'[^-+0-9]', '', whole)}.{fraction}0e{exponent}")
            if not abs(values[i]) < 1e15:
                raise ValueError(cell)
        except ValueError:
            raise InputError(
                f"{path}:{lines[i]}: {cell[:40]!r} is not a usable number. Write it plainly, like "
                "1500.5, and separate all columns in the same way."
            ) from None
    return values


def _names(preamble: str, separator: str, width: int) -> list[str]:
    """The last line above the numbers that has one name for each column, with a row of units."""
    found: list[list[str]] = []
    for line in reversed(preamble.replace(UNREADABLE, "?").split("\n")[-3:]):
        for names in (_split(line, separator), _NAME.findall(line), re.split(r"\s{2,}|[,;]", line)):
            if len(names) == width:
                found.insert(0, [name.strip(' "') for name in names])
                break
    if len(found) > 1 and any(re.fullmatch(r"\W*(m?s|k?m/s|ft/s)\W*", name) for name in found[-1]):
        return [f"{name} {unit}" for name, unit in zip(*found[-2:], strict=True)]
    return found[-1] if found else []
