"""What the result files share: a format version, the software's versions, and exact metadata."""

import io
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from astropy.io import fits

from jaxrv.data.columns import columns, row
from jaxrv.data.posterior import RVPosterior
from jaxrv.errors import FileError, blaming
from jaxrv.io.files import PathLike
from jaxrv.io.fits import open_fits
from jaxrv.io.results.checksum import BLANK, verified, write_checked
from jaxrv.io.results.json import plain
from jaxrv.version import __version__

FORMAT_VERSION = 3
_CARD_TEXT = 68


@cache
def versions() -> dict[str, str]:
    return {"jaxrv": __version__} | {
        name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "astropy")
    }


def check_version(found: Any, path: PathLike, newest: int = FORMAT_VERSION) -> None:
    if not isinstance(found, int):
        raise FileError(path, f"its format version is {found!r}, where a whole number is expected")
    if found > newest:
        raise FileError(
            path, f"has format version {found}, and jaxrv {__version__} reads up to {newest}; upgrade jaxrv"
        )


def card_text(text: str) -> str:
    """Printable ASCII that fits one header card. The exact text belongs in the metadata."""
    escaped = text.encode("unicode_escape").decode("ascii").replace("'", r"\x27")
    return escaped if len(escaped) <= _CARD_TEXT else "..." + escaped[3 - _CARD_TEXT :]


def table_hdu(name: str, contents: Mapping[str, tuple[Any, str | None]]) -> fits.BinTableHDU:
    """A table from column names to (values, unit)."""
    arrays = {key: np.asarray(values) for key, (values, _) in contents.items()}
    rows = np.rec.fromarrays(list(arrays.values()), [(key, array.dtype) for key, array in arrays.items()])
    hdu = fits.BinTableHDU(rows, name=name)
    for column, (_, unit) in zip(hdu.columns, contents.values(), strict=True):
        column.unit = unit
    return hdu


def records_hdu(name: str, kind: type, records: Sequence[Any]) -> fits.BinTableHDU:
    """The declared columns that hold numbers."""
    numbers = {
        key: column.unit
        for key, (_, hint, column) in columns(kind).items()
        if hint in (int, float, float | None)
    }
    rows = list(map(row, records))
    return table_hdu(
        name, {key: (np.array([own[key] for own in rows], float), unit) for key, unit in numbers.items()}
    )


def posteriors_hdu(name: str, posteriors: Sequence[RVPosterior | None]) -> fits.BinTableHDU:
    """The posteriors end to end, each row labelled with its posterior's index."""
    present = {index: each for index, each in enumerate(posteriors) if each}
    arrays = {
        "index": (np.repeat(list(present), [each.rv.size for each in present.values()]), None),
        "rv": (np.concatenate([each.rv for each in present.values()]), "km/s"),
        "log_density": (np.concatenate([each.log_density for each in present.values()]), None),
    }
    return table_hdu(name, arrays)


def stored_posterior(hdu: fits.BinTableHDU, index: int) -> Any:
    """One of those in ``posteriors_hdu``, or None."""
    own = hdu.data["index"] == index
    return RVPosterior(hdu.data["rv"][own], hdu.data["log_density"][own]) if own.any() else None


def write_fits(
    path: PathLike,
    kind: str,
    cards: Mapping[str, tuple[Any, str]],
    meta: Mapping[str, Any],
    hdus: Sequence[Any],
) -> None:
    """``cards`` are for people and other programs; jaxrv reads ``meta`` back, which is stored as JSON."""
    primary = fits.PrimaryHDU()
    primary.header["CONTENT"] = f"jaxrv {kind}"
    primary.header["FMTVERS"] = (FORMAT_VERSION, "format version")
    primary.header["CREATOR"] = f"jaxrv {__version__}"
    primary.header["CHECK"] = BLANK
    for key, (value, comment) in cards.items():
        if isinstance(value, str):
            primary.header[key] = card_text(value)
        elif plain(value) is not None:
            primary.header[key] = (value, comment)
    text = json.dumps(plain({**meta, "versions": versions()}), allow_nan=False)
    metadata = table_hdu("META", {"json": ([text.encode("ascii")], None)})
    fits.HDUList([primary, *hdus, metadata]).writeto(memory := io.BytesIO(), output_verify="ignore")
    write_checked(path, memory.getvalue())


@contextmanager
def open_result(path: PathLike, kind: str) -> Iterator[tuple[fits.HDUList, dict[str, Any]]]:
    """The HDUs and metadata of a result file. Whatever is missing from it is reported as damage."""
    damage = blaming(
        path, f"is not a whole jaxrv {kind} file", fits.VerifyError, LookupError, TypeError, ValueError
    )
    with open_fits(path, memory := io.BytesIO()) as hdus, damage:
        if hdus[0].header.get("CONTENT") != f"jaxrv {kind}":
            raise FileError(path, f"is not a jaxrv {kind} file")
        check_version(hdus[0].header.get("FMTVERS"), path)
        verified(memory.getvalue(), path)
        yield hdus, json.loads(hdus["META"].data["json"][0])
