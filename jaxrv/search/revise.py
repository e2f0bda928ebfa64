"""What a fit of the field asks of the host: another set-up, with which it is made again."""

from dataclasses import replace

import jax
import numpy as np
from scipy.fft import dct

from jaxrv.engine.field import FieldFit
from jaxrv.engine.types import Sources
from jaxrv.errors import held_warnings
from jaxrv.model.prepare import Exposure, prepare
from jaxrv.model.setup import MOST_SPLINES
from jaxrv.search.query import Query

_MOST_STAR_FITS, _STAR_SETTLED = 10, 0.01  # Two spaxels from the star, each halves what a companion lacks.
_CHANNELS_A_SPLINE = 10  # at the least, or they would fit the planet's lines
_FOLLOWED = 0.7  # cosine modes that each spline follows well
_WIGGLE_POWER = 4.0  # over the noise's, which a mean of a dozen modes does not reach by chance
_LEFT_POWER = 2.0  # Once wiggles have shown, splines are added until they are no larger than the noise.


def revised_query(asked: Query, field: FieldFit) -> Query | None:
    """With more splines; or with the star measured again, without the companions that lie in its core.

    Each time, they get back most of the light that the star's spectrum had taken from them.
    """
    exposure = asked.exposure
    if (splines := _splines_needed(asked, field)) > asked.splines:
        return replace(asked, splines=splines)
    if not exposure.star or asked.start or len(asked.in_core) >= _MOST_STAR_FITS:
        return None
    light, flux = _light_in_core(exposure, jax.device_get(field.fitted.sources))
    if not flux > 0 or (asked.in_core and abs(asked.in_core[-1] / flux - 1) < _STAR_SETTLED):
        return None
    with held_warnings():  # It has given them.
        exposure = prepare(exposure.data, exposure.model, barycentric=exposure.barycentric, companions=light)
    return replace(asked, exposure=exposure, in_core=(*asked.in_core, flux))


def _light_in_core(exposure: Exposure, sources: Sources) -> tuple[np.ndarray, float]:
    """That of the companions among the spaxels that gave the star's spectrum, and their flux."""
    band, light, flux = exposure.bands[0], np.zeros_like(exposure.data.flux), 0.0
    core = np.argwhere(band.star.aperture if band.star else [])
    for slot in np.flatnonzero(sources.snr > 0):
        if np.hypot(*(core - sources.point[slot, 1:3]).T).min() <= 1:
            spectra = exposure.scale * band.states.series @ sources.spectrum[slot]
            image = sources.images[slot] @ band.psf.basis
            light[..., band.channels] += spectra * image.reshape(spectra.shape)
            flux += float(sources.amplitudes[slot].sum())
    return light, flux


def _splines_needed(asked: Query, field: FieldFit) -> int:
    """An undersampled image makes each spaxel's continuum wiggle, and fringes a fibre's.

    The residuals of the brightest spaxels, or of the orders, then have far more power in their smooth modes
    than in the next.
    """
    exposure, splines = asked.exposure, asked.splines
    # In an isolated spectrum, what wiggles is the template's misfit.
    if not exposure.model.chooses_nodes or (exposure.model.isolated and not exposure.is_cube):
        return splines
    length = int(np.median([band.length for band in exposure.bands]))
    residual = np.asarray(field.brightest).reshape(-1, exposure.bands[0].wavelength.size)[:, :length]
    power = dct(residual[residual.any(axis=1)], norm="ortho") ** 2
    most, limit = min(length // _CHANNELS_A_SPLINE, MOST_SPLINES), _WIGGLE_POWER
    while 2 * splines <= most and len(power):
        edges = np.geomspace(_FOLLOWED * splines, _FOLLOWED * most, 2 + most // splines // 2).astype(int)
        smooth = (np.add.reduceat(power, edges, axis=1)[:, :-1] / np.diff(edges)).max(axis=1)
        if np.median(smooth / np.maximum(power[:, most : 3 * most].mean(axis=1), 1)) < limit:
            break
        splines, limit = 2 * splines, _LEFT_POWER
    return splines
