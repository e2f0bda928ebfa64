"""A differentiable function of atmosphere parameters, made from a grid of models."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.data.grid import ModelGrid
from jaxrv.data.observation import Observation
from jaxrv.data.spectrum import Spectrum
from jaxrv.errors import FileError
from jaxrv.processing.broaden import FineGrid
from jaxrv_kernels.linalg import Array


class GridInterpolator(eqx.Module):
    """Multilinear interpolation of a ``ModelGrid``: ``interpolator(wavelength, teff=..., logg=...)``.

    Use it as a ``Model``'s template, or inside a spectrum function of your own. Beyond an axis it
    holds the nearest model, so keep priors within ``bounds``. An axis with one value needs no keyword.
    """

    wavelength: Array
    axes: tuple[Array, ...]
    flux: Array
    names: tuple[str, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, grid: ModelGrid) -> None:
        self.wavelength, self.flux, self.name = grid.wavelength, grid.flux, grid.name
        self.names, self.axes = tuple(grid.axes), tuple(grid.axes.values())

    @property
    def bounds(self) -> dict[str, tuple[Array, Array]]:
        return {name: (axis[0], axis[-1]) for name, axis in zip(self.names, self.axes, strict=True)}

    def blend(self, **parameters: Any) -> Array:
        """The spectrum on the grid's own wavelengths."""
        needed = {name for name, axis in zip(self.names, self.axes, strict=True) if axis.size > 1}
        if not needed <= set(parameters) <= set(self.names):
            raise FileError(self.name, f"takes the parameters {sorted(needed)}, not {sorted(parameters)}")
        starts, shares = [], []
        for name, axis in zip(self.names, map(jnp.asarray, self.axes), strict=True):
            value = parameters.get(name, axis[0])
            value = jnp.where(value < axis[0], axis[0], jnp.where(value > axis[-1], axis[-1], value))
            start = jnp.sum(axis[1:-1] <= value, dtype=jnp.int32)
            starts.append(start)
            shares.append((value - axis[start]) / (axis[start + 1] - axis[start]) if axis.size > 1 else 0.0)
        sizes = [*(min(axis.size, 2) for axis in self.axes), self.wavelength.size]
        corners = jax.lax.dynamic_slice(self.flux, [*starts, jnp.int32(0)], sizes)
        for share in shares:
            corners = corners[0] + share * (corners[-1] - corners[0])
        return corners

    def __call__(self, wavelength: Array, **parameters: Any) -> Array:
        return jnp.interp(wavelength, self.wavelength, self.blend(**parameters))

    def spectrum(self, **parameters: float) -> Spectrum:
        """One model, to search with."""
        label = ", ".join([self.name, *(f"{key}={value:g}" for key, value in parameters.items())])
        with jax.enable_x64(True):
            return Spectrum(self.wavelength, self.blend(**parameters), observation=Observation(name=label))


def averaged(interpolator: GridInterpolator, grid: FineGrid) -> GridInterpolator:
    """The same models averaged onto a fine grid, so that ``blend`` alone gives the spectrum there."""
    wavelength, flux = np.asarray(interpolator.wavelength), np.asarray(interpolator.flux)
    flux = np.apply_along_axis(lambda model: grid.average(wavelength, model), -1, flux)
    scaled = flux / np.abs(flux).max()
    return eqx.tree_at(lambda own: (own.wavelength, own.flux), interpolator, (grid.wavelength(), scaled))
