"""Writing a file so that a failure leaves the earlier one whole."""

import os
import shutil
import stat
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxrv.errors import OutputError

SCRATCH: set[Path] = set()
"""The files and folders that must not outlive this process."""


def discard(paths: Iterable[Path]) -> None:
    for path in list(paths):
        SCRATCH.discard(path)
        with suppress(OSError):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextmanager
def scratch_path(folder: Path, suffix: str = "") -> Iterator[Path]:
    """A new hidden name in ``folder``. Whatever has it is deleted after the block."""
    SCRATCH.add(path := folder / f".partial-{uuid.uuid4().hex[:12]}{suffix}")
    try:
        yield path
    finally:
        discard([path])


def discard_abandoned(folder: Path) -> None:
    """The scratch that a killed process has left in a folder, which no other process may be writing to."""
    with suppress(OSError):
        found = list(folder.glob(f".partial-{'[0-9a-f]' * 12}*"))
        own = {path.name for path in SCRATCH.copy()}
        discard(path for path in found if path.name not in own)


def access_of(path: Path) -> tuple[int, int] | None:
    """A file's mode and group, which say who else may read it."""
    with suppress(OSError):
        if stat.S_ISREG((status := path.stat()).st_mode):
            return status.st_mode & 0o777, status.st_gid
    return None


def _grant(path: Path, mode: int, group: int) -> None:
    try:
        if path.stat().st_gid != group:
            shutil.chown(path, group=group)
    except (OSError, AttributeError):  # Another group must not gain that group's rights.
        mode &= ~stat.S_IRWXG
    with suppress(OSError):  # Some file systems have no modes.
        path.chmod(mode)


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, access: Sequence[int] | None = None) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces ``path`` once the block succeeds.

    The new file gets the old one's mode and group, or those of ``access``, and is private until then.
    A scratch path is written as it is.
    """
    if (path := Path(path)) in SCRATCH:
        yield path
        return
    access = access or access_of(path)
    with scratch_path(path.parent, path.suffix) as scratch:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if access:
                scratch.touch(0o600)
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if access:
                _grant(scratch, *access)
            scratch.replace(path)
        except OSError as error:
            raise OutputError(path, error) from error


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
