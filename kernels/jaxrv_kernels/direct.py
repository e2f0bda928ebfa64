"""One stamp, with the planet column written out: exact at any RV and position, and differentiable."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrv_kernels import splines
from jaxrv_kernels.arrays import Array
from jaxrv_kernels.doppler import Spectrograph, log_shift
from jaxrv_kernels.filters import highpass
from jaxrv_kernels.linalg import matmul
from jaxrv_kernels.noise import weigh
from jaxrv_kernels.planet import PlanetFit, column_pairs, fit_planet
from jaxrv_kernels.starlight import Spaxels


def overlaps(spaxels: Spaxels, columns: Array) -> tuple[Array, Array, Array]:
    """a and b of (columns, spaxels, channels) planet columns, and what the starlight cannot fit of them."""
    weighted, lines = weigh(spaxels.bands, columns), spaxels.remainder(columns)
    a = jnp.stack([(weighted[i] * lines[j]).sum() for i, j in column_pairs(len(columns))])
    return a, (weighted * spaxels.residual).sum(axis=(1, 2)), lines


class SolvedStamp(eqx.Module):
    """A few spaxels with their starlight solved, and the PSF that puts a planet on them.

    Attributes:
        x, y: (spaxels,) their positions.
        psf, oversampling: (m, m, terms) spline coefficients of the PSF's images, and their
            samples a spaxel.
        psf_basis: (terms, channels).
        modes: What the filter removes, or None.
        correction: Barycentric, km/s.
    """

    spaxels: Spaxels
    x: Array
    y: Array
    psf: Array
    oversampling: Array
    psf_basis: Array
    modes: Array | None
    correction: Array

    def image(self, x: Array, y: Array) -> Array:
        """(spaxels, channels) the share of a planet there that falls in each."""
        half = self.psf.shape[0] // 2
        dx, dy = (self.x - x) * self.oversampling, (self.y - y) * self.oversampling
        inside = (jnp.abs(dx) < half - 1) & (jnp.abs(dy) < half - 1)
        return matmul(splines.sample_image(self.psf, dx + half, dy + half) * inside[:, None], self.psf_basis)

    def filter(self, spectra: Array) -> Array:
        return highpass(spectra, self.modes)

    def fit(self, planet: Array) -> PlanetFit:
        """The fit of these unfiltered planet columns together with the starlight."""
        a, b, _ = overlaps(self.spaxels, self.filter(planet))
        return fit_planet(a, b, jax.tree.map(jnp.sum, self.spaxels.null))


class Stamp(SolvedStamp):
    """With how its spaxels see a spectrum.

    Attributes:
        blend: (spaxels, states) interpolates from the states of a spectrograph.
        response: (states, channels) what multiplies the planet's spectrum.
    """

    blend: Array
    response: Array

    def planet(self, spectrograph: Spectrograph, transforms: Array, rv: Array, x: Array, y: Array) -> Array:
        """The unfiltered (columns, spaxels, channels) planet, from each column's rest-frame transform."""
        shift = log_shift(jnp.asarray(rv, self.x.dtype), self.correction)[None]
        spectra = spectrograph.observe(transforms, shift, product=True)[:, :, 0]
        return self.image(x, y) * matmul(self.blend, spectra * self.response)
