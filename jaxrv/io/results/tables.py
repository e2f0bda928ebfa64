"""Exposures, candidates, nights and predictions as ECSV tables (docs/file-formats.md)."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from jaxrv.data.combination import Combination, ExposureRV
from jaxrv.data.detection import SKY_OFFSETS, Candidate
from jaxrv.errors import FileError
from jaxrv.io.atomic import write_text
from jaxrv.io.files import PathLike
from jaxrv.io.results.container import FORMAT_VERSION, check_version, versions
from jaxrv.io.results.json import plain
from jaxrv.io.text.decode import read_text
from jaxrv.io.text.labels import from_cell, to_cell

_TYPES: dict[str, type] = {"index": int, "exposure": int, "n_used": int, "object": int, "detected": bool}
_TYPES |= dict.fromkeys(
    ("file", "date", "night", "band", "left_out", "flux_unit", "result", "flags", "warnings"), str
)
_UNITS = {"x": "pix", "y": "pix", "mjd": "d", "wavelength_shift": "km/s"}
_UNITS |= dict.fromkeys(
    ("rv", "rv_err", "rv_err_statistical", "wavelength_error", "shared_error", "barycentric_correction"),
    "km/s",
)
_UNITS |= dict.fromkeys(("true_rv", "rv_low", "rv_high", "unscaled_rv_low", "unscaled_rv_high"), "km/s")
_UNITS |= {"true_x": "pix", "true_y": "pix", "separation": "pix", "separation_mas": "mas"}
_CANDIDATE_COLUMNS = ("exposure", "file", "x", "y", "rv", "snr", "flux", "flux_error", "flux_unit", "rv_err")
_UNITS |= dict.fromkeys((*SKY_OFFSETS, "sep", "sep_err", "radius"), "mas") | {"pa": "deg", "pa_err": "deg"}


def exposure_row(exposure: ExposureRV) -> dict[str, Any]:
    """One exposure under the names that tables and JSON give it."""
    return {
        "file": exposure.name,
        **{
            name: getattr(exposure, name)
            for name in ("night", "mjd", "band", "x", "y", "snr", "detected", "rv")
        },
        "rv_err": exposure.error,
        "rv_err_statistical": exposure.statistical_error,
        **{
            name: getattr(exposure, name)
            for name in (
                "wavelength_error",
                "barycentric_correction",
                "left_out",
                "reduced_chi2",
                "flags",
                "warnings",
                "shared_error",
                *SKY_OFFSETS,
                "wavelength_shift",
            )
        },
    }


def night_rows(combination: Combination) -> list[dict[str, Any]]:
    return [
        {
            "night": night.night,
            "mjd": night.mjd,
            "rv": night.rv,
            "rv_err": night.error,
            "n_used": night.n_used,
        }
        for night in combination.nights
    ]


def combined_row(combination: Combination) -> dict[str, Any]:
    names = ("n_used", "reduced_chi2", "error_scale", "bayes_factor", "nightly_error", "flags")
    return {"rv": combination.rv, "rv_err": combination.error} | {
        name: getattr(combination, name) for name in names
    }


def write_exposure_table(
    exposures: Sequence[ExposureRV],
    results: Sequence[str | None],
    path: PathLike,
    settings: Mapping[str, Any],
) -> None:
    """``results`` names each exposure's detection file."""
    rows = [
        {"index": index}
        | exposure_row(exposure)
        | {"flags": " ".join(exposure.flags), "warnings": " | ".join(exposure.warnings), "result": result}
        for index, (exposure, result) in enumerate(zip(exposures, results, strict=True))
    ]
    write_table(path, "exposures", list(rows[0]), rows, {"settings": settings})


def write_candidate_table(
    found: Sequence[tuple[str, str, Sequence[Candidate]]], path: PathLike, settings: Mapping[str, Any]
) -> None:
    """``found`` holds each exposure's name, flux unit and candidates."""
    rows = [
        {"exposure": index, "file": name, "flux_unit": unit} | vars(candidate)
        for index, (name, unit, candidates) in enumerate(found)
        for candidate in candidates
    ]
    write_table(path, "candidates", _CANDIDATE_COLUMNS + SKY_OFFSETS, rows, {"settings": settings})


def write_night_table(combination: Combination, path: PathLike) -> None:
    rows = [{"index": index} | row for index, row in enumerate(night_rows(combination))]
    meta = {"combined": combined_row(combination), "settings": combination.settings}
    write_table(path, "nights", list(rows[0]), rows, meta)


def read_result_table(path: PathLike) -> Table:
    """Any of the ECSV tables that jaxrv writes, with its units, and its settings in ``meta``.

    It gives an astropy table to sort, filter or plot. Unlike astropy's own reader, it refuses a format that
    is newer than this release knows.

    >>> exposures = jaxrv.read_result_table("exposures.ecsv")  # doctest: +SKIP
    >>> exposures[exposures["snr"] > 10]["file", "rv", "rv_err"]  # doctest: +SKIP
    """
    lines = read_text(path).split("\n")
    try:
        table = Table.read(lines, format="ascii.ecsv")
    except (ValueError, KeyError, TypeError) as error:
        raise FileError(path, f"is not a whole ECSV table ({str(error).splitlines()[0]})") from error
    if not str(table.meta.get("content") or table.meta.get("product")).startswith("jaxrv "):
        raise FileError(path, "is not a jaxrv result table")
    check_version(table.meta.get("format_version"), path)
    for column in (column for column in table.itercols() if column.dtype.kind == "U"):
        column[:] = np.ma.array(list(map(from_cell, np.asarray(column).tolist())), mask=np.ma.getmask(column))
    return table


def write_table(
    path: PathLike,
    kind: str,
    names: Sequence[str],
    rows: Sequence[Mapping[str, Any]],
    meta: Mapping[str, Any],
) -> None:
    """The first column is a number, so that no file name can start a line as a comment."""
    table = Table(meta=plain({"content": f"jaxrv {kind}", "format_version": FORMAT_VERSION, **meta}))
    table.meta["versions"] = versions()
    for name in names:
        dtype, values = _TYPES.get(name, float), [plain(row[name]) for row in rows]
        filled = [dtype() if each is None else to_cell(each) if dtype is str else each for each in values]
        table[name] = MaskedColumn(
            np.array(filled, dtype), mask=[each is None for each in values], unit=_UNITS.get(name)
        )
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    write_text(path, text.getvalue())
