"""A night's offsets: its own mean, plus the master map of a year's skies (paper, appendix B)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxrv.calibrate.profile import LineFit, smooth_profiles
from jaxrv.calibrate.sky import SkyMap
from jaxrv.data.calibration import SkyFit, error_of_mean
from jaxrv.data.combination import night_of
from jaxrv.data.observation import Observation
from jaxrv.data.units import SPEED_OF_LIGHT
from jaxrv.errors import FileError, warn
from jaxrv.processing.clean import robust_sigma
from jaxrv_kernels.clean import masked_median


@dataclass(frozen=True, eq=False)
class Offsets:
    """(x, y) microns, (x, y, 3) profiles, one spaxel's error and the mean's, and how they came about."""

    offset: np.ndarray
    profile: np.ndarray
    error_kms: float
    shared_kms: float
    fit: SkyFit


def combine_skies(tonight: Sequence[SkyMap], others: Sequence[SkyMap], wavelength: np.ndarray) -> Offsets:
    """Every sky shapes the map, as far as it agrees with ``tonight``; only ``tonight`` sets its mean."""
    skies, count = [*tonight, *others], len(tonight)
    _check_dates(tonight[0].observation, others)
    good = np.array([sky.good for sky in skies])
    # Tilts and widths may change too, and their smooth maps gain little from other nights.
    groups = [_offsets(group, wavelength) for group in (tonight, others) if group]
    offset, error = good * np.concatenate([values for values, _ in groups], axis=1)
    profile = groups[0][1]
    master, level, good = _master_map(offset, error, good)
    for sky, kept in zip(skies, good, strict=True):
        if not kept.any():
            raise FileError(sky.observation.name, "its offsets disagree with the other skies' everywhere")
    residual = np.where(good, offset - level[:, None, None] - master, 0)
    nights = tuple(night_of(sky.observation) for sky in skies)
    error = error * _error_scale(residual, error, good, nights)
    nightly, variance = _nightly_map(residual + master, error, good, count)
    mean, shared = level[:count].mean(), error_of_mean(level[:count])
    if abs(mean) > (step := np.diff(wavelength).mean()):
        message = f"{skies[0].observation.name}: sky lines lie {mean / step:+.1f} channels from their place"
        warn(f"{message}; the calibration corrects this")
    to_kms = SPEED_OF_LIGHT / wavelength.mean()
    fit = SkyFit(
        names=tuple(sky.observation.name for sky in skies),
        nights=nights,
        mean_kms=to_kms * level,
        scatter_kms=to_kms * np.sqrt((residual**2).sum(axis=(1, 2)) / good.sum(axis=(1, 2))),
        measured=good.sum(axis=0) > 0,
        spectrum=skies[0].spectrum,
        model=skies[0].model,
        trial_kms=to_kms * skies[0].trials,
        correlation=skies[0].correlation,
    )
    return Offsets(
        mean + nightly, profile, float(to_kms * np.sqrt(variance + shared**2)), to_kms * shared, fit
    )


def _offsets(skies: Sequence[SkyMap], wavelength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(2, skies, x, y) offsets and errors at the smoothed profiles of these skies; and their mean profile."""
    lines = LineFit(*(np.array([vars(sky.lines)[key] for sky in skies]) for key in ("values", "covariance")))
    profiles, profile = smooth_profiles(lines, np.array([sky.good for sky in skies]), wavelength)
    return np.array(lines.given(profiles)), profile


def _master_map(offset: np.ndarray, error: np.ndarray, good: np.ndarray) -> tuple[np.ndarray, ...]:
    """Split (skies, x, y) offsets into a map of zero mean and each sky's level; also the values kept."""
    level = np.array([np.median(values[kept]) for values, kept in zip(offset, good, strict=True)])
    relative = offset - level[:, None, None]
    if len(offset) >= 3:
        apart = np.abs(relative - masked_median(relative, good, 0))
        usual = robust_sigma(apart.reshape(len(good), -1), good.reshape(len(good), -1), 1)
        good = good & (apart <= 6 * np.maximum(error, usual[:, None, None]))
    weight = _weights(error, good)
    measured = good.any(axis=0)
    for _ in range(3):
        master = (weight * (offset - level[:, None, None])).sum(axis=0)
        master = np.where(measured, master - master[measured].mean(), 0)
        level = (good * (offset - master)).sum(axis=(1, 2)) / np.maximum(good.sum(axis=(1, 2)), 1)
    return master, level, good


def _weights(error: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Each sky's share of each spaxel, by inverse variance."""
    weight = np.where(good, error, np.inf) ** -2.0
    return weight / np.where(good.any(axis=0), weight.sum(axis=0), 1)


def _error_scale(residual: np.ndarray, error: np.ndarray, good: np.ndarray, nights: Sequence[str]) -> float:
    """The factor by which skies of one night scatter more than their fits' errors allow."""
    misfit, freedom = 0.0, 0
    for night in set(nights):
        own = np.array(nights) == night
        about_mean = residual[own] - (_weights(error[own], good[own]) * residual[own]).sum(axis=0)
        misfit += ((about_mean[good[own]] / error[own][good[own]]) ** 2).sum()
        freedom += good[own].sum() - good[own].any(axis=0).sum()
    return max(1.0, np.sqrt(misfit / max(freedom, 1)))


def _nightly_map(
    offset: np.ndarray, error: np.ndarray, good: np.ndarray, count: int
) -> tuple[np.ndarray, float]:
    """The map of the first ``count`` skies' night, from offsets less their levels; and its variance.

    It is the weighted mean of the night's own map and the other skies'. What these differ by beyond their
    noise is added to the variance of the others', so that a map which has changed is not used.
    """
    maps, variances = [], []
    for skies in (slice(count), slice(count, None)):
        weight = _weights(error[skies], good[skies])
        maps.append((weight * offset[skies]).sum(axis=0))
        variances.append(
            np.where(good[skies].any(axis=0), (weight**2 * error[skies] ** 2).sum(axis=0), np.inf)
        )
    if (both := np.isfinite(variances).all(axis=0)).any():
        excess = ((maps[0] - maps[1]) ** 2 - variances[0] - variances[1])[both]
        variances[1] += max(0.0, excess.mean() - excess.std() / np.sqrt(excess.size))
    known, measured = np.isfinite(variances), good.any(axis=0)
    best = (_weights(np.sqrt(variances), known) * maps).sum(axis=0)
    variance = 1 / (1 / np.array(variances)).sum(axis=0)[known[0]]
    return np.where(measured, best - best[measured].mean(), 0), float(variance.mean())


def _check_dates(first: Observation, others: Sequence[SkyMap]) -> None:
    for other in (sky.observation for sky in others):
        if first.mjd and other.mjd and (apart := abs(other.mjd - first.mjd)) > 366:
            warn(
                f"was taken {apart:.0f} days from {first.name}, so the map may have changed", file=other.name
            )
            return
