"""Access to the reference kit and field data, which may lie beside the checkout."""

import importlib
import sys
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared(*parts):
    """A path in the reference material; skips the test where that is absent."""
    path = SHARED.joinpath(*parts)
    if not path.exists():
        pytest.skip(f"needs the reference material ../shared/{'/'.join(parts)}")
    return path


def kit(module):
    """A module of the reference kit: cases, baselines, sketches or survey."""
    folder = str(shared("kit", f"{module}.py").parent)
    if folder not in sys.path:
        sys.path.append(folder)
    return importlib.import_module(module)
