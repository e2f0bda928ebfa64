"""Spectra in FITS files: tables, an image with a spectral WCS, or images that are columns."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
from astropy.io import fits

from jaxrv.errors import FileError
from jaxrv.io.fits import variance_file
from jaxrv.io.headers import Cards, describe, medium
from jaxrv.io.options import ReadSettings, how_to_state
from jaxrv.io.recorded import Recorded
from jaxrv.io.spectra import iraf
from jaxrv.io.spectra.columns import from_columns
from jaxrv.io.spectra.roles import Column, beside, role, runs_one_way
from jaxrv.io.spectra.tables import as_floats
from jaxrv.io.text.table import bracketed_unit
from jaxrv.io.wcs import axis_medium, is_spectral, read_array, spectral_axis

_MOST_COLUMNS = 4
"""An image with no more rows or columns than this may be a table."""

# ESO's HDUCLAS3, astropy's UTYPE, and names that only HDUs have.
_KINDS = {
    "RMSE": "error",
    "MSE": "variance",
    "INVMSE": "ivar",
    "INVRMSE": "inverse error",
    "MASKZERO": "good",
}
_KINDS |= {"StdDevUncertainty": "error", "VarianceUncertainty": "variance", "InverseVariance": "ivar"}
_KINDS |= {"STAT": "variance", "DQI": "flag"}


def kind(hdu: fits.ImageHDU) -> str | None:
    """The role of an image: as its header states it, or else by a name of one word."""
    cards, name = Cards(hdu.header), hdu.name.rpartition(".")[2]
    stated = (_KINDS.get(key or "") for key in (cards.text("HDUCLAS3"), cards.text("UTYPE"), name))
    return next(filter(None, stated), role(name) if re.fullmatch("(FLUX_)?[A-Z]+", name) else None)


def only(bits: int | None, flags: np.ndarray) -> np.ndarray:
    return flags if bits is None else np.nan_to_num(flags, nan=bits).astype("u4", copy=False) & bits


def read(
    hdus: fits.HDUList, options: ReadSettings, name: str, frame: str | None, bad_bits: int | None
) -> Recorded:
    tables = [
        hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and hdu.header["NAXIS2"]
    ]
    named = [hdu for hdu in tables if "wavelength" in map(role, hdu.columns.names) and len(hdu.columns) > 1]
    images = [hdu for hdu in hdus if hdu.is_image and hdu.shape and all(hdu.shape)]
    images = [hdu for hdu in images if len(hdu.shape) < 3 or iraf.has_bands(hdu.header)]
    if not tables and not images:
        raise FileError(name, "holds no cube, spectrum or table")
    first = (named or images or tables)[0]
    cards = Cards(first.header, hdus[0].header)
    observation, notes = describe(cards, frame)
    found = partial(from_columns, options=options, name=name, observation=observation)
    if first not in tables:
        columns, in_wcs, further = _image_columns(hdus, images, options, name)
        stated = in_wcs or axis_medium(cards, 1)
        recorded = found([("", columns)], layout="FITS arrays", medium=stated, notes=notes + further)
        if recorded.observation.flux_unit == recorded.unit:  # BUNIT of a wavelength array in the first HDU
            recorded = replace(recorded, observation=replace(recorded.observation, flux_unit=None))
        return replace(recorded, by_iraf=iraf.wrote(first.header))
    alike = [hdu for hdu in named if _kinds(hdu) == _kinds(first)] or [first]
    pypeit = cards.text("PYP_SPEC", "PYPELINE") is not None
    given = [] if named or not options.wavelength_file else [_given_wavelengths(options)[0]]
    recorded = found(
        [(_source(hdu), [*given, *_table_columns(hdu, name, bad_bits)]) for hdu in alike],
        layout="FITS table" if len(alike) == 1 else f"{len(alike)} FITS tables",
        medium=medium(cards) or _eso_medium(first) or ("vacuum" if pypeit else None),
        notes=notes,
        mask_is_good=pypeit,
    )
    return replace(recorded, usual_unit="Angstrom" if pypeit else None)


def _given_wavelengths(options: ReadSettings) -> tuple[Column, str | None]:
    values, unit, stated = read_array(options.use("wavelength_file"))
    return Column("wavelength", unit, lambda: values), stated


def _kinds(hdu: fits.BinTableHDU) -> set[str]:
    """Its columns' names without their numbers: one detector may hold more orders than another."""
    return {"".join(letter for letter in key if not letter.isdigit()) for key in hdu.columns.names}


def _source(hdu: fits.BinTableHDU) -> str:
    """The object that a table of JWST's or of PypeIt's is about."""
    cards = Cards(hdu.header)
    if cards.text("PYPELINE"):
        return cards.text("ECH_NAME", "ECH_OBJID", "NAME") or hdu.name
    return " ".join(filter(None, map(cards.text, ("SLTNAME", "SOURCEID"))))


