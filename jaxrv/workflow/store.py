"""The results' folder: what files are called, who may write there, and which still match their inputs.

Inputs are known by content, so touching, copying or moving a file redoes nothing.
"""

import errno
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

import jaxrv_kernels
from jaxrv import version
from jaxrv.errors import FileError, OutputError, warn
from jaxrv.io.atomic import SCRATCH, discard, discard_abandoned, write_text
from jaxrv.io.fits import variance_file
from jaxrv.io.options import split_options
from jaxrv.io.registry import describe_readers
from jaxrv.io.results.container import FORMAT_VERSION
from jaxrv.io.results.json import plain
from jaxrv.workflow.ownership import digest, writing

_LONGEST = 48  # characters, of up to four bytes each; file systems allow 255 bytes
_NO_LOCKS = errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, 524  # The last is Linux's own ENOTSUPP.
_SUFFIXES = re.compile(r"(\.(fits?|fts|txt|dat|csv|ecsv|spec|nc))?(\.(gz|bz2|xz|fz))?$", re.IGNORECASE)


def slug(label: str) -> str:
    """``label`` as one file name that is neither hidden nor a path."""
    return re.sub(r"^\.|[^\w.+-]", "_", label)[:_LONGEST] or "_"


def seen_from(folder: Path, file: str | Path) -> str:
    """The relative path, or on Windows the whole one of a file on another drive."""
    with suppress(ValueError):
        return os.path.relpath(os.path.realpath(file), folder.resolve())
    return os.path.realpath(file)


def result_name(source: str, out: Path) -> str:
    """The source's stem and a tag of where it is, so that namesakes get different results.

    The tag comes from the path relative to ``out``, so it survives moving data and results together.
    """
    file, options = split_options(source)
    tag = hashlib.sha256(ascii([(seen_from(out, file), options)]).encode()).hexdigest()[:8]
    return f"{slug(_SUFFIXES.sub('', Path(file).name))}-{tag}"


def spectrum_names(count: int) -> list[str]:
    """The stems of a fit's extracted spectra."""
    return ["spectrum" + f"_{index + 1}" * (index > 0) for index in range(count)]


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other commands out. The system lifts the lock of a process that dies."""
    lock = FileLock(path := folder / ".jaxrv.lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise OutputError(folder, "another jaxrv command is using it; wait, or choose another out=") from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise OutputError(folder, "it is not a folder" if os.path.isfile(folder) else error) from error
        warn("its file system has no locks, so run only one command at a time there", file=str(folder))
    SCRATCH.add(path)
    discard_abandoned(folder)
    try:
        yield
    finally:
        discard([path])
        lock.release()


def files_read(sources: Iterable[str]) -> list[str]:
    """The files that reading these sources opens."""
    files: list[str] = []
    for source in sources:
        with suppress(FileError):
            file, options = split_options(source)
            files += filter(None, [file, *_beside(file, options).values()])
    return files


def _beside(file: str, options: Mapping[str, str]) -> dict[str, str | None]:
    return {"wavelength_file": options.get("wavelength_file"), "variances": variance_file(file)}


class Contents:
    """Describes a file by its digest, which is computed once, and the options after its name."""

    def __init__(self) -> None:
        self._digest = cache(digest)

    def __call__(self, source: str) -> Any:
        with suppress(FileError):
            file, options = split_options(source)
            beside = {key: at and self._digest(at) for key, at in _beside(file, options).items()}
            return self._digest(file), options | beside
        return None


def fingerprint(*inputs: Any) -> str:
    """A digest of these values and of the code, so that a new release or reader redoes its results."""
    code = version.__version__, _source_digest(), describe_readers()
    return hashlib.sha256(json.dumps(plain([code, inputs]), sort_keys=True).encode()).hexdigest()


def write_receipt(output: Path, inputs: str, **more: Any) -> None:
    """Note the fingerprint of what ``output`` was made from, for files that have no place for it inside."""
    with writing(receipt_path(output)) as scratch:
        receipt = {"format_version": FORMAT_VERSION, "inputs": inputs, "output": digest(output)}
        write_text(scratch, json.dumps(receipt | more))


def read_receipt(output: Path, inputs: str | None = None) -> dict[str, Any] | None:
    """The receipt, if ``output`` is still what it describes, and was made from these inputs if any."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        receipt = json.loads(receipt_path(output).read_bytes())
        if inputs in (None, receipt["inputs"]) and receipt["output"] == digest(output):
            return receipt
    return None


def receipt_path(output: Path) -> Path:
    return output.with_name(f".{output.name}.json")


@cache
def _source_digest() -> list[str | None]:
    """Between releases, as in an install from git, the code changes and the version does not."""
    folders = (Path(str(module.__file__)).parent for module in (version, jaxrv_kernels))
    return [digest(file) for folder in folders for file in sorted(folder.rglob("*.py"))]
