"""A flow's plain values: numbers that remember their spelling, paths that know their folder."""

import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

_WORDS = {"true": True, "false": False, "null": None}
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_REAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


class Spelled:
    """Keeps what was typed, so that the folder `010` is not taken for the folder `10`."""

    text: str
    folder: Path | None
    """What it is relative to, if it is used as a path."""


class _Text(str, Spelled):
    pass


class _Integer(int, Spelled):
    pass


class _Real(float, Spelled):
    pass


def spelled(text: str, folder: Path | None, plain: bool = False) -> Any:
    """Text as it stands or, if `plain`, the decimal number, truth value or null that it spells."""
    value: _Text | _Integer | _Real = _Text(text)
    if plain and (text.lower() in _WORDS or text in ("", "~")):
        return _WORDS.get(text.lower())
    if plain and _INTEGER.fullmatch(text):
        value = _Integer(text)
    elif plain and _REAL.fullmatch(text):
        value = _Real(text)
    value.text, value.folder = text, folder
    return value


def spelling(value: object) -> str:
    if isinstance(value, Spelled):
        return value.text
    return str(value).lower() if isinstance(value, bool) else str(value)


def _as_path(value: Any) -> Any:
    if not isinstance(value, str | Path | Spelled):
        return value
    text = spelling(value)
    if not text.strip() or "\0" in text:
        raise ValueError(f"{text!r} is not a path. Name a file")
    try:
        path = Path(text).expanduser() if isinstance(value, str) and text[0] == "~" else Path(text)
    except RuntimeError:  # a name that merely starts with a tilde
        path = Path(text)
    folder = getattr(value, "folder", None)
    return path if folder is None else folder / path


FlowPath = Annotated[Path, BeforeValidator(_as_path)]
"""A path parameter: relative to the flow file, or to the working directory if the user typed it."""
