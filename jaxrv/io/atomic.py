"""Writing a file so that a failure leaves the earlier one whole."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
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


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, lasting: bool = True) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces ``path`` once the block succeeds.

    A file that is not ``lasting`` ends with the run, so it need not reach the disk.
    """
    path = Path(path)
    with scratch_path(path.parent, path.suffix) as scratch:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            if lasting:
                with scratch.open("rb+") as written:
                    os.fsync(written.fileno())
            scratch.replace(path)
        except OSError as error:
            raise OutputError(path, error) from error


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
