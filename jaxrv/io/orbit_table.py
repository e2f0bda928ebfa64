"""Orbit tables in orbitize!'s layouts, old and new."""

import csv
import io
import math
import re
from collections.abc import Iterator
from dataclasses import fields
from importlib import resources
from typing import Any, Literal

import numpy as np

from jaxrv.data.orbit_table import MAX_MEASUREMENTS, Measurement, OrbitTable, RADec, RadialVelocity, SepPA
from jaxrv.errors import FileError, InputError
from jaxrv.io.atomic import atomic_path
from jaxrv.io.files import PathLike
from jaxrv.io.text.table import Table, column_key, parse_table, read_table

# For each kind: its name in the old layout, its columns, and its column of correlations.
_KINDS: dict[type, tuple[str, tuple[str, ...], str | None]] = {
    RADec: ("radec", ("raoff", "raoff_err", "decoff", "decoff_err"), "radec_corr"),
    SepPA: ("seppa", ("sep", "sep_err", "pa", "pa_err"), "seppa_corr"),
    RadialVelocity: ("rv", ("rv", "rv_err"), None),
}
_VALUES = [name for _, names, correlation in _KINDS.values() for name in (*names, correlation) if name]
_OLD_VALUES = ["quant1", "quant1_err", "quant2", "quant2_err", "quant12_corr"]
_UNITS = {"raoff": "mas", "decoff": "mas", "sep": "mas", "pa": "deg", "rv": "km/s"}
_SPELLINGS = {"degree": "deg", "degrees": "deg", "°": "deg", '"': "arcsec", "″": "arcsec", "kms": "km/s"}
_EPOCH, _OBJECT = ("epoch", "mjd", "jd", "date"), ("object", "planet")
_SERIAL_DATES = (29_221, 49_718)  # from 1980 in a spreadsheet, up to 1995 as an MJD
_UNFITTED = ("brightness", "brightness_err")


def read_orbit_table(source: PathLike | Any) -> OrbitTable:
    """Read a text table or an astropy ``Table``. Every row is used or refused, never dropped.

    Epochs may be MJDs, JDs, decimal years or calendar dates, and objects numbers or the letters b, c, ...
    Columns are in mas, degrees and km/s unless the table states other units.
    """
    table = _from_astropy(source) if hasattr(source, "colnames") else read_table(source)
    if len(table) > MAX_MEASUREMENTS:
        raise FileError(table.source, f"{len(table):,} rows exceed the limit of {MAX_MEASUREMENTS:,}")
    epoch, planet, instrument = table.find(*_EPOCH), table.find(*_OBJECT), table.find("instrument")
    if epoch is None or planet is None:
        found = ", ".join(filter(None, table.names)) or "no header"
        raise FileError(table.source, f"needs the columns epoch and object, and has {found}")
    _check_columns(table)
    epochs = _epochs(table, epoch)
    rows = _new_layout(table) if table.find("quant_type") is None else _old_layout(table)
    measurements: list[Measurement] = []
    for row, values in enumerate(rows):
        try:
            if math.isnan(epochs[row]):
                raise InputError("the epoch is missing")
            label = "" if instrument is None else table.columns[instrument][row]
            measurements += _measurements(epochs[row], _planet(table.columns[planet][row]), label, values)
        except InputError as error:
            raise table.fault(error, row) from None
    return OrbitTable(measurements, name=table.source)


def _from_astropy(source: Any) -> Table:
    """By way of text, so that tables in memory pass the same checks as files."""
    columns = {}
    for name in source.colnames:
        column = source[name]
        values = np.ma.asarray(getattr(column, "mjd", getattr(column, "value", column)))
        if values.ndim != 1:
            raise InputError(f"astropy table: column {name} has more than one value a row")
        unit = "MJD" if hasattr(column, "mjd") else str(getattr(column, "unit", None) or "")
        cells = values.astype(str).tolist() if values.dtype.kind == "S" else values.tolist()
        columns[f"{name} [{unit}]" if unit else name] = ["" if cell is None else cell for cell in cells]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([list(columns), *zip(*columns.values(), strict=True)])
    return parse_table(text.getvalue(), "astropy table")


def _epochs(table: Table, column: int) -> np.ndarray:
    epochs, cells = table.epochs(column), table.columns[column]
    serial = np.all((epochs > _SERIAL_DATES[0]) & (epochs < _SERIAL_DATES[1]))
    numbers = all(re.fullmatch(r"\d{5}([.,]\d*)?", cell) for cell in cells)
    if serial and numbers and "mjd" not in table.preamble.casefold():
        raise table.fault(
            f"{cells[0]} could be a spreadsheet's date number or an MJD "
            "before 1995, as could every epoch; write YYYY-MM-DD, or head the column 'epoch (MJD)'",
            0,
            column,
        )
    return epochs


def _check_columns(table: Table) -> None:
    """Refuse a column that looks like a measurement and would otherwise be ignored."""
    known = {table.find(name) for name in (*_VALUES, *_OLD_VALUES, "quant_type")}
    for column, name in enumerate(table.names):
        key = column_key(name)
        suspect = key in _UNFITTED or re.match(r"(ra|dec?)(_?off|_|$)|(sep|pa|rv)(_|$|err)|.*corr|quant", key)
        if suspect and column not in known and any(table.columns[column]):
            raise FileError(table.source, f"cannot fit column {name!r}; the columns are {', '.join(_VALUES)}")


