"""From queries to the engine's results. Use all of it inside the ``Compute``'s scope."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.fft import dct

from jaxrv.compute import Compute
from jaxrv.data.spectrum import Spectrum
from jaxrv.engine.field import FieldFit, fit_field
from jaxrv.engine.linear import SOURCE_RADIUS
from jaxrv.engine.reduce import Reduction, measure
from jaxrv.engine.types import Frame, Sources
from jaxrv.errors import InputError, held_warnings
from jaxrv.model.model import Templates
from jaxrv.model.prepare import Exposure, prepare
from jaxrv.model.setup import MOST_SPLINES
from jaxrv.search.batches import on_device, run
from jaxrv.search.query import Query
from jaxrv.settings.groups import SearchSettings

_MOST_STAR_FITS, _STAR_SETTLED = 4, 0.02  # a companion's flux changes by a few times less after each
_CHANNELS_A_SPLINE = 10  # at the least, or they would fit the planet's lines
_FOLLOWED = 0.7  # cosine modes that each spline follows well
_WIGGLE_POWER = 4.0  # over the noise's, which a mean of a dozen modes does not reach by chance
_LEFT_POWER = 2.0  # Once wiggles have shown, splines are added until they are no larger than the noise.


class FittedQuery(NamedTuple):
    """With its field fitted. The frame and the fit are on the device."""

    query: Query
    frame: Frame
    field: FieldFit

    def arguments(self, template: int, compute: Compute) -> tuple[Any, ...]:
        """The first of ``measure``'s. What a stage does not read is left out, lest it compile another."""
        asked, setup = self.query, self.query.setup()
        setup = setup._replace(
            plan=replace(setup.plan, recorded_star=False), field_parts=(), noise=None, sky=None
        )  # type: ignore[arg-type]
        transform = asked.transforms(template, False), asked.transforms(template, True)
        return self.frame, setup, transform, self.field.fitted, asked.search(compute)


def query(
    exposure: Exposure,
    templates: Sequence[Templates],
    rv: np.ndarray,
    settings: SearchSettings,
    compute: Compute,
) -> Query:
    """With the S/N of any speckle spectra, which are searched first."""
    asked, model, method = Query.of(exposure, templates, rv, settings), exposure.model, exposure.barycentric

    def snr(speckle: Spectrum, columns: Templates) -> np.ndarray:
        plain = SearchSettings(rescale_snr=False)
        other = Query.of(prepare(speckle, model, barycentric=method), [columns], rv, plain)
        # It holds no planet, so there is no source to survey for.
        return other.by_band(measured(fit_fields([other], compute, surveyed=0), 0, compute)[0].snr)[0][0]

    def of_all(columns: Templates) -> np.ndarray:
        key = columns, rv.tobytes(), method
        return model._speckle_snr.get(key, lambda: np.array([snr(one, columns) for one in model.speckles]))

    return replace(asked, speckles=[*map(of_all, templates)]) if asked.rescale and model.speckles else asked


def _fit(
    queries: Sequence[Query], compute: Compute, batch: int, surveyed: int | None, ahead: bool
) -> list[FittedQuery]:
    calls = []
    for asked in queries:
        frame, setup = asked.exposure.frame, asked.setup()
        plan = replace(setup.plan, highpass=False, product=False, components=0, amplitude_prior=None)
        setup = setup._replace(plan=plan, parts=(), spectrograph=setup.wide)
        shared = setup, asked.transforms(slice(surveyed), True)
        calls.append(
            (frame if ahead else on_device(frame), *shared, asked.first_imprint(), asked.search(compute).wide)
        )
    fields = run(fit_field, calls, batch, compute.budget(), ahead=ahead)
    return list(map(FittedQuery, queries, (call[0] for call in calls), fields))


def _measure(
    fits: Sequence[FittedQuery], template: int, compute: Compute, batch: int, ahead: bool
) -> list[Reduction]:
    calls = [(*fit.arguments(template, compute), fit.query.request(template)) for fit in fits]
    return run(measure, calls, batch, compute.budget(), ahead=ahead)


def compile_ahead(queries: Sequence[Query], compute: Compute, batch: int = 1) -> None:
    """Start on both stages, so that they compile side by side."""
    _measure(_fit(queries, compute, batch, None, ahead=True), 0, compute, batch, ahead=True)


