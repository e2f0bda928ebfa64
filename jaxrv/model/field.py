"""A cube calibrates itself: what its spaxels share is fitted once, from the whole field.

In spaxel s the data are taken as

    c_s(λ) star_s(λ) [1 + Σ_j z_sj u_j(λ)] + Σ_j z_sj v_j(λ) + companions,

with splines c_s. The spectra u_j and v_j are free in every channel: u holds the lines that the star's
model lacks, and v leftover sky and any background. The first z is one; the others are the spaxel's traits.
A spectrum has no field, so only its tellurics and its noise are fitted.

The spaxels that the shared spectra are fitted to are *teachers*; each has a weight from zero to one.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from scipy.fft import dct

from jaxrv.model.band import Band
from jaxrv.model.noise import VARIANCE_LIMITS, MeasuredNoise, Noise, Residuals, refitted
from jaxrv.model.splines import spline_amplitudes, spline_products
from jaxrv.processing.shrink import kept_share
from jaxrv_kernels import field as kernels
from jaxrv_kernels.arrays import BLOCK, Array, padded_rows
from jaxrv_kernels.clean import grow, masked_median
from jaxrv_kernels.noise import ahead

OUTLIER_SIGMAS = 5.0
_COMPANION_TOLERANCE = 0.25  # of its light: neither its template nor its PSF is exact
_SHARED_OUTLIERS, _FEWEST_TO_SHARE = 0.25, 9
_FEWEST_TEACHERS, _SPAXELS_A_TERM = 24, 125
_STATE_TERMS, _ORDERS = 3, 24  # of the states' series
_MOST_TERMS = 5 + _STATE_TERMS
_MOST_NODES, _CHANNELS_A_NODE = 200, 10
# A prior's width on each u. Without it, a faint halo and its u together fit more of the noise each round.
_SCALED_PRIOR = 0.1
_BRIGHTEST, _WIGGLE_POWER = 16, 4.0
_PIXELS_FOR_A_DEVICE = 1_200_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Cut:
    """One band of an exposure, as (x, y, channels) arrays in units of ``unit``.

    Attributes:
        known: Pixels that the file and the band allow.
        filled, smooth: The flux with outliers from a running median replaced, and the pixels that remain.
        star: The star times the transmission, at the band's nodes.
        depth: The telluric amplitudes that the planet needs before any fit, or None without tellurics.
        further: The light that a user's starlight parts fit beyond the splines, to be left out here.
    """

    band: Band
    order: int
    unit: float
    flux: np.ndarray
    error: np.ndarray | None
    known: np.ndarray
    filled: np.ndarray
    smooth: np.ndarray
    star: np.ndarray
    depth: np.ndarray | None
    further: np.ndarray | None = None

    @cached_property
    def traits(self) -> np.ndarray:
        """(x, y, terms) the z_j: one, the image's slopes, the spaxel's state, and its place.

        The slopes catch light that belongs to a neighbour, and lines that shift across a star's image.
        """
        live, image = self.known.sum(axis=2) > 0, np.abs(self.filled.mean(axis=2))
        slopes = []
        for axis in range(2):
            values, known = (np.moveaxis(each, axis, -1) for each in (image, live))
            after, before = (np.where(ahead(known, step), ahead(values, step), values) for step in (1, -1))
            slopes.append(
                np.moveaxis((after - before) / (2 * values + (after + before) / 4 + 1e-30), -1, axis)
            )
        places = 2 * np.indices(live.shape).transpose(1, 2, 0) / np.maximum(np.array(live.shape) - 1, 1) - 1
        series = self.band.states.series
        traits = np.dstack([series[..., 0], *slopes, series[..., 1 : 1 + _STATE_TERMS], places[..., ::-1]])
        return padded_rows(traits.T, _MOST_TERMS).T


@dataclass(frozen=True, eq=False, kw_only=True)
class Shared:
    """What the field has taught.

    Attributes:
        nodes: The number of splines.
        depth: The amplitudes of the band's ``tellurics``.
        absorbed: The star at the nodes, through air of that depth.
        scaled, added: (terms, channels) the u_j and v_j.
    """

    nodes: int
    noise: Noise
    depth: np.ndarray | None
    absorbed: np.ndarray
    scaled: np.ndarray
    added: np.ndarray

    @classmethod
    def first(cls, cut: Cut) -> "Shared":
        band, model = cut.band, cut.band.model
        nodes = np.clip(model.cutoff, 4, _MOST_NODES) if band.highpass else model.spline_nodes
        nothing = np.zeros((1, band.wavelength.size), np.float32)
        depth = None if cut.depth is None else 0 * cut.depth
        noise = model.noise or MeasuredNoise()
        return cls(
            nodes=int(nodes), noise=noise, depth=depth, absorbed=cut.star, scaled=nothing, added=nothing
        )

    def for_star(self, cut: Cut) -> "Shared":
        """With this cut's star as ``absorbed``."""
        tellurics = cut.band.tellurics
        return replace(
            self,
            absorbed=cut.star * (1 if self.depth is None or not tellurics else tellurics.factor(self.depth)),
        )

    @property
    def star(self) -> np.ndarray:
        """At the nodes, with the lines that its model lacks."""
        return self.absorbed * (1 + self.scaled[0])

    def response(self, cut: Cut) -> np.ndarray:
        """What multiplies the planet at the nodes. It shares the star's air, and not its lines."""
        band = cut.band
        if not band.tellurics or self.depth is None:
            return band.transmission
        return band.transmission * band.tellurics.factor(self.depth + cut.depth)


