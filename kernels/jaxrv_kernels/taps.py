"""The planet in a stamp, cheaply enough to sample: a few sums of a half-broadened spectrum.

The spectrum is first blurred by a Gaussian narrower than any spaxel's, and thinned: the *base*. Each pixel is
then a weighted sum of a dozen samples of the base, its *taps*. In one channel, a stamp's spaxels have nearly
the same taps, so a few sums serve them all.
"""

import equinox as eqx
import jax.numpy as jnp
from jax.lax import optimization_barrier

from jaxrv_kernels.arrays import Array
from jaxrv_kernels.direct import SolvedStamp
from jaxrv_kernels.doppler import delays
from jaxrv_kernels.noise import weigh


class TappedStamp(eqx.Module):
    """A stamp, and how its pixels follow from the base.

    Attributes:
        blur: (frequencies,) makes the base's transform from the spectrum's.
        transmission: On the fine grid, to be broadened together with the spectrum; or None.
        index: (taps, channels) the samples of the base that each channel sums.
        taps: (sums, taps, channels) their weights.
        mixing: (sums, spaxels, channels) from the sums to the pixels. It holds the spaxels' response, and
            the PSF too if the planet's position is fixed.
    """

    stamp: SolvedStamp
    blur: Array
    transmission: Array | None
    index: Array
    taps: Array
    mixing: Array

    def base(self, transform: Array, angle: Array) -> Array:
        """For a rest-frame transform, moved by ``angle`` radians of its first harmonic."""
        moved = transform * delays(len(transform), jnp.asarray(angle))
        if self.transmission is not None:
            moved = jnp.fft.rfft(jnp.fft.irfft(moved, len(self.transmission)) * self.transmission)
        return jnp.fft.irfft(moved[: len(self.blur)] * self.blur)

    def planet(self, base: Array, position: Array | None) -> Array:
        """The unfiltered (spaxels, channels) planet."""
        taken = optimization_barrier(base.at[self.index].get(mode="promise_in_bounds"))
        sums = optimization_barrier((self.taps * taken).sum(axis=1))
        spectra = sum(own * each for own, each in zip(self.mixing, sums, strict=True))
        return spectra if position is None else spectra * self.stamp.image(*position)

    def overlaps(self, planet: Array) -> tuple[Array, Array]:
        """a and b."""
        spaxels, column = self.stamp.spaxels, optimization_barrier(self.stamp.filter(planet))
        weighted = optimization_barrier(weigh(spaxels.bands, column))
        a = (weighted * column).sum() - (spaxels.overlaps(weighted) ** 2).sum()
        return a, (weighted * spaxels.residual).sum()
