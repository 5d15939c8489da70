"""Where a command's page or picture goes."""

import os
from collections.abc import Iterable
from pathlib import Path

from flowcore.errors import InputError


def require_destination(path: Path, suffix: str, inputs: Iterable[Path]) -> None:
    """Refuse a bad place before any work is done, and make its folder."""
    if path.suffix.lower() != suffix:
        raise InputError(f"the output {path} will be a {suffix} file. End its name in {suffix}.")
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"the output {path} is a folder or a device. Name a file.")
        if path.exists() and any(path.samefile(each) for each in inputs):
            raise InputError(f"the output {path} would overwrite the input. Choose another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Name another place with --output."
        ) from None
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"{path} is write-protected. Name another place with --output.")
