"""An exposure made ready for the kernels: dated, scaled, split into bands, and fitted with no planet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from jaxrv.calibrate.barycentric import applied_correction, barycentric_correction, below_horizon
from jaxrv.compute import on_accelerator
from jaxrv.data.cube import Cube
from jaxrv.data.observation import Observation
from jaxrv.data.spectrum import Spectrum
from jaxrv.errors import FileError, held_warnings, warn
from jaxrv.model.band import Band
from jaxrv.model.checks import check_setup
from jaxrv.model.coverage import rest_span
from jaxrv.model.field import Cut, Shared, Sheet
from jaxrv.model.model import Model
from jaxrv.model.patch import Patch, first_patch, resumed_patch
from jaxrv.model.sources import Source
from jaxrv.model.star import FieldStar, measure_star
from jaxrv.processing.broaden import require_coverage
from jaxrv.processing.clean import Cleaned, clean
from jaxrv.settings.groups import Method
from jaxrv_kernels.clean import grow
from jaxrv_kernels.doppler import log_shift

_STAR_ERROR, _SATURATED_STAR_ERROR = 0.03, 0.15  # spaxels, by which speckles move the fit of its image


@dataclass(frozen=True, eq=False)
class Exposure:
    """The result of ``prepare``. Flux is in units of ``scale``, so that float32 can hold its squares.

    ``notes`` are the warnings that it gave, and ``flags`` name those that cast doubt on any result.
    """

    observation: Observation
    model: Model
    patches: tuple[Patch, ...]
    scale: float
    correction: float
    barycentric: Method
    notes: tuple[str, ...]
    flags: tuple[str, ...]

    @property
    def is_cube(self) -> bool:
        return self.patches[0].band.is_cube

    @cached_property
    def _levels(self) -> np.ndarray:
        """Each patch's mean flux, its scatter, and its number of pixels."""
        values = [patch.cut.flux[patch.cut.smooth] for patch in self.patches]
        return np.array([(each.mean(), each.std(), each.size) for each in values]).T

    @property
    def has_continuum(self) -> bool:
        """It may have been taken out of the data."""
        return bool(np.any(self._levels[0] > self._levels[1] / 2))

    @cached_property
    def throughput(self) -> np.ndarray:
        """The share of a companion's light that each patch records, with a mean of one.

        It follows the orders' own mean flux; with no continuum, all count alike.
        """
        if len(self.patches) == 1 or not self.has_continuum:
            return np.ones(len(self.patches))
        level, spread, count = self._levels
        shares = np.maximum(level, spread / np.sqrt(count))
        return shares / shares.mean()

    @property
    def star(self) -> FieldStar | None:
        return self.patches[0].band.star

    @property
    def flux_unit(self) -> tuple[float, str]:
        """The factor that turns an amplitude into the flux that is reported, and that flux's unit."""
        calibration = self.model.calibration
        if self.star:
            return self.scale / self.star.flux, "flux ratio to the host"
        if self.is_cube and calibration and calibration.reference_flux:
            return self.scale / calibration.reference_flux, f"flux ratio to the {calibration.reference}"
        return self.scale, self.observation.flux_unit or "data units"


@dataclass(frozen=True, eq=False, kw_only=True)
class Groundwork:
    """What one pass over a cube can hand to the next, once the pixels' pattern has changed it a little.

    Attributes:
        smooth, filled: ``Cut``'s mask as bits; and the places and values of the pixels that were filled.
    """

    scale: float
    smooth: np.ndarray
    filled: tuple[np.ndarray, np.ndarray]
    shared: Shared
    sources: tuple[Source, ...]

    @classmethod
    def of(cls, sheet: Sheet, sources: Sequence[Source]) -> "Groundwork":
        cut, shared = sheet.cut, replace(sheet.shared, absorbed=np.zeros(0))
        changed = np.flatnonzero(cut.filled != cut.flux)
        return cls(
            scale=cut.unit,
            smooth=np.packbits(cut.smooth),
            filled=(changed, cut.filled.flat[changed]),
            shared=shared,
            sources=tuple(sources),
        )


def _applied_correction(observation: Observation, model: Model) -> float:
    """What a ground-based pipeline has already shifted the telluric lines by, km/s."""
    if not (model.transmission or (model.calibration and model.calibration.transmission)):
        return 0.0
    if observation.frame == "barycentric" and observation.site and None in (observation.mjd, observation.ra):
        cause = (
            "its pipeline has moved the telluric lines by the barycentric correction, which cannot be found "
            "without a date and a position; state them with --date and --position"
        )
        if model.transmission:
            raise FileError(observation.name, f"{cause}, or leave out the transmission")
        warn(f"{observation.name}: {cause}")
    return applied_correction(observation)


def _orders(data: Cube | Spectrum, model: Model) -> list[tuple[int, slice]]:
    """Each order's label and channels, within the model's range."""
    low, high = model.wavelength_range or (0, np.inf)
    wanted = (data.wavelength >= low) & (data.wavelength <= high)
    if isinstance(data, Cube):
        order = np.zeros(wanted.size, int)
    else:
        order, wanted = data.order, wanted & data.good
    fewest = 2 * (model.cutoff if model.highpass else max(model.cutoff, model.spline_nodes)) + 8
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
        raise FileError(
            name, f"has {wanted.sum()} usable channels{where}, and the continuum model needs {fewest}"
        )
    if short:
        warn(f"{name}: orders {short} have fewer than {fewest} usable channels and are left out")
    return runs


