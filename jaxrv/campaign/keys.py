"""The keys that only a campaign file has. Those shared with flags are in ``options``."""

from dataclasses import fields
from functools import partial
from typing import Any

from jaxrv.calibrate.barycentric import Barycorrpy
from jaxrv.campaign import values
from jaxrv.campaign.options import MODEL, SEARCH, Option, Options, converted
from jaxrv.io.options import ReadSettings as ReadingOptions


def _key(convert: values.Converter, default: Any = None) -> Option:
    return Option(convert, default, "", "")


def _reading(name: str, value: Any) -> str:
    """As it would be typed after its flag, and checked by the readers."""
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    ReadingOptions.of("reading option", {name: text})
    return text


def _method(value: Any) -> str | float:
    return (
        values.one_of("astropy", "barycorrpy", "none")(value)
        if str(value).isalpha()
        else values.number(value)
    )


def _barycentric(value: Any) -> Any:
    """A method, or a table of barycorrpy's options."""
    if not isinstance(value, dict):
        return _method(value)
    keys = {field.name: _key(values.number) for field in fields(Barycorrpy)}
    keys |= {"ephemeris": _key(values.file), "hip_id": _key(values.integer)}
    return Barycorrpy(**converted(value, keys, "barycorrpy"))


def _prior(value: Any) -> float | tuple[float, ...]:
    if not isinstance(value, list):
        return values.number(value)
    mean, sd = values.numbers(value, "MEAN:SD")
    return mean, values.not_negative(sd)


def _priors(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError("must be a table such as { ecc1 = [0.1, 0.05] }")
    return {name: _prior(prior) for name, prior in value.items()}


READING: Options = {
    field.name: _key(values.file if field.name == "wavelength_file" else partial(_reading, field.name))
    for field in fields(ReadingOptions)
    if field.name != "near"
}

EXPOSURE: Options = {**MODEL, **SEARCH, **READING, "barycentric": _key(_barycentric, "astropy")}
"""All that shapes one exposure's result."""

CALIBRATE: Options = {
    "standard_model": _key(values.file),
    "standard_rv": _key(values.number),
    "standard_vsini": _key(values.number, 0.0),
    "standard_magnitude": _key(values.number),
    "host_magnitude": _key(values.number),
    "standard_barycentric": _key(_method, "astropy"),
    "aperture": _key(values.number, 5.0),
    "sky_model": _key(values.file),
    "master_sky": _key(values.boolean, True),
}

CALIBRATION_CUBES: Options = dict.fromkeys(("skies", "standards", "open_loop"), _key(values.files, ()))
NIGHT: Options = {"name": _key(values.text), "band": _key(values.text), **CALIBRATION_CUBES}
PLANET: Options = {"object": _key(values.integer)}
TOP: Options = {"format_version": _key(values.integer, 1), "out": _key(values.file)}

ORBIT: Options = {
    "astrometry": _key(values.file),
    "posteriors": _key(values.boolean),
    **dict.fromkeys(("mass", "parallax", "systemic_rv"), _key(_prior)),
    "priors": _key(_priors),
    "coplanar": _key(values.boolean),
    "tau_epoch": _key(values.number),
    "sampler": _key(values.one_of("ensemble", "nuts")),
    **dict.fromkeys(("ess", "max_steps", "walkers", "seed"), _key(values.integer)),
}
"""But for the first two, the options of ``run_orbit``, which holds their defaults."""
