"""A campaign file, checked whole and with every setting resolved (docs/campaigns.md)."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jaxrv.calibrate.barycentric import Barycorrpy
from jaxrv.campaign import keys, values
from jaxrv.campaign.folders import check_exists, slug
from jaxrv.campaign.model import check_model
from jaxrv.campaign.options import COMBINE, Options, check_keys, converted, defaults
from jaxrv.errors import InputError
from jaxrv.io.files import PathLike
from jaxrv.io.results.container import check_version
from jaxrv.io.text.toml import read_toml

_SECTIONS = ("model", "calibrate", "combine", "bands", "planets", "nights", "orbit")
_STARLIGHT = {"star": None, "star_observed": None, "star_in_field": False, "isolated": False}
_CUBES = ("science", *keys.CALIBRATION_CUBES)
_HOMES = {"model": keys.EXPOSURE, "calibrate": keys.CALIBRATE, "combine": COMBINE, "orbit": keys.ORBIT}


@dataclass(frozen=True, kw_only=True)
class Night:
    """One night in one band. ``science`` and ``settings`` are by planet; ``common`` is without a planet's."""

    name: str
    band: str | None
    cubes: Mapping[str, tuple[str, ...]]
    common: Mapping[str, Any]
    science: Mapping[str, tuple[str, ...]]
    settings: Mapping[str, Mapping[str, Any]]

    @property
    def label(self) -> str:
        return f"{self.name}_{self.band}" if self.band else self.name


@dataclass(frozen=True, kw_only=True)
class Planet:
    """``number`` is its object in orbit tables, and ``combining`` the options of ``combine``."""

    number: int
    combining: Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Plan:
    """File names are absolute, so that they mean the same to every worker."""

    out: Path
    nights: tuple[Night, ...]
    planets: Mapping[str, Planet]
    orbit: Mapping[str, Any] | None


