"""A stack as one FITS file, with a WCS that astropy and DS9 understand (docs/stacking.md)."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
from astropy.io import fits

from jaxrv.data.sky import MAS_A_DEGREE
from jaxrv.data.stack import Companion, InjectedPlanet, Stack, StackedExposure
from jaxrv.data.units import frozen
from jaxrv.io.files import PathLike
from jaxrv.io.results.container import (
    card_text,
    open_result,
    posteriors_hdu,
    stored_posterior,
    table_hdu,
    write_fits,
)
from jaxrv.io.results.json import stored_notes

_MAPS = {"snr": np.float32, "plain_snr": np.float32, "limit": np.float32, "depth": np.int32}
_META = ("on_sky", "star", "flux_unit", "threshold", "snr_scale", "mjd", "settings")
_AXES = ("raoff", "decoff", "rv")
_UNITS = dict.fromkeys(("raoff", "decoff", "raoff_err", "decoff_err"), "mas") | {
    "rv": "km/s",
    "rv_err": "km/s",
}
_UNITS |= dict.fromkeys(("x", "y"), "pixel")


def companion_row(companion: Companion) -> dict[str, Any]:
    """Under the names that the JSON gives it."""
    return {
        each.name: getattr(companion, each.name) for each in fields(companion) if each.name != "posterior"
    }


def write_stack(stack: Stack, path: PathLike) -> None:
    """Store everything in ``stack`` as one FITS file; a failure leaves any earlier file whole.

    Its maps have a WCS, so a viewer such as DS9 can lay them over other images.

    >>> stacked = jaxrv.stack(detections)  # doctest: +SKIP
    >>> jaxrv.write_stack(stacked, "stack.fits")  # doctest: +SKIP
    """
    best, peaks = stack.best, (stack.best, *stack.candidates)
    cards = {
        "NUSED": (stack.n_used, "exposures"),
        "MJD-AVG": (stack.mjd, "UTC"),
        "DETECTED": (stack.detected, "the measured peak passes the threshold"),
        "SNR": (best.snr, "[sigma] of that peak"),
        "RAOFF": (best.raoff, "[mas] east of the star"),
        "DECOFF": (best.decoff, "[mas] north of the star"),
        "RV": (best.rv, "[km/s] barycentric"),
        "RV_ERR": (best.rv_err, "[km/s]"),
    }
    maps = {name: _map(stack, name, getattr(stack, name)) for name in _MAPS}
    maps["limit"].header["BUNIT"] = card_text(stack.flux_unit)
    numbers = [name for name, value in companion_row(best).items() if not isinstance(value, dict | tuple)]
    columns = {
        name: (np.array([getattr(each, name) for each in stack.candidates], float), _UNITS.get(name))
        for name in numbers
    }
    unit = "mas" if stack.on_sky else "pixel"
    tables = [
        table_hdu("CANDIDATES", columns),
        table_hdu("CONTRAST", {"separation": (stack.separation, unit), "flux": (stack.contrast, None)}),
        posteriors_hdu("POSTERIORS", [each.posterior for each in peaks]),
    ]
    meta = {name: getattr(stack, name) for name in (*_META, *_AXES, "warnings", "notes")} | {
        "peaks": list(map(companion_row, peaks)),
        "best": stack.candidates.index(best) + 1 if stack.detected else 0,
        "exposures": list(map(asdict, stack.exposures)),
        "injected": list(map(asdict, stack.injected)),
    }
    write_fits(path, "stack", cards, meta, [*maps.values(), *tables])


def read_stack(path: PathLike) -> Stack:
    """The stack that ``write_stack``, ``jaxrv stack`` or ``jaxrv run`` stored.

    Use it to look into the maps, or to draw the detection limits in your own way.

    >>> stacked = jaxrv.read_stack("stack.fits")  # doctest: +SKIP
    >>> stacked.separation, stacked.contrast  # doctest: +SKIP
    """
    with open_result(path, "stack") as (hdus, meta):
        peaks = []
        for index, row in enumerate(meta["peaks"]):
            row |= {"flags": tuple(row["flags"]), "posterior": stored_posterior(hdus["POSTERIORS"], index)}
            peaks.append(
                Companion(**row | {"band_fluxes": {k: tuple(v) for k, v in row["band_fluxes"].items()}})
            )
        parts: dict[str, Any] = {
            name: tuple(meta[name]) if isinstance(meta[name], list) else meta[name] for name in _META
        }
        parts |= {name: frozen(meta[name]) for name in _AXES}
        step = -1 if meta["on_sky"] else 1
        parts |= {name: frozen(hdus[name].data.T[::step], kind) for name, kind in _MAPS.items()}
        return Stack(
            separation=frozen(hdus["CONTRAST"].data["separation"]),
            contrast=frozen(hdus["CONTRAST"].data["flux"]),
            candidates=tuple(peaks[1:]),
            best=peaks[meta["best"]],
            exposures=tuple(
                StackedExposure(**each | {"shift": tuple(each["shift"])}) for each in meta["exposures"]
            ),
            injected=tuple(InjectedPlanet(**each) for each in meta["injected"]),
            notes=stored_notes(meta),
            **parts,
        )


def _map(stack: Stack, name: str, values: np.ndarray) -> fits.ImageHDU:
    """North up and east left. The alternate WCS "O" gives offsets from the star."""
    sign, step = -1 if stack.on_sky else 1, stack.raoff[1] - stack.raoff[0]
    hdu = fits.ImageHDU(np.ascontiguousarray(values[::sign].T), name=name)
    origin = 1 - sign * stack.raoff[::sign][0] / step, 1 - stack.decoff[0] / step
    linear = ("XOFFSET", "YOFFSET"), "mas" if stack.on_sky else "pixel", (0.0, 0.0), step
    systems: dict[str, Any] = {"O" if stack.star else "": linear}
    if stack.star:
        systems[""] = ("RA---TAN", "DEC--TAN"), "deg", stack.star, step / MAS_A_DEGREE
        hdu.header["RADESYS"] = "ICRS"
    for key, (kinds, unit, centre, size) in sorted(systems.items()):
        axes = [
            (kinds[0], unit, origin[0], centre[0], sign * size),
            (kinds[1], unit, origin[1], centre[1], size),
        ]
        axes += [("VOPT", "km/s", 1.0, stack.rv[0], stack.rv[1] - stack.rv[0])] * (values.ndim == 3)
        for number, axis in enumerate(axes, 1):
            names = (f"{card}{number}{key}" for card in ("CTYPE", "CUNIT", "CRPIX", "CRVAL", "CDELT"))
            hdu.header.update(zip(names, axis, strict=True))
        if values.ndim == 3:
            hdu.header[f"SPECSYS{key}"] = "BARYCENT"
    return hdu
