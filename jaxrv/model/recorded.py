"""Spectra that the instrument itself recorded, such as a standard's transmission or the host star."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from jaxrv.data.spectrum import Spectrum
from jaxrv.errors import FileError
from jaxrv.processing.clean import without_outliers


@dataclass(frozen=True, eq=False)
class ObservedOrder:
    """One order, with its bad samples filled. It is already broadened, so it is only interpolated.

    ``sigma`` is its line width in km/s in each of a band's channels, if that is not the mean spaxel's.
    """

    wavelength: np.ndarray
    flux: np.ndarray
    good: np.ndarray
    sigma: np.ndarray | None = None

    @classmethod
    def over(cls, spectrum: Spectrum, wavelength: np.ndarray, *, raw: bool) -> "ObservedOrder":
        """The order that shares most of these wavelengths; with its outliers masked if ``raw``."""

        def overlap(order: int) -> float:
            own = spectrum.wavelength[(spectrum.order == order) & spectrum.good]
            return min(own[-1], wavelength[-1]) - max(own[0], wavelength[0])

        order = max(np.unique(spectrum.order[spectrum.good]), key=overlap)
        if overlap(order) <= 0:
            raise FileError(
                spectrum.observation.name,
                f"has nothing between {wavelength[0]:.5f} and {wavelength[-1]:.5f} µm, where the data lie",
            )
        rows = spectrum.order == order
        own, flux, good = spectrum.wavelength[rows], spectrum.flux[rows], spectrum.good[rows]
        flux = flux / np.abs(flux).max()
        if raw:
            return cls(own, *without_outliers(flux, good))
        return cls(own, np.interp(own, own[good], flux[good]), good)

    def _position(self, wavelength: np.ndarray) -> np.ndarray:
        own = self.wavelength
        beyond = wavelength - np.clip(wavelength, own[0], own[-1])
        return np.interp(wavelength, own, np.arange(own.size)) + beyond * (own.size - 1) / (own[-1] - own[0])

    def __call__(self, wavelength: np.ndarray) -> np.ndarray:
        """A quintic spline, which is close to band-limited; mirrored beyond the ends."""
        return map_coordinates(self.flux, self._position(wavelength)[None], order=5, mode="mirror")

    def known(self, wavelength: np.ndarray) -> np.ndarray:
        """Where the samples on both sides are good."""
        edges = np.arange(-1, self.good.size + 1)
        return np.interp(self._position(wavelength), edges, np.pad(self.good, 1)) > 0.99
