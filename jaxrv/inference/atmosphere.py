"""A differentiable function of atmosphere parameters, made from a grid of models."""

from dataclasses import replace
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
from jaxrv_kernels.arrays import Array


def _pieces(axis: np.ndarray, smooth: bool) -> np.ndarray:
    """(powers, intervals, taps): in each interval, the weights of the nearest models as polynomials."""
    from scipy.interpolate import CubicHermiteSpline

    if axis.size == 1:
        return np.ones((1, 1, 1))
    if not smooth or axis.size == 2:
        return np.array([[-1, 1] / np.diff(axis)[:, None], [[1, 0]] * (axis.size - 1)])
    each, taps = np.eye(axis.size), min(axis.size, 4)
    whole = CubicHermiteSpline(axis, each, np.gradient(each, axis, axis=0, edge_order=2)).c
    starts = np.clip(np.arange(axis.size - 1) + 1 - taps // 2, 0, axis.size - taps)
    return np.take_along_axis(whole, starts[None, :, None] + np.arange(taps), axis=2)


class GridInterpolator(eqx.Module):
    """Interpolation of a ``ModelGrid``: ``interpolator(wavelength, teff=..., logg=...)``.

    Models come on a grid, and a fit needs the spectrum between them, with its derivatives. Use it as a
    ``Model``'s template, or inside a spectrum function of your own. Beyond an axis it holds the nearest
    model, so keep priors within ``bounds``. An axis with one value needs no keyword.

    Args:
        smooth: Cubics, whose slope is continuous, in place of straight lines between the models. Those have
            a kink at each model, where a posterior gathers and a gradient misleads.

    >>> flux = np.array([[1.0, 1.0], [3.0, 5.0]])
    >>> grid = jaxrv.GridInterpolator(jaxrv.ModelGrid([2.0, 2.4], {"teff": [1000, 1200]}, flux))
    >>> grid.spectrum(teff=1100).flux
    array([2., 3.])
    """

    wavelength: Array
    axes: tuple[Array, ...]
    flux: Array
    pieces: tuple[Array, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)
    observation: Observation = eqx.field(static=True)

    def __init__(self, grid: ModelGrid, smooth: bool = False) -> None:
        self.wavelength, self.flux, self.name = grid.wavelength, grid.flux, grid.name
        self.observation = grid.observation
        self.names, self.axes = tuple(grid.axes), tuple(grid.axes.values())
        self.pieces = tuple(_pieces(axis, smooth) for axis in self.axes)

    @property
    def bounds(self) -> dict[str, tuple[Array, Array]]:
        return {name: (axis[0], axis[-1]) for name, axis in zip(self.names, self.axes, strict=True)}

    def blend(self, **parameters: Any) -> Array:
        """The spectrum on the grid's own wavelengths."""
        needed = {name for name, axis in zip(self.names, self.axes, strict=True) if axis.size > 1}
        if not needed <= set(parameters) <= set(self.names):
            raise FileError(self.name, f"takes the parameters {sorted(needed)}, not {sorted(parameters)}")
        starts, weights = [], []
        for name, axis, pieces in zip(self.names, map(jnp.asarray, self.axes), self.pieces, strict=True):
            value = parameters.get(name, axis[0])
            value = jnp.where(value < axis[0], axis[0], jnp.where(value > axis[-1], axis[-1], value))
            interval, taps = jnp.sum(axis[1:-1] <= value, dtype=jnp.int32), pieces.shape[-1]
            starts.append(jnp.clip(interval + 1 - taps // 2, 0, axis.size - taps))
            weights.append(jnp.polyval(jnp.asarray(pieces)[:, interval], value - axis[interval]))
        sizes = [*map(len, weights), self.flux.shape[-1]]
        models: Array = jax.lax.dynamic_slice(self.flux, [*starts, jnp.int32(0)], sizes)
        for own in weights:
            models = sum(weight * model for weight, model in zip(own, models, strict=True))
        return models

    def __call__(self, wavelength: Array, **parameters: Any) -> Array:
        return jnp.interp(wavelength, self.wavelength, self.blend(**parameters))

    def spectrum(self, **parameters: float) -> Spectrum:
        """One model, to search with."""
        label = ", ".join([self.name, *(f"{key}={value:g}" for key, value in parameters.items())])
        with jax.enable_x64(True):
            seen = replace(self.observation, name=label if self.observation.medium else self.name)
            return Spectrum(self.wavelength, self.blend(**parameters), observation=seen)


def averaged(interpolator: GridInterpolator, grid: FineGrid) -> GridInterpolator:
    """The same models averaged onto a fine grid, so that ``blend`` alone gives the spectrum there."""
    wavelength, flux = np.asarray(interpolator.wavelength), np.asarray(interpolator.flux)
    flux = np.apply_along_axis(lambda model: grid.average(wavelength, model), -1, flux)
    scaled = flux / np.abs(flux).max()
    return eqx.tree_at(lambda own: (own.wavelength, own.flux), interpolator, (grid.wavelength(), scaled))


def smoothed(interpolator: GridInterpolator) -> GridInterpolator:
    """With cubics, and each model scaled to a mean of one, so that a bright neighbour does not swamp it."""
    axes = dict(zip(interpolator.names, map(np.asarray, interpolator.axes), strict=True))
    flux = np.asarray(interpolator.flux)
    flux = flux / np.maximum(np.abs(flux).mean(axis=-1, keepdims=True), 1e-300)
    return GridInterpolator(
        ModelGrid(
            interpolator.wavelength, axes, flux, name=interpolator.name, observation=interpolator.observation
        ),
        smooth=True,
    )
