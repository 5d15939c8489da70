"""The files of one run: locks on its outputs, their unfinished forms, and its scratch folder."""

import errno
import fcntl
import glob
import os
import secrets
import shutil
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import xxhash

from flowcore.errors import InputError, RunError

# A POSIX lock does not keep out another thread of the process that holds it.
_HELD: set[Path] = set()
_HELD_GUARD = threading.Lock()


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
                    abandoned.unlink(missing_ok=True)
                cleanup.callback(unfinished.unlink, missing_ok=True)
            _make_folder(self.scratch, cleanup)
            cleanup.callback(self._discard, ("table", "index", "targets"))
            yield

    def keep_pieces(self, kind: str) -> int:
        """Delete the finished windows of any other flow or input. Returns the bytes kept."""
        self._discard([each.name for each in self.scratch.glob("pieces-*") if each.name != kind])
        return sum(path.stat().st_size for path in (self.scratch / kind).glob("*/*.part"))

    def publish(self) -> None:
        """Put every finished file under its name, once it is safely on the disk."""
        ready = {final: path for final, path in self.unfinished.items() if path.exists()}
        for path in ready.values():
            with path.open("rb") as file:
                os.fsync(file.fileno())
        for final in self.unfinished:
            if final in ready:
                ready[final].replace(final.resolve())
            else:  # an earlier run's report would describe another result
                final.unlink(missing_ok=True)
        self.keep_pieces("none")

    def _discard(self, names: Sequence[str]) -> None:
        for name in names:
            shutil.rmtree(self.scratch / name, ignore_errors=True)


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
