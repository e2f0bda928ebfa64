"""Stamps of one shape, with the models on their fine grids, as ``jaxrv_kernels.taps`` takes them.

A *source* is one set of templates over one range of wavelengths. Its *base* is its spectrum, spun, shifted
and slightly blurred, on a coarser grid; each pixel is then a short weighted sum of the base, its *taps*.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier
from scipy.fft import next_fast_len

from jaxrv.data.units import SPEED_OF_LIGHT
from jaxrv.engine.psf import StampPSF
from jaxrv.errors import FileError
from jaxrv.inference.atmosphere import GridInterpolator, smoothed
from jaxrv.inference.excerpt import Piece
from jaxrv.processing.broaden import FineGrid, known_samples, sampling, template_sigma
from jaxrv_kernels.arrays import Array
from jaxrv_kernels.broadening import gaussian_transfer, spin_transfer
from jaxrv_kernels.doppler import log_shift
from jaxrv_kernels.taps import TappedStamp

# In units of the narrowest σ: the fine grid's step, the base's step, and the base's own blur.
_FINE_STEP, _BASE_STEP, _BASE_BLUR = 0.15, 0.6, 0.7
_PRODUCT_STEP = 2.5  # km/s: resolves telluric lines
_TAP_REACH = 4.2  # σ
_PRECISION = 1e-3  # of the taps; a spectrum's lines are smoother, and come out ten times better


@dataclass(frozen=True, eq=False)
class Member:
    """A piece, and what the fit knows of it.

    Attributes:
        exposure: Its index in the fit.
        place: Where the planet is fixed, or None if it moves.
        templates, resolution: The spectra and grids to fit it with, and to which they are already broadened.
    """

    piece: Piece
    exposure: int
    place: tuple[float, float] | None
    templates: tuple[Any, ...]
    resolution: float | None

    @property
    def source(self) -> Hashable:
        """The same for members that can share one evaluation of the spectrum."""
        ends = np.log(self.piece.wavelength[0, [0, -1]]) / 0.005
        return *map(id, self.templates), self.resolution, *ends.round()

    @property
    def shape(self) -> Hashable:
        stamp = replace(self.piece.stamp, psf=self.piece.stamp.psf[..., 0], psf_basis=None)
        leaves, structure = jax.tree.flatten(stamp)
        return structure, *map(np.shape, leaves), self.piece.resolved is None


class Batch(eqx.Module):
    """Members of one shape, which one call of the kernel serves.

    Attributes:
        stamps: With the members along a first axis.
        exposure, source: (members,) indices.
        templates: Each one's transforms, as (sources × 2 × frequencies) real and imaginary parts; for a grid,
            an interpolator of those.
        harmonic: (sources,) each fine grid's lowest frequency, in radians per km/s.
    """

    stamps: TappedStamp
    exposure: Array
    source: Array
    templates: tuple[Any, ...]
    harmonic: Array

    def _bases(self, rv: Array, spin: tuple[Array, Array], shares: Array, axes: dict[str, Array]) -> Array:
        blends = (own.blend(**axes) if isinstance(own, GridInterpolator) else own for own in self.templates)
        parts: Array = sum(share * own for share, own in zip(shares, blends, strict=True))
        parts = parts.reshape(len(self.harmonic), 2, -1)
        spun = optimization_barrier(spin_transfer(self.harmonic[:, None] * np.arange(parts.shape[2]), *spin))
        transforms = optimization_barrier(jax.lax.complex(parts[:, 0] * spun, parts[:, 1] * spun))
        angles = log_shift(rv[self.exposure], self.stamps.stamp.correction) * self.harmonic[self.source]
        if len(transforms) == 1:
            return jax.vmap(TappedStamp.base, (0, None, 0))(self.stamps, transforms[0], angles)
        return jax.vmap(TappedStamp.base)(self.stamps, transforms[self.source], angles)

    def each(self, function: Any, rv: Array, places: Array | None, *spectrum: Any) -> Any:
        """``function(stamp, planet)`` for every member. ``rv`` and ``places`` are the exposures'."""
        own = self.stamps, self._bases(rv, *spectrum), None if places is None else places[self.exposure]

        def one(stamp: TappedStamp, base: Array, place: Array | None) -> Any:
            return function(stamp, stamp.planet(base, place))

        if self.stamps.mixing.shape[2] == 1:
            return jax.vmap(one)(*own)
        # One stamp's arrays stay in the cache, where those of all would not.
        return jax.lax.map(lambda each: jax.checkpoint(one)(*each), own)


@dataclass(frozen=True)
class _Grids:
    """One source's fine grid, and the size and blur of its base."""

    fine: FineGrid
    size: int
    sigma: float


def _grids(sources: Sequence[Sequence[Member]], reach: float) -> list[_Grids]:
    """Of one size, so that they are transformed together."""
    product = sources[0][0].piece.resolved is not None
    lows, spans, sigmas = [], [], []
    for members in sources:
        margin = max(reach + abs(m.piece.stamp.correction) + 12 * m.piece.sigma.max() for m in members)
        ends = SPEED_OF_LIGHT * np.log([f(m.piece.wavelength) for m in members for f in (np.min, np.max)])
        lows.append(ends.min() - margin)
        spans.append(np.ptp(ends) + 2 * margin)
        sigmas.append(min(m.piece.sigma.min() for m in members))
    steps = np.minimum(_FINE_STEP * np.array(sigmas), _PRODUCT_STEP if product else np.inf)
    # Rounded up, so that like data share their compiled code.
    fine, base = (
        256 * next_fast_len(int(np.max(spans / own) / 256) + 1, real=True)
        for own in (steps, _BASE_STEP * np.array(sigmas))
    )
    return [
        _Grids(FineGrid(float(np.exp(low / SPEED_OF_LIGHT)), span / fine, fine), base, _BASE_BLUR * sigma)
        for low, span, sigma in zip(lows, spans, sigmas, strict=True)
    ]


