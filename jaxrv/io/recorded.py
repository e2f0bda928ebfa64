"""An exposure or model as its file records it, and the one conversion to jaxrv's units."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxrv.data.cube import Cube
from jaxrv.data.fill import fill_values
from jaxrv.data.flux import flux_density, per_wavelength
from jaxrv.data.observation import Observation
from jaxrv.data.spectrum import Spectrum
from jaxrv.errors import FileError
from jaxrv.io.options import ReadSettings, how_to_state
from jaxrv.io.orders import find_orders, merge_repeats
from jaxrv.io.wavelengths import air_to_vacuum, infer_unit, length_unit, plausible, possible_microns, rounding


@dataclass(frozen=True, kw_only=True, eq=False)
class Recorded:
    """What a format's reader found. It converts nothing, and leaves None where the file is silent.

    Attributes:
        layout: The format, in words.
        usual_unit: Its pipeline's, for a file that states none. It is used only if it is plausible.
        by_iraf: Whether IRAF wrote it, whose optical line lists are in air.
        flux: (n,) or (x, y, n); ``error`` and ``good`` are shaped like it.
        resolution: (n,) λ / FWHM, if it varies with wavelength.
        notes: What the reader had to assume; the user sees each as a warning.
    """

    layout: str
    wavelength: np.ndarray
    unit: str | None
    usual_unit: str | None = None
    medium: str | None
    by_iraf: bool = False
    flux: np.ndarray
    error: np.ndarray | None = None
    good: np.ndarray | None = None
    order: np.ndarray | None = None
    resolution: np.ndarray | None = None
    observation: Observation = field(default_factory=Observation)
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Reading:
    """The data, and how the file's wavelengths and fluxes were understood."""

    data: Cube | Spectrum
    layout: str
    unit: str
    medium: str
    flux_per: str | None
    notes: tuple[str, ...]


def convert(recorded: Recorded, options: ReadSettings, name: str) -> Reading:
    """Apply what the user stated, and give vacuum microns and flux per unit wavelength."""
    notes = list(recorded.notes)

    def settle(what: str, stated: str | None, found: str | None) -> str | None:
        if stated and found and stated != found:
            notes.append(f"its {what} is {found}, but was read as {stated}, as stated")
        return stated or found

    wavelength = np.asarray(recorded.wavelength, float)
    placed = np.isfinite(wavelength) & (wavelength > 0)
    if placed.sum() < 2:
        raise FileError(name, "holds fewer than two positive wavelengths")
    if not placed.all():
        notes.append(f"{np.sum(~placed)} samples with no positive wavelength were left out")
        wavelength = wavelength[placed]
    stated, found = (
        unit and (length_unit(unit) or unit) for unit in (options.wavelength_unit, recorded.unit)
    )
    unit = settle("wavelength unit", stated, found)
    silent, assumed = [], []
    if not unit and recorded.usual_unit and plausible(wavelength, recorded.usual_unit):
        unit = recorded.usual_unit
    if not unit:
        unit = infer_unit(wavelength, options.near, name)
        silent, assumed = ["wavelength-unit"], [f"{unit}, the only plausible unit"]
    if recorded.flux.ndim == 1:
        notes += rounding(wavelength, recorded.flux[placed], unit)
    wavelength = possible_microns(wavelength, unit, name)
    medium = settle("medium", options.medium, recorded.medium)
    if not medium and recorded.by_iraf and wavelength.max() < 1:
        medium = "air"
        silent, assumed = [*silent, "medium"], [*assumed, "air, as is usual for IRAF in the optical"]
    if not medium:
        if wavelength.max() < 1:
            raise FileError(
                name,
                f"does not say whether its wavelengths are in air or vacuum, and both are usual "
                f"below 1 µm; they differ by 83 km/s, so state it with {how_to_state('medium', 'air')}",
            )
        medium = "vacuum"
        silent, assumed = [*silent, "medium"], [*assumed, "vacuum, as is usual in the infrared"]
    if silent:
        notes.append(f"states no {' or '.join(silent)}; read as {', and '.join(assumed)}")
    if medium == "air":
        wavelength = air_to_vacuum(wavelength)

    observation = _stated(recorded.observation, options, name)
    settle("frame", options.frame, recorded.observation.frame)
    flux, error, good, order, resolution = (
        array if array is None or placed.all() else array[..., placed]
        for array in (recorded.flux, recorded.error, recorded.good, recorded.order, recorded.resolution)
    )
    assert flux is not None
    if error is not None and not np.any((error > 0) & (error < np.inf)):
        notes.append("its errors are all zero or missing, so they were left out")
        error = None
    if error is not None and _are_variances(error, flux):
        notes.append("its errors are as small as the square of its scatter, so they were read as variances")
        error = np.sqrt(np.where(error > 0, error, np.nan))
    flux_per = settle("flux density", options.flux_per, flux_density(observation.flux_unit))
    if flux_per == "frequency":
        if flux.ndim == 3:  # A fill value is no longer one value once it is scaled.
            good = np.isfinite(flux) & (True if good is None else good)
            good &= ~fill_values(flux, good)
        flux, error, observation = per_wavelength(wavelength, flux, error, observation)
    if flux.ndim == 3:
        data: Cube | Spectrum = _cube(wavelength, flux, error, good, resolution, observation)
    else:
        data = _spectrum(wavelength, flux, error, good, order, resolution, observation)
    if not data.flux.any():
        raise FileError(name, "its flux is zero everywhere")
    return Reading(
        data=data, layout=recorded.layout, unit=unit, medium=medium, flux_per=flux_per, notes=tuple(notes)
    )