def _star(band: Band, used: np.ndarray, correction: float) -> tuple[np.ndarray, np.ndarray | None]:
    """The starlight at the nodes, and the telluric amplitudes with which a planet shares its air."""
    model, tellurics = band.model, None if band.model.paper else band.tellurics
    depth = None if tellurics is None else np.zeros(len(tellurics.changes))
    if model.star is not None:
        rv = np.array([model.star_rv], float)
        require_coverage(model.star, *rest_span(band, used, rv, correction))
        return band.modelled_host(log_shift(rv, correction)), depth
    if tellurics and model.fit_field:
        depth = tellurics.matching(band.host[0], band.transmission[0])
    return band.host, depth


def _cut(
    data: Cube | Spectrum, band: Band, order: int, scale: float, correction: float, earlier: Groundwork | None
) -> Cut | None:
    """None if no pixel is left."""

    def cut(values: np.ndarray) -> np.ndarray:
        return values[..., band.channels].reshape(*band.states.field, -1)

    def padded(values: np.ndarray) -> np.ndarray:
        return np.pad(values, [(0, 0), (0, 0), (0, band.padding)]) if band.padding else values

    flux, known = cut(data.flux) / scale, cut(data.good)
    if band.star:
        known = known & ~band.star.saturated[..., None]
    error = None if data.error is None else cut(data.error) / scale
    if earlier:
        good = np.unpackbits(earlier.smooth, count=flux.size).view(bool).reshape(flux.shape)
        cleaned = Cleaned(flux.copy(), good & known)
        cleaned.flux.flat[earlier.filled[0]] = earlier.filled[1]
    else:
        cleaned = clean(flux, known, error, on_device=band.is_cube and on_accelerator())
    if band.model.clean:
        known = known & ~grow(known & (flux == 0))
    known, smooth = (padded(mask) & band.usable for mask in (known, cleaned.good))
    if not smooth.any():
        return None
    star, depth = _star(band, known.any(axis=(0, 1)), correction)
    return Cut(
        band=band,
        order=order,
        unit=scale,
        flux=padded(flux),
        error=None if error is None else padded(error),
        known=known & smooth.any(axis=2, keepdims=True),
        filled=padded(cleaned.flux),
        smooth=smooth,
        star=star,
        depth=depth,
    )


def _band(data: Cube | Spectrum, model: Model, channels: slice, applied: float) -> Band:
    if model.star_in_field:
        if not isinstance(data, Cube):
            raise FileError(data.observation.name, "is a spectrum, with no field to take the star from")
        return Band(model, data, channels, applied, measure_star(data, channels, model.stamp))
    arrays = (None if each is None else each.tobytes() for each in (data.wavelength, data.resolution))
    key = *arrays, channels.start, channels.stop, data.flux.shape, data.observation.resolution, applied
    return model._bands.get(key, partial(Band, model, data, channels, applied, None))


def prepare(
    data: Cube | Spectrum,
    model: Model,
    *,
    barycentric: Method = "astropy",
    band: Band | None = None,
    earlier: Groundwork | None = None,
) -> Exposure:
    """All the work on an exposure that comes before the kernels. It is safe to run in a thread.

    A cube can be given the ``band`` of an earlier copy of itself, or the groundwork of an ``earlier`` pass.
    """
    observation = data.observation
    with held_warnings() as notes:
        flags, applied = check_setup(data, model), _applied_correction(observation, model)
        correction = barycentric_correction(observation, barycentric) + applied
        if correction and not isinstance(barycentric, int | float) and below_horizon(observation):
            flags.append("below_horizon")
        scale = (
            earlier.scale
            if earlier
            else float(np.abs(data.flux).sum(dtype=float) / np.count_nonzero(data.good))
        )
        if scale == 0:
            raise FileError(observation.name, "its flux is zero everywhere")
        cuts = (
            _cut(data, band or _band(data, model, channels, applied), order, scale, correction, earlier)
            for order, channels in _orders(data, model)
        )
        patches = tuple(
            resumed_patch(cut, earlier.shared, earlier.sources) if earlier else first_patch(cut)
            for cut in cuts
            if cut
        )
        if not any(patch.live.any() for patch in patches):
            raise FileError(observation.name, "no pixel is left after masking")
        if observation.site and model.star and not patches[0].band.has_transmission:
            warn(f"{observation.name}: no transmission was given, so telluric lines are taken as removed")
    for note in notes:
        warn(note)
    if (star := patches[0].band.star) and (sky := observation.sky):
        error = (_SATURATED_STAR_ERROR if star.saturated.any() else _STAR_ERROR) * sky.scale
        observation = replace(observation, sky=sky.with_star_in_field(star.x, star.y, error))
    return Exposure(observation, model, patches, scale, correction, barycentric, tuple(notes), tuple(flags))
