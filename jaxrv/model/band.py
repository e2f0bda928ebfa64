"""A model set up for one run of channels: a cube's band, or one order of a spectrum."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxrv.data.observation import Observation
from jaxrv.data.spectrum import Spectrum
from jaxrv.data.units import SPEED_OF_LIGHT
from jaxrv.errors import InputError
from jaxrv.model.cache import Cache
from jaxrv.model.model import Model
from jaxrv.model.psf import StampPSF, gaussian_psf
from jaxrv.model.recorded import Recorded
from jaxrv.processing.broaden import SAMPLES_A_SIGMA, FineGrid, known_samples, line_sigma, require_coverage
from jaxrv_kernels import chebyshev
from jaxrv_kernels.doppler import Spectrograph
from jaxrv_kernels.filters import cosine_modes

_EDGE_CHANNELS = 20
# Orders of about one length share their compiled kernels, as channels and fine grids are rounded up.
_ORDER_PADDING = 256
_LEAST_REACH = 512.0
_PRODUCT_STEP = 2.5  # km/s: resolves telluric lines
_OPAQUE = 1e-3


@dataclass(frozen=True, eq=False)
class Optics:
    """The spectrograph on a fine grid, and the weights that give a spectrum's band mean there."""

    grid: FineGrid
    spectrograph: Spectrograph
    mean_weights: np.ndarray