class Sheet:
    """Some spaxels as the rows of (spaxels, channels) arrays, and their fit so far. Steps return a copy.

    A large sheet's arrays are on JAX's default device. Dead rows then follow the spaxels', so that exposures
    with other masks share the compiled passes; ``host`` gives the spaxels' rows in NumPy.

    Attributes:
        companions: Their light, which is taken as known.
        light: Theirs and the star's, before ``Shared.scaled``.
        correction: The terms that vary across the field, and the sky.
        inlier: Known pixels that agree with the fit.
    """

    def __init__(
        self, cut: Cut, x: np.ndarray, y: np.ndarray, shared: Shared, companions: np.ndarray | None = None
    ) -> None:
        self.cut, self.x, self.y, self.shared = cut, x, y, shared
        shape = x.size, cut.flux.shape[2]
        self._on_device = type(shared.noise) is MeasuredNoise and np.prod(shape) >= _PIXELS_FOR_A_DEVICE
        self.error, self._stated = None, np.ones((1, 1), np.float32)
        if cut.error is not None:
            self.error = cut.error[x, y].astype(np.float32, copy=False)
            usual = masked_median(self.error, self.error > 0)[:, None]
            self._stated = self.put(np.maximum(self.error, 0.1 * usual, dtype=np.float32) ** 2)
        self.flux = self.put(cut.flux[x, y] if cut.further is None else cut.flux[x, y] - cut.further[x, y])
        self.known, self.inlier = self.put(cut.known[x, y]), self.put(cut.smooth[x, y])
        self.series, self.traits = cut.band.states.series[x, y, :_ORDERS].astype(np.float32), cut.traits[x, y]
        self.variance = self.put(np.ones(shape, np.float32), 1)
        self._zeros = self._continuum = self.correction = self.put(np.zeros(shape, np.float32))
        self.companions = self._zeros if companions is None else self.put(companions)
        self._star = self._own_star()
        if shared.added.any():
            self._update_residual()  # for the sky
        self._fit_splines()
        self._update_residual()
        self._weigh(self.residuals(self.inlier))

    def put(self, values: np.ndarray, fill: float = 0) -> Array:
        """The spaxels' rows, as this sheet holds them."""
        values = values if values.dtype == bool else values.astype(np.float32, copy=False)
        if not self._on_device:
            return values
        dead = np.full((-len(values) % BLOCK, values.shape[1]), fill, values.dtype)
        return jax.device_put(np.concatenate([values, dead]))

    def host(self, values: Array) -> np.ndarray:
        return np.asarray(values)[: self.x.size]

    def starlight_levels(self) -> list[np.ndarray]:
        """Each spaxel's mean starlight, and its squared S/N."""
        levels = kernels.starlight_levels(self._continuum, self._star, self.inlier, self.variance)
        return [*map(self.host, levels)]

    def change_from(self, other: "Sheet") -> float:
        """How far the residuals lie from those of another round, in χ² a pixel."""
        return float(
            self.host(kernels.misfits(self.residual, other.residual, self.inlier, self.variance)).mean()
        )

    def unexplained(self, spectra: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """What the splines cannot fit of (..., spaxels, channels) spectra. In NumPy."""
        carrier = self.host(self._star) * (1 + self.shared.scaled[0])
        amplitudes = spline_amplitudes(*kernels.spline_sums(weight, carrier, spectra, self._splines))
        return spectra - amplitudes @ self._splines[0] * carrier

    def residuals(self, good: Array) -> Residuals:
        band = self.cut.band
        residual, counts = kernels.clipped(self.residual, self.variance, good, OUTLIER_SIGMAS)
        return Residuals(
            x=self.x,
            y=self.y,
            wavelength=band.wavelength,
            unit=self.cut.unit,
            error=self.error,
            stated=self._stated,
            light=self.light,
            residual=residual,
            good=good,
            counts=self.host(counts),
            fitted=self.shared.nodes / band.length,
        )

    def kept(self, spare_sources: bool) -> np.ndarray:
        """The pixels to use. Until the sources are known, outliers that could be one are spared."""
        known = self.host(self.known)
        if not self.cut.band.model.clean:
            return known
        outlier = known & ~self.host(self.inlier)
        return known & ~grow(outlier & ~self._resolved(outlier) if spare_sources else outlier)

    def step(
        self, companions: np.ndarray | None = None, teachers: np.ndarray | None = None, *, noise: bool = True
    ) -> "Sheet":
        """One more round of the fit.

        With ``teachers``, the rows' weights in it, ``shared`` is fitted too, or all but its ``noise``.
        """
        sheet = copy(self)
        if companions is not None:
            sheet.companions = self.put(companions)
        sheet._fit_splines()
        if teachers is not None and self.cut.band.model.fit_field and not self.cut.band.model.paper:
            sheet._learn(teachers)
        sheet._update_residual()
        most = _SHARED_OUTLIERS if teachers is not None and self.x.size >= _FEWEST_TO_SHARE else 1.0
        limits = np.array([OUTLIER_SIGMAS, _COMPANION_TOLERANCE, most], np.float32)
        sheet.inlier = kernels.inliers(sheet.residual, sheet.variance, sheet.companions, sheet.known, limits)
        pixels = sheet.residuals(sheet.inlier)
        if teachers is not None and noise:
            sheet.shared = replace(sheet.shared, noise=refitted(sheet.shared.noise, pixels))
        sheet._weigh(pixels)
        return sheet

    def with_nodes(self, teachers: np.ndarray) -> "Sheet":
        """With as many splines as the brightest spaxels need.

        An undersampled image makes each spaxel's continuum wiggle. That shows as power in the residuals'
        smooth modes, far above that in the next ones.
        """
        length, sheet = self.cut.band.length, self
        rows = np.argsort(-(teachers * self.starlight_levels()[0]), kind="stable")[:_BRIGHTEST]
        most = min(length // _CHANNELS_A_NODE, _MOST_NODES)
        while 2 * sheet.shared.nodes <= most:
            residual, inlier, variance = (
                self.host(each)[rows, :length] for each in (sheet.residual, sheet.inlier, sheet.variance)
            )
            power = dct(residual * np.sqrt(inlier / variance), norm="ortho") ** 2
            edges = np.geomspace(0.7 * sheet.shared.nodes, 0.7 * most, 2 + most // sheet.shared.nodes // 2)
            smooth = np.add.reduceat(power, edges.astype(int), axis=1)[:, :-1] / np.diff(edges.astype(int))
            usual = np.maximum(power[:, most : 3 * most].mean(axis=1), 1)
            if np.median(smooth.max(axis=1) / usual) < _WIGGLE_POWER:
                break
            sheet = copy(sheet)
            sheet.shared = replace(sheet.shared, nodes=2 * sheet.shared.nodes)
            sheet = sheet.step()
        return sheet

    @property
    def _splines(self) -> tuple[np.ndarray, np.ndarray]:
        return spline_products(self.cut.band.length, self.cut.band.wavelength.size, self.shared.nodes)

    def _own_star(self) -> Array:
        spectra = self.cut.band.states.to_series[:_ORDERS, :_ORDERS] @ self.shared.absorbed[:_ORDERS]
        return kernels.star_of(self.put(padded_rows(self.series.T, _ORDERS).T), padded_rows(spectra, _ORDERS))

    def _fit_splines(self) -> None:
        others, star = (self.companions, self.correction), (self._star, self.shared.scaled[0])
        sums = kernels.continuum_sums(
            self.flux, others, self._continuum, star, (self.inlier, self.variance), self._splines
        )
        amplitudes = padded_rows(spline_amplitudes(*map(self.host, sums)), len(self.flux))
        self._continuum = kernels.add_splines(self._continuum, amplitudes, self._splines[0])

    def _update_residual(self) -> None:
        shared = [padded_rows(each, _MOST_TERMS) for each in (self.shared.scaled, self.shared.added)]
        self.light, self.correction, self.residual = kernels.subtract_fit(
            self.flux, self.companions, (self._continuum, self._star), self.put(self.traits), shared
        )

    def _weigh(self, pixels: Residuals) -> None:
        """The noise's variances. Those of a user's own part may be only relative, so they are scaled."""
        self.variance = self.shared.noise.variance(pixels)
        if type(self.shared.noise) is MeasuredNoise:
            return
        variance = np.broadcast_to(self.variance, self.flux.shape)
        variance = np.where(variance > 0, variance, np.inf).astype(np.float32)
        if not isinstance(self.shared.noise, MeasuredNoise):
            scale = (pixels.squares / variance).sum(axis=1) / np.maximum(pixels.counts, 1)
            variance *= np.maximum(scale, 0.5 * np.median(scale))[:, None]
        self.variance = np.clip(variance, *VARIANCE_LIMITS)

    def _resolved(self, outlier: np.ndarray) -> np.ndarray:
        """Outliers that are as wide as a source: across spaxels in a cube, and channels in a spectrum."""
        rows, channels = np.nonzero(outlier)
        if self.cut.band.is_cube:
            slots = np.full(np.add(self.cut.known.shape[:2], 2), -1)
            slots[self.x + 1, self.y + 1] = np.arange(self.x.size)
            steps, least = ((0, 1), (2, 1), (1, 0), (1, 2)), 0.4
            beside = [(slots[self.x[rows] + dx, self.y[rows] + dy], channels) for dx, dy in steps]
        else:
            least = 0.9
            beside = [(rows, np.clip(channels + step, 0, outlier.shape[1] - 1)) for step in (-1, 1)]
        residual, known = self.host(self.residual), self.host(self.known)
        total = sum(residual[at] * known[at] * (at[0] >= 0) for at in beside)
        resolved = np.zeros_like(outlier)
        resolved[rows, channels] = total / residual[rows, channels] > least
        return resolved

    def _learn(self, teachers: np.ndarray) -> None:
        """Fit the tellurics, and then the spectra that the field shares."""
        if not teachers.any():
            return
        band = self.cut.band
        misfits = self.host(kernels.misfits(self.residual, self._zeros, self.inlier, self.variance))
        # What stands out is judged against the residuals themselves, where they lie under the noise's floor.
        weight = teachers / np.clip(misfits[::4].mean(), 1e-4, 1)
        # Each term's own noise is the same across a stamp, so a small field can afford few.
        enough = np.count_nonzero(teachers) >= _FEWEST_TEACHERS
        terms = int(enough * np.clip(teachers.size // _SPAXELS_A_TERM, 1, _MOST_TERMS))
        if band.tellurics and self.shared.depth is not None and band.star is None:
            gram, pull = self._normal_equations(weight, 1)
            # With a field, whatever is the same in every spaxel is the sky's or a background.
            sky = (terms > 0) * gram[0, 1] / (1.001 * gram[0, 0] + 1e-30)
            information = gram[1, 1] - sky * gram[0, 1]
            excess = (pull[1] - sky * pull[0]) / (information + 1e-30)
            depth = band.tellurics.fit(excess, information, self.shared.depth)
            self.shared = replace(self.shared, depth=depth).for_star(self.cut)
            self._star = self._own_star()
        if not terms:
            return
        gram, pull = self._normal_equations(weight, terms)
        scaled = np.arange(1, len(pull), 2)
        gram[scaled, scaled] += _SCALED_PRIOR**-2
        used, spectra = slice(None, None, 2 if band.model.isolated else 1), np.zeros(pull.shape, np.float32)
        spectra[used] = _significant_solution(gram[used, used], pull[used])
        self.shared = replace(self.shared, added=spectra[::2], scaled=spectra[1::2].clip(-0.9, 10))

    def _normal_equations(self, weight: np.ndarray, terms: int) -> tuple[np.ndarray, np.ndarray]:
        """For the unknowns v_0, u_0, v_1, u_1 and so on, with weights on the rows. Channels are last."""
        traits, (i, j) = self.traits[:, :terms], np.triu_indices(terms)
        products = (self.put(weight[:, None] * each) for each in (traits, traits[:, i] * traits[:, j]))
        fit = (self._continuum, self._star), (self.inlier, self.variance)
        triangles, pulls = map(np.array, kernels.shared_sums(self.flux, self.companions, *fit, *products))
        gram = np.empty((terms, 2, terms, 2, self.flux.shape[1]))
        for left, right in np.ndindex(2, 2):
            gram[i, left, j, right] = gram[j, left, i, right] = triangles[left + right]
        pull = pulls.swapaxes(0, 1).reshape(2 * terms, -1).astype(float)
        return gram.reshape(2 * terms, 2 * terms, -1), pull


def _significant_solution(gram: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """(terms, channels) least squares, keeping of each term only what stands out beside the earlier ones.

    A term that the data do not need would only add its own noise to every spaxel at once.
    """
    size, norm = len(pull), np.sqrt(np.diagonal(gram).T)
    norm = np.where(norm > 0, norm, 1)
    # Cholesky's steps for all channels at once. The pulls, as a last row, come out as each term's score.
    factor = np.concatenate([gram / norm / norm[:, None] + 1e-4 * np.eye(size)[..., None], [pull / norm]])
    for k in range(size):
        column = factor[k:, k] - np.einsum("ijc,jc->ic", factor[k:, :k], factor[k, :k])
        factor[k:, k] = column / np.sqrt(np.maximum(column[0], 1e-4))
    solution = factor[size] * kept_share(factor[size], (1.5, 8.0, 60.0), spacing=1.3, axes=[1])
    for k in reversed(range(size)):
        solution[k] /= factor[k, k]
        solution[:k] -= factor[k, :k] * solution[k]
    return solution / norm
