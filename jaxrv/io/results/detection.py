"""A detection as one FITS file (docs/file-formats.md)."""

from dataclasses import asdict
from typing import Any

import numpy as np
from astropy.io import fits

from jaxrv.data.detection import SKY_OFFSETS, BestFit, Candidate, Detection
from jaxrv.data.observation import Observation, Site
from jaxrv.data.posterior import RVPosterior
from jaxrv.data.sky import SkyFrame
from jaxrv.data.units import frozen
from jaxrv.io.files import PathLike
from jaxrv.io.results.container import card_text, open_result, table_hdu, write_fits
from jaxrv.io.results.json import stored_notes

_MAPS = {"LLR": "log_likelihood_ratio", "SNR": "snr", "FLUX": "flux"}
_IMAGES = ("starlight", "probes", "scale_by_place", "scale_by_rv")
_FIT_TYPES = {
    "wavelength": float,
    "data": float,
    "planet": float,
    "starlight": float,
    "good": bool,
    "order": int,
}
_META = (
    "amplitudes",
    "flux_unit",
    "snr_scale",
    "threshold",
    "barycentric_correction",
    "wavelength_error",
    "criteria",
    "settings",
)
_SINCE_VERSION_2 = ("rv_scale", "shared_error", "reduced_chi2", "flags", "fitted")
_CANDIDATE_UNITS = {
    "x": "pixel",
    "y": "pixel",
    "rv": "km/s",
    "snr": None,
    "flux": None,
    "flux_error": None,
    "rv_err": "km/s",
} | dict.fromkeys(SKY_OFFSETS, "mas")


def write_detection(detection: Detection, path: PathLike) -> None:
    """Store everything in ``detection`` as one FITS file; a failure leaves any earlier file whole.

    It can then be combined, stacked or drawn later without another search, and a FITS viewer shows its maps.

    >>> jaxrv.write_detection(detection, "detection.fits")
    """
    observation, best, posterior = detection.observation, detection.best, detection.posterior
    cards = {
        "SOURCE": (observation.name, ""),
        "INSTRUME": (observation.instrument, ""),
        "BAND": (observation.band, ""),
        "MJD-OBS": (observation.mjd, "UTC"),
        "DETECTED": (detection.detected, "the best peak passes the threshold"),
        "SNR": (best.snr, "of the best peak"),
        "REDCHI2": (detection.reduced_chi2, "of the fit there"),
        "FLAGS": (" ".join(detection.flags), ""),
        "X": (best.x, "zero-based, along the last FITS axis"),
        "Y": (best.y, "zero-based, along the second FITS axis"),
        "RAOFF": (best.raoff, "[mas] east of the star"),
        "DECOFF": (best.decoff, "[mas] north of the star"),
        "RV": (posterior.mode, "[km/s] barycentric"),
        "RV_ERR": (posterior.error, "[km/s] statistical"),
        "WAVE_ERR": (detection.wavelength_error, "[km/s] from the calibration"),
        "BARYCORR": (detection.barycentric_correction, "[km/s] already applied"),
    }
    maps = [_map(name, getattr(detection, field), detection.rv) for name, field in _MAPS.items()]
    maps[-1].header["BUNIT"] = card_text(detection.flux_unit)
    peaks = {
        name: (np.array([getattr(each, name) for each in (best, *detection.candidates)], float), unit)
        for name, unit in _CANDIDATE_UNITS.items()
    }
    fit = {
        name: (getattr(detection.fit, name), "um" if name == "wavelength" else None) for name in _FIT_TYPES
    }
    tables = [
        table_hdu("RV", {"rv": (detection.rv, "km/s")}),
        table_hdu("PEAKS", peaks),
        table_hdu("POSTERIOR", {"rv": (posterior.rv, "km/s"), "log_density": (posterior.log_density, None)}),
        table_hdu("FIT", fit),
    ]
    covered = fits.ImageHDU(detection.covered.astype(np.uint8), name="COVERED")
    images = {name: getattr(detection, name) for name in _IMAGES}
    tables += [fits.ImageHDU(image, name=name) for name, image in images.items() if image is not None]
    meta = {name: getattr(detection, name) for name in (*_META, *_SINCE_VERSION_2, "warnings", "notes")} | {
        "observation": asdict(observation)
    }
    write_fits(path, "detection", cards, meta, [*maps, covered, *tables])


def read_detection(path: PathLike) -> Detection:
    """The detection that ``write_detection``, ``jaxrv detect``, ``jaxrv rv`` or ``jaxrv run`` stored.

    Use it to look into a command's maps, or to combine or stack exposures without searching them again.

    >>> jaxrv.write_detection(detection, "detection.fits")
    >>> jaxrv.read_detection("detection.fits").best == detection.best
    True
    """
    with open_result(path, "detection") as (hdus, meta):
        site, sky = meta["observation"]["site"], meta["observation"].get("sky")
        best, *candidates = map(_candidate, hdus["PEAKS"].data)
        parts = {name: meta[name] for name in _META}
        if hdus[0].header["FMTVERS"] > 1:
            parts |= {name: meta[name] for name in _SINCE_VERSION_2 if name in meta}
        else:
            parts["rv_scale"] = parts["snr_scale"]
        parts = {name: tuple(value) if isinstance(value, list) else value for name, value in parts.items()}
        parts |= {field: frozen(hdus[name].data, np.float32) for name, field in _MAPS.items()}
        parts |= {name: frozen(hdus[name].data) for name in _IMAGES if name in hdus}
        return Detection(
            observation=Observation(
                **meta["observation"] | {"site": site and Site(**site), "sky": sky and SkyFrame(**sky)}
            ),
            rv=frozen(hdus["RV"].data["rv"]),
            covered=frozen(hdus["COVERED"].data, bool),
            best=best,
            notes=stored_notes(meta),
            candidates=tuple(candidates),
            posterior=RVPosterior(hdus["POSTERIOR"].data["rv"], hdus["POSTERIOR"].data["log_density"]),
            fit=BestFit(**{name: frozen(hdus["FIT"].data[name], kind) for name, kind in _FIT_TYPES.items()}),
            **parts,
        )


def _map(name: str, values: np.ndarray, rv: np.ndarray) -> fits.ImageHDU:
    """With a velocity axis for image viewers, where the grid is even."""
    hdu = fits.ImageHDU(np.ascontiguousarray(values, ">f4"), name=name)
    steps = np.diff(rv)
    if steps.size and np.allclose(steps, steps[0]):
        hdu.header.update(
            CTYPE1="VOPT", CUNIT1="km/s", CRPIX1=1, CRVAL1=rv[0], CDELT1=steps[0], SPECSYS="BARYCENT"
        )
    return hdu


def _candidate(row: fits.FITS_record) -> Candidate:
    values: dict[str, Any] = {
        name: float(row[name]) if np.isfinite(row[name]) else None for name in row.array.names
    }
    return Candidate(**values)
