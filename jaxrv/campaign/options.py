"""Every setting of a search, defined once: ``--star-rv`` on the command line is ``star_rv`` in a campaign."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from jaxrv.campaign import values
from jaxrv.errors import InputError


@dataclass(frozen=True)
class Option:
    """One setting. ``convert`` takes what was typed or read, and raises ValueError with the cause."""

    convert: values.Converter
    default: Any
    metavar: str
    help: str


Options = Mapping[str, Option]


def _switch(default: bool | None, help: str) -> Option:
    return Option(values.boolean, default, "", help)


def _choice(*names: str, help: str) -> Option:
    """The first name is the default."""
    return Option(values.one_of(*names), names[0], "|".join(names), help)


MODEL: Options = {
    "template": Option(
        values.files, (), "F", "companion's rest-frame spectrum; repeat it, or quote a pattern"
    ),
    "joint": _switch(False, "fit the templates together, one column each, instead of one at a time"),
    "calibration": Option(values.file, None, "F", "output of jaxrv calibrate"),
    "transmission": Option(values.file, None, "F", "a model transmission; replaces the calibration's"),
    "psf_fwhm": Option(
        values.number, None, "X", "a Gaussian PSF, spaxels at mid-band; replaces the calibration's"
    ),
    "star": Option(values.file, None, "F", "host's model spectrum"),
    "star_rv": Option(values.number, None, "V", "host's barycentric RV, km/s"),
    "star_vsini": Option(values.number, 0.0, "V", "host's spin, km/s"),
    "star_observed": Option(
        values.file, None, "F", "instead of --star: the host as recorded, with tellurics"
    ),
    "star_in_field": _switch(False, "instead of --star: take the host's spectrum and PSF from each cube"),
    "isolated": _switch(False, "there is no starlight"),
    "speckles": Option(
        values.files, (), "F", "spectra extracted around the companion, to measure its noise; repeat it"
    ),
    "resolution": Option(values.number, None, "R", "wavelength / FWHM (default: the instrument's)"),
    "vsini": Option(values.number, 0.0, "V", "companion's spin, km/s"),
    "limb_darkening": Option(values.number, 0.5, "U", "linear limb darkening of the spin profile"),
    "wavelength_range": Option(values.interval, None, "LO:HI", "microns; other channels are not used"),
    "paper": _switch(False, "the paper's model alone: high-pass, independent noise, no fit of the field"),
    "continuum": _choice(
        "auto", "highpass", "spline", help="filter it out or fit it; auto fits it, unless --cutoff is given"
    ),
    "cutoff": Option(
        values.integer, None, "N", "cosine modes that the high-pass filter removes (default: 40)"
    ),
    "spline_nodes": Option(values.integer, None, "N", "B-splines a spaxel (default: 20, or more if needed)"),
    "fit_field": _switch(True, "fit the sky, background, tellurics and host's lines that the spaxels share"),
    "fit_seeing": _switch(True, "let a bright companion set the PSF's width"),
    "clean": _switch(True, "mask outliers and exact zeros"),
    "broadening": _choice(
        "auto", "separate", "product", help="broaden transmission and spectra apart or as one"
    ),
    "components": Option(
        values.integer, 0, "N", "principal components of the residuals, as starlight columns"
    ),
    "telluric_term": _switch(False, "a starlight column for the depth of the tellurics"),
    "shift_term": _switch(False, "a starlight column for a wavelength shift"),
    "amplitude_prior": Option(
        values.number, None, "X", "Gaussian prior on those columns, a share of the starlight"
    ),
    "shift_starlight": _switch(True, "apply the wavelength offsets to starlight and transmission too"),
    "stamp": Option(values.integer, 5, "N", "odd width in spaxels of the patch fitted at each position"),
    "tolerance": Option(values.number, 1e-5, "X", "target for the grid's error against the dense solution"),
}
"""The fields of ``Model``, with files for spectra and without its parts; and ``joint``."""

SEARCH: Options = {
    "rv": Option(values.grid, (-100.0, 100.0, 0.5), "LO:HI:STEP", "barycentric km/s, both ends included"),
    "threshold": Option(values.number, 6.0, "SNR", "S/N that makes a peak a detection"),
    "rescale_snr": _switch(None, "divide the S/N by its scatter (default: on, but for --paper)"),
    "subspaxel": _switch(True, "refine positions between spaxels, and marginalise the RV over them"),
    "at": Option(values.place, None, "X Y", "measure the companion at this spaxel, not the highest peak"),
    "fit_pattern": _switch(True, "learn each pixel's fixed error from five or more dithered cubes"),
}
"""The options of ``detect``, but for those that are not plain values; and ``fit_pattern``."""

COMBINE: Options = {
    "clip": Option(
        values.not_negative, 3.0, "SIGMA", "leave out exposures this far from the others; 0 for none"
    ),
    "scale_errors": _switch(True, "inflate the errors to a reduced chi-square of 1 where it is larger"),
    "varying": _switch(False, "the RV may change between nights: clip and scale within each night"),
    "max_nightly_error": Option(
        values.positive, 5.0, "V", "km/s; the top of the Bayes factor's uniform prior"
    ),
}
"""The options of ``combine``."""


def defaults(options: Options) -> dict[str, Any]:
    return {name: option.default for name, option in options.items()}


def check_keys(given: Iterable[str], known: Iterable[str], where: str) -> None:
    """Refuse a key that is not known, and suggest the nearest."""
    known = list(known)
    spelt = {name.lower(): name for name in known}
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(key.lower().replace("-", "_"), spelt, 1)
            hint = f"did you mean {spelt[close[0]]!r}?" if close else f"the choices are {', '.join(known)}"
            raise InputError(f"{where}: unknown key {key!r}; {hint}")


def converted(given: Mapping[str, Any], options: Options, where: str) -> dict[str, Any]:
    """The given settings in their own types. None counts as not given."""
    check_keys(given, options, where)
    settings = {}
    for name, value in given.items():
        try:
            if value is not None:
                settings[name] = options[name].convert(value)
        except ValueError as error:
            raise InputError(f"{where}: {name}: {error}") from None
    return settings
