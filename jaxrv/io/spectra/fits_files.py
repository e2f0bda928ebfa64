"""Spectra in FITS files: a table, an image with a spectral WCS, or one image a column."""

from dataclasses import replace
from functools import partial

import numpy as np
from astropy.io import fits

from jaxrv.errors import FileError
from jaxrv.io.fits import read_array
from jaxrv.io.headers import Cards, describe, medium
from jaxrv.io.options import ReadSettings, how_to_state
from jaxrv.io.recorded import Recorded
from jaxrv.io.spectra.columns import Column, from_columns, role
from jaxrv.io.spectra.tables import as_floats
from jaxrv.io.wcs import spectral_axis


def read(hdus: fits.HDUList, options: ReadSettings, name: str, default_frame: str | None) -> Recorded:
    tables = [
        hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and hdu.header["NAXIS2"]
    ]
    named = [hdu for hdu in tables if "wavelength" in map(role, hdu.columns.names) and len(hdu.columns) > 1]
    arrays = [hdu for hdu in hdus if hdu.is_image and len(hdu.shape) in (1, 2) and all(hdu.shape)]
    if not tables and not arrays:
        raise FileError(name, "holds no cube, spectrum or table")
    first = (named or arrays or tables)[0]
    cards = Cards(first.header, hdus[0].header)
    observation, notes = describe(cards, default_frame)
    found = partial(from_columns, options=options, name=name, observation=observation)
    if first in tables:
        alike = [hdu for hdu in named if hdu.columns.names == first.columns.names] or [first]
        stated = medium(cards) or _eso_medium(first)
        parts = [
            found(_table_columns(hdu, name), layout="FITS table", medium=stated, notes=notes) for hdu in alike
        ]
        return parts[0] if len(parts) == 1 else _join_orders(parts)
    columns = [
        Column(
            "" if hdu.name == "PRIMARY" else hdu.name,
            Cards(hdu.header).text("BUNIT"),
            partial(np.asarray, hdu.data),
        )
        for hdu in arrays
    ]
    stated = medium(cards)
    if options.wavelength_file or ("CTYPE1" in first.header or "CRVAL1" in first.header):
        if options.wavelength_file:
            wavelength, unit = read_array(options.wavelength_file)
        else:
            wavelength, unit, in_wcs = spectral_axis(hdus, first.header, 1, name)
            stated = in_wcs or stated
        columns = [
            Column("wavelength", unit, lambda: wavelength),
            replace(columns[0], name="flux"),
            *columns[1:],
        ]
    elif len(arrays) == 1 and len(first.shape) == 2 and min(first.shape) <= 4:
        rows = first.data if first.shape[0] <= 4 else first.data.T
        units = [cards.text("XUNITS"), cards.text("YUNITS"), None, None]
        columns = [Column("", unit, partial(np.asarray, row)) for row, unit in zip(rows, units, strict=False)]
    elif len(arrays) == 1:
        raise FileError(
            name, f"gives no wavelengths; name their file with {how_to_state('wavelength_file', 'F')}"
        )
    if len(columns) > 3 and not options.columns and not any(column.name for column in columns):
        notes += ("only the first three of its unnamed arrays were read",)
        columns = columns[:3]
    recorded = found(columns, layout="FITS arrays", medium=stated, notes=notes)
    if recorded.observation.flux_unit == recorded.unit:  # BUNIT of a wavelength array in the first HDU
        return replace(recorded, observation=replace(recorded.observation, flux_unit=None))
    return recorded


def _table_columns(hdu: fits.BinTableHDU, name: str) -> list[Column]:
    def load(index: int, key: str) -> np.ndarray:
        values = as_floats(hdu.data.field(index), key, name)
        return values[0] if len(values) == 1 and values.ndim > 1 else values

    return [
        Column(c.name or "", str(c.unit or "") or None, partial(load, k, c.name))
        for k, c in enumerate(hdu.columns)
    ]


def _eso_medium(hdu: fits.BinTableHDU) -> str | None:
    """ESO's science data products mark air wavelengths by obs.atmos in the first column's UCD."""
    ucd = Cards(hdu.header).text("TUCD1") or ""
    return None if not ucd.startswith("em.wl") else "air" if "obs.atmos" in ucd else "vacuum"


def _join_orders(parts: list[Recorded]) -> Recorded:
    """Tables with the same columns hold an order each, unless they label their own."""
    joined = {
        key: None
        if getattr(parts[0], key) is None
        else np.concatenate([getattr(part, key) for part in parts])
        for key in ("wavelength", "flux", "error", "good", "order")
    }
    if joined["order"] is None:
        joined["order"] = np.repeat(np.arange(len(parts)), [part.flux.size for part in parts])
    note = f"its {len(parts)} tables were read as orders of one spectrum"
    return replace(parts[0], **joined, notes=(*parts[0].notes, note))  # type: ignore[arg-type]