class Band:
    """What the exposures of one wavelength grid share.

    Attributes:
        wavelength: (channels,) nominal; a spectrum's is padded beyond ``length`` with its last value.
        true: The topocentric wavelengths that the mean spaxel sees.
        offset: (x, y) each spaxel's offset from that mean, in units of ``offset_range`` microns.
        sigma: Of the line-spread function, km/s.
    """

    def __init__(
        self,
        model: Model,
        observation: Observation,
        wavelength: np.ndarray,
        channels: slice,
        field: tuple[int, ...] | None,
        applied_correction: float,
    ) -> None:
        """``field`` is a cube's (x, y) shape, or None for a spectrum. ``channels`` are the ones used."""
        self.model, self.is_cube, self.cache = model, field is not None, Cache(256)
        self.resolution = model.resolution or observation.resolution or 0.0
        if not self.resolution:
            raise InputError(f"{observation.name}: its spectral resolution is unknown; give the resolution")
        self.sigma = line_sigma(self.resolution)
        wavelength = wavelength[channels]
        self.channels, self.length = channels, wavelength.size
        self.padding = 0 if self.is_cube else -self.length % _ORDER_PADDING
        self.wavelength = np.pad(wavelength, (0, self.padding), mode="edge")
        self.modes = np.pad(cosine_modes(self.length, model.cutoff), [(0, 0), (0, self.padding)])

        calibration = model.calibration
        offset = np.zeros(field or (1, 1))
        if calibration and calibration.offset is not None:
            offset = offset + (calibration.offset if self.is_cube else calibration.offset.mean())
        self.true = (self.wavelength - offset.mean()) / (1 + applied_correction / SPEED_OF_LIGHT)
        self.offset_range = float(np.ptp(offset) and np.abs(offset - offset.mean()).max())
        self.offset = (offset - offset.mean()) / (self.offset_range or np.inf)

        if not self.is_cube:
            self.psf = StampPSF.point(self.wavelength.size)
        elif model.psf_fwhm is not None:
            psf = gaussian_psf(model.psf_fwhm, wavelength, model.stamp)
            self.psf = StampPSF.compress(psf, slice(None), model.stamp)
        elif calibration and calibration.psf:
            self.psf = StampPSF.compress(calibration.psf, channels, model.stamp)
        else:
            raise InputError(
                f"{observation.name}: a cube needs a PSF; give psf_fwhm, or a calibration with one"
            )

    @property
    def highpass(self) -> bool:
        return self.model.continuum == "highpass"

    @property
    def line_width(self) -> float:
        """The planet's lines' standard deviation, km/s."""
        return float(np.hypot(self.sigma, self.model.vsini / 2))

    def offset_nodes(self, count: int | None = None) -> np.ndarray:
        """Chebyshev nodes over the offsets, microns; by default enough to interpolate to rounding error."""
        if count is None:
            # A wave of k radians per km/s has Chebyshev coefficients below (k h / 2)ⁿ / n!.
            growth = 3.5 / self.sigma * SPEED_OF_LIGHT * self.offset_range / self.true[0] / 2
            count, bound = 1, growth
            while bound > 1e-8:
                count += 1
                bound *= growth / count
        return chebyshev.nodes(count) * self.offset_range

    @cached_property
    def star_observed(self) -> Recorded | None:
        observed = self.model.star_observed
        return Recorded.over(observed, self.wavelength, raw=True) if observed else None

    @cached_property
    def _measured_transmission(self) -> Recorded | None:
        calibration = self.model.calibration
        if self.model.transmission or not (calibration and calibration.transmission):
            return None
        return Recorded.over(calibration.transmission, self.true, raw=False)

    @property
    def has_transmission(self) -> bool:
        return bool(self.model.transmission or self._measured_transmission or self.star_observed)

    @cached_property
    def product(self) -> bool:
        """Whether transmission and spectra are broadened together."""
        model = self.model
        if model.broadening != "auto" or model.transmission is None:
            return model.broadening == "product"
        resolved = self.sampling(model.transmission) < self.sigma / 3
        return resolved and model.shift_starlight and not self.highpass

    def sampling(self, spectrum: Spectrum) -> float:
        """A model spectrum's typical step within the band, km/s."""
        wavelength = self.samples(spectrum)[0]
        first, last = np.searchsorted(wavelength, self.true[[0, -1]])
        steps = np.diff(np.log(wavelength[max(first - 1, 0) : last + 1]))
        return float(SPEED_OF_LIGHT * np.median(steps)) if steps.size else np.inf

    def samples(self, spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
        return self.cache.get(("samples", spectrum), lambda: known_samples(spectrum))

    def optics(self, reach: float = 0.0) -> Optics:
        """On a fine grid that allows Doppler shifts and spins of ``reach`` km/s in all."""
        reach = 2 ** np.ceil(np.log2(max(reach, _LEAST_REACH)))
        return self.cache.get(("optics", reach), lambda: self._optics(reach))

    def _optics(self, reach: float) -> Optics:
        step = min(self.sigma / SAMPLES_A_SIGMA, _PRODUCT_STEP if self.product else np.inf)
        low, high = self.true[0] - self.offset_range, self.true[-1] + self.offset_range
        grid = FineGrid.around(low, high, step, reach + 8 * self.sigma)
        if not self.is_cube:
            unit = 2 ** (grid.size.bit_length() - 2)
            grid = replace(grid, size=-(-grid.size // unit) * unit)
        if self.model.transmission:
            require_coverage(self.model.transmission, self.true[0], self.true[-1])
            transmission, blur = grid.average(*self.samples(self.model.transmission)), self.sigma
        elif self._measured_transmission:
            transmission, blur = self._measured_transmission(grid.wavelength()), 0.0
        elif self.star_observed:
            nominal = np.interp(grid.wavelength(), self._extended(self.true), self._extended(self.wavelength))
            transmission, blur = self.star_observed(nominal), 0.0
        else:
            transmission, blur = np.ones(grid.size), 0.0
        transmission = transmission / np.abs(transmission).max()
        index, fraction = np.divmod(grid.position(self.true), 1)
        spectrograph = Spectrograph(
            index=index.astype(np.int32),
            fraction=fraction,
            wavelength=self.true,
            step=np.float64(step),
            sigma=np.float64(self.sigma),
            transmission=transmission if self.product else grid.coefficients(transmission, blur),
            product=self.product,
            shift_transmission=self.model.shift_starlight,
        )
        channel = np.interp(
            np.arange(grid.size + 1) - 0.5, (index + fraction)[: self.length], np.arange(self.length)
        )
        return Optics(grid, spectrograph, np.diff(channel) / (self.length - 1) * transmission)

    def _extended(self, wavelength: np.ndarray) -> np.ndarray:
        return np.r_[wavelength[0] / 2, wavelength[: self.length], wavelength[-1] * 2]

    def transform(self, spectrum: Spectrum, optics: Optics, vsini: float) -> np.ndarray:
        """A rest-frame spectrum, spun up and scaled so that its band mean as recorded is one."""

        def make() -> np.ndarray:
            flux = optics.grid.average(*self.samples(spectrum))
            mean = np.abs(flux) @ optics.mean_weights
            if not mean > 0:
                raise InputError(f"{spectrum.observation.name}: is zero throughout the data's band")
            return optics.spectrograph.transform(flux / mean, vsini or None, self.model.limb_darkening)

        return self.cache.get(("transform", spectrum, optics, vsini), make)

    def planet(self, columns: tuple[Spectrum, ...], optics: Optics) -> np.ndarray:
        """The transform of each planet column, spun up."""
        return np.stack([self.transform(column, optics, self.model.vsini) for column in columns])

    def transmission(self, offsets: np.ndarray) -> np.ndarray:
        """(offsets, channels), at the instrument's resolution."""
        optics = self.optics()
        flat = optics.spectrograph.transform(np.ones(optics.grid.size))
        return optics.spectrograph.observe(flat, np.zeros(1), offsets)[:, 0]

    @cached_property
    def usable(self) -> np.ndarray:
        """Channels away from the ends, where light gets through and the recorded spectra are known."""
        transmission = self.transmission(np.zeros(1))[0]
        usable = transmission > _OPAQUE * transmission.max()
        edge = min(_EDGE_CHANNELS, self.length // 50)
        usable[:edge] = usable[self.length - edge :] = False
        for recorded, wavelength in (
            (self._measured_transmission, self.true),
            (self.star_observed, self.wavelength),
        ):
            if recorded:
                usable &= recorded.known(wavelength + self.offset_range * np.array([[-1], [0], [1]])).all(
                    axis=0
                )
        return usable
