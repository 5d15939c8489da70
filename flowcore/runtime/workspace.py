"""The files of one run: locks on its outputs, their unfinished forms, and its scratch folder."""

import errno
import fcntl
import glob
import os
import re
import secrets
import shutil
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xxhash

from flowcore.errors import InputError, RunError

# A POSIX lock does not keep out another thread of the process that holds it.
_HELD: set[Path] = set()
_HELD_GUARD = threading.Lock()
# Folders of scratch: those that a later run may reuse end in the key of their dataset.
_REUSABLE = re.compile(r"[a-z0-9_]+-([0-9a-f]{32})")
_PASSING = re.compile(r"[a-z0-9_]+\.[0-9]+|table|index|targets")


@dataclass(frozen=True)
class Workspace:
    unfinished: dict[Path, Path]
    """For each output, the hidden file beside it that is renamed when the run is complete."""
    scratch: Path

    @classmethod
    def around(cls, outputs: Sequence[Path], scratch: Path | None) -> "Workspace":
        token, first = secrets.token_hex(4), outputs[0].resolve()
        unfinished = {path: _beside(path, f"{token}.unfinished") for path in outputs}
        if scratch is None:
            return cls(unfinished, first.with_name(f"{first.name}.scratch"))
        tag = xxhash.xxh32_hexdigest(os.fsencode(first))
        return cls(unfinished, scratch.resolve() / f"{first.name}.{tag}.scratch")

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Lock the outputs. Afterwards only complete outputs and finished windows are left."""
        with ExitStack() as cleanup:
            for output, unfinished in self.unfinished.items():
                _make_folder(unfinished.parent, cleanup)
                cleanup.enter_context(_locked(output))
                pattern = f".{glob.escape(output.resolve().name)}.{'[0-9a-f]' * 8}.unfinished"
                for abandoned in unfinished.parent.glob(pattern):
                    _remove(abandoned)
                cleanup.callback(_remove, unfinished)
            _make_folder(self.scratch, cleanup)
            cleanup.enter_context(_locked(self.scratch / "parts"))
            self._discard(_PASSING)
            cleanup.callback(self._discard, _PASSING)
            yield

    @contextmanager
    def marked(self, once: Callable[[Callable[[], Any]], Any]) -> Iterator[list[Path]]:
        """A new file in each folder that a run writes, made `once`, for other nodes to look for."""

        def mark() -> list[Path]:
            name = f".flowcore.{secrets.token_hex(4)}.mark"
            folders = dict.fromkeys([*(p.parent for p in self.unfinished.values()), self.scratch])
            for folder in folders:
                _make_folder(folder, cleanup)
                try:
                    (folder / name).touch()
                except OSError as error:
                    raise InputError(
                        f"{folder} cannot be written: {error.strerror}. Write somewhere else."
                    ) from None
                cleanup.callback(_remove, folder / name)
            return [folder / name for folder in folders]

        with ExitStack() as cleanup:
            yield once(mark)

    def keep_only(self, keys: Collection[str]) -> None:
        """Delete the saved work of any other flow or input.

        Work with these keys is taken over from the idle scratch folders beside this one, which a
        flow leaves if its output is renamed.
        """

        def wanted(folder: Path) -> bool:
            return bool((match := _REUSABLE.fullmatch(folder.name)) and match[1] in keys)

        self._discard(_REUSABLE, unless=wanted)
        for other in self.scratch.parent.glob("*.scratch"):
            with suppress(OSError, RunError, InputError):
                if other != self.scratch and any(map(wanted, other.iterdir())):
                    with _locked(other / "parts"):
                        for folder in filter(wanted, list(other.iterdir())):
                            folder.rename(self.scratch / folder.name)
                    other.rmdir()

    def held(self) -> int:
        """The bytes on scratch now."""
        return sum(path.stat().st_size for path in self.scratch.glob("*/*/*.part"))

    def publish(self, keep_scratch: bool = False) -> None:
        """Put every finished file or folder under its name, once it is safely on the disk."""
        ready = {final: path for final, path in self.unfinished.items() if path.exists()}
        for path in ready.values():
            for each in filter(Path.is_file, (path, *path.rglob("*"))):
                with each.open("rb") as file:
                    os.fsync(file.fileno())
        for final in self.unfinished:
            if final not in ready:  # an earlier run's report would describe another result
                final.unlink(missing_ok=True)
            elif ready[final].is_dir() and final.exists():  # no rename replaces a full folder
                earlier = final.resolve().rename(ready[final].with_suffix(".replaced"))
                ready[final].rename(final.resolve())
                _remove(earlier)
            else:
                ready[final].replace(final.resolve())
        if not keep_scratch:
            self._discard(_REUSABLE)

    def _discard(
        self, pattern: re.Pattern[str], unless: Callable[[Path], bool] = lambda _: False
    ) -> None:
        for folder in list(self.scratch.iterdir()):
            if pattern.fullmatch(folder.name) and not unless(folder):
                _remove(folder)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _beside(output: Path, ending: str) -> Path:
    real = output.resolve()
    return real.with_name(f".{real.name}.{ending}")


def _make_folder(folder: Path, cleanup: ExitStack) -> None:
    """Make the folder, and remove it again at the end if it is then empty."""

    def remove_if_empty(made: Path) -> None:
        with suppress(OSError):
            made.rmdir()

    try:
        for each in reversed((folder, *folder.parents)):
            if not each.is_dir() or each.suffix == ".scratch":
                each.mkdir(exist_ok=True)
                cleanup.callback(remove_if_empty, each)
    except OSError as error:
        reason = "a file has that name" if error.errno == errno.EEXIST else error.strerror
        raise InputError(
            f"the folder {error.filename} cannot be made: {reason}. Write somewhere else."
        ) from None


@contextmanager
def _locked(output: Path) -> Iterator[None]:
    """The system drops this lock when its holder dies, so a killed run never blocks the next."""
    path = _beside(output, "lock")
    busy = RunError(
        f"another run is writing {output}. Wait for it to end, or choose another output."
    )
    with _HELD_GUARD:
        if path in _HELD:
            raise busy
        _HELD.add(path)
    try:
        try:
            file = path.open("a")
        except OSError as error:
            raise InputError(
                f"{output} cannot be written: {error.strerror}. Write somewhere else."
            ) from None
        with file:
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if os.fstat(file.fileno()).st_ino != path.stat().st_ino:
                    raise busy
            except (BlockingIOError, PermissionError, FileNotFoundError):
                raise busy from None
            except OSError as error:
                # Without locks, each run's own name for its unfinished files keeps them whole.
                if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                    raise
            try:
                yield
            finally:
                path.unlink(missing_ok=True)
    finally:
        _HELD.discard(path)
