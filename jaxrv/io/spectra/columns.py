"""Which of a table's columns is the wavelength, the flux, the error and the order."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxrv.data.observation import Observation
from jaxrv.errors import FileError
from jaxrv.io.options import ReadSettings, how_to_state
from jaxrv.io.recorded import Recorded
from jaxrv.io.text.table import column_key
from jaxrv.io.wavelengths import length_unit

# A name takes the first role that one of its words has, so "flux_error" is an error.
_ROLE_WORDS = {
    "ivar": r"ivar|invvar",
    "variance": r"var|variance",
    "error": r"(flux)?err(ors?|s)?|e|[de]flux|sig(ma)?|unc(ert(ainty|ainties)?)?|noise|std(dev)?",
    "flag": r"dq|qual(ity)?|flags?|mask|bad",
    "order": r"orders?|ord",
    "resolution": r"res|resolution",
    "wavelength": r"wave?(len(gth)?)?s?|wl|wvl?|wvs|lam(bda)?|λ|awav|wavenumber|freq(uency)?",
    "flux": r"flux(es)?|flx|f|flam(bda)?|fnu|trans(mission|mittance)?|counts|intensity|spec(trum)?|data",
}
_PLAIN = r"wave(length)?|flux(_density)?|(flux_)?err(or)?"
_SKIP = ("", "_", "-", "skip")


@dataclass(frozen=True)
class Column:
    """A column, converted to numbers only if it is used. ``load`` gives (n,) or (spectra, n)."""

    name: str
    unit: str | None
    load: Callable[[], np.ndarray]


def role(name: str) -> str | None:
    words = column_key(name).split("_")
    if words[0] == "f" and words[1:2] in (["lam"], ["lambda"], ["λ"]):
        del words[1]
    for found, pattern in _ROLE_WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return found
    return "wavelength" if len(words) == 1 and len(words[0]) > 1 and length_unit(words[0]) else None


def from_columns(
    columns: Sequence[Column],
    options: ReadSettings,
    name: str,
    *,
    layout: str,
    medium: str | None = None,
    observation: Observation | None = None,
    notes: tuple[str, ...] = (),
) -> Recorded:
    """A spectrum from named, stated or plainly ordered columns. The rows of 2-D columns are orders."""
    roles, note = (_stated(columns, options.columns, name), ()) if options.columns else _named(columns)
    notes += note
    if not {"wavelength", "flux"} <= roles.keys():
        roles, note = _by_position(columns, roles, name)
        notes += note
    values = {key: np.asarray(column.load(), float) for key, column in roles.items()}
    shape = values["wavelength"].shape
    if values["flux"].ndim == 2 and len(shape) == 1:
        values, note = _one_trace(values, options, name)
        notes += note
    for key, array in values.items():
        if array.shape != shape:
            if key not in ("order", "resolution") or array.shape != shape[:-1]:
                raise FileError(name, f"its {key} has shape {array.shape}, but its wavelength has {shape}")
            values[key] = np.broadcast_to(array[..., None], shape)
    if len(shape) > 1 and "order" not in values:
        values["order"] = np.arange(values["flux"].size) // shape[-1]
    values = {key: array.ravel() for key, array in values.items()}
    order = values.get("order")
    if order is not None:
        order = np.where(np.isfinite(values["wavelength"]), order, 0)
        if np.any(faulty := ~np.isfinite(order) | (order != np.round(order))):
            raise FileError(name, f"the order in data row {faulty.argmax() + 1} is not a whole number")
    error = None
    for key, power in (("error", 1.0), ("variance", 2.0), ("ivar", -2.0)):
        if error is None and key in values:
            factor = _unit_factor(roles[key].unit, roles["flux"].unit, power, name)
            error = np.where(values[key] > 0, factor * values[key], np.nan) ** (1 / power)
    observation = observation or Observation()
    resolution = None
    if np.any(known := np.nan_to_num(values.get("resolution", np.zeros(1)), posinf=0) > 1):
        observation = replace(observation, resolution=float(np.median(values["resolution"][known])))
        resolution = np.interp(np.arange(known.size), np.flatnonzero(known), values["resolution"][known])
    good = values["flag"] == 0 if "flag" in values else None
    if good is not None and good.mean() < 0.5:
        notes += (f"column {roles['flag'].name!r} masks most samples, since 0 is taken to mean good",)
    unit, named_medium = _wavelength_unit(roles["wavelength"])
    return Recorded(
        layout=layout,
        wavelength=values["wavelength"],
        unit=unit,
        medium=named_medium or medium,
        flux=values["flux"],
        error=error,
        good=good,
        order=None if order is None else order.astype(int),
        resolution=resolution,
        observation=replace(observation, flux_unit=_flux_unit(roles["flux"]) or observation.flux_unit),
        notes=notes,
    )


def _stated(columns: Sequence[Column], names: Sequence[str], name: str) -> dict[str, Column]:
    if len(names) > len(columns):
        raise FileError(name, f"has {len(columns)} columns, but {len(names)} were named")
    roles = {}
    for stated, column in zip(names, columns, strict=False):
        if stated not in _SKIP:
            if (key := role(stated)) is None or key in roles:
                choices = ", ".join(sorted(_ROLE_WORDS))
                raise FileError(name, f"column name {stated!r} is repeated, or is not _ or one of {choices}")
            roles[key] = column
    if not {"wavelength", "flux"} <= roles.keys():
        raise FileError(name, "the column names must include wavelength and flux")
    return roles


def _named(columns: Sequence[Column]) -> tuple[dict[str, Column], tuple[str, ...]]:
    """The column for each role: the one with a plain name, or else the first."""
    candidates: dict[str, list[Column]] = {}
    for column in columns:
        key = role(column.name)
        if key == "wavelength" or (key and not re.search("wave|lambda_e", column_key(column.name))):
            candidates.setdefault(key, []).append(column)
    roles, notes = {}, []
    for key, found in candidates.items():
        plain = [column for column in found if re.fullmatch(_PLAIN, column_key(column.name))]
        roles[key] = (plain or found)[0]
        if len(plain or found) > 1 and key in ("wavelength", "flux", "error"):
            notes.append(f"several columns could be its {key}; {roles[key].name!r} was read (see --columns)")
    return roles, tuple(notes)


def _by_position(
    columns: Sequence[Column], named: dict[str, Column], name: str
) -> tuple[dict[str, Column], tuple[str, ...]]:
    """Wavelength, flux and error in that order; a column of repeating whole numbers labels the orders."""
    roles = dict(named)
    free = [column for column in columns if column not in named.values()]
    if "order" not in roles and len(columns) > 2:
        for column in free[1:] if "wavelength" not in roles else free:
            labels = column.load()
            if np.all(labels == np.round(labels)) and 16 * np.unique(labels).size <= labels.size:
                roles["order"] = column
                free.remove(column)
                break
    needed = [key for key in ("wavelength", "flux") if key not in roles]
    if len(free) == len(needed) + 1 and "error" not in roles:
        if np.mean(free[-1].load() < 0) > 0.1:
            free.pop()
        else:
            needed.append("error")
    if len(free) != len(needed):
        example = how_to_state("columns", "wavelength,flux,error")
        raise FileError(name, f"cannot tell what its {len(columns)} columns hold; name them with {example}")
    roles |= zip(needed, free, strict=True)
    keys = {id(column): key for key, column in roles.items()}
    read_as = ",".join(keys.get(id(column), "_") for column in columns)
    return roles, () if read_as == "wavelength,flux" else (f"does not name its columns; read as {read_as}",)


def _one_trace(
    values: dict[str, np.ndarray], options: ReadSettings, name: str
) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """One of several spectra that share their wavelengths."""
    shape, size = values["flux"].shape, values["wavelength"].size
    axis = 0 if shape[1] == size else 1
    trace = options.trace or "0"
    if not trace.isdecimal() or int(trace) >= shape[axis]:
        raise FileError(name, f"has no trace {trace}; its spectra are numbered 0 to {shape[axis] - 1}")
    chosen = {key: np.take(a, int(trace), axis) if a.shape == shape else a for key, a in values.items()}
    if options.trace is None and shape[axis] > 1:
        return chosen, (f"holds {shape[axis]} spectra; the first was read, and --trace N chooses another",)
    return chosen, ()


def _wavelength_unit(column: Column) -> tuple[str | None, str | None]:
    """The unit and medium in ``wave_air_nm`` or ``wavelength (um, vacuum)``."""
    words = re.split(r"[\W_]+", f"{column.name} {column.unit or ''}".casefold())
    medium = "air" if {"air", "awav"} & set(words) else "vacuum" if {"vac", "vacuum"} & set(words) else None
    stated = re.sub(r"(?i)[,;]?\s*\b(in )?(air|vac|vacuum)\b[,;]?", "", column.unit or "").strip()
    unit = stated if stated.strip("-") else next(filter(None, map(length_unit, words)), None)
    if "wavenumber" in words or any(word.startswith("freq") for word in words):
        # Without a unit, inference would take these for wavelengths.
        return stated or ("1/cm" if "wavenumber" in words else "frequency"), "vacuum"
    return unit, medium


def _unit_factor(unit: str | None, flux_unit: str | None, power: float, name: str) -> float:
    """From an error's unit to that power of the flux's. Units that astropy does not know count as alike."""
    if unit == "%":
        raise FileError(name, "its errors are in %; give them in the unit of the flux")
    if not unit or not flux_unit or unit == flux_unit:
        return 1.0
    from astropy import units

    given, flux = (units.Unit(text, parse_strict="silent") for text in (unit, flux_unit))
    if isinstance(given, units.UnrecognizedUnit) or isinstance(flux, units.UnrecognizedUnit):
        return 1.0
    if not given.is_equivalent(flux**power):
        raise FileError(name, f"its errors' unit, {unit}, does not suit its flux's, {flux_unit}")
    return float(given.to(flux**power))


def _flux_unit(column: Column) -> str | None:
    named = re.search(r"(?:^|_)(f_?nu|[mu]?jy|f_?lam)", column_key(column.name))
    return column.unit or (named[1] if named else None)
