"""Where results go."""

import hashlib
import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

from jaxrv.errors import InputError, OutputError
from jaxrv.io.options import split_options

_LONGEST = 48  # characters, of up to four bytes each; file systems allow 255 bytes
_SUFFIXES = re.compile(r"(\.(fits?|fts|txt|dat|csv|ecsv|spec|nc))?(\.(gz|bz2|xz|fz))?$", re.IGNORECASE)


def slug(label: str) -> str:
    """``label`` as one file name that is neither hidden nor a path."""
    return re.sub(r"^\.|[^\w.+-]", "_", label)[:_LONGEST] or "_"


def result_name(sources: Sequence[str], out: Path) -> str:
    """The first source's stem and a tag of where the sources are, so that namesakes get different results.

    The tag comes from paths relative to ``out``, so it survives moving data and results together.
    """
    places = [split_options(source) for source in sources]
    where = [(os.path.relpath(os.path.realpath(file), out.resolve()), options) for file, options in places]
    tag = hashlib.sha256(ascii(where).encode()).hexdigest()[:8]
    return f"{slug(_SUFFIXES.sub('', Path(places[0][0]).name))}-{tag}"


def check_exists(source: str) -> None:
    file = split_options(source)[0]
    if not os.path.isfile(file):
        raise InputError(f"{file}: " + ("is not a file" if os.path.exists(file) else "no such file"))


def check_writable(folder: Path) -> None:
    """Fail now rather than after the first exposure."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror or error
        raise InputError(f"{folder}: cannot be written: {cause}") from error


def remove(path: Path) -> None:
    """Delete an output that no longer matches the results beside it."""
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be replaced: {error.strerror or error}") from error


def is_write_failure(error: BaseException) -> bool:
    """Whether the output is at fault and not an input, so that going on is pointless."""
    return isinstance(error, OutputError)