def _are_variances(error: np.ndarray, flux: np.ndarray) -> bool:
    """Whether errors are far too small for the flux's scatter, while their square roots suit it."""
    every = 1 + flux.shape[0] // 16 if flux.ndim == 3 else 1
    with np.errstate(invalid="ignore"):
        stated, steps = np.asarray(error[::every], float), np.abs(np.diff(np.asarray(flux[::every], float)))
    stated, steps = (each[np.isfinite(each) & (each > 0)] for each in (stated, steps))
    if not (stated.size and steps.size):
        return False
    usual, scatter = np.median(stated), np.median(steps)
    return bool(usual < 1e-6 * scatter and 0.1 < np.sqrt(usual) / scatter < 10)


def _stated(observation: Observation, options: ReadSettings, name: str) -> Observation:
    ra, dec = options.position or (None, None)
    stated: dict[str, Any] = {"frame": options.frame, "mjd": options.date, "ra": ra, "dec": dec}
    if (sky := observation.sky) and options.host:
        sky = sky.with_star_on_sky(*options.host)
    if sky and options.pointing_error is not None:
        sky = replace(sky, star_error=options.pointing_error)
    stated |= {"site": options.site, "name": name, "sky": sky}
    return replace(observation, **{key: value for key, value in stated.items() if value is not None})


def _cube(
    wavelength: np.ndarray, flux: np.ndarray, error: Any, good: Any, resolution: Any, observation: Observation
) -> Cube:
    if wavelength[0] > wavelength[-1]:
        wavelength, flux = wavelength[::-1], flux[..., ::-1]
        error, good, resolution = (
            None if array is None else array[..., ::-1] for array in (error, good, resolution)
        )
    return Cube(wavelength, flux, error=error, good=good, resolution=resolution, observation=observation)


def _spectrum(
    wavelength: np.ndarray,
    flux: np.ndarray,
    error: Any,
    good: Any,
    order: Any,
    resolution: Any,
    observation: Observation,
) -> Spectrum:
    order = find_orders(wavelength) if order is None else order
    good = np.ones(flux.size, bool) if good is None else good
    if resolution is not None:
        resolution = merge_repeats(wavelength, order, resolution, None, np.ones(flux.size, bool))[2]
    wavelength, order, flux, error, good = merge_repeats(wavelength, order, flux, error, good)
    return Spectrum(
        wavelength, flux, error=error, good=good, order=order, resolution=resolution, observation=observation
    )
