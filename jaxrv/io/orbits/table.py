"""Orbit tables in orbitize!'s layouts, old and new, into which other codes' are first translated."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from importlib import resources
from pathlib import PurePath
from typing import Any, Literal

import numpy as np

from jaxrv.data.dates import JD_OF_MJD_ZERO, MODERN
from jaxrv.data.orbit_table import (
    MAX_MEASUREMENTS,
    KnownMJD,
    Measurement,
    OrbitTable,
    RADec,
    RadialVelocity,
    SepPA,
)
from jaxrv.errors import FileError, InputError, warn
from jaxrv.io.atomic import write_text
from jaxrv.io.files import PathLike
from jaxrv.io.options import split_options
from jaxrv.io.orbits.peers import EPOCH, translate
from jaxrv.io.text.labels import from_cell, to_cell
from jaxrv.io.text.numbers import MISSING, looks_numeric, plain_signs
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
_SPELLINGS |= {"radians": "rad", "arcsecs": "arcsec", "as": "arcsec"}
_OBJECT = ("object", "planet")
_DECIMAL = re.compile(r"\+?\d{1,9}[.,]\d*([eE]\+?0?\d)?")
_UNFITTED = ("brightness", "brightness_err")


def read_orbit_table(source: PathLike | Any, *more: PathLike | Any) -> OrbitTable:
    """Read text tables or astropy ``Table`` objects into one. Every row is used or refused, never dropped.

    Each may be in orbitize!'s layout, orvara's, Octofitter's, RadVel's or rdb, so files serve as they are.
    Epochs may be MJDs, JDs, decimal years or calendar dates, and objects numbers or the letters b, c, ...
    What a file does not say can follow its name: ``"c.csv::object=2::instrument=KPIC::rv-frame=relative"``.

    >>> with open("c.csv", "w") as file:
    ...     print("epoch,sep,sep_err,pa,pa_err", "2010-07-15,956,4,319.6,0.2", sep="\\n", file=file)
    >>> jaxrv.read_orbit_table("c.csv::object=c").planets
    (2,)
    """
    sources = [*source, *more] if isinstance(source, list | tuple) else [source, *more]
    if not sources:
        raise InputError("no orbit table was given")
    tables, assumed = zip(*map(_read_one, sources), strict=True)
    if any(assumed) and sum(bool(table.positions) for table in tables) > 1:
        for table in (table for table, own in zip(tables, assumed, strict=True) if own):
            warn(
                "names no object, so it was taken as 1; for another add ::object=2 to the name",
                file=table.name,
            )
    rows: dict[Measurement, str] = {}
    measurements = []
    for table in tables:
        for row in table.measurements:
            if row in rows:
                raise FileError(table.name, f"repeats a row of {rows[row]}, at MJD {row.epoch:.10g}")
            # One file's instrument 0 is not another's, and their RVs have different zero points.
            nameless = len(tables) > 1 and (row.instrument.isdecimal() or not row.instrument)
            shared = nameless and sum(_has_like(own, row) for own in tables) > 1
            label = f"{PurePath(table.name).stem}_{row.instrument}".rstrip("_")
            measurements.append(replace(row, instrument=label) if shared else row)
        rows |= dict.fromkeys(table.measurements, table.name)
    return OrbitTable(measurements, name=" + ".join(table.name for table in tables))


def _has_like(table: OrbitTable, row: Measurement) -> bool:
    """Whether it has rows that would share this one's offset or calibration."""
    if row.planet and isinstance(row, RadialVelocity):
        return False
    rows = table.positions if row.planet else table.star_velocities
    return any(own.instrument == row.instrument for own in rows)


def _read_one(source: PathLike | Any) -> tuple[OrbitTable, bool]:
    """The table, and whether its companion's number had to be assumed."""
    name, stated = ("", {}) if hasattr(source, "colnames") else split_options(source)
    for key in stated.keys() - {"object", "instrument", "rv_frame"}:
        raise FileError(name, f"an orbit table takes ::object, ::instrument and ::rv-frame, not {key!r}")
    table = _from_astropy(source) if hasattr(source, "colnames") else read_table(name)
    if len(table) > MAX_MEASUREMENTS:
        raise FileError(table.source, f"{len(table):,} rows exceed the limit of {MAX_MEASUREMENTS:,}")
    if "object" in stated and table.find(*_OBJECT) is not None:
        raise FileError(table.source, "has a column of objects, so it takes no ::object")
    try:
        body = _planet(stated["object"]) if "object" in stated else None
    except InputError as error:
        raise FileError(table.source, str(error)) from None
    found = ", ".join(filter(None, table.names)) or "no header"
    table, assumed = translate(table, body)
    epoch = table.find(*(name for name in table.names if EPOCH.fullmatch(column_key(name))))
    planet = table.find(*_OBJECT)
    if epoch is None or planet is None:
        remedy = "; if all rows are of one body, add ::object=1 to its name, or ::object=0 for the star"
        cause = f"needs the columns epoch and object, and has {found}"
        raise FileError(table.source, cause + remedy * (epoch is not None))
    _check_columns(table)
    epochs = table.epochs(epoch)
    rows = _new_layout(table) if table.find("quant_type") is None else _old_layout(table)

    def labels(key: str) -> list[str]:
        if key in stated or (column := table.find(key)) is None:
            return [stated.get(key, "")] * len(table)
        return [from_cell(_label(cell)) for cell in table.columns[column]]

    measurements: list[Measurement] = []
    for row, own in enumerate(zip(labels("instrument"), labels("rv_frame"), rows, strict=True)):
        try:
            if math.isnan(epochs[row]):
                raise InputError("the epoch is missing")
            measurements += _measurements(KnownMJD(epochs[row]), _planet(table.columns[planet][row]), *own)
        except InputError as error:
            raise table.fault(error, row) from None
    read = OrbitTable(measurements, name=table.source)
    if "rv_frame" in stated and not read.velocities:
        raise FileError(table.source, "holds no RV of a companion, so it takes no ::rv-frame")
    return read, assumed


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
        columns[f"{name} [{unit}]" if unit else name] = cells
    return parse_table(_csv([list(columns), *zip(*columns.values(), strict=True)]), "astropy table")


