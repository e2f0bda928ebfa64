"""One sky's wavelength offsets, by matched filter against a model of its emission (paper, appendix B)."""

import zlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from threading import Lock
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from jaxrv.calibrate.barycentric import applied_correction
from jaxrv.calibrate.profile import Emission, LineFit, fit_lines
from jaxrv.calibrate.robust import FILTER_WIDTH, bridged, fit_rows, highpass, locally, polynomials
from jaxrv.data.cube import Cube
from jaxrv.data.observation import Observation
from jaxrv.data.spectrum import Spectrum
from jaxrv.data.units import SPEED_OF_LIGHT
from jaxrv.errors import FileError, held_warnings, warn, warn_again
from jaxrv.processing.broaden import require_coverage
from jaxrv.processing.clean import robust_sigma
from jaxrv_kernels.clean import grow, masked_median

# In channels.
_WIDE_SEARCH = np.linspace(-100, 100, 401)
_FINE_SEARCH = np.linspace(-2, 2, 41)
_EDGE = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class SkyMap:
    """Each spaxel's offset and profile, which hold where ``good``; the rest is as in ``SkyFit``."""

    observation: Observation
    lines: LineFit
    good: np.ndarray
    spectrum: np.ndarray
    model: np.ndarray
    trials: np.ndarray
    correlation: np.ndarray


def sky_emission(model: Spectrum, wavelength: np.ndarray, resolution: float) -> Emission:
    """The model as the instrument sees it, as far as the wide search reaches. It must cover the band."""
    require_coverage(model, wavelength[0], wavelength[-1])
    reach = (_WIDE_SEARCH[-1] + _FINE_SEARCH[-1]) * np.diff(wavelength).mean()
    return Emission(
        model, (max(wavelength[0] - reach, wavelength[0] / 2), wavelength[-1] + reach), resolution
    )


class _SkyMaps:
    """Measures each sky once with one model, though every night of its year asks for it."""

    def __init__(self) -> None:
        self._lock, self._entries = Lock(), dict[Hashable, tuple[Lock, list[Any]]]()

    def measure(self, cube: Cube, model: Spectrum, wavelength: np.ndarray, resolution: float) -> SkyMap:
        setup = wavelength.tobytes(), resolution
        emission = self._once(setup, lambda: sky_emission(model, wavelength, resolution))
        content = (zlib.crc32(values.data) for values in (cube.wavelength, cube.flux, cube.good))
        return self._once((setup, repr(cube.observation), *content), lambda: measure_sky(cube, emission))

    def _once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            lock, made = self._entries.setdefault(key, (Lock(), []))
        with lock:
            if not made:
                with held_warnings() as notes:
                    made += make(), notes
        warn_again(made[1])
        return made[0]


_SKY_MAPS = WeakKeyDictionary[Spectrum, _SkyMaps]()


def sky_measurer(model: Spectrum, wavelength: np.ndarray, resolution: float) -> Callable[[Cube], SkyMap]:
    """Its results are kept for as long as the model lives."""
    maps = _SKY_MAPS.setdefault(model, _SkyMaps())
    return lambda cube: maps.measure(cube, model, wavelength, resolution)


def measure_sky(cube: Cube, emission: Emission) -> SkyMap:
    """Search widely with the field's median spectrum, and then closely in each spaxel."""
    name = cube.observation.name
    wavelength = cube.wavelength / (1 + applied_correction(cube.observation) / SPEED_OF_LIGHT)
    step = np.diff(wavelength).mean()
    live = cube.good.any(axis=-1)
    flux, good, field, noise = _cleaned(cube.flux[live].astype(np.float32), cube.good[live])
    usable = good.mean(axis=0) > 0.25
    usable[:_EDGE] = usable[-_EDGE:] = False
    data, field = highpass(flux), highpass(field)
    if usable.sum() < FILTER_WIDTH or not field[usable].any():
        raise FileError(name, "has too few usable channels to find sky lines in")

    def lines(offsets: np.ndarray) -> np.ndarray:
        return highpass(emission(wavelength - offsets[..., None]))

    trials = step * _WIDE_SEARCH
    weight = usable / locally(noise**2 + field**2)
    correlation = _correlate(field[None], weight[None], lines(trials))[0]
    _check_match(correlation, name)
    centre = _peak(correlation[None], trials)[0][0]

    # Stretches that the model describes badly, such as thermal emission on another night, count for less.
    model = lines(centre)
    model *= (weight * field) @ model / ((weight * model) @ model)
    weight = good * (usable / locally(noise**2 + (field - model) ** 2))
    close = centre + step * _FINE_SEARCH
    offset, found = _peak(_correlate(data, weight, lines(close)), close)

    here, slope = lines(centre), (lines(centre + 0.05 * step) - lines(centre - 0.05 * step)) / (0.1 * step)
    found &= good.mean(axis=1) > 0.25
    with np.errstate(divide="ignore", invalid="ignore"):
        amplitude = np.abs((weight * data) @ here / (weight @ here**2))
        error = np.sqrt(weight**2 @ (slope * noise) ** 2) / (amplitude * (weight @ slope**2))
    found &= error < 0.5 * step
    if not found.any():
        raise FileError(name, "the sky lines are too faint to measure in single spaxels")
    found &= _typical(offset, error, found, step)
    if found.mean() < 0.5:
        warn(f"the sky lines give an offset in only {found.mean():.0%} of the spaxels", file=name)

    fit = fit_lines(data[found], (good & usable)[found], wavelength, offset[found], emission)
    measured = np.zeros(live.shape, bool)
    measured[live] = found
    values, covariance = np.zeros((*live.shape, 4)), np.tile(np.eye(4), (*live.shape, 1, 1))
    values[measured], covariance[measured] = fit.values, fit.covariance
    return SkyMap(
        observation=cube.observation,
        lines=LineFit(values, covariance),
        good=measured,
        spectrum=field,
        model=model,
        trials=trials,
        correlation=correlation,
    )


