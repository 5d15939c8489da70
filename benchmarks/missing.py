"""What a table may lack: a package, a program or a file."""

import importlib
from types import ModuleType


class Missing(Exception):
    """A table cannot be measured here. The message gives the cause and the remedy."""


def required(package: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise Missing(
            f"{package} cannot be imported ({error}). `make bench` installs it."
        ) from None
