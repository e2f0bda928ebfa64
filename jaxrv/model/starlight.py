"""The starlight columns of each spaxel (paper, section 4). Parts are written in JAX."""

from abc import abstractmethod
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxrv.model.splines import ORDER_PADDING, spline_shapes
from jaxrv_kernels.arrays import Array, compiled
from jaxrv_kernels.filters import lowpass
from jaxrv_kernels.linalg import matmul
from jaxrv_kernels.noise import ahead
from jaxrv_kernels.starlight import Columns, Spaxels, Support, eliminate

_FAINTEST = 1e-3
_STENCIL = 4 / 5, -1 / 5, 4 / 105, -1 / 280  # a central difference of eighth order


class Pixels(eqx.Module):
    """Some spaxels' data, with the spaxels along each array's first axis.

    Attributes:
        flux: (spaxels, channels); bad pixels are filled with finite values.
        bands: The noise's precision.
        series: (spaxels, orders) each spaxel's state, as ``States.series`` gives it.
    """

    x: Array
    y: Array
    flux: Array
    bands: Array
    series: Array


class Spectra(eqx.Module):
    """What a band's spaxels share. Spectra are (orders, channels) coefficients of the states' series.

    Attributes:
        modes: (cutoff, channels) what the low-pass filter keeps.
        line_width: (channels,) the line-spread function's σ, in channels.
    """

    wavelength: Array
    star: Array
    transmission: Array
    modes: Array
    line_width: Array
    highpass: bool = eqx.field(static=True)


class Scene:
    """What a ``Starlight`` knows of some spaxels. Spectra are (spaxels, channels) JAX arrays.

    Attributes:
        x, y: (spaxels,) their indices.
        wavelength: (channels,) nominal microns. A spectrum's order is padded with masked channels.
        flux: The data, in a unit in which they are about one.
    """

    def __init__(self, pixels: Pixels, spectra: Spectra) -> None:
        self.x, self.y, self.wavelength = pixels.x, pixels.y, spectra.wavelength
        self.flux = pixels.flux.astype(spectra.modes.dtype)
        self._series, self._spectra = pixels.series, spectra

    def _own(self, coefficients: Array) -> Array:
        return matmul(self._series, coefficients)

    @property
    def star(self) -> Array:
        """The star times the transmission as each spaxel records it, with the field's corrections."""
        return self._own(self._spectra.star)

    @property
    def transmission(self) -> Array:
        """With a maximum of about one."""
        return self._own(self._spectra.transmission)

    @property
    def star_slope(self) -> Array:
        """The change in ``star`` for a shift to the red of one σ of the line-spread function."""
        star = jnp.pad(self._spectra.star, [(0, 0), (len(_STENCIL),) * 2], mode="edge")
        slope: Array = sum(
            weight * (ahead(star, -lag) - ahead(star, lag)) for lag, weight in enumerate(_STENCIL, 1)
        )
        return self._own(slope[:, len(_STENCIL) : -len(_STENCIL)] * self._spectra.line_width)

    @property
    def continuum(self) -> Array:
        """The low-pass of the data."""
        return lowpass(self.flux, self._spectra.modes)

    def relative(self, spectra: Array = None) -> Array:
        """Spectra (by default ``star``) over the star's low-pass, high-passed if the data are."""
        shared = self._spectra
        low = lowpass(shared.star, shared.modes)
        if spectra is None:
            spectra = self._own(shared.star - low * shared.highpass)
        elif shared.highpass:
            spectra = spectra - lowpass(spectra, shared.modes)
        return spectra / jnp.maximum(self._own(low), _FAINTEST * low[0].max())


