"""An exposure made ready for the kernels: split into bands, cleaned, scaled and dated."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from jaxrv.calibrate.barycentric import Method, barycentric_correction
from jaxrv.data.calibration import Calibration
from jaxrv.data.cube import Cube
from jaxrv.data.observation import Observation
from jaxrv.data.spectrum import Spectrum
from jaxrv.errors import InputError, JaxrvWarning
from jaxrv.model.band import Band
from jaxrv.model.model import Model
from jaxrv.processing.clean import clean
from jaxrv.processing.noise import variance_floor
from jaxrv_kernels.starlight import Pixels


@dataclass(frozen=True, eq=False)
class Patch:
    """The data of one band: (x, y, channels) arrays, and each spaxel's least variance."""

    band: Band
    order: int
    flux: np.ndarray
    good: np.ndarray
    error: np.ndarray | None
    floor: np.ndarray

    @cached_property
    def live(self) -> np.ndarray:
        return np.asarray(self.good.any(axis=2))

    def pixels(self, x: np.ndarray, y: np.ndarray, size: int) -> Pixels:
        """These spaxels, followed by dead ones up to ``size`` in all."""
        count = len(x)
        x, y = (np.pad(index, (0, size - count)) for index in (x, y))
        good = self.good[x, y]
        good[count:] = False
        error = None if self.error is None else self.error[x, y]
        return Pixels(self.flux[x, y], good, error, self.floor[x, y], self.band.offset[x, y])


@dataclass(frozen=True, eq=False)
class Exposure:
    """The result of ``prepare``. Flux is in units of ``scale``, so that float32 can hold its squares."""

    observation: Observation
    model: Model
    patches: tuple[Patch, ...]
    scale: float
    correction: float
    barycentric: Method

    @property
    def is_cube(self) -> bool:
        return self.patches[0].band.is_cube

    @property
    def flux_unit(self) -> tuple[float, str]:
        """The factor that turns an amplitude into the flux that is reported, and that flux's unit."""
        calibration = self.model.calibration
        if self.is_cube and calibration and calibration.reference_flux:
            return self.scale / calibration.reference_flux, f"flux ratio to the {calibration.reference}"
        return self.scale, self.observation.flux_unit or "data units"


def _check_calibration(calibration: Calibration, data: Cube | Spectrum) -> None:
    name, own, other = data.observation.name, calibration.wavelength, data.wavelength
    if own.shape != other.shape or not np.allclose(own, other, rtol=1e-7, atol=0):
        theirs, ours = (f"{w.size} channels, {w[0]:.4f} to {w[-1]:.4f} µm" for w in (own, other))
        raise InputError(f"{calibration.name}: calibrates another band ({theirs}) than {name} has ({ours})")
    offset, field = calibration.offset, data.flux.shape[:-1]
    if field and offset is not None and offset.shape != field:
        raise InputError(
            f"{calibration.name}: has offsets for {offset.shape} spaxels, but {name} has {field}"
        )


def _applied_correction(observation: Observation, model: Model) -> float:
    """What a ground-based pipeline has already shifted the telluric lines by, km/s."""
    if observation.frame == "barycentric" and observation.site and model.transmission:
        return barycentric_correction(replace(observation, frame="topocentric"))
    return 0.0


def _runs(data: Cube | Spectrum, model: Model) -> list[tuple[int, slice]]:
    """Each order's label and channels, within the model's range."""
    low, high = model.wavelength_range or (0, np.inf)
    wanted = (data.wavelength >= low) & (data.wavelength <= high)
    if isinstance(data, Cube):
        order = np.zeros(wanted.size, int)
    else:
        order, wanted = data.order, wanted & data.good
    fewest = (
        2 * (model.cutoff if model.continuum == "highpass" else max(model.cutoff, model.spline_nodes)) + 8
    )
    runs, short = [], []
    for label in np.unique(order[wanted]).tolist():
        channels = np.flatnonzero(wanted & (order == label))
        if channels.size >= fewest:
            runs.append((label, slice(int(channels[0]), int(channels[-1]) + 1)))
        else:
            short.append(label)
    name = data.observation.name
    if not runs:
        where = f" between {low:g} and {high:g} µm" if model.wavelength_range else ""
        raise InputError(
            f"{name}: has {wanted.sum()} usable channels{where}, and the continuum model needs {fewest}"
        )
    if short:
        message = f"{name}: orders {short} have fewer than {fewest} usable channels and are left out"
        warnings.warn(message, JaxrvWarning, stacklevel=3)
    return runs


def _patch(data: Cube | Spectrum, band: Band, order: int, channels: slice, scale: float) -> Patch:
    def cut(values: np.ndarray) -> np.ndarray:
        return values[..., channels].reshape(*band.offset.shape, -1)

    def padded(values: np.ndarray) -> np.ndarray:
        return np.pad(values, [(0, 0), (0, 0), (0, band.padding)]) if band.padding else values

    error = None if data.error is None else cut(data.error) / scale
    cleaned = clean(cut(data.flux) / scale, cut(data.good), error)
    flux, good = padded(cleaned.flux), padded(cleaned.good) & band.usable
    error = None if error is None else padded(error)
    return Patch(band, order, flux, good, error, variance_floor(flux, good, error, band.modes))


def prepare(data: Cube | Spectrum, model: Model, *, barycentric: Method = "astropy") -> Exposure:
    """All the work on an exposure that comes before the kernels. It is safe to run in a thread."""
    observation = data.observation
    if model.calibration:
        _check_calibration(model.calibration, data)
    correction = barycentric_correction(observation, barycentric)
    applied = _applied_correction(observation, model)
    field = data.flux.shape[:2] if isinstance(data, Cube) else None
    scale = float(np.abs(data.flux).sum(dtype=float) / np.count_nonzero(data.good))
    if scale == 0:
        raise InputError(f"{observation.name}: its flux is zero everywhere")

    patches = []
    for order, channels in _runs(data, model):
        key = data.wavelength[channels].tobytes(), channels.start, field, observation.resolution, applied
        band = model._bands.get(
            key, partial(Band, model, observation, data.wavelength, channels, field, applied)
        )
        patches.append(_patch(data, band, order, channels, scale))
    patches = [patch for patch in patches if patch.live.any()]
    if not patches:
        raise InputError(f"{observation.name}: no pixel is left after masking")
    if observation.site and model.star and not patches[0].band.has_transmission:
        message = f"{observation.name}: no transmission was given, so telluric lines are taken as removed"
        warnings.warn(message, JaxrvWarning, stacklevel=2)
    return Exposure(observation, model, tuple(patches), scale, correction + applied, barycentric)
