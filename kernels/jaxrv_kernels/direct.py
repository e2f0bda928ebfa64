"""One stamp, with the planet column written out: exact at any RV and position, and differentiable."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrv_kernels import splines
from jaxrv_kernels.arrays import Array
from jaxrv_kernels.doppler import Spectrograph, Views, log_shift
from jaxrv_kernels.filters import lowpass
from jaxrv_kernels.linalg import matmul
from jaxrv_kernels.noise import weigh
from jaxrv_kernels.planet import NullFit, PlanetFit, column_pairs, fit_planet
from jaxrv_kernels.starlight import Spaxels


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
        return spectra if self.modes is None else spectra - lowpass(spectra, self.modes)

    def overlaps(self, planet: Array) -> tuple[Array, Array, NullFit]:
        """a and b of these unfiltered planet columns, and the fit without them."""
        spaxels, columns = self.spaxels, self.filter(planet)
        weighted, remainder = weigh(spaxels.bands, columns), spaxels.remainder(columns)
        a = jnp.stack([(weighted[i] * remainder[j]).sum() for i, j in column_pairs(len(columns))])
        return a, (weighted * spaxels.residual).sum(axis=(1, 2)), jax.tree.map(jnp.sum, spaxels.null)

    def fit(self, planet: Array) -> PlanetFit:
        """The fit of these unfiltered planet columns together with the starlight."""
        return fit_planet(*self.overlaps(planet))


class Stamp(SolvedStamp):
    """With the ``views`` that its spaxels have of a spectrum."""

    spectrograph: Spectrograph
    views: Views

    def planet(self, transforms: Array, rv: Array, x: Array, y: Array) -> Array:
        """The unfiltered (columns, spaxels, channels) planet, from each column's rest-frame transform."""
        shift = log_shift(jnp.asarray(rv, self.x.dtype), self.correction)[None]
        spectra = jax.vmap(self.spectrograph.observe, (0, None, None))(transforms, shift, self.views)
        return self.image(x, y) * spectra[:, :, 0]

    def moments(self, transforms: Array, shifts: Array, terms: int) -> tuple[Array, Array]:
        """a and b in each spaxel before the PSF's images are applied, for its first ``terms``.

        They are (spaxels, columns, terms, columns, terms, RVs) and (spaxels, columns, terms, RVs).
        """
        spaxels = self.spaxels
        spectra = jnp.stack([self.spectrograph.observe(each, shifts, self.views) for each in transforms])
        parts = self.filter(spectra.swapaxes(1, 2)[:, None] * self.psf_basis[:terms, None, None])
        weighted = weigh(spaxels.bands, parts)
        shared = spaxels.overlaps(weighted)
        # Sums of products fuse into one pass, where so many small matrix products would not.
        a = (weighted[:, :, None, None] * parts).sum(axis=-1) - (shared[:, :, None, None] * shared).sum(
            axis=-1
        )
        a = jnp.moveaxis(a, -1, 0)
        return a, jnp.moveaxis((weighted * spaxels.residual).sum(axis=-1), -1, 0)
