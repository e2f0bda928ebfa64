"""A night's calibration from its skies and standard stars."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from jaxrv.calibrate.background import find_star
from jaxrv.calibrate.fine_structure import fine_transmission
from jaxrv.calibrate.offsets import combine_skies
from jaxrv.calibrate.sky import measure_sky, sky_emission
from jaxrv.calibrate.standards import reduce_standards
from jaxrv.data.calibration import Calibration
from jaxrv.data.cube import Cube
from jaxrv.data.spectrum import Spectrum
from jaxrv.errors import FileError, InputError, warn
from jaxrv.processing.broaden import line_sigma
from jaxrv.settings.groups import CalibrateSettings, Method

_MIN_CHANNELS = 64


def calibrate_night(
    *,
    standards: Iterable[Cube] = (),
    open_loop: Iterable[Cube] = (),
    standard_model: Spectrum | None = None,
    standard_rv: float | None = None,
    standard_vsini: float = CalibrateSettings.standard_vsini,
    standard_magnitude: float | None = None,
    host_magnitude: float | None = None,
    skies: Iterable[Cube] = (),
    master_skies: Iterable[Cube] = (),
    sky_model: Spectrum | None = None,
    science: Iterable[Cube] = (),
    resolution: float | None = None,
    aperture: float = CalibrateSettings.aperture,
    barycentric: Method = CalibrateSettings.standard_barycentric,
) -> Calibration:
    """Wavelengths and line widths from skies; transmission, PSF and flux from standards.

    Either kind of cube will do alone. All must share one band and field, and hold count rates.

    Args:
        standards: Dithered frames of one star.
        open_loop: More frames of it, taken without adaptive optics, whatever their headers say.
        standard_model, standard_rv, standard_vsini: Its rest-frame spectrum, barycentric RV and spin, km/s.
        standard_magnitude, host_magnitude: In this band. With both, amplitudes are planet-to-host ratios.
        skies: This night's, which set the mean offset.
        master_skies: Other nights' of the same year, which improve the map. They are read one at a time.
        sky_model: The sky's emission at high resolution.
        resolution: λ / FWHM; the default is the instrument's.
        aperture: Radius in spaxels of the standard's spectrum and of the PSF's normalisation.
        barycentric: The standard's correction, as for ``barycentric_correction``.
    """
    files = {"sky_model": sky_model, "standard_model": standard_model}
    names = {key: model and model.observation.name for key, model in files.items()}
    settings = CalibrateSettings.among(locals() | names | {"standard_barycentric": barycentric}).record()
    closed, opened, tonight = list(standards), list(open_loop), list(skies)
    if not (closed or opened or tonight):
        raise InputError("a calibration needs this night's skies (--sky), standards (--standard) or both")
    first = (tonight + closed + opened)[0]
    closed, opened, tonight = (list(_like(first, cubes)) for cubes in (closed, opened, tonight))
    others = _like(first, master_skies)
    resolution = resolution or first.observation.resolution
    if resolution is None:
        raise FileError(first.observation.name, "its spectral resolution is unknown; give --resolution")
    if (closed or opened) and standard_model is None:
        raise InputError("standards need the star's model spectrum (--standard-model)")

    settings |= {"resolution": resolution, "barycentric": settings.pop("standard_barycentric")}
    del settings["master_sky"]
    result = Calibration(band=first.observation.band, wavelength=first.wavelength, settings=settings)
    if tonight:
        if sky_model is None:
            raise InputError("skies need a model of the sky's emission (--sky-model)")
        emission = sky_emission(sky_model, first.wavelength, resolution)
        maps = ([measure_sky(cube, emission) for cube in cubes] for cubes in (tonight, others))
        found = combine_skies(next(maps), next(maps), first.wavelength)
        tilt, width, slope = np.moveaxis(found.profile, -1, 0)
        result = replace(
            result,
            offset=found.offset,
            offset_error_kms=found.error_kms,
            tilt=tilt if tilt.any() else None,
            line_width=np.exp(width) if width.any() else None,
            line_width_slope=slope if slope.any() else None,
            sky_fit=found.fit,
        )
    elif next(others, None):
        raise InputError("master skies give only the map; the mean offset needs this night's skies (--sky)")

    if standard_model is not None and (closed or opened):
        if standard_rv is None:
            message = "the standard's RV (--standard-rv) was not given, and is taken as 0 km/s"
            warn(message)
        sightings = [find_star(cube, aperture, k >= len(closed)) for k, cube in enumerate(closed + opened)]
        star = reduce_standards(
            sightings,
            result,
            model=standard_model,
            rv=standard_rv or 0.0,
            vsini=standard_vsini,
            resolution=resolution,
            aperture=aperture,
            barycentric=barycentric,
        )
        result = replace(
            result,
            transmission=star.transmission,
            transmission_width=star.width,
            psf=star.psf,
            reference_flux=star.flux,
            standard_fit=star.fit,
        )
        if sky_model is not None:
            sigma = line_sigma(resolution) * (1.0 if star.width is None else float(star.width.mean()))
            result = replace(result, fine_transmission=fine_transmission(sky_model, star.transmission, sigma))
    if standard_magnitude is None or host_magnitude is None:
        return result
    if result.reference_flux is None:
        warn("without a closed-loop standard there is no flux calibration")
        return result
    host = result.reference_flux * 10 ** (0.4 * (standard_magnitude - host_magnitude))
    return replace(result, reference_flux=host, reference="host")


def _like(first: Cube, cubes: Iterable[Cube]) -> Iterator[Cube]:
    """Pass on each cube, having checked that it was taken as the first was."""
    for cube in cubes:
        own, other = cube.observation, first.observation
        if cube.wavelength.size < _MIN_CHANNELS:
            raise FileError(own.name, f"has under {_MIN_CHANNELS} channels, too few to calibrate")
        if cube.wavelength.shape != first.wavelength.shape or not np.allclose(
            cube.wavelength, first.wavelength, rtol=1e-7, atol=0
        ):
            raise FileError(own.name, f"covers {_band(cube)}, but {other.name} covers {_band(first)}")
        if cube.flux.shape != first.flux.shape:
            fields = (each.flux.shape[:2] for each in (cube, first))
            raise FileError(own.name, f"has {next(fields)} spaxels, but {other.name} has {next(fields)}")
        if (
            own.plate_scale
            and other.plate_scale
            and not math.isclose(own.plate_scale, other.plate_scale, rel_tol=0.02)
        ):
            raise FileError(
                own.name, f"has {own.plate_scale:g} mas spaxels, but {other.name} has {other.plate_scale:g}"
            )
        yield cube


def _band(cube: Cube) -> str:
    return f"{cube.wavelength[0]:.5f} to {cube.wavelength[-1]:.5f} µm in {cube.wavelength.size} channels"