def _image_columns(
    hdus: fits.HDUList, images: list[fits.ImageHDU], options: ReadSettings, name: str
) -> tuple[list[Column], str | None, tuple[str, ...]]:
    """The images as columns, the medium if a WCS gives it, and notes.

    Wavelengths that are written out win over a WCS, which is often left from the file's parent.
    """
    first, header = images[0], images[0].header
    has_wcs = is_spectral(header, 1) and header["NAXIS1"] > _MOST_COLUMNS
    if len(images) == 1 and len(first.shape) == 2 and not options.wavelength_file:
        rows = first.data if first.shape[0] <= _MOST_COLUMNS else first.data.T
        if len(rows) <= _MOST_COLUMNS and not iraf.is_multispec(header):
            plain = "CTYPE1" not in header and "CRVAL1" not in header
            if plain or (len(rows) > 1 and runs_one_way(rows[0])):
                units = [*map(Cards(header).text, ("XUNITS", "YUNITS")), None, None]
                columns = [
                    Column("", u, partial(np.asarray, row)) for row, u in zip(rows, units, strict=False)
                ]
                return _first_three(columns, options)
    columns = iraf.bands(first) if len(first.shape) == 3 else list(map(_image_column, images))
    if (variances := variance_file(name)) and not any(role(c.name) == "error" for c in columns):
        columns.append(Column("variance", None, lambda: read_array(variances)[0]))
    wavelength = stated = None
    if options.wavelength_file:
        wavelength, stated = _given_wavelengths(options)
        columns = [column for column in columns if role(column.name) != "wavelength"] or columns
    elif any(role(column.name) == "wavelength" for column in columns) or (options.columns and not has_wcs):
        return columns, None, ()
    elif not has_wcs or iraf.is_multispec(header):
        shaped = [c for c in columns if not c.name and c.load().shape == columns[0].load().shape]
        written = next((column for column in shaped if runs_one_way(column.load())), None)
        if written is not None and written is not columns[0]:
            columns.remove(written)
            wavelength = replace(written, name="wavelength")
        elif iraf.is_multispec(header):
            wavelength = Column("wavelength", iraf.unit(header, 1), partial(iraf.multispec, header, name))
        elif len(columns) > 1:
            return _first_three(columns, options)
        else:
            option = how_to_state("wavelength_file", "F")
            raise FileError(name, f"gives no wavelengths; name their file with {option}")
    else:
        values, unit, stated = spectral_axis(hdus, header, 1, name)
        wavelength = Column("wavelength", unit, lambda: values)
    flux, *others = columns
    notes: tuple[str, ...] = ()
    if others and not options.wavelength_file and not has_wcs and not any(c.name for c in others):
        # Flux, error and flags are the usual order of images that precede their wavelengths.
        keys = ["error", "flag"][: 1 + any(c.load().dtype.kind in "iu" for c in others[1:2])]
        others = [replace(column, name=key) for column, key in zip(others, keys, strict=False)]
        notes = (f"does not name its arrays; read as flux, {', '.join(keys)} and wavelength",)
    return [wavelength, replace(flux, name="flux"), *others], stated, notes


def _image_column(hdu: fits.ImageHDU) -> Column:
    """Named by its HDU, or else by a BUNIT such as APOGEE's "Flux Error (10^-17 erg/s/cm^2/Ang)"."""
    label, unit = "" if hdu.name == "PRIMARY" else hdu.name, Cards(hdu.header).text("BUNIT")
    if unit and "/" not in unit.split("(")[0] and (beside(unit) or (role(unit) and bracketed_unit(unit))):
        label, unit = label or unit, bracketed_unit(unit)
    if (stated := kind(hdu)) == "inverse error":
        return Column("ivar", None, partial(np.square, hdu.data))
    return Column(stated if stated and stated != role(label) else label, unit, partial(np.asarray, hdu.data))


def _first_three(columns: list[Column], options: ReadSettings) -> tuple[list[Column], None, tuple[str, ...]]:
    if len(columns) > 3 and not options.columns and not any(column.name for column in columns):
        return columns[:3], None, ("only the first three of its unnamed arrays were read",)
    return columns, None, ()


def _table_columns(hdu: fits.BinTableHDU, name: str, bad_bits: int | None) -> list[Column]:
    def load(index: int, key: str) -> np.ndarray:
        values = as_floats(hdu.data.field(index), key, name)
        values = only(bad_bits, values) if role(key or "") == "flag" else values
        return values[0] if len(values) == 1 and values.ndim > 1 else values

    return [
        Column(c.name or "", str(c.unit or "") or None, partial(load, k, c.name))
        for k, c in enumerate(hdu.columns)
    ]


def _eso_medium(hdu: fits.BinTableHDU) -> str | None:
    """ESO's science data products mark air wavelengths by obs.atmos in the first column's UCD."""
    ucd = Cards(hdu.header).text("TUCD1") or ""
    return None if not ucd.startswith("em.wl") else "air" if "obs.atmos" in ucd else "vacuum"
