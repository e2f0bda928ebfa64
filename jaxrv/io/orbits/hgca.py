"""Rows of the Hipparcos–Gaia Catalog of Accelerations (Brandt 2021), from a local file."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrv.data.orbit_table import ProperMotions
from jaxrv.errors import FileError, InputError
from jaxrv.io.files import PathLike, first_bytes
from jaxrv.io.fits import SIGNATURE, open_fits
from jaxrv.io.text.table import read_table

_SOURCES, _AXES = ("hip", "hg", "gaia"), ("ra", "dec")
_FIELDS: dict[str, Any] = {
    "values": [[f"pm{axis}_{source}" for axis in _AXES] for source in _SOURCES],
    "errors": [[f"pm{axis}_{source}_error" for axis in _AXES] for source in _SOURCES],
    "correlations": [f"pmra_pmdec_{source}" for source in _SOURCES],
    "epochs": [[f"epoch_{axis}_{source}" for axis in _AXES] for source in ("hip", "gaia")],
}
_NEEDED = [str(name) for names in _FIELDS.values() for name in np.ravel(names)]
_PARALLAX = ("parallax_gaia", "parallax_gaia_error")


def _columns(path: PathLike) -> dict[str, np.ndarray]:
    wanted = ["hip_id", *_PARALLAX, *_NEEDED]
    if not first_bytes(path).startswith(SIGNATURE):
        table = read_table(path)
        return {name: table.numbers(column) for name in wanted if (column := table.find(name)) is not None}
    with open_fits(path) as hdus:
        for hdu in hdus:
            if not hdu.is_image and hdu.data is not None:
                held = {name.lower() for name in hdu.columns.names}
                try:
                    return {
                        name: np.array(hdu.data[name], float).reshape(len(hdu.data))
                        for name in held & {*wanted}
                    }
                except ValueError:
                    raise FileError(path, "the catalogue's columns must hold one number a row") from None
    raise FileError(path, "holds no table")


def read_hgca(path: PathLike, hip: int | None = None) -> ProperMotions:
    """One star's row of the Hipparcos–Gaia catalogue, from FITS or text with its column names.

    The star's acceleration between Hipparcos and Gaia weighs its companions: pass the result as
    ``OrbitModel(hgca=...)``. jaxrv does not download the catalogue.

    >>> motions = jaxrv.read_hgca("HGCA_vEDR3.fits", hip=114189)  # doctest: +SKIP

    Args:
        hip: The star's Hipparcos number, which is needed if the file has several rows.
    """
    columns = _columns(path)
    if missing := [name for name in ["hip_id"] * (hip is not None) + _NEEDED if name not in columns]:
        raise FileError(
            path, f"is not in the Hipparcos–Gaia catalogue's layout: it has no column {missing[0]}"
        )
    rows = np.arange(len(columns[_NEEDED[0]])) if hip is None else np.flatnonzero(columns["hip_id"] == hip)
    if len(rows) != 1:
        remedy = "; pick one with hip=N" if hip is None else f" for HIP {hip}"
        raise FileError(path, f"has {len(rows) or 'no'} rows{remedy}")
    row = {name: float(own[rows[0]]) for name, own in columns.items()}
    for name in _NEEDED:
        if not np.isfinite(row[name]):
            raise FileError(path, f"the star has no {name}")
    value: Callable[..., np.ndarray] = np.vectorize(row.get)
    parallax, error = (row.get(name, np.nan) for name in _PARALLAX)
    try:
        return ProperMotions(
            **{field: value(names) for field, names in _FIELDS.items()},
            parallax=(parallax, error) if parallax > 0 and error >= 0 else None,
            hip=int(row["hip_id"]) if np.isfinite(row.get("hip_id", np.nan)) else None,
        )
    except InputError as fault:
        raise FileError(path, str(fault)) from None
