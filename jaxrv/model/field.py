"""A cube calibrates itself: what its spaxels share is fitted once, from the whole field.

In spaxel s the data are taken as

    c_s(λ) star_s(λ) [1 + Σ_j z_sj u_j(λ)] + Σ_j z_sj v_j(λ) + companions,

with splines c_s. The spectra u_j and v_j are free in every channel: u holds the lines that the star's
model lacks, and v leftover sky and any background. The first z is one; the others are the spaxel's traits.
A spectrum has no field, so only its tellurics and its noise are fitted.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.fft import dct

from jaxrv.model.band import Band
from jaxrv.model.noise import MeasuredNoise, Noise, Residuals
from jaxrv.model.splines import SplineFit, spline_shapes
from jaxrv.processing.clean import grow
from jaxrv.processing.shrink import significance
from jaxrv_kernels.noise import ahead

OUTLIER_SIGMAS = 5.0
_COMPANION_TOLERANCE = 0.25  # of its light: neither its template nor its PSF is exact
_SHARED_OUTLIERS, _FEWEST_TO_SHARE = 0.25, 9
_FEWEST_TEACHERS, _SPAXELS_A_TERM = 24, 125
_STATE_TERMS, _ORDERS = 3, 24  # of the states' series
_MOST_NODES, _CHANNELS_A_NODE = 200, 10
_BRIGHTEST, _WIGGLE_POWER = 16, 4.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Cut:
    """One band of an exposure, as (x, y, channels) arrays in units of ``unit``.

    Attributes:
        known: Pixels that the file and the band allow.
        filled, smooth: The flux with outliers from a running median replaced, and the pixels that remain.
        star: The star times the transmission, at the band's nodes.
        depth: The telluric amplitudes that the planet needs before any fit, or None without tellurics.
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
        return np.dstack(
            [series[..., 0], *slopes, series[..., 1 : 1 + _STATE_TERMS], places[..., ::-1]]
        ).astype(np.float32)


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

    Attributes:
        starlight: The splines times the star, before ``Shared.scaled``.
        companions: Their light, which is taken as known.
        correction: The terms that vary across the field, and the sky.
        inlier: Known pixels that agree with the fit.
    """

    def __init__(self, cut: Cut, x: np.ndarray, y: np.ndarray, shared: Shared) -> None:
        self.cut, self.x, self.y, self.shared = cut, x, y, shared
        self.flux = cut.flux[x, y].astype(np.float32, copy=False)
        self.error = None if cut.error is None else cut.error[x, y].astype(np.float32, copy=False)
        self.known, self.inlier = cut.known[x, y], cut.smooth[x, y]
        self.series = cut.band.states.series[x, y, :_ORDERS].astype(np.float32)
        self.traits = cut.traits[x, y]
        self.variance = np.ones_like(self.flux)
        self.companions: np.ndarray = np.zeros((1, 1), np.float32)
        self._continuum = self.starlight = self.correction = np.zeros_like(self.flux)
        self._star = self._own_star()
        self._fit_splines()
        self._update_residual()
        self._weigh()

    @property
    def weight(self) -> np.ndarray:
        return self.inlier / self.variance

    def splines(self, weight: np.ndarray) -> SplineFit:
        band = self.cut.band
        shapes = spline_shapes(band.length, band.wavelength.size, self.shared.nodes)[0]
        return SplineFit(shapes.astype(np.float32), self.carrier, weight)

    def residuals(self, good: np.ndarray) -> Residuals:
        band, limit = self.cut.band, OUTLIER_SIGMAS * np.sqrt(self.variance)
        return Residuals(
            x=self.x,
            y=self.y,
            wavelength=band.wavelength,
            unit=self.cut.unit,
            error=self.error,
            light=self.starlight + self.companions,
            residual=np.clip(self.residual, -limit, limit) * good,
            good=good,
            fitted=self.shared.nodes / band.length,
        )

    def kept(self, spare_sources: bool) -> np.ndarray:
        """The pixels to use. Until the sources are known, outliers that could be one are spared."""
        if not self.cut.band.model.clean:
            return self.known
        outlier = self.known & ~self.inlier
        return self.known & ~grow(outlier & ~self._resolved(outlier) if spare_sources else outlier)

    def step(self, companions: np.ndarray | None = None, teachers: np.ndarray | None = None) -> "Sheet":
        """One more round of the fit. With ``teachers``, the rows' weights in it, ``shared`` is fitted too."""
        sheet = copy(self)
        if companions is not None:
            sheet.companions = companions.astype(np.float32)
        sheet._fit_splines()
        if teachers is not None and self.cut.band.model.fit_field and not self.cut.band.model.paper:
            sheet._learn(teachers)
        sheet._update_residual()
        limit = OUTLIER_SIGMAS * np.sqrt(sheet.variance) + _COMPANION_TOLERANCE * np.abs(sheet.companions)
        outlier = sheet.known & (np.abs(sheet.residual) > limit)
        if teachers is not None and len(outlier) >= _FEWEST_TO_SHARE:
            # What much of the field has in one channel is a line, or noise that is yet to be measured.
            outlier &= outlier.sum(axis=0) <= _SHARED_OUTLIERS * sheet.known.sum(axis=0)
        sheet.inlier = sheet.known & ~outlier
        if teachers is not None:
            noise = sheet.shared.noise.fit(sheet.residuals(sheet.inlier))
            sheet.shared = replace(sheet.shared, noise=noise)
        sheet._weigh()
        return sheet

    def with_nodes(self, teachers: np.ndarray) -> "Sheet":
        """With as many splines as the brightest spaxels need.

        An undersampled image makes each spaxel's continuum wiggle. That shows as power in the residuals'
        smooth modes, far above that in the next ones.
        """
        length, sheet = self.cut.band.length, self
        rows = np.argsort(-(teachers * self.starlight.mean(axis=1)), kind="stable")[:_BRIGHTEST]
        most = min(length // _CHANNELS_A_NODE, _MOST_NODES)
        while 2 * sheet.shared.nodes <= most:
            scores = (sheet.residual * np.sqrt(sheet.weight))[rows, :length]
            power = dct(scores, norm="ortho") ** 2
            edges = np.geomspace(0.7 * sheet.shared.nodes, 0.7 * most, 2 + most // sheet.shared.nodes // 2)
            smooth = np.add.reduceat(power, edges.astype(int), axis=1)[:, :-1] / np.diff(edges.astype(int))
            usual = np.maximum(power[:, most : 3 * most].mean(axis=1), 1)
            if np.median(smooth.max(axis=1) / usual) < _WIGGLE_POWER:
                break
            sheet = copy(sheet)
            sheet.shared = replace(sheet.shared, nodes=2 * sheet.shared.nodes)
            sheet = sheet.step()
        return sheet

    def _own_star(self) -> np.ndarray:
        series = self.cut.band.states.to_series[:_ORDERS, :_ORDERS] @ self.shared.absorbed[:_ORDERS]
        return self.series @ series.astype(np.float32)

    def _fit_splines(self) -> None:
        """The change is fitted, so that rounding does not build up."""
        self.carrier = self._star * (1 + self.shared.scaled[0])
        left = self.flux - self.companions - self.correction - self._continuum * self.carrier
        self._continuum = self._continuum + self.splines(self.weight).continuum(left)
        self.starlight = self._continuum * self._star

    def _update_residual(self) -> None:
        scaled, added = self.shared.scaled, self.shared.added
        self.correction = self.traits[:, : len(added)] @ added
        if scaled[1:].any():
            self.correction += self.starlight * (self.traits[:, 1 : len(scaled)] @ scaled[1:])
        self.residual = self.flux - self.companions - self.correction - self.starlight * (1 + scaled[0])

    def _weigh(self) -> None:
        """The noise's variances. Those of a user's own part may be only relative, so they are scaled."""
        pixels = self.residuals(self.inlier)
        variance = np.broadcast_to(self.shared.noise.variance(pixels), self.flux.shape)
        variance = np.where(variance > 0, variance, np.inf).astype(np.float32)
        if not isinstance(self.shared.noise, MeasuredNoise):
            scale = (pixels.squares / variance).sum(axis=1) / np.maximum(self.inlier.sum(axis=1), 1)
            variance *= np.maximum(scale, 0.5 * np.median(scale))[:, None]
        self.variance = np.clip(variance, 1e-13, 1e13)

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
        total = sum(self.residual[at] * self.known[at] * (at[0] >= 0) for at in beside)
        resolved = np.zeros_like(outlier)
        resolved[rows, channels] = total / self.residual[rows, channels] > least
        return resolved

    def _learn(self, teachers: np.ndarray) -> None:
        """Fit the tellurics, and then the spectra that the field shares."""
        band, weight = self.cut.band, self.weight * teachers[:, None].astype(np.float32)
        if not teachers.any():
            return
        # What stands out is judged against the residuals themselves, where they lie under the noise's floor.
        weight /= np.clip(np.mean((self.residual**2 * self.weight)[::4]), 1e-4, 1)
        # Each term's own noise is the same across a stamp, so a small field can afford few.
        enough = np.count_nonzero(teachers) >= _FEWEST_TEACHERS
        terms = int(enough * np.clip(teachers.size // _SPAXELS_A_TERM, 1, self.traits.shape[1]))
        if band.tellurics and self.shared.depth is not None and band.star is None:
            gram, pull = self._normal_equations(weight, 1)
            # With a field, whatever is the same in every spaxel is the sky's or a background.
            sky = (terms > 0) * gram[:, 0, 1] / (1.001 * gram[:, 0, 0] + 1e-30)
            information = gram[:, 1, 1] - sky * gram[:, 0, 1]
            excess = (pull[:, 1] - sky * pull[:, 0]) / (information + 1e-30)
            depth = band.tellurics.fit(excess, information, self.shared.depth)
            self.shared = replace(
                self.shared, depth=depth, absorbed=self.cut.star * band.tellurics.factor(depth)
            )
            self._star = self._own_star()
            self.starlight = self._continuum * self._star
        if not terms:
            return
        gram, pull = self._normal_equations(weight, terms)
        used = np.arange(0, 2 * terms, 2 if band.model.isolated else 1)
        spectra = np.zeros_like(pull, np.float32)
        spectra[:, used] = _significant_solution(gram[:, used[:, None], used], pull[:, used])
        scaled = spectra[:, 1::2].T.clip(-0.9, 10)
        self.shared = replace(self.shared, added=spectra[:, ::2].T.copy(), scaled=scaled)

    def _normal_equations(self, weight: np.ndarray, terms: int) -> tuple[np.ndarray, np.ndarray]:
        """In each channel, for the unknowns v_0, u_0, v_1, u_1 and so on."""
        traits, channels = self.traits[:, :terms], weight.shape[1]
        pairs = (traits[:, :, None] * traits[:, None]).reshape(len(traits), -1)
        lit, left = weight * self.starlight, self.flux - self.companions - self.starlight
        sums = [(each.T @ pairs).reshape(-1, terms, terms) for each in (weight, lit, lit * self.starlight)]
        gram = np.array([sums[:2], sums[1:]], float).transpose(2, 3, 0, 4, 1).reshape(channels, 2 * terms, -1)
        pull = np.stack([(each * left).T @ traits for each in (weight, lit)], axis=-1)
        return gram, pull.reshape(channels, -1).astype(float)


def _significant_solution(gram: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """(channels, terms) least squares, keeping of each term only what stands out beside the earlier ones.

    A term that the data do not need would only add its own noise to every spaxel at once.
    """
    norm = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))
    norm = np.where(norm > 0, norm, 1)
    factor = np.linalg.cholesky(gram / norm[:, None] / norm[..., None] + 1e-4 * np.eye(gram.shape[1]))
    scores = np.linalg.solve(factor, (pull / norm)[..., None])[..., 0]
    scores *= np.transpose([significance(term, (1.5, 8.0, 60.0), spacing=1.3) for term in scores.T])
    return np.linalg.solve(factor.mT, scores[..., None])[..., 0] / norm