def read_plan(path: PathLike) -> Plan:
    document = read_toml(path)
    check_version(document.get("format_version", 1), path, newest=1)
    try:
        return _Reader(document, os.path.dirname(os.path.abspath(path))).plan(Path(path).stem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class _Reader:
    def __init__(self, document: dict[str, Any], folder: str) -> None:
        self.document, self.folder = document, folder
        self.top = self.section(document, keys.TOP, "top level", nested=_SECTIONS)
        self.shared = {
            name: self.section(document.get(name, {}), options, f"[{name}]")
            for name, options in _HOMES.items()
        }
        self.bands = self.sections(document, "bands", {**keys.EXPOSURE, **keys.CALIBRATE}, "")
        self.planets = self.sections(
            document, "planets", {**keys.EXPOSURE, **COMBINE, **keys.PLANET}, "", ["bands"]
        )
        self.planet_bands = {
            name: self.sections(document["planets"][name], "bands", keys.EXPOSURE, f"planets.{name}.")
            for name in self.planets
        }

    def plan(self, stem: str) -> Plan:
        listed = self.document.get("nights")
        if not listed or not isinstance(listed, list):
            raise InputError("has no night; start each with the line [[nights]]")
        nights = tuple(self.night(table, f"[[nights]] {count}") for count, table in enumerate(listed, 1))
        names = list(dict.fromkeys(name for night in nights for name in night.science))
        if not names:
            raise InputError('no night has science cubes; add for example science.b = "b/*.fits"')
        _check_distinct(
            (slug(night.label).casefold() for night in nights), "two nights share the name and band"
        )
        _check_distinct((slug(name).casefold() for name in names), "two planets share the name")
        check_keys(self.planets, names, "[planets], against the nights' science")
        bands = [night.band for night in nights if night.band]
        for sections in (self.bands, *self.planet_bands.values()):
            check_keys(sections, bands or ["those of [[nights]]"], "[bands], against the nights' band")
        planets = {name: self.planet(name, place, nights) for place, name in enumerate(names, 1)}
        _check_distinct((f"object = {each.number}" for each in planets.values()), "two planets share")
        out = Path(self.folder, os.path.expanduser(self.top.get("out", f"{stem}-results")))
        return Plan(out=out, nights=nights, planets=planets, orbit=self.orbit())

    def night(self, table: Any, where: str) -> Night:
        own = self.section(
            table, {**keys.NIGHT, **keys.EXPOSURE, **keys.CALIBRATE}, where, nested=["science"]
        )
        science = table.get("science", {})
        if "name" not in own:
            raise InputError(f'{where}: needs a name, such as name = "2010-07-15"')
        if not isinstance(science, dict):
            raise InputError(f'{where}: science needs the planet\'s name, as in science.b = "b/*.fits"')
        name, band = own.pop("name"), own.pop("band", None)
        cubes = {kind: own.pop(kind, ()) for kind in keys.CALIBRATION_CUBES}
        general = [
            defaults({**keys.EXPOSURE, **keys.CALIBRATE}),
            self.shared["model"],
            self.shared["calibrate"],
        ]
        general.append(self.bands.get(band, {}))
        common = _merged([*general, own])
        for kind, model in (
            ("skies", "sky_model"),
            ("standards", "standard_model"),
            ("open_loop", "standard_model"),
        ):
            if cubes[kind] and not common[model]:
                raise InputError(f"{where}: has {kind}, so it or [calibrate] needs {model}")
        settings = {}
        for planet in science:
            layers = [self.planets.get(planet, {}), self.planet_bands.get(planet, {}).get(band, {})]
            merged = _merged([*general, *layers, own])
            settings[planet] = {key: merged[key] for key in keys.EXPOSURE}
            _check_settings(settings[planet], any(cubes.values()), f"{where}, planet {planet}")
        files = {planet: self.files(science[planet], "science", where) for planet in science}
        return Night(name=name, band=band, cubes=cubes, common=common, science=files, settings=settings)

    def planet(self, name: str, place: int, nights: tuple[Night, ...]) -> Planet:
        own, seen = self.planets.get(name, {}), [night for night in nights if name in night.science]
        files = (os.path.realpath(file) for night in seen for file in night.science[name])
        _check_distinct(files, f"planet {name} has an exposure twice:")
        searches = {
            1 if each["joint"] else len(each["template"]) for each in (night.settings[name] for night in seen)
        }
        if len(searches) > 1:
            raise InputError(f"planet {name}: every night needs the same number of templates")
        letter = re.fullmatch(r"(?:.*\s)?([b-z])", name.casefold())
        number = own.get("object", ord(letter[1]) - ord("a") if letter else place)
        if number < 1:
            raise InputError(f"[planets.{name}]: object 0 is the star; planets count from 1")
        combining = (
            defaults(COMBINE) | self.shared["combine"] | {key: own[key] for key in own if key in COMBINE}
        )
        return Planet(number=number, combining=combining)

    def orbit(self) -> dict[str, Any] | None:
        if "orbit" not in self.document:
            return None
        for key in ("astrometry", "mass", "parallax", "systemic_rv"):
            if key not in self.shared["orbit"]:
                why = ", since the measured RVs are barycentric" if key == "systemic_rv" else ""
                raise InputError(f"[orbit]: needs {key}{why}")
        return self.shared["orbit"]

    def sections(
        self, parent: dict[str, Any], key: str, options: Options, prefix: str, nested: Iterable[str] = ()
    ) -> dict[str, dict[str, Any]]:
        tables = parent.get(key, {})
        if not isinstance(tables, dict):
            raise InputError(f"{prefix}{key}: give each its own section, as in [{prefix}{key}.NAME]")
        return {
            name: self.section(table, options, f"[{prefix}{key}.{name}]", nested)
            for name, table in tables.items()
        }

    def section(self, table: Any, options: Options, where: str, nested: Iterable[str] = ()) -> dict[str, Any]:
        """A section's own keys, converted, with files found."""
        if not isinstance(table, dict):
            raise InputError(f"{where}: must be one section of keys")
        for key in table.keys() - {*options, *nested}:
            for home in (name for name, known in _HOMES.items() if key in known):
                raise InputError(f"{where}: the key {key!r} belongs in [{home}]")
        check_keys(table, [*options, *nested], where)
        settings = converted({key: table[key] for key in table if key in options}, options, where)
        for key, value in settings.items():
            if options[key].convert is values.files:
                settings[key] = self.files(value, key, where)
            elif options[key].convert is values.file and key != "out":
                settings[key], *more = self.files(value, key, where)
                if more:
                    raise InputError(f"{where}: {key}: takes one file, and {value} matches {1 + len(more)}")
            elif isinstance(value, Barycorrpy) and value.ephemeris:
                settings[key] = replace(value, ephemeris=self.files(value.ephemeris, key, where)[0])
        return settings

    def files(self, names: Any, key: str, where: str) -> tuple[str, ...]:
        """A missing cube is one failure of the run, like a broken one; any other missing file stops it."""
        try:
            found = [file for name in values.files(names) for file in values.matching(name, self.folder)]
            if not found:
                raise ValueError("names no file")
            for file in () if key in _CUBES else found:
                check_exists(file)
        except ValueError as error:
            raise InputError(f"{where}: {key}: {error}") from None
        return tuple(dict.fromkeys(found))


def _merged(layers: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """Later layers win; one that describes the starlight replaces the earlier description."""
    merged: dict[str, Any] = {}
    for layer in layers:
        merged |= (_STARLIGHT if any(layer.get(key) for key in _STARLIGHT) else {}) | dict(layer)
    return merged


def _check_settings(settings: Mapping[str, Any], calibrates: bool, where: str) -> None:
    try:
        if not settings["template"]:
            raise InputError("needs a template")
        if calibrates and settings["calibration"]:
            raise InputError("has both a calibration file and skies or standards to make one; keep one")
        check_model(settings)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _check_distinct(items: Iterable[str], fault: str) -> None:
    seen = set()
    for item in items:
        if item in seen:
            raise InputError(f"{fault} {item}")
        seen.add(item)
