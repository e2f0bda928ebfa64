"""A recorded host's own lines, told from the tellurics without a model of either."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import least_squares

from jaxrv.calibrate.robust import polynomials
from jaxrv.data.lines import carbon_monoxide, hydrogen
from jaxrv.data.units import SPEED_OF_LIGHT
from jaxrv.processing.broaden import FineGrid

HOST_RVS = np.arange(-200.0, 201.0, 10.0)
"""km/s, between which nearly every host lies."""

_SERIES, _UPPER = range(2, 7), 20  # Balmer to Humphreys; higher levels merge into a continuum
_WINGS = 3000.0  # km/s, which an A star's lines reach
_NARROWEST = 60.0, 200.0  # km/s, of a core and of wings: narrower lines are the air's
_SIGMAS = 3.0  # of the tellurics around it, by which a line of hydrogen must stand out
_MOST_TELLURICS = 0.05  # rms. Among deeper lines, their bands could pass for one of hydrogen.
_LOCAL = 40.0  # channels, over which the tellurics are alike
_FLOOR = 0.003  # of the light: no stretch of a recorded star is known better
_HOT_WIDTH, _HOT_DEPTH = 300.0, 0.08  # Blurred by this σ in km/s, Vega's Brackett lines are deeper still.
_CO_KELVIN, _CO_DEPTH = 3500.0, 30.0  # a cool photosphere, and its strongest line's optical depth
_CO_SIGMAS = 2.5  # Chance reaches it for one warm host in forty, whose error is then widened.
_CO_HEADS = np.array([1.5582, 1.5780, 1.5982, 1.6189, 1.6401, 1.6618, 2.2935, 2.3227, 2.3535, 2.3829])


def lines_of(spectra: np.ndarray, width: float) -> np.ndarray:
    """Relative to a continuum that is smooth over ``width`` channels."""
    smooth = gaussian_filter1d(spectra, width)
    return np.where(smooth > 0, spectra / np.where(smooth > 0, smooth, 1) - 1, 0)


def _inverse_variance(residual: np.ndarray, good: np.ndarray) -> np.ndarray:
    return good / (gaussian_filter1d((good * residual) ** 2, _LOCAL) + _FLOOR**2)


def hydrogen_lines(wavelength: np.ndarray, flux: np.ndarray, good: np.ndarray) -> np.ndarray:
    """The factor by which hydrogen absorbs or emits; one unless it stands out of the tellurics.

    The lines share an RV and a profile, a Gaussian core with Lorentzian wings, whose strength changes
    smoothly along each series. The tellurics count as noise.
    """
    velocity, good = SPEED_OF_LIGHT * np.log(wavelength), good & (flux > 0)
    series, near, precision = [], np.zeros(flux.size, bool), _inverse_variance(lines_of(flux, 3.0), good)
    for lower in _SERIES:
        offsets = (
            velocity - SPEED_OF_LIGHT * np.log(hydrogen(lower, np.arange(lower + 1, _UPPER + 1)))[:, None]
        )
        inside = (offsets[:, 0] < -_WINGS / 2) & (offsets[:, -1] > _WINGS / 2)
        clear = precision[np.abs(offsets).argmin(axis=1)] > _MOST_TELLURICS**-2
        if len(offsets := offsets[inside & clear]):
            series.append(offsets)
            near |= good & (np.abs(offsets) < 2 * _WINGS).any(axis=0)
    if near.sum() < _LOCAL:
        return np.ones(flux.size)
    depth = np.log(np.where(good, flux, 1))
    root = np.sqrt(precision)
    span = np.ptp(velocity[near])
    continuum = polynomials(near.sum(), 2 + int(span / (4 * _WINGS)))

    def fit(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rv, core, wings, mix = shape
        columns = []
        for offsets in series:
            apart = offsets - rv
            profiles = (1 - mix) * np.exp(-0.5 * (apart / core) ** 2) + mix / (1 + (apart / wings) ** 2)
            columns.append(polynomials(len(offsets), min(len(offsets), 3)) @ profiles)
        lines = np.vstack(columns)
        design = np.vstack([lines[:, near], continuum]).T
        amplitudes = np.linalg.lstsq(design * root[near, None], (depth * root)[near])[0]
        return amplitudes[: len(lines)] @ lines, depth[near] - design @ amplitudes

    bounds = [HOST_RVS[0], *_NARROWEST, 0], [HOST_RVS[-1], _WINGS / 4, _WINGS / 3, 1]
    best = least_squares(
        lambda shape: fit(shape)[1] * root[near],
        [0, 150, 500, 0.5],
        bounds=bounds,
        x_scale="jac",
        loss="soft_l1",
    )
    lines, residual = fit(best.x)
    weight = root[near] ** 2 * lines[near] ** 2
    stands_out = np.abs(lines[near]).max() ** 2 * weight.sum() > _SIGMAS**2 * (weight @ residual**2)
    return np.exp(lines * stands_out)


def is_hot(wavelength: np.ndarray, absorption: np.ndarray) -> bool:
    """Whether its ``hydrogen_lines`` are as strong as only a star without molecules has them."""
    step = SPEED_OF_LIGHT * np.median(np.diff(np.log(wavelength)))
    return bool(gaussian_filter1d(absorption, _HOT_WIDTH / step).min() < 1 - _HOT_DEPTH)


def would_show_co(wavelength: np.ndarray) -> bool:
    """Whether these wavelengths hold enough of its bands to tell a cool host from a warm one."""
    return bool(np.count_nonzero((wavelength[0] < _CO_HEADS) & (wavelength[-1] > _CO_HEADS)) >= 2)


def co_lines(wavelength: np.ndarray, flux: np.ndarray, good: np.ndarray, sigma: float) -> np.ndarray:
    """The factor by which CO absorbs; one unless it stands out of the tellurics. ``sigma`` is in km/s."""
    if not would_show_co(wavelength[good]):
        return np.ones(flux.size)
    grid = FineGrid.around(wavelength[0], wavelength[-1], min(sigma / 4, 5.0), 2 * _WINGS)
    (wavenumber, strength), cells = carbon_monoxide(_CO_KELVIN), np.arange(grid.size + 1) - 0.5
    opacity, _ = np.histogram(grid.position(1e4 / wavenumber), cells, weights=strength)
    bands = gaussian_filter1d(1 + np.exp(-_CO_DEPTH * opacity / opacity.max()), sigma / grid.step) / 2
    rvs = np.r_[HOST_RVS, np.linspace(2 * HOST_RVS[-1], _WINGS, 60) * (-1) ** np.arange(60)]
    moved = np.interp(grid.position(wavelength) - rvs[:, None] / grid.step, np.arange(grid.size), bands)
    # Only single lines tell: the bands' outline also matches that of the telluric methane.
    seen, models = lines_of(flux, 4.0), lines_of(moved, 4.0)
    weighted = models * _inverse_variance(seen, good)
    norm = np.sqrt((weighted * models).sum(axis=1))
    match = weighted @ seen / norm
    best = match[: HOST_RVS.size].argmax()
    stands_out = match[best] > _CO_SIGMAS * match[HOST_RVS.size :].std()
    return moved[best] ** (match[best] / norm[best] * stands_out)


def rv_bias(flux: np.ndarray, good: np.ndarray, planets: np.ndarray) -> float:
    """The rms shift of the RV, in km/s, if all the lines in ``flux`` were the host's and none were telluric.

    ``planets`` is the template at ``HOST_RVS``. Lines s move the fit of lines f by ⟨s, f′⟩ / ⟨f′, f′⟩.
    """
    slopes = np.gradient(lines_of(planets, _LOCAL / 2), HOST_RVS, axis=0)
    weighted = slopes * good * np.maximum(flux, 0)
    shifts = weighted @ lines_of(flux, _LOCAL / 2) / (weighted * slopes).sum(axis=1)
    return float(np.sqrt(np.mean(shifts**2)))