class Starlight(eqx.Module):
    """Gives each spaxel the columns that fit its starlight. Subclass it, and pass it to ``Model``.

    Add one for a feature that the splines cannot follow, such as a fringe. Its amplitudes are marginalised in
    every spaxel, so the errors allow for it.

    ``columns`` runs inside ``jax.jit``. If the model has a high-pass filter, it has been applied to the data
    and the planet, and the columns must match.

    >>> from dataclasses import replace
    >>> import jax.numpy as jnp
    >>> class Fringe(jaxrv.Starlight):
    ...     def columns(self, scene):
    ...         phase = 2 * jnp.pi * scene.wavelength / 0.004
    ...         return [jaxrv.Columns(scene.star, jnp.stack([jnp.sin(phase), jnp.cos(phase)]))]
    >>> own = replace(model, starlight=[jaxrv.SplineStarlight(), Fringe()])
    """

    def for_band(self, length: int, channels: int) -> "Starlight":
        """The part for a band of ``length`` channels, padded to ``channels``. It runs once, outside JAX."""
        return self

    @abstractmethod
    def columns(self, scene: Scene) -> Sequence[Columns]:
        """Families of columns, each a carrier that differs between spaxels times shapes that they share."""


class SplineStarlight(Starlight):
    """The star's spectrum times ``nodes`` cubic B-splines: the default.

    A speckle has the star's lines on a continuum of its own, which the splines follow. Name this part to keep
    it beside one of your own. More nodes follow faster speckles, and take more of the planet's light.

    >>> from dataclasses import replace
    >>> own = replace(model, starlight=jaxrv.SplineStarlight(nodes=40))
    """

    nodes: int = eqx.field(static=True, default=20)
    shapes: np.ndarray | None = None
    support: Support | None = eqx.field(static=True, default=None)

    def for_band(self, length: int, channels: int) -> Starlight:
        shapes, support = spline_shapes(length, channels, self.nodes)
        if length < channels:
            # Orders of one padded size share their compiled kernels, so their supports must be alike.
            shortest, longest = (
                spline_shapes(n, channels, self.nodes)[1]
                for n in (max(channels - ORDER_PADDING, 2), channels)
            )
            support = tuple((first[0], last[1]) for first, last in zip(shortest, longest, strict=True))
        return SplineStarlight(int(self.nodes), shapes, support)

    def columns(self, scene: Scene) -> Sequence[Columns]:
        return [Columns(scene.star, self.shapes, support=self.support)]


class HighPassStarlight(Starlight):
    """The paper's one column: the spaxel's continuum times the star's lines."""

    def columns(self, scene: Scene) -> Sequence[Columns]:
        return [Columns(scene.continuum * scene.relative())]


class ExtraTerm(Starlight):
    """Columns that are shares of the spaxel's continuum, with a Gaussian prior of this ``precision``."""

    precision: Array


class TelluricTerm(ExtraTerm):
    """A change in the tellurics' depth."""

    def columns(self, scene: Scene) -> Sequence[Columns]:
        depth = jnp.log(jnp.hypot(scene.transmission, _FAINTEST))
        return [Columns(scene.continuum * scene.relative(scene.star * depth), precision=self.precision)]


class ShiftTerm(ExtraTerm):
    """A shift of the starlight in wavelength."""

    def columns(self, scene: Scene) -> Sequence[Columns]:
        return [Columns(scene.continuum * scene.relative(scene.star_slope), precision=self.precision)]


class Components(ExtraTerm):
    """(components, channels) shapes that the field's residuals have in common."""

    shapes: Array

    def columns(self, scene: Scene) -> Sequence[Columns]:
        return [Columns(scene.continuum, self.shapes, self.precision)]


def starlight_columns(pixels: Pixels, spectra: Spectra, parts: tuple[Starlight, ...]) -> tuple[Columns, ...]:
    scene = Scene(pixels, spectra)
    return tuple(family for part in parts for family in part.columns(scene))


@compiled
def solve_starlight(pixels: Pixels, spectra: Spectra, parts: tuple[Starlight, ...]) -> Spaxels:
    """The filter, if there is one, and the fit of every part's columns."""
    scene, columns = Scene(pixels, spectra), starlight_columns(pixels, spectra, parts)
    bands = pixels.bands.astype(scene.flux.dtype)
    if not spectra.highpass:
        return eliminate(scene.flux, bands, columns)
    filtered = len(spectra.modes) / (spectra.modes[0] != 0).sum(dtype=bands.dtype)
    return eliminate(scene.flux - scene.continuum, bands, columns, filtered)