def _csv(rows: Iterable[Iterable[Any]]) -> str:
    """Text is quoted unless it is one word, so that nothing in it passes for a separator or a comment."""

    def cell(value: Any) -> str:
        if not isinstance(value, str) or re.fullmatch(r"[\w.+-]*", value):
            return "" if value is None else str(value)
        return '"' + value.replace('"', '""') + '"'

    return "".join(",".join(map(cell, row)) + "\n" for row in rows)


def _check_columns(table: Table) -> None:
    """Refuse a column that looks like a measurement and would otherwise be ignored."""
    known = {table.find(name) for name in (*_VALUES, *_OLD_VALUES, "quant_type", "rv_frame")}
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
    except (ValueError, ArithmeticError):
        raise FileError(
            table.source, f"cannot convert {stated!r} to {wanted}", f"column {table.names[column]}"
        ) from None


def _new_layout(table: Table) -> Iterator[dict[str, float]]:
    found = {name: column for name in _VALUES if (column := table.find(name)) is not None}
    if table.find("quant1") is not None:
        raise FileError(table.source, "has quant1, and so needs a column quant_type of radec, seppa or rv")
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


def _label(cell: str) -> str:
    """An instrument or object. Spreadsheets and NumPy write 1 as 1.0 or 1.0e+00, and no label as nan."""
    if _DECIMAL.fullmatch(cell) and (number := float(cell.replace(",", "."))).is_integer():
        return f"{number:.0f}"
    return "" if plain_signs(cell).lower() in MISSING else cell


def _planet(cell: str) -> int:
    if re.fullmatch(r"\+?\d{1,9}", _label(cell)):
        return int(_label(cell))
    if letter := re.fullmatch(r"(?:.*\s)?([a-z])", cell.casefold()):
        return ord(letter[1]) - ord("a")
    raise InputError(f"the object must be a number or a planet's letter, not {cell!r}")


def _measurements(
    epoch: float, planet: int, instrument: str, frame: str, values: dict[str, float]
) -> list[Measurement]:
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
            extra = (
                {"correlation": given.get(correlation, 0)}
                if correlation
                else {"frame": frame.lower() or None}
            )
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
    renamed = {"planet": "object", "correlation": _KINDS[type(measurement)][2], "frame": "rv_frame"}
    return {renamed.get(name) or name: value for name, value in row.items() if name != "posterior"}


def write_orbit_table(table: OrbitTable, path: PathLike) -> None:
    """Write a CSV file that orbitize! reads too. An RV posterior is written as its mean and sd.

    Use it to hand measurements to ``jaxrv orbit`` or to another code. The column ``rv_frame`` says whether a
    companion's RV is barycentric or relative, where that is known.

    >>> jaxrv.write_orbit_table(table, "hr8799.csv")
    >>> jaxrv.read_orbit_table("hr8799.csv") == table
    True
    """
    rows = [
        {key: own for key, own in as_row(row).items() if own or not (own in ("", None) or "corr" in key)}
        for row in table.measurements
    ]
    for row in rows:
        if row["epoch"] < MODERN[0]:  # so early an MJD could be taken for a year
            row["epoch"] += JD_OF_MJD_ZERO
        if label := row.get("instrument"):  # a comma in a number would pass for the table's decimal mark
            numeric = "," in label and looks_numeric(plain_signs(label))
            row["instrument"] = to_cell(label, mark=numeric or _label(label) != label)
    names = ["epoch", "object", *_VALUES, "rv_frame", "instrument"]
    names = [name for name in names if any(name in row for row in rows)]
    units = "# Epochs are MJDs (JDs before 1900), offsets are in mas, angles in degrees and RVs in km/s.\n"
    write_text(path, units + _csv([names, *(map(row.get, names) for row in rows)]))


def hr8799_table(planets: Literal["bc", "bcde"] = "bc") -> OrbitTable:
    """Published measurements of HR 8799's planets, numbered from b = 1.

    They ship with jaxrv, so that you can try an orbit fit on real data without a download.

    Astrometry: Konopacky et al. 2016 and Wang et al. 2018, as tabulated in J. Wang's whereistheplanet.
    RVs: Ruffio et al. 2019, Table 1; barycentric, so a fit needs a systemic RV.

    >>> jaxrv.hr8799_table("bcde").planets
    (1, 2, 3, 4)
    """
    if planets not in ("bc", "bcde"):
        raise InputError(f"the HR 8799 tables are 'bc' and 'bcde', not {planets!r}")
    with resources.as_file(resources.files("jaxrv.io.orbits") / "hr8799.csv") as path:
        rows = read_orbit_table(path).with_rv_frame("barycentric").measurements
    return OrbitTable((row for row in rows if row.planet <= len(planets)), name=f"HR 8799 {planets}")