def _factor(table: Table, column: int, name: str) -> float:
    """What turns the column's stated unit into the one for ``name``."""
    stated, wanted = table.units[column], _UNITS.get(name.removesuffix("_err"))
    if not stated or not wanted or stated.casefold() == wanted:
        return 1.0
    from astropy import units

    try:
        return float(units.Unit(_SPELLINGS.get(stated.casefold(), stated.casefold())).to(wanted))
    except ValueError:
        raise FileError(
            table.source, f"cannot convert {stated!r} to {wanted}", f"column {table.names[column]}"
        ) from None


def _new_layout(table: Table) -> Iterator[dict[str, float]]:
    found = {name: column for name in _VALUES if (column := table.find(name)) is not None}
    if not found:
        raise FileError(table.source, f"has none of the columns {', '.join(_VALUES)}")
    factors = {name: _factor(table, column, name) for name, column in found.items()}
    for name, column in found.items():
        value = name.removesuffix("_err")
        if not table.units[column] and factors.get(value, 1.0) != 1.0:
            raise FileError(
                table.source, f"{value} is in {table.units[found[value]]}, so state the unit of {name} too"
            )
    numbers = {name: table.numbers(column) * factors[name] for name, column in found.items()}
    return ({name: values[row] for name, values in numbers.items()} for row in range(len(table)))


def _old_layout(table: Table) -> Iterator[dict[str, float]]:
    columns = [table.find(name) for name in _OLD_VALUES]
    for name in _VALUES:
        if table.find(name) is not None:
            raise FileError(table.source, f"has both quant_type and {name}; use one layout")
    numbers = [np.full(len(table), np.nan) if column is None else table.numbers(column) for column in columns]
    layouts = {
        old: (*names, correlation) if correlation else names for old, names, correlation in _KINDS.values()
    }
    for row, kind in enumerate(table.columns[table.find("quant_type") or 0]):
        names = layouts.get(kind.casefold())
        if names is None:
            raise table.fault(f"quant_type must be radec, seppa or rv, not {kind!r}", row)
        if any(np.isfinite(values[row]) and values[row] != 0 for values in numbers[len(names) :]):
            raise table.fault("an rv row cannot have a second quantity", row)
        yield {
            name: values[row] * (1.0 if column is None else _factor(table, column, name))
            for name, values, column in zip(names, numbers, columns, strict=False)
        }


def _planet(cell: str) -> int:
    if number := re.fullmatch(r"\+?(\d{1,9})(?:[.,]0*)?", cell):
        return int(number[1])
    if letter := re.fullmatch(r"(?:.*\s)?([a-z])", cell.casefold()):
        return ord(letter[1]) - ord("a")
    raise InputError(f"the object must be a number or a planet's letter, not {cell!r}")


def _measurements(epoch: float, planet: int, instrument: str, values: dict[str, float]) -> list[Measurement]:
    given = {name: value for name, value in values.items() if not math.isnan(value)}
    found = []
    for kind, (_, names, correlation) in _KINDS.items():
        present, missing = (
            [name for name in names if name in given],
            [name for name in names if name not in given],
        )
        if present and missing:
            raise InputError(f"has {present[0]} but no {missing[0]}")
        if present:
            extra = {"correlation": given[correlation]} if correlation in given else {}
            found.append(
                kind(epoch, planet, *(given[name] for name in names), instrument=instrument, **extra)
            )
        elif correlation and given.get(correlation):
            raise InputError(f"has {correlation} but no {names[0]}")
    if not found:
        raise InputError("holds no measurement")
    if {RADec, SepPA} <= set(map(type, found)):
        raise InputError("has both raoff/decoff and sep/pa, which would count one position twice; keep one")
    return found


def as_row(measurement: Measurement) -> dict[str, Any]:
    """A measurement under the names of the table's columns."""
    row = {field.name: getattr(measurement, field.name) for field in fields(measurement)}
    renamed = {"planet": "object", "correlation": _KINDS[type(measurement)][2]}
    return {renamed.get(name) or name: value for name, value in row.items() if name != "posterior"}


def write_orbit_table(table: OrbitTable, path: PathLike) -> None:
    """Write a CSV file that orbitize! reads too. An RV posterior is written as its mean and sd."""
    rows = [
        {name: value for name, value in as_row(row).items() if value != "" and (value or "corr" not in name)}
        for row in table.measurements
    ]
    for row in rows:
        if "instrument" in row:
            row["instrument"] = " ".join(row["instrument"].replace("#", " ").split())
    names = [name for name in ("epoch", "object", *_VALUES, "instrument") if any(name in row for row in rows)]
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.write("# Epochs are MJDs, offsets are in mas, angles in degrees and RVs in km/s.\n")
        writer = csv.DictWriter(file, names, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def hr8799_table(planets: Literal["bc", "bcde"] = "bc") -> OrbitTable:
    """Published measurements of HR 8799's planets, numbered from b = 1.

    Astrometry: Konopacky et al. 2016 and Wang et al. 2018, as tabulated in J. Wang's whereistheplanet.
    RVs: Ruffio et al. 2019, Table 1; barycentric, so a fit needs a systemic RV.
    """
    if planets not in ("bc", "bcde"):
        raise InputError(f"the HR 8799 tables are 'bc' and 'bcde', not {planets!r}")
    with resources.as_file(resources.files("jaxrv.io") / "hr8799.csv") as path:
        rows = read_orbit_table(path).measurements
    return OrbitTable((row for row in rows if row.planet <= len(planets)), name=f"HR 8799 {planets}")
