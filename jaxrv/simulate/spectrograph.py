"""A lenslet spectrograph like OSIRIS: dispersion, wavelength errors, noise and defects."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from jaxrv.data.cube import Cube
from jaxrv.data.observation import Observation
from jaxrv.data.spectrum import Spectrum
from jaxrv.data.units import SPEED_OF_LIGHT
from jaxrv.errors import FileError, InputError
from jaxrv.simulate import flaws
from jaxrv.simulate.spectra import WAVELENGTH, atmosphere, smoothed

RESOLUTION = 4000.0
_READ_NOISE = 5.0
# First wavelength, step, channels, and where a shorter run of channels is centred.
_BANDS = {"Kbb": (1.965, 0.00025, 1665, 2.285), "Hbb": (1.473, 0.0002, 1651, 1.53)}


def channel_wavelengths(band: str, channels: int | None) -> np.ndarray:
    """The band's channels, or a run of them where both the planet and the sky have lines."""
    if band not in _BANDS:
        raise InputError(f"the simulator has the bands {' and '.join(_BANDS)}, not {band!r}")
    start, step, total, centre = _BANDS[band]
    channels = total if channels is None else channels
    if not 16 <= channels <= total:
        raise InputError(f"{band} can be simulated with 16 to {total} channels, not {channels}")
    first = np.clip(round((centre - start) / step) - channels // 2, 0, total - channels)
    return start + step * (first + np.arange(channels))


def offset_pattern(shape: tuple[int, int]) -> np.ndarray:
    """The wavelength error across the field, with zero mean and unit rms; the same on every night."""
    x, y = np.indices(shape)
    pattern = np.sin(0.21 * y + 0.13 * x) + 0.8 * np.cos(0.45 * x - 1) + 0.5 * (y // 16 % 2)
    pattern += 0.3 * np.random.default_rng(0).standard_normal(shape)
    return (pattern - pattern.mean()) / (pattern.std() or 1)


@dataclass(frozen=True, eq=False)
class SimulatedSpectrograph:
    """Turns spectra and count rates into cubes.

    Attributes:
        offset: (x, y) microns; a channel truly sees ``wavelength - offset``.
        noise: Scales photon and read noise and the number of defects.
        flaws: Those of ``flaws.FLAWS`` that it has.
    """

    wavelength: np.ndarray
    offset: np.ndarray
    noise: float
    flaws: frozenset[str] = frozenset()

    def disperse(
        self, source: Spectrum, velocity: float = 0.0, *, vsini: float = 0.0, airmass: float = 1.0
    ) -> np.ndarray:
        """(x, y, channels) spectra of unit mean. Tellurics act before the line-spread function does."""
        seen, shape = self.wavelength - self.offset[..., None], self.offset.shape
        if "dispersion" in self.flaws:
            seen = seen - flaws.tilts(shape, self.wavelength)
        reach = 1 + (400 + vsini) / SPEED_OF_LIGHT
        near = slice(*np.searchsorted(WAVELENGTH, [seen.min() / reach, seen.max() * reach]))
        fine = WAVELENGTH[near]
        emitted = fine / (1 + velocity / SPEED_OF_LIGHT)
        known = source.wavelength[source.good]
        if not (known[0] < min(emitted[0], seen.min()) and max(emitted[-1], seen.max()) < known[-1]):
            raise FileError(source.observation.name, "does not cover the shifted band")
        flux = CubicSpline(known, source.flux[source.good])(emitted)
        if vsini:
            flux = smoothed(flux, 0.0, vsini=vsini)
        flux = flux * atmosphere().flux[near] ** airmass
        sigma, spectra = SPEED_OF_LIGHT / RESOLUTION / np.sqrt(8 * np.log(2)), np.zeros(seen.shape)
        for width, share in (
            flaws.line_widths(shape, self.wavelength) if "lsf" in self.flaws else [(1.0, 1.0)]
        ):
            spectra += share * CubicSpline(fine, smoothed(flux, width * sigma))(seen)
        return spectra / spectra.mean()

    def expose(
        self,
        rate: np.ndarray,
        observation: Observation,
        generator: np.random.Generator,
        unseen: np.ndarray | float = 0.0,
    ) -> Cube:
        """Record counts a second, with noise, flagged pixels, and cosmic rays that are not flagged.

        ``unseen`` is a rate that adds its photon noise alone.
        """
        seconds = observation.exposure_time or 1.0
        rate = flaws.with_ghost(rate) if "ghost" in self.flaws else rate
        counts, variance = (rate * seconds).ravel(), (np.maximum(rate, 0) + unseen) * seconds + _READ_NOISE**2
        good = np.ones(counts.size, bool)
        if self.noise:
            counts += (
                self.noise * np.sqrt(variance).ravel() * generator.standard_normal(counts.size, np.float32)
            )
            defects = min(self.noise, 10) * counts.size
            struck = generator.integers(counts.size, size=round(1e-4 * defects))
            counts[struck] += generator.lognormal(7.5, 0.7, struck.size)
            good[generator.integers(counts.size, size=round(2e-3 * defects))] = False
        counts = flaws.as_detected(counts.reshape(rate.shape), self.flaws)
        flux = (counts / seconds).astype(np.float32)
        good = good.reshape(rate.shape)
        good[0, 0] = good[-1, -1] = min(rate.shape[:2]) < 3  # two dead lenslets
        return Cube(self.wavelength, flux, good=good, observation=observation)
