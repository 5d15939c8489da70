"""Finds the files that a path or pattern names, and opens them by their content."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

from flowcore.data.source import Source
from flowcore.errors import InputError, suggest
from flowcore.formats.arrays import NpyVolume
from flowcore.formats.segy.reading import SegyFiles, SegyOptions


def require_file(path: Path) -> None:
    """Raise, with the reason, unless this is a regular file that can be read."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a pipe or a device. Save its content to a file first.")
        path.open("rb").close()
    except FileNotFoundError:
        if not path.parent.is_dir():
            hint = f"Nor does the folder {path.parent}; check the path."
        elif names := [
            each.name for _, each in zip(range(2000), path.parent.iterdir(), strict=False)
        ]:
            hint = suggest(path.name, names).partition(" Valid:")[0]
        else:
            hint = "Its folder is empty; check the path."
        raise InputError(f"{path} does not exist. {hint}") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check the path and its permissions."
        ) from None


def expand(patterns: Sequence[Path]) -> list[Path]:
    """Each file once. The part of a pattern that exists is taken literally, brackets and all."""
    found: dict[Path, Path] = {}
    for pattern in patterns:
        matches = [pattern]
        if re.search(r"[*?\[]", str(pattern)) and not pattern.exists():
            base = next(parent for parent in pattern.parents if parent.is_dir())
            rest = str(pattern.relative_to(base))
            names = glob.glob(rest, root_dir=base, recursive=True)  # noqa: PTH207
            matches = sorted(base / name for name in names if (base / name).is_file())
            if not matches:
                raise InputError(f"no file matches {pattern}. Check the folder and the pattern.")
        for path in matches:
            require_file(path)
            found.setdefault(path.resolve(), path)
    return list(found.values())


def open_source(
    patterns: Sequence[Path], options: SegyOptions, axes: Sequence[str] | None = None
) -> Source:
    """Open SEG-Y, SU or `.npy`. Only headers are read, and a few traces to tell the format."""
    paths = expand(patterns)
    for path in paths:
        with path.open("rb") as file:
            magic = file.read(6)
        if magic == b"\x93NUMPY":
            if len(paths) > 1:
                raise InputError(f"{path} is an array, and arrays are read one at a time.")
            if unused := options.model_fields_set & set(SegyOptions.model_fields) - {"dt", "t0"}:
                raise InputError(f"{path} is an array and has no headers. Remove `{min(unused)}`.")
            return NpyVolume(path, options.dt, options.t0, axes)
        if path.suffix.lower() in (".npy", ".npz", ".pkl") and magic[:1] in (b"\x80", b"P"):
            raise InputError(
                f"{path} is a pickle or an archive, not one array. Save the array with numpy.save."
            )
    if axes:
        raise InputError(f"`axes` names the axes of an array. For {paths[0]}, use `bin`.")
    return SegyFiles(paths, options)
