"""The starlight columns that a model asks for (paper, section 4), and the extra ones."""

import jax
import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh

from jaxrv.data.units import SPEED_OF_LIGHT
from jaxrv.errors import InputError
from jaxrv.model.band import Band
from jaxrv.model.coverage import rest_span
from jaxrv.model.prepare import Patch
from jaxrv.processing.broaden import require_coverage
from jaxrv.search.engine import Engine
from jaxrv_kernels import chebyshev
from jaxrv_kernels.doppler import log_shift
from jaxrv_kernels.starlight import Starlight, Support, solve_starlight

solve = jax.jit(solve_starlight, static_argnames="highpass")

_FAINTEST = 1e-3
_SAMPLE_SPAXELS = 1024
_PLANET_RADIUS = 5  # spaxels left out of the principal components


def _recorded_star(patch: Patch, correction: float, offsets: np.ndarray) -> np.ndarray:
    """Transmission × star, (offsets, channels); the transmission alone for an isolated source."""
    band, model = patch.band, patch.band.model
    if band.star_observed:
        return band.star_observed(band.wavelength - offsets[:, None])
    if model.star is None:
        return band.transmission(offsets)
    rv = np.array([model.star_rv], float)
    require_coverage(model.star, *rest_span(patch, rv, correction))
    shift = log_shift(rv, correction)
    optics = band.optics(abs(shift[0]) + model.star_vsini)
    transform = band.transform(model.star, optics, model.star_vsini)
    return optics.spectrograph.observe(transform, shift, offsets)[:, 0]


def _spline_shapes(band: Band) -> tuple[np.ndarray, Support]:
    """Cubic B-splines with evenly spaced knots, and the channels on which each is not zero."""
    count = band.model.spline_nodes
    knots = np.pad(np.linspace(0, band.length - 1, count - 2), 3, mode="edge")
    shapes = BSpline.design_matrix(np.arange(band.length, dtype=float), knots, 3).toarray().T
    shapes = np.pad(shapes, [(0, 0), (0, band.padding)])
    if not band.is_cube:
        return shapes, ((0, shapes.shape[1]),) * count
    return shapes, tuple((int(knots[n]), int(np.ceil(knots[n + 4])) + 1) for n in range(count))


def _family(
    pattern: np.ndarray,
    *,
    shapes: np.ndarray | None = None,
    support: Support | None = None,
    modulated: bool = True,
    precision: float = 0.0,
) -> Starlight:
    """``pattern`` is (nodes in the offset, channels)."""
    nodes, channels = pattern.shape
    shapes = np.ones((1, channels)) if shapes is None else shapes
    support = support or ((0, channels),) * len(shapes)
    return Starlight(chebyshev.analysis(nodes).T @ pattern, shapes, np.float64(precision), support, modulated)


def _field_residuals(
    patch: Patch, families: list[Starlight], planet: tuple[int, int] | None, engine: Engine
) -> tuple[np.ndarray, float]:
    """Residual over continuum away from the planet, each spaxel scaled by its S/N; and ŝ² there."""
    x, y = np.nonzero(patch.live)
    if planet is not None and patch.band.model.components:
        far = np.maximum(np.abs(x - planet[0]), np.abs(y - planet[1])) > _PLANET_RADIUS
        x, y = x[far], y[far]
    if x.size <= patch.band.model.components:
        raise InputError(
            f"{patch.band.model.components} principal components need more spaxels than the {x.size} "
            f"that lie over {_PLANET_RADIUS} spaxels from the planet"
        )
    size = min(_SAMPLE_SPAXELS, patch.live.size)
    some = np.unique(np.linspace(0, x.size - 1, size).round().astype(int))
    pixels, modes = patch.pixels(x[some], y[some], size), patch.band.modes
    fit = solve(*engine.single().put((pixels, tuple(families), modes)), highpass=patch.band.highpass)
    continuum = pixels.flux @ modes.T @ modes
    # The weighted residual is about residual / continuum already, and stays finite where that is zero.
    information = (np.asarray(fit.weight, float) * continuum**2).mean(axis=1, keepdims=True)
    relative = (
        np.asarray(fit.residual, float) * continuum / np.sqrt(np.where(information > 0, information, 1))
    )
    return relative, float(fit.null.chi2.sum() / fit.null.pixels.sum())


def _principal_components(rows: np.ndarray, count: int) -> np.ndarray:
    """(count, channels), each of unit rms."""
    _, vectors = eigh(rows @ rows.T, subset_by_index=(len(rows) - count, len(rows) - 1))
    components = vectors.T[::-1] @ rows
    return components / np.maximum(np.sqrt((components**2).mean(axis=1, keepdims=True)), np.finfo(float).tiny)


def starlight_families(
    patch: Patch, correction: float, engine: Engine, planet: tuple[int, int] | None
) -> tuple[Starlight, ...]:
    """The model's starlight columns. Principal components need the ``planet``'s spaxel, to avoid it."""
    band, model = patch.band, patch.band.model
    offsets = band.offset_nodes() if model.shift_starlight else np.zeros(1)
    star = _recorded_star(patch, correction, offsets)
    continuum = star @ band.modes.T @ band.modes
    continuum = np.maximum(continuum, _FAINTEST * continuum.max())

    def relative(spectrum: np.ndarray) -> np.ndarray:
        return (spectrum - spectrum @ band.modes.T @ band.modes * band.highpass) / continuum

    if not band.highpass:
        shapes, support = band.cache.get("splines", lambda: _spline_shapes(band))
        families = [_family(star, shapes=shapes, support=support, modulated=False)]
    else:
        families = [] if model.isolated else [_family(relative(star))]

    extras = []
    if model.telluric_term:
        if not band.has_transmission:
            raise InputError("the telluric term needs a transmission")
        transmission = band.transmission(offsets)
        extras.append(star * np.log(np.maximum(transmission / transmission.max(), _FAINTEST)))
    if model.shift_term:
        nudge = 0.05 * band.sigma / SPEED_OF_LIGHT * band.true.mean()
        redward, blueward = (_recorded_star(patch, correction, offsets + step) for step in (nudge, -nudge))
        extras.append((redward - blueward) / 0.1)

    if model.components and not band.is_cube:
        raise InputError("principal components come from a cube's other spaxels, and a spectrum has none")
    components = model.components if planet is not None else 0
    precision = 0.0
    if components or (extras and model.amplitude_prior):
        flat = families + [_family(relative(extra)) for extra in extras]
        residuals, noise_variance = _field_residuals(patch, flat, planet, engine)
        precision = noise_variance / (model.amplitude_prior or np.inf) ** 2
    families += [_family(relative(extra), precision=precision) for extra in extras]
    if components:
        shapes = _principal_components(residuals, components)
        families.append(_family(np.ones((1, shapes.shape[1])), shapes=shapes, precision=precision))
    return tuple(families)
