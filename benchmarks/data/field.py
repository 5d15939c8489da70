"""Public field data, fetched by address and checksum, or taken from a folder."""

import hashlib
import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import flowcore
from benchmarks.missing import Missing, required

_GITHUB = "https://raw.githubusercontent.com"
_LARGEST_FILE = 2**27  # bytes; a folder may hold whole surveys too, which need not be read


@dataclass(frozen=True)
class Published:
    address: str
    sha256: str

    @property
    def name(self) -> str:
        return self.address.rpartition("/")[2]


VIKING_GRABEN = Published(
    f"{_GITHUB}/equinor/segyio/ce7bf86/python/tutorials/viking_small.segy",
    "472c0ccf4577ab94e021ff82726cc8bfae8f894bf0de889d28289a7030fa4eed",
)
STACKED_CUBE = Published(
    f"{_GITHUB}/aaspip/data/8f94e5b/real3d.bin",
    "ee8cd87bad3f9a43615fc0a7164b8a56563599e4fa1479b9e70be839599ef753",
)


def marine_shots(cache: Path, folder: Path | None) -> np.ndarray:
    """(shots, channels, samples)"""
    return flowcore.read(obtain(VIKING_GRABEN, cache, folder)).samples.reshape(4, 120, -1)


def stacked_cube(cache: Path, folder: Path | None) -> np.ndarray:
    """(lines, traces, samples)"""
    content = _content(obtain(STACKED_CUBE, cache, folder))
    return np.frombuffer(content, "<f4").reshape(10, 100, 300)


def obtain(file: Published, cache: Path, folder: Path | None = None) -> Path:
    """With a folder, whichever of its files has the checksum; nothing is fetched."""
    if folder:
        small = [
            p for p in sorted(folder.glob("*")) if p.is_file() and p.stat().st_size < _LARGEST_FILE
        ]
        for path in small:
            if hashlib.sha256(_content(path)).hexdigest() == file.sha256:
                return path
        raise Missing(
            f"No file in {folder} has the checksum of {file.name}. Put {file.address} there."
        )
    pooch, remedy = required("pooch"), "Put a good copy in a folder, and name that with --field."
    try:
        return Path(pooch.retrieve(file.address, file.sha256, file.name, cache / "field"))
    except ValueError:
        raise Missing(f"{file.address} does not have the expected checksum. {remedy}") from None
    except OSError as error:
        raise Missing(f"{file.address} cannot be fetched: {error}. {remedy}") from None


def _content(path: Path) -> bytes:
    """The bytes of a file or, of one that NumPy saved, those of its array."""
    content = path.read_bytes()
    try:
        return np.lib.format.read_array(io.BytesIO(content)).tobytes()
    except (ValueError, EOFError):
        return content
