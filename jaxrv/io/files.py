"""Opening a file, compressed or not, with one message for each way that can fail."""

import bz2
import gzip
import lzma
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from jaxrv.errors import FileError

PathLike = str | os.PathLike[str]


@contextmanager
def open_bytes(path: PathLike) -> Iterator[IO[bytes]]:
    """The file's content as a stream. astropy gets it open, since it would download a name that is a URL."""
    from astropy.utils.data import get_readable_fileobj

    try:
        with open(path, "rb") as raw:
            # astropy would leave a copy of every bzip2 file in the temporary folder.
            bzip2 = raw.peek(3).startswith(b"BZh")
            with bz2.open(raw) if bzip2 else get_readable_fileobj(raw, encoding="binary") as stream:
                yield stream
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise FileError(path, f"the compressed file is truncated or damaged ({error})") from None
    except (OSError, ModuleNotFoundError) as error:
        raise FileError(path, f"cannot be read: {getattr(error, 'strerror', None) or error}") from None


def first_bytes(path: PathLike) -> bytes:
    """Enough of the decompressed content to tell its format."""
    with open_bytes(path) as stream:
        return stream.read(16)
