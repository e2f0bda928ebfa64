"""Opening a file, compressed or not, with one message for each way that can fail."""

import bz2
import gzip
import lzma
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from jaxrv.errors import FileError

PathLike = str | os.PathLike[str]

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


@contextmanager
def open_bytes(path: PathLike) -> Iterator[IO[bytes]]:
    """The file's content as a stream. gzip, bzip2 and xz are recognised by content, not by name."""
    try:
        with open(path, "rb") as raw:
            start = raw.peek(8)
            for magic, decompress in _DECOMPRESSORS.items():
                if start.startswith(magic):
                    with decompress(raw) as stream:
                        yield stream
                    return
            yield raw
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise FileError(path, f"the compressed file is truncated or damaged ({error})") from None
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror or error}") from None


def first_bytes(path: PathLike) -> bytes:
    """Enough of the decompressed content to tell its format."""
    with open_bytes(path) as stream:
        return stream.read(16)
