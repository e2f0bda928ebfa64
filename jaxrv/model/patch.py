"""One band of an exposure as the kernels take it, before and after its sources are known."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import equinox as eqx
import jax
import numpy as np

from jaxrv.data.units import SPEED_OF_LIGHT
from jaxrv.errors import InputError
from jaxrv.model.band import Band
from jaxrv.model.field import Cut, Shared, Sheet
from jaxrv.model.noise import Residuals, settled
from jaxrv.model.psf import StampPSF
from jaxrv.model.sources import SURE_SNR, Source, fit_source, light
from jaxrv.model.starlight import (
    HighPassStarlight,
    Pixels,
    ShiftTerm,
    Spectra,
    SplineStarlight,
    Starlight,
    TelluricTerm,
    solve_starlight,
    starlight_columns,
)
from jaxrv.processing.noise import variance_floor
from jaxrv_kernels.starlight import Support

_MOST_TEACHERS = 3072
_FIRST_ROUNDS = 3
# A round's change, in χ² a pixel, below which the next is spared: before the sources are known, and after.
_NEARLY_SETTLED, _SETTLED = 1.0, 0.003
_LARGE_FIELD = 500  # spaxels
_SPAXELS_AT_ONCE = 256
_SHORT_SERIES, _ORDERS_TOGETHER = 12, 48
_MUCH_QUIETER = 0.85  # of the variance
_HEAVIEST_TEACHER = 80  # percentile of the squared S/N, beyond which a spaxel counts no more
_SEEING_SNR, _STRETCHES = 10.0, (0.7, 1.6)


@dataclass(frozen=True, eq=False, kw_only=True)
class Patch:
    """A *patch* is a cube's band, or one order of a spectrum.

    Attributes:
        flux, good: (x, y, channels), with the field's corrections taken out and bad pixels filled.
        bands, noise_log_det: The noise's (x, y, bands, channels) precision, and (x, y) log|Σ|.
        excess: (x, y) each spaxel's variance over what the field's noise law foresees.
        star, response: At the nodes: the starlight's spectrum, and what multiplies the planet's.
        sheet: The field's fit; None while the paper's model has no use for one.
        residual: (x, y, channels) what that fit leaves of the pixels, with every source subtracted.
        hidden: Those of the ``sources`` that are subtracted from the pixels.
        resumed: Whether the sources and the field's fit come from an earlier pass.
    """

    cut: Cut
    flux: np.ndarray
    good: np.ndarray
    bands: np.ndarray
    noise_log_det: np.ndarray
    excess: np.ndarray
    star: np.ndarray
    response: np.ndarray
    psf: StampPSF
    starlight: tuple[Starlight, ...]
    sheet: Sheet | None = None
    residual: np.ndarray | None = None
    sources: tuple[Source, ...] = ()
    hidden: tuple[Source, ...] = ()
    resumed: bool = False

    @property
    def band(self) -> Band:
        return self.cut.band

    @cached_property
    def live(self) -> np.ndarray:
        return np.asarray(self.good.any(axis=2))

    @cached_property
    def spectra(self) -> Spectra:
        band, states = self.band, self.band.states
        step = SPEED_OF_LIGHT * np.gradient(np.log(band.wavelength[: band.length]))
        transmission = states.to_series @ band.transmission / band.transmission[0].max()
        width = states.mean[1] / np.pad(step, (0, band.padding), mode="edge")
        star, transmission = (
            _whole_orders(each.T).T for each in (states.to_series @ self.star, transmission)
        )
        return Spectra(band.wavelength, star, transmission, band.modes, width, band.highpass)

    @cached_property
    def supports(self) -> list[Support]:
        """Of each family of starlight columns."""

        def traced() -> list[Support]:
            pixels = self.pixels(np.zeros(1, int), np.zeros(1, int), 1)
            families = eqx.filter_eval_shape(starlight_columns, pixels, self.spectra, self.starlight)
            return [family.support for family in families]

        leaves, structure = jax.tree.flatten(self.starlight)
        sizes = (getattr(leaf, "shape", leaf) for leaf in leaves)
        return self.band.cache.get(("supports", structure, *sizes), traced)

    @property
    def splines(self) -> int:
        """How many splines times the star a cube's starlight has."""
        counts = [part.nodes for part in self.starlight if type(part) is SplineStarlight]
        return counts[0] if counts and self.band.is_cube and not self.band.highpass else 0

    def pixels(self, x: np.ndarray, y: np.ndarray, size: int) -> Pixels:
        """These spaxels, followed by dead ones up to ``size`` in all."""
        x, y, bands = self._padded(x, y, size)
        flux = self.flux[x, y]
        if self.hidden:
            flux -= light(self.hidden, self.band, x, y)
        return Pixels(x, y, flux, bands, _whole_orders(self.band.states.series[x, y]))

    def residuals(self, x: np.ndarray, y: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The ``residual`` and ``bands`` of the same spaxels."""
        assert self.residual is not None
        x, y, bands = self._padded(x, y, size)
        return self.residual[x, y], bands

    def _padded(self, x: np.ndarray, y: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
        """The indices and the ``bands``, in which a dead spaxel has no weight."""
        count = len(x)
        x, y = (np.pad(index, (0, size - count)).astype(np.int32) for index in (x, y))
        bands = self.bands[x, y]
        bands[count:] = 0
        return x, y, bands

    def with_sources(self, seeds: Sequence[Source], correction: float) -> "Patch":
        """Fit these sources, brightest first, and then the field again without them."""
        if self.sheet is None:
            return replace(self, sources=tuple(_first_sources(seeds, _first_fit(self.cut), correction)))
        sheet, sources = fit_with_sources(self.sheet, seeds, correction)
        return _measured(sheet, sources, spare_sources=unmodelled(sources))


def _first_sources(seeds: Sequence[Source], sheet: Sheet, correction: float) -> list[Source]:
    sources = list[Source]()
    for seed in seeds:
        source = fit_source(seed, sources, sheet, correction, 4)
        # A peak that goes with the brighter sources was their wing.
        if not sources or source.amplitudes is None or source.amplitudes.sum() / seed.flux > 0.5:
            sources.append(source)
    return sources


def fit_with_sources(first: Sheet, seeds: Sequence[Source], correction: float) -> tuple[Sheet, list[Source]]:
    sources, band = _first_sources(seeds, first, correction), first.cut.band
    teachers = outside(sources, first) * 1.0
    sheet = first.step(light(sources, band, first.x, first.y), teachers)
    if band.is_cube and band.model.chooses_nodes:
        sheet = sheet.with_nodes(teachers)
    unsettled = not _has_settled(first, sheet, _SETTLED)
    if sources and unsettled:
        sheet = sheet.step(teachers=teachers, noise=False)
    # The first fit took up a few per cent of each source, which a faint one will not miss.
    again = [n for n, source in enumerate(sources) if unsettled or abs(source.snr) >= SURE_SNR]
    for n in again:
        sources[n] = fit_source(sources[n], sources[:n] + sources[n + 1 :], sheet, correction, 2)
    if again or unsettled:
        sheet = sheet.step(light(sources, band, sheet.x, sheet.y), teachers if unsettled else None)
    return sheet, sources


def _has_settled(before: Sheet, after: Sheet, limit: float) -> bool:
    """A small field never counts as settled: it can trade its spectra for a source's with little change."""
    return after.x.size >= _LARGE_FIELD and after.change_from(before) < limit


def unmodelled(sources: Sequence[Source]) -> bool:
    """Whether any has no template, and so cannot be told from an outlier."""
    return any(not each.templates for each in sources)


def _whole_orders(series: np.ndarray) -> np.ndarray:
    """A long series is padded with zeros, so that nights whose lengths differ share their kernels."""
    orders = series.shape[1]
    return series if orders <= _SHORT_SERIES else np.pad(series, [(0, 0), (0, -orders % _ORDERS_TOGETHER)])


def outside(sources: Sequence[Source], sheet: Sheet) -> np.ndarray:
    """The spaxels in which no source's lines rise above the noise; at least half of them."""
    squares = sum((source.outshines_noise(sheet) for source in sources), np.zeros(sheet.x.size))
    return (squares <= 1) | (squares.argsort(kind="stable").argsort() < (squares.size + 1) // 2)


def first_patch(cut: Cut) -> Patch:
    """The patch before any source is known."""
    model = cut.band.model
    if model.paper and model.noise is None:
        return _paper_patch(cut)
    return _measured(_first_fit(_with_further_light(cut)), (), spare_sources=True)


def _with_further_light(cut: Cut) -> Cut:
    """The field is fitted with splines alone, and would take what a user's parts add for lines or noise."""
    band = cut.band
    own = [part for part in band.model.own_starlight if type(part) is not SplineStarlight]
    if not own or band.highpass:
        return cut
    taught = Sheet(cut, *_teachers(cut), Shared.first(cut)).step()
    patch = _measured(taught, (), spare_sources=False)
    splines, further = SplineStarlight(taught.shared.nodes), np.zeros_like(cut.flux)
    parts = tuple(part.for_band(band.length, band.wavelength.size) for part in (splines, *own))
    size = min(patch.live.size, _SPAXELS_AT_ONCE)
    for sheet in sheets(taught, ()):
        for rows in (slice(start, start + size) for start in range(0, sheet.x.size, size)):
            at = sheet.x[rows], sheet.y[rows]
            residual = solve_starlight(patch.pixels(*at, size), patch.spectra, parts).residual
            further[at] = patch.flux[at] - np.asarray(residual)[: at[0].size] - sheet.host(sheet.light)[rows]
    return replace(cut, further=further)


def resumed_patch(cut: Cut, shared: Shared, sources: Sequence[Source]) -> Patch:
    """From where the fit of nearly the same pixels has ended."""
    x, y = _teachers(cut := _with_further_light(cut))
    sheet = Sheet(cut, x, y, shared.for_star(cut), light(sources, cut.band, x, y))
    quieter = np.median(sheet.shared.noise.excess(sheet.residuals(sheet.inlier))) < _MUCH_QUIETER
    for _ in range(1 + 2 * quieter):
        sheet = sheet.step(teachers=outside(sources, sheet) * 1.0)
    return replace(_measured(sheet, sources, spare_sources=False), resumed=True)


def _starlight(band: Band, nodes: int) -> tuple[Starlight, ...]:
    model, flat = band.model, np.float64(0)
    parts = list(model.own_starlight)
    if not parts and not band.highpass:
        parts = [SplineStarlight(nodes)]
    elif not parts and not model.isolated:
        parts = [HighPassStarlight()]
    if model.telluric_term and not band.has_transmission:
        raise InputError("the telluric term needs a transmission")
    parts += [TelluricTerm(flat)] * model.telluric_term + [ShiftTerm(flat)] * model.shift_term
    return tuple(part.for_band(band.length, band.wavelength.size) for part in parts)


def _paper_patch(cut: Cut) -> Patch:
    """Independent noise, whose variance is the continuum unless the file states it (paper, section 4)."""
    band, good = cut.band, cut.smooth if cut.band.model.clean else cut.known
    flux = np.where(good, cut.flux, cut.filled)
    if cut.error is None:
        variance = np.abs(flux.reshape(-1, flux.shape[2]) @ band.modes.T @ band.modes).reshape(flux.shape)
    else:
        variance = cut.error**2
    floor = variance_floor(flux, good, cut.error, band.modes)[..., None]
    variance = np.where(good, np.maximum(variance, floor), 1).astype(np.float32)
    return Patch(
        cut=cut,
        flux=flux,
        good=good,
        bands=(good / variance)[:, :, None],
        noise_log_det=np.log(variance).sum(axis=2, dtype=float),
        excess=np.ones(good.shape[:2]),
        star=cut.star,
        response=band.transmission,
        psf=band.psf,
        starlight=_starlight(band, band.model.spline_nodes),
    )


def _teachers(cut: Cut) -> tuple[np.ndarray, np.ndarray]:
    """The spaxels that the field is fitted to."""
    x, y = np.nonzero(cut.known.any(axis=2))
    if x.size > _MOST_TEACHERS:
        brightest = np.argsort(-cut.filled.sum(axis=2)[x, y], kind="stable")[: _MOST_TEACHERS // 3]
        some = np.union1d(brightest, np.linspace(0, x.size - 1, 2 * _MOST_TEACHERS // 3).astype(int))
        x, y = x[some], y[some]
    return x, y


def _first_fit(cut: Cut) -> Sheet:
    x, y = _teachers(cut)
    sheet = Sheet(cut, x, y, Shared.first(cut)).step(teachers=np.zeros(x.size))
    teachers = np.ones(x.size)
    for _ in range(_FIRST_ROUNDS - 1):
        if cut.band.star is None:
            # The brightest spaxels may hold a companion, whose lines must not pass for the star's.
            weight = sheet.starlight_levels()[1] + 1e-30
            teachers = np.minimum(np.percentile(weight, _HEAVIEST_TEACHER) / weight, 1)
        before, sheet = sheet, sheet.step(teachers=teachers)
        if _has_settled(before, sheet, _NEARLY_SETTLED):
            break
    return sheet


def sheets(taught: Sheet, sources: Sequence[Source]) -> Iterator[Sheet]:
    """The field's fit in every live spaxel, a part at a time."""
    cut = taught.cut
    x, y = np.nonzero(cut.known.any(axis=2))
    if x.size == taught.x.size:
        yield taught
        return
    for rows in np.array_split(np.arange(x.size), -(-x.size // _MOST_TEACHERS)):
        yield (
            Sheet(cut, x[rows], y[rows], taught.shared)
            .step(light(sources, cut.band, x[rows], y[rows]))
            .step()
        )


def _seeing(band: Band, sources: Sequence[Source]) -> StampPSF:
    """The PSF at the brightest companion's width, if that clearly differs."""
    brightest = max(sources, key=lambda source: source.snr, default=None)
    model = band.model
    if not (brightest and band.is_cube and model.fit_seeing) or model.paper or band.star:
        return band.psf
    if brightest.snr < _SEEING_SNR or abs(np.log(brightest.stretch)) < 2 * brightest.stretch_error:
        return band.psf
    return band.psf.stretched(float(np.clip(brightest.stretch, *_STRETCHES)))


def _measured(taught: Sheet, sources: Sequence[Source], spare_sources: bool) -> Patch:
    def usable(sheet: Sheet) -> tuple[np.ndarray, Residuals]:
        kept = sheet.kept(spare_sources)
        return kept, sheet.residuals(sheet.put(kept))

    taught, teaching = copy(taught), usable(taught)
    taught.shared = replace(taught.shared, noise=settled(taught.shared.noise, teaching[1]))
    cut, shared, field = taught.cut, taught.shared, taught.cut.known.shape[:2]
    flux, good, bands = np.zeros_like(cut.flux), np.zeros_like(cut.known), np.zeros(0, np.float32)
    log_det, excess, residual = np.zeros(field), np.ones(field), np.zeros(flux.shape, np.float32)
    for sheet in sheets(taught, sources):
        at, (kept, pixels) = (sheet.x, sheet.y), teaching if sheet is taught else usable(sheet)
        own, log_det[at] = map(sheet.host, shared.noise.precision(pixels))
        if not (np.isfinite(own).all() and np.array_equal(own[:, 0] > 0, kept)):
            raise InputError("the noise must have a finite, positive precision on the good pixels alone")
        bands = bands if bands.size else np.zeros((*field, *own.shape[1:]), np.float32)
        bands[at], good[at], excess[at] = own, kept, shared.noise.excess(pixels)
        flux[at] = np.where(kept, cut.flux[at], cut.filled[at]) - sheet.host(sheet.correction)
        residual[at] = sheet.host(sheet.residual)
    return Patch(
        cut=cut,
        flux=flux,
        good=good,
        bands=bands,
        noise_log_det=log_det,
        excess=excess,
        star=shared.star,
        response=shared.response(cut),
        psf=_seeing(cut.band, sources),
        starlight=_starlight(cut.band, shared.nodes),
        sheet=taught,
        residual=residual,
        sources=tuple(sources),
    )
