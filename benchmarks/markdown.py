"""Tables as Markdown, and their places in the manual."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np


@dataclass
class Table:
    name: str
    """A page holds it between `<!-- table: NAME -->` and `<!-- end -->`."""
    columns: Sequence[object]
    rows: list[Sequence[object]] = field(default_factory=list)

    def add(self, *cells: object) -> None:
        if len(cells) != len(self.columns):
            raise ValueError(f"{self.name} has {len(self.columns)} columns, but got {cells}.")
        self.rows.append(cells)

    def __str__(self) -> str:
        head, *body = (
            "| " + " | ".join(map(str, row)) + " |" for row in [self.columns, *self.rows]
        )
        return "\n".join([head, "|" + "---|" * len(self.columns), *body])


def spread(values: Iterable[float], form: str = ".1f") -> str:
    """The mean, and the range if its ends differ."""
    numbers = np.array(list(values))
    mean, low, high = (f"{x:z{form}}" for x in (numbers.mean(), numbers.min(), numbers.max()))
    return mean if low == high else f"{mean} ({low} to {high})"


def rounded(value: float) -> str:
    """To two figures, with no exponent."""
    return f"{float(f'{value:.2g}'):,g}"


def rewrite(pages: Iterable[Path], name: str, text: str) -> list[Path]:
    """Put `text` between the markers of that name. Gives the pages that have them."""
    start = re.escape(f"<!-- table: {name} -->\n")
    place = re.compile(rf"(?<={start})(?:(?!<!-- table:).)*?(?=<!-- end -->)", re.S)
    changed = []
    for page in pages:
        content, count = place.subn(lambda _: f"\n{text}\n\n", page.read_text(encoding="utf-8"))
        if count:
            page.write_text(content, encoding="utf-8")
            changed.append(page)
    return changed
