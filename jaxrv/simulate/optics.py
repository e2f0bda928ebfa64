"""Where light lands: a star's image with and without adaptive optics, and its speckled halo.

Each pattern is smooth in wavelength, so it is computed at a few wavelengths and interpolated.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import j1

_SEPARATION = 48.0  # spaxels from the host to the field's centre


@dataclass(frozen=True, eq=False)
class SimulatedOptics:
    """Patterns of shape (x, y, channels).

    Attributes:
        fwhm: Width of the diffraction core at mid-band, in spaxels.
        drift: Spaxels that the image moves from the first channel to the last.
    """

    shape: tuple[int, int]
    wavelength: np.ndarray
    fwhm: float
    drift: float

    def image(self, x: float, y: float, closed_loop: bool = True) -> np.ndarray:
        """The share of a source's light in each spaxel: an Airy pattern on an oval seeing halo."""
        inside = np.array([-1, 0, 1]) * np.sqrt(0.15)  # Gauss's points across a spaxel
        weight = np.array([5, 8, 5]) / 18
        columns, rows = (np.add.outer(np.arange(n), inside) for n in self.shape)

        def at(scale: float, phase: float) -> np.ndarray:
            dx = (columns - x - 0.6 * self.drift * phase)[:, :, None, None]
            dy = rows - y + 0.8 * self.drift * phase
            unit = self.fwhm * scale / 1.029  # λ/D
            z = np.maximum(np.pi * np.hypot(dx, dy) / unit, 1e-9)
            airy = np.pi * (j1(z) / z / unit) ** 2
            width = (2.0 if closed_loop else 6.0) * self.fwhm * scale**-0.2
            halo = 2 / (np.pi * width**2) * (1 + ((1.1 * dx) ** 2 + (dy / 1.1) ** 2) / width**2) ** -3
            strehl = np.exp(-0.35 / scale**2) if closed_loop else 0.0
            return np.einsum("xiyj,i,j->xy", strehl * airy + (1 - strehl) * halo, weight, weight)

        return self._across_band(at, 12)

    def speckles(self, generator: np.random.Generator) -> np.ndarray:
        """The host's halo, of unit mean: light from ripples across the pupil, which spreads out with λ."""
        radius, angle, delay = generator.random((3, 60))
        ripple = np.sqrt(radius) * np.exp(2j * np.pi * angle) * np.pi / (1.5 * self.fwhm)
        dx = np.arange(self.shape[0]) - self.shape[0] / 2 + _SEPARATION
        dy = np.arange(self.shape[1]) - self.shape[1] / 2

        def at(scale: float, _: float) -> np.ndarray:
            across = np.exp(1j * (np.outer(dx / scale, ripple.real) + 2 * np.pi * delay))
            field = across @ np.exp(1j * np.outer(ripple.imag, dy / scale))
            falloff = (1 + (dx[:, None] ** 2 + dy**2) / (20 * scale) ** 2) ** -1.4
            return falloff * (3 + np.abs(field) ** 2 / delay.size)

        halo = self._across_band(at, 48)
        return halo / halo.mean()

    def _across_band(self, pattern: Callable[[float, float], np.ndarray], count: int) -> np.ndarray:
        """Interpolate pattern(λ / mid-band, place in the band from -½ to ½) to every channel."""
        first, last = self.wavelength[[0, -1]]
        phase = np.linspace(-0.5, 0.5, count)
        scale = 1 + phase * (last - first) / self.wavelength.mean()
        samples = np.stack([pattern(*node) for node in zip(scale, phase, strict=True)], axis=-1)
        weights = make_interp_spline(phase, np.eye(count), 5)(np.linspace(-0.5, 0.5, self.wavelength.size))
        return (samples.reshape(-1, count) @ weights.T).reshape(*self.shape, -1)