def fit_fields(
    queries: Sequence[Query], compute: Compute, batch: int = 1, surveyed: int | None = None
) -> list[FittedQuery]:
    """With the sources of the first ``surveyed`` templates, or all. A fit may ask for another set-up."""
    fits = _fit(queries, compute, batch, surveyed, ahead=False)
    if not all(np.asarray(fit.field.fitted.precision.valid).all() for fit in fits):
        raise InputError("the noise must have a finite, positive precision on the good pixels alone")
    revised = {n: asked for n, fit in enumerate(fits) if (asked := _revised(fit))}
    again = dict(
        zip(revised, revised and fit_fields(list(revised.values()), compute, batch, surveyed), strict=True)
    )
    return [again.get(n, fit) for n, fit in enumerate(fits)]


def _revised(fit: FittedQuery) -> Query | None:
    """With more splines; or with the star measured again, without the companions that lie in its core.

    Each time, they get back most of the light that the star's spectrum had taken from them.
    """
    asked, exposure = fit.query, fit.query.exposure
    if (splines := _splines_needed(fit)) > asked.splines:
        return replace(asked, splines=splines)
    if not exposure.star or asked.start or len(asked.in_core) >= _MOST_STAR_FITS:
        return None
    light, flux = _light_in_core(exposure, jax.device_get(fit.field.fitted.sources))
    if not flux > 0 or (asked.in_core and abs(asked.in_core[-1] / flux - 1) < _STAR_SETTLED):
        return None
    with held_warnings():  # It has given them.
        exposure = prepare(exposure.data, exposure.model, barycentric=exposure.barycentric, companions=light)
    return replace(asked, exposure=exposure, in_core=(*asked.in_core, flux))


def _light_in_core(exposure: Exposure, sources: Sources) -> tuple[np.ndarray, float]:
    """That of the companions among the spaxels that gave the star's spectrum, as the data are; and its flux."""
    band, light, flux = exposure.bands[0], np.zeros_like(exposure.data.flux), 0.0
    core = np.argwhere(band.star.aperture if band.star else [])
    for slot in np.flatnonzero(sources.snr > 0):
        if np.hypot(*(core - sources.point[slot, 1:3]).T).min() <= 1:
            spectra = exposure.scale * band.states.series @ sources.spectrum[slot]
            light[..., band.channels] += spectra * (sources.images[slot] @ band.psf.basis).reshape(
                spectra.shape
            )
            flux += float(sources.amplitudes[slot].sum())
    return light, flux


def _splines_needed(fit: FittedQuery) -> int:
    """An undersampled image makes each spaxel's continuum wiggle, and fringes a fibre's.

    That shows in the residuals of the orders or of the brightest spaxels, as far more power in the smooth modes than in the next.
    """
    exposure, splines = fit.query.exposure, fit.query.splines
    # In an isolated spectrum, what wiggles is the template's misfit.
    if not exposure.model.chooses_nodes or (exposure.model.isolated and not exposure.is_cube):
        return splines
    length = int(np.median([band.length for band in exposure.bands]))
    residual = np.asarray(fit.field.brightest).reshape(-1, exposure.bands[0].wavelength.size)[:, :length]
    power = dct(residual[residual.any(axis=1)], norm="ortho") ** 2
    most, limit = min(length // _CHANNELS_A_SPLINE, MOST_SPLINES), _WIGGLE_POWER
    while 2 * splines <= most and len(power):
        edges = np.geomspace(_FOLLOWED * splines, _FOLLOWED * most, 2 + most // splines // 2).astype(int)
        smooth = (np.add.reduceat(power, edges, axis=1)[:, :-1] / np.diff(edges)).max(axis=1)
        if np.median(smooth / np.maximum(power[:, most : 3 * most].mean(axis=1), 1)) < limit:
            break
        splines, limit = 2 * splines, _LEFT_POWER
    return splines


def measured(fits: Sequence[FittedQuery], template: int, compute: Compute, batch: int = 1) -> list[Reduction]:
    """The maps and peaks of each exposure for one of its templates."""
    reductions = _measure(fits, template, compute, batch, ahead=False)
    for fit, reduction in zip(fits, reductions, strict=True):
        if (count := fit.query.exposure.model.components) and count >= int(reduction.component_spaxels):
            raise InputError(
                f"{count} principal components need more spaxels than the {reduction.component_spaxels} "
                f"that lie over {SOURCE_RADIUS} spaxels from the planet"
            )
    return reductions


def search_once(asked: Query, compute: Compute) -> tuple[FittedQuery, Reduction]:
    """For its first template."""
    compile_ahead([asked], compute)
    (fit,) = fit_fields([asked], compute)
    return fit, measured([fit], 0, compute)[0]
