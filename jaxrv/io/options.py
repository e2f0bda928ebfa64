"""What a user can state about a file, as keywords or after its name."""

import difflib
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from jaxrv.data.observation import Site
from jaxrv.errors import FileError
from jaxrv.io.files import PathLike
from jaxrv.io.text.dates import parse_epoch
from jaxrv.io.text.places import parse_position, parse_site

_CHOICES = {
    "medium": ("vacuum", "air"),
    "flux_per": ("wavelength", "frequency"),
    "frame": ("topocentric", "barycentric"),
}


@dataclass(frozen=True, kw_only=True)
class ReadSettings:
    """The keywords of ``read_exposure``, checked and converted. None means not stated."""

    columns: Sequence[str] | None = None
    wavelength_unit: str | None = None
    medium: str | None = None
    flux_per: str | None = None
    frame: str | None = None
    date: float | None = None
    position: tuple[float, float] | None = None
    site: Site | None = None
    instrument: str | None = None
    wavelength_file: PathLike | None = None
    trace: str | None = None
    near: tuple[float, float] | None = None

    @classmethod
    def of(cls, name: str, stated: dict[str, Any]) -> "ReadSettings":
        known, values = [field.name for field in fields(cls)], {}
        for key, value in stated.items():
            if key not in known:
                close = difflib.get_close_matches(key, known, 1, 0.4)
                hint = f"did you mean {close[0]}?" if close else f"the options are {', '.join(known)}"
                raise FileError(name, f"unknown reading option {key!r}; {hint}")
            try:
                values[key] = None if value is None else _convert(key, value)
            except (ValueError, TypeError) as error:
                raise FileError(name, f"{key}: {error}") from None
        return cls(**values)


def split_options(path: PathLike) -> tuple[str, dict[str, str]]:
    """``model.txt::medium=air`` as the file and its options. A file really so named is left whole."""
    name = os.fspath(path)
    if "::" not in name or os.path.exists(name):
        return name, {}
    file, *settings = name.split("::")
    pairs = [setting.partition("=") for setting in settings]
    if not all(equals for _, equals, _ in pairs):
        raise FileError(name, "write each option after a file's name as ::name=value")
    return file, {key.strip().replace("-", "_"): value for key, _, value in pairs}


def how_to_state(option: str, value: str) -> str:
    """The end of a message that asks for an option."""
    flag = option.replace("_", "-")
    return f"--{flag} {value} (for a model, FILE::{flag}={value})"


def _convert(key: str, value: Any) -> Any:
    if key in _CHOICES:
        if str(value).lower() not in _CHOICES[key]:
            raise ValueError(f"{value!r} is neither {' nor '.join(_CHOICES[key])}")
        return str(value).lower()
    if key in ("columns", "near"):
        items = value.replace(":", ",").split(",") if isinstance(value, str) else value
        if key == "columns":
            return tuple(str(item).strip() for item in items)
        low, high = map(float, items)
        return low, high
    if key == "date":
        mjd = float(value.utc.mjd) if hasattr(value, "utc") else parse_epoch(str(value))
        if mjd != mjd:
            raise ValueError(f"{value!r} is not a date")
        return mjd
    if key == "position":
        return parse_position(value)
    return parse_site(value) if key == "site" else str(value)