def _cleaned(flux: np.ndarray, flagged_good: np.ndarray) -> tuple[np.ndarray, ...]:
    """Flux with bad pixels filled, their mask, and each channel's median and noise over the field.

    Every spaxel sees the same sky, so a bad pixel is one that departs from the field's median spectrum
    once that is scaled and shifted to the spaxel.
    """
    field = bridged(masked_median(flux, flagged_good, 0), flagged_good.sum(axis=0) > 0)
    basis = np.vstack([field * polynomials(field.size, 2), np.gradient(field), polynomials(field.size, 2)])
    floor = 1e-3 * np.ptp(field) or 1.0

    def compare(expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        apart = np.abs(flux - expected.astype(np.float32, copy=False))
        noise = robust_sigma(apart, flagged_good, 0).astype(float)
        noise = np.maximum(noise, max(np.median(noise), 1e-3 * floor))
        outliers = flagged_good & (apart > 6 * noise + floor)
        return flagged_good & ~grow(outliers), noise

    expected = (fit_rows(flux, compare(field)[0], basis) @ basis).astype(np.float32)
    good, noise = compare(expected)
    return np.where(good, flux, expected), good, field, noise


def _correlate(data: np.ndarray, weight: np.ndarray, models: np.ndarray) -> np.ndarray:
    """The normalised correlation (rows, trials) of (rows, channels) with (trials, channels)."""
    norm = np.sqrt((weight * data * data).sum(axis=1, keepdims=True) * (weight @ models.T**2))
    return (weight * data) @ models.T / np.where(norm > 0, norm, np.inf)


def _peak(score: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertex of a parabola through each row's maximum, and whether that lies inside the trials."""
    best = score.argmax(axis=1)
    inner = np.clip(best, 1, trials.size - 2)
    left, top, right = (score[np.arange(len(score)), inner + k] for k in (-1, 0, 1))
    bend = 2 * top - left - right
    found = (best == inner) & (bend > 0) & (top > 0)
    return trials[inner] + (trials[1] - trials[0]) * (right - left) / np.where(found, 2 * bend, np.inf), found


def _check_match(correlation: np.ndarray, name: str) -> None:
    best = correlation.argmax()
    rival = correlation[np.abs(_WIDE_SEARCH - _WIDE_SEARCH[best]) > 4].max()
    if not correlation[best] > max(0.35, 1.25 * rival) or best in (0, correlation.size - 1):
        raise FileError(
            name,
            f"no shift within {_WIDE_SEARCH[-1]:.0f} channels matches the sky model clearly (best "
            f"correlation {correlation[best]:.2f}, next {rival:.2f}); it must be a sky that was not "
            "sky-subtracted, and the model must be of emission",
        )


def _typical(offset: np.ndarray, error: np.ndarray, found: np.ndarray, step: float) -> np.ndarray:
    """Spaxels within 6 σ of the field's median, and never more than the paper's 0.75 channel from it."""
    apart = np.abs(offset - np.median(offset[found]))
    limit = np.clip(6 * robust_sigma(apart, found, 0), 0.1 * step, 0.75 * step)
    return (apart <= limit) & (error <= 4 * np.median(error[found]))
