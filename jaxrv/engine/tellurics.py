"""How an exposure's tellurics differ from the transmission that was given."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from jaxrv.engine.splines import spline_shapes
from jaxrv.engine.types import InStates
from jaxrv.processing.clean import MAD_TO_SIGMA
from jaxrv_kernels.clean import masked_median
from jaxrv_kernels.linalg import einsum, inverse, matmul

_DARKEST = 0.02  # of the envelope: a line's depth counts no further, since its core holds no light
_STRETCHES = 4  # of a band, about one for each gas
_CONTINUUM_NODES, _CHANNELS_A_NODE = 20, 20  # splines that take up the star's smooth errors, and spare lines
# The widths of Gaussian priors, as a night's changes go. Shifts are in channels, blurs in channels squared.
_DEPTH, _DEPTH_APART, _SATURATION, _SHIFT, _BLUR = 0.5, 0.1, 0.1, 0.3, 0.2
_CONTINUUM_PRECISION = 1e-3  # nearly flat
_REWEIGHTINGS, _OUTLIER_SIGMAS = 4, 3.0  # of a Cauchy loss, which has then settled
_RECORDED_SNR = 100.0  # a guess; the fit's own scatter soon replaces it

Amplitudes = Float[Array, " changes"]
Spectrum = Float[Array, " channels"]


class Tellurics(NamedTuple):
    """Changes to the log of the transmission, each the size of its prior; zero where none is allowed.

    They are the lines' depth; the saturation of deep lines; the depth in each stretch of the band, since
    gases vary apart; a shift in wavelength; and a blur.
    """

    changes: Float[Array | np.ndarray, "changes states channels"]
    continuum: Float[Array | np.ndarray, "splines channels"]

    @classmethod
    def of(cls, transmission: np.ndarray, usable: np.ndarray, length: int) -> "Tellurics":
        """On the host, from the transmission in the states. Its upper envelope stays as it is."""
        channels = transmission.shape[1]
        envelope = gaussian_filter1d(maximum_filter1d(transmission[0], length // 4), length / 16)
        relative = np.hypot(transmission / np.maximum(envelope, _DARKEST * envelope.max()), _DARKEST)
        depth, slope = np.log(relative), np.gradient(relative, axis=1)
        position = np.linspace(0, (_STRETCHES - 1) * (channels - 1) / (length - 1), channels)
        stretches = np.maximum(1 - np.abs(position - np.arange(_STRETCHES)[:, None]), 0)
        changes = [_DEPTH * depth, _SATURATION * np.tanh(depth) * depth]
        changes += [_DEPTH_APART * stretch * depth for stretch in stretches]
        changes.append(_SHIFT * np.tanh(slope / relative))
        changes.append(_BLUR * np.tanh(np.gradient(slope, axis=1) / relative))
        nodes = min(_CONTINUUM_NODES, max(length // _CHANNELS_A_NODE, 4))
        continuum = spline_shapes(length, channels, nodes)[0] * usable
        return cls(np.array(changes), np.pad(continuum, [(0, _CONTINUUM_NODES - nodes), (0, 0)]))

    def fit(self, excess: Spectrum, information: Spectrum, so_far: Amplitudes) -> Amplitudes:
        """The amplitudes that best explain a spectrum's relative ``excess`` over a model with ``so_far``.

        ``information`` is its inverse variance. Lines of the star's own count as outliers.
        """
        design, seen = jnp.vstack([self.changes[:, 0], self.continuum]), information > 0
        prior = np.r_[np.ones(len(so_far)), np.full(len(self.continuum), _CONTINUUM_PRECISION)]
        start, variance = jnp.pad(so_far, (0, len(self.continuum))), 1 / jnp.where(seen, information, 1)

        def reweigh(_: int, step: Array) -> Array:
            residual = excess - matmul(step, design)
            total = variance + (MAD_TO_SIGMA * masked_median(jnp.abs(residual), seen)) ** 2
            weighted = design * seen / (total + (residual / _OUTLIER_SIGMAS) ** 2)
            gram = matmul(weighted, design.T) + np.diag(prior)
            return matmul(inverse(gram), matmul(weighted, excess) - prior * start)

        return so_far + jax.lax.fori_loop(0, _REWEIGHTINGS, reweigh, jnp.zeros_like(start))[: len(so_far)]

    def factor(self, amplitudes: Amplitudes) -> InStates:
        """What multiplies the transmission."""
        return jnp.exp(einsum("j,jon->on", amplitudes, self.changes))

    def matching(self, star: Spectrum, transmission: Spectrum) -> Amplitudes:
        """The amplitudes with which the transmission has a recorded star's tellurics."""
        seen = self.continuum.any(axis=0) & (star > 0) & (transmission > 0)
        excess = jnp.log(jnp.where(seen, star, 1) / jnp.where(seen, transmission, 1))
        splines = self.continuum * seen
        excess -= matmul(matmul(inverse(matmul(splines, splines.T)), matmul(splines, excess)), splines)
        return self.fit(excess, (_RECORDED_SNR * star / star.max()) ** 2 * seen, jnp.zeros(len(self.changes)))