def _transforms(template: Any, member: Member, grids: _Grids) -> np.ndarray:
    """(..., 2, frequencies) of a spectrum or a grid's models, each with a band mean of one as recorded."""
    fine, piece, is_grid = grids.fine, member.piece, isinstance(template, GridInterpolator)
    wavelength, flux = (template.wavelength, template.flux) if is_grid else known_samples(template)
    wavelength, seen = np.asarray(wavelength), piece.wavelength[0]
    flux = np.apply_along_axis(lambda model: fine.average(wavelength, model), -1, np.asarray(flux))
    weights = np.interp(fine.wavelength(), seen, piece.air, 0, 0)
    mean = np.abs(flux) @ weights / weights.sum() * piece.air[piece.air != 0].mean()
    if not np.all(mean > 0):
        raise FileError(template.name if is_grid else template.observation.name, "is zero in the data's band")
    transform = np.fft.rfft(flux / mean[..., None])
    step = sampling(wavelength, seen[0], seen[-1])
    resolution = member.resolution or template.observation.resolution
    transform *= fine.sharpening(template_sigma(resolution, step, float(np.median(piece.sigma))))
    transform = transform[..., : None if piece.resolved else grids.size // 2 + 1]
    return np.stack([transform.real, transform.imag], axis=-2)


def _tapped(member: Member, grids: _Grids) -> list[TappedStamp]:
    """With the transmission broadened apart from the spectrum, and then together if it can be."""
    piece, fine, stamp = member.piece, grids.fine, member.piece.stamp
    thinning = fine.size / grids.size
    places = fine.position(piece.wavelength) / thinning
    widths = np.sqrt(piece.sigma**2 - grids.sigma**2) / fine.step / thinning
    first = np.floor((places - _TAP_REACH * widths).min(axis=0)).astype(np.int32) + 1
    count = int(np.max(places + _TAP_REACH * widths - first)) // 4 * 4 + 4
    index = first + np.arange(count, dtype=np.int32)[:, None]
    weights = np.exp(-0.5 * ((index - places[:, None]) / widths[:, None]) ** 2)
    weights = (weights / weights.sum(axis=1, keepdims=True)).transpose(2, 0, 1)
    strengths, directions = np.linalg.eigh(weights.mT @ weights)
    sums = np.count_nonzero(strengths.sum(axis=0) > _PRECISION**2 * strengths.sum())
    taps, mixing = directions[..., -sums:].T, (weights @ directions[..., -sums:]).T

    # Averaging over the fine grid's cells has already blurred the spectrum a little.
    blur = gaussian_transfer(
        fine.frequency[: grids.size // 2 + 1], (grids.sigma**2 - fine.step**2 / 12) ** 0.5
    )
    seen = piece.response * (image(piece, member.place) if member.place else 1)
    apart = TappedStamp(stamp, blur / thinning, None, index, taps, mixing * seen)
    if piece.resolved is None:
        return [apart]
    lines = fine.average(*known_samples(piece.resolved))
    base = np.fft.irfft(np.fft.rfft(lines)[: blur.size] * apart.blur)
    absorbed = np.einsum("nsj,jn->sn", weights, base[index])
    together = replace(
        apart, transmission=lines, mixing=apart.mixing / np.hypot(absorbed, 1e-6 * lines.max())
    )
    return [replace(apart, transmission=np.ones(fine.size)), together]


def image(piece: Piece, place: Sequence[float]) -> np.ndarray:
    """(spaxels, channels) the share of a planet there."""
    stamp = piece.stamp
    psf = StampPSF(stamp.psf, stamp.psf_basis, stamp.oversampling, 1)
    return psf.images(stamp.x - place[0], stamp.y - place[1]) @ psf.basis


def _stacked(*arrays: np.ndarray) -> np.ndarray:
    """The shorter ones are padded with zeros, which add nothing to any sum."""
    shape = np.max([np.shape(own) for own in arrays], axis=0).astype(int)
    stack = np.zeros((len(arrays), *shape), np.result_type(arrays[0]))
    for row, own in enumerate(arrays):
        stack[row, ...][tuple(map(slice, np.shape(own)))] = own
    return stack


def batches(members: Sequence[Member], reach: float) -> list[Batch]:
    """Members of one ``shape``, for each way to broaden them. RVs and spins may total ``reach`` km/s."""
    keys = list(dict.fromkeys(member.source for member in members))
    source = np.array([keys.index(member.source) for member in members])
    sources = [[member for member in members if member.source == key] for key in keys]
    grids, templates = _grids(sources, reach), []
    for k, first in enumerate(members[0].templates):
        each = [
            _transforms(own[0].templates[k], own[0], grid) for own, grid in zip(sources, grids, strict=True)
        ]
        flux = np.stack(each, axis=-3).reshape(*each[0].shape[:-2], -1)
        if isinstance(first, GridInterpolator):
            flux = eqx.tree_at(lambda own: (own.wavelength, own.flux), smoothed(first), (np.zeros(0), flux))
        templates.append(flux)
    harmonic = np.array([own.fine.frequency[1] for own in grids])
    ways = zip(*(_tapped(member, grids[k]) for member, k in zip(members, source, strict=True)), strict=True)
    shared = jax.tree.map(
        jnp.asarray, (np.array([m.exposure for m in members]), source, tuple(templates), harmonic)
    )
    return [Batch(jax.tree.map(lambda *each: jnp.asarray(_stacked(*each)), *own), *shared) for own in ways]
