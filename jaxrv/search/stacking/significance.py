"""From a stack's sum to Gaussian σ, and from a peak to the chance that noise made it.

Each exposure adds μ times the kernel's soft maximum, which is not Gaussian. Exposures are independent, so
their cumulant generating functions K(θ) add, and the saddle-point approximation r* gives the sum's tail.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.ndimage import binary_erosion, label
from scipy.special import chdtri, logsumexp, ndtr

from jaxrv.processing.clean import robust_sigma
from jaxrv.processing.shrink import excess_factor, kept_share

DESIGN_SNR = 7.0
"""The sum is the likelihood ratio for a planet that would have this S/N if the pointing were known."""

THETAS = np.array([-0.3, -0.1, 0.1, 0.3, 0.6, 1, 1.5, 2.2, 3.2, 5])
LEAST_EXPECTED = 0.05
_EXPECTED = np.linspace(LEAST_EXPECTED**0.5, DESIGN_SNR**0.5, 14) ** 2
# The S/N of the planets that are put into random fields, and how many fields get each.
_PLANETS = np.r_[0:12:1.5, 12:38:2]
_DRAWS = np.where(_PLANETS < 1, 1600, np.where(_PLANETS < 8, 300, 40))
_REACH = 3.0  # pointing errors
_COUNTED_SNR, _PRIOR_PEAKS = 3.0, 5
_MEDIAN_EFFICIENCY = 2 / np.pi  # against the mean
_PLANET_SNR = 3.5  # above which the highest probe, with its neighbours, may be a planet itself


def pointing_weights(error: float) -> np.ndarray:
    """(size, size) p(δ) over whole spaxels, for an error in spaxels."""
    half = round(_REACH * error)
    weights = np.exp(-0.5 * (np.arange(-half, half + 1) / max(error, 0.1)) ** 2)
    return np.outer(weights, weights) / weights.sum() ** 2


@lru_cache(16)
def _cumulants(error: float, correlation: float) -> np.ndarray:
    """(3, θ, μ) K and its first two derivatives, over μ², in a Gaussian field of unit variance.

    Planets are put into the random fields to sample the far tail, and weighted out again.
    """
    weights, thetas, rng = pointing_weights(error), THETAS[:, None], np.random.default_rng(0)
    if weights.size == 1:
        return np.array([thetas**2 / 2, thetas, thetas**0]) * np.ones(_EXPECTED.size)
    steps, planets = np.arange(len(weights)), np.repeat(_PLANETS, _DRAWS)
    along = correlation ** ((steps - steps[:, None]) ** 2 / 4)
    strengths, vectors = np.linalg.eigh(along)
    root = vectors * np.sqrt(np.maximum(strengths, 0))
    fields = root @ rng.normal(size=(planets.size // 2, *along.shape)) @ root.T
    x, y = rng.choice(steps, (2, planets.size), p=weights.sum(axis=0))
    fields = np.stack([fields, -fields], axis=1).reshape(-1, *along.shape)
    fields = (fields + planets[:, None, None] * along[x, :, None] * along[y, None]).reshape(planets.size, -1)
    top = fields.max(axis=1)
    below = (fields - top[:, None]).astype(np.float32)

    def terms(expected: np.ndarray) -> np.ndarray:
        return np.array(
            [mu * top + np.log(np.exp(np.float32(mu) * below) @ weights.ravel()) for mu in expected]
        )

    log_weight = -logsumexp(terms(_PLANETS).T - _PLANETS**2 / 2, b=_DRAWS, axis=1)
    log_weight, term = log_weight - logsumexp(log_weight), terms(_EXPECTED)
    # It is a log-likelihood ratio but for μ² / 2, which is a check on the draws, and corrects them.
    term += (_EXPECTED**2 / 2 - logsumexp(term + log_weight, axis=1))[:, None]
    tilted = thetas[..., None] * term + log_weight
    value = logsumexp(tilted, axis=2)
    share = np.exp(tilted - value[..., None])
    mean = (share * term).sum(axis=2)
    return np.array([value, mean, (share * (term - mean[..., None]) ** 2).sum(axis=2)]) / _EXPECTED**2


def cumulants(expected: np.ndarray, error: float, correlation: float) -> np.ndarray:
    """(3, θ, cells) an exposure's K, K' and K'', for its expected S/N in each cell."""
    place = np.interp(expected, _EXPECTED, np.arange(_EXPECTED.size))
    low = np.minimum(place.astype(int), _EXPECTED.size - 2)
    table = _cumulants(error, correlation)
    return (table[..., low] + (place - low) * (table[..., low + 1] - table[..., low])) * expected**2


def in_sigmas(total: np.ndarray, summed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (cells, RVs) sum in Gaussian σ, and (cells,) what the design's planet is expected to reach."""
    value, mean, variance = summed
    theta = THETAS[:, None]
    root = np.sign(theta) * np.sqrt(2 * np.maximum(theta * mean - value, 1e-12))
    sigmas = root + np.log(theta * np.sqrt(variance) / root) / root
    # Next to θ = 0 that correction is nearly 0 / 0, and it changes slowly.
    middle = np.abs(THETAS) < 0.2
    sigmas[middle] = (root + (sigmas - root)[np.abs(np.abs(THETAS) - 0.3) < 0.01].mean(axis=0))[middle]
    result = sigmas[0, :, None] + np.minimum(total - mean[0, :, None], 0) / np.sqrt(variance[0, :, None])
    for k in range(1, THETAS.size):
        share = (total - mean[k - 1, :, None]) / (mean[k] - mean[k - 1])[:, None]
        result += np.clip(share, 0, 1 if k < THETAS.size - 1 else None) * (sigmas[k] - sigmas[k - 1])[:, None]
    return result, sigmas[THETAS == 1][0]


def roughness(snr: np.ndarray, clear: np.ndarray) -> tuple[float, float]:
    """The rms slope of an (east, north, RVs) map where ``clear``: a cell on the sky, and a step in RV.

    It is a robust one, which leaves out the steps at the exposures' edges.
    """
    values = np.where(clear[..., None], snr, np.nan)

    def slope(*axes: int) -> float:
        steps = np.concatenate([np.diff(values, axis=axis).ravel() for axis in axes])
        steps = steps[np.isfinite(steps)]
        return float(robust_sigma(steps)) if steps.size else 0.3

    return slope(0, 1), slope(2)


def expected_peaks(height: float, covered: np.ndarray, rvs: int, slopes: tuple[float, float]) -> float:
    """The expected Euler characteristic of a Gaussian field above ``height``."""
    rim = covered.sum() - binary_erosion(covered).sum()
    sizes = np.convolve([1, rim / 2 * slopes[0], covered.sum() * slopes[0] ** 2], [1, (rvs - 1) * slopes[1]])
    height = max(height, 2.0)
    densities = np.array([1, height, height**2 - 1]) / (2 * np.pi) ** (np.arange(2, 5) / 2)
    return float(ndtr(-height) + np.exp(-(height**2) / 2) * sizes[1:] @ densities)


def peak_rate(probes: np.ndarray, searched: np.ndarray, slopes: tuple[float, float]) -> float:
    """The peaks in (east, north, probes) stacks of noise, over those of a Gaussian field.

    Pointing errors make high peaks wider and fewer than the map's roughness suggests.
    """
    counted = sum(label(each > _COUNTED_SNR, np.ones((3, 3)))[1] for each in np.moveaxis(probes, 2, 0))
    expected = probes.shape[2] * expected_peaks(_COUNTED_SNR, searched, 1, slopes)
    return (counted + _PRIOR_PEAKS) / (expected + _PRIOR_PEAKS)


def sidelobes(probes: np.ndarray) -> np.ndarray:
    """(lags,) the correlation of (positions, probes) between RVs, which is the template's with itself."""
    lags = range(2, max(probes.shape[1] // 2, 3))
    return np.array([np.mean(probes[:, lag:] * probes[:, :-lag]) for lag in lags]) / max(
        np.mean(probes**2), 1e-9
    )


def shared_scatter(probes: np.ndarray, own: np.ndarray, covered: np.ndarray, cells: float) -> np.ndarray:
    """(east, north) factors of one or more, where the exposures' probes add up to more than noise would.

    Starlight that is left in the same place in every exposure does that.

    Args:
        probes: (east, north, probes) their plain sum.
        own: (east, north) the variance that a planet there would add by its sidelobes.
        cells: Between independent places.
    """
    count, top = probes.shape[2], probes.argmax(axis=2)[..., None]
    planet = (np.abs(np.arange(count) - top) <= 1) & (probes.max(axis=2, keepdims=True) > _PLANET_SNR)
    variance = np.mean(probes**2, axis=2, where=~planet)
    # What the whole field shares is left to excess_scatter and field_scatter, so that it counts once.
    variance /= max(np.median(variance[covered]), 1)
    excess = np.maximum(variance - 1 - 1.5 * own, 0) * covered
    kept = kept_share(excess / (1 + own) / np.sqrt(2.5 / count), (cells / 2, cells), cells)
    return np.sqrt(1 + excess * kept)


def field_scatter(probes: np.ndarray, cells: float) -> float:
    """The factor of one or more by which the (places, probes) plain sum scatters over the whole field.

    The probes hold many more independent RVs than the map, and so show a smaller excess.
    """
    count = probes.shape[1]
    variance = np.median(np.mean(probes**2, axis=1)) / (chdtri(count, 0.5) / count)
    return float(excess_factor(variance, _MEDIAN_EFFICIENCY * probes.size / cells**2))


def excess_scatter(snr: np.ndarray, clear: np.ndarray, rings: np.ndarray) -> np.ndarray:
    """(east, north, RVs) factors of one or more, where the map scatters clearly more than noise would.

    It is tried everywhere at once, at each RV, and in each of the ``rings`` around the star.
    """
    scale = np.ones(snr.shape)
    if not clear.any():
        return scale
    on_sky, in_rv = roughness(snr / max(robust_sigma(snr[clear]), 0.1), clear)
    a_cell, rvs = on_sky**2 / np.pi, max(snr.shape[2] * in_rv / np.sqrt(np.pi), 1)

    def factor(variance: np.ndarray, independent: float) -> np.ndarray:
        return excess_factor(variance, max(independent, 1))

    scale *= factor(np.mean(snr[clear] ** 2), a_cell * clear.sum() * rvs)
    scale *= factor(np.mean((snr / scale)[clear] ** 2, axis=0), a_cell * clear.sum())
    for ring in (rings == each for each in np.unique(rings[clear])):
        own = ring & clear
        scale[ring] *= factor(np.mean((snr[own] / scale[own]) ** 2), a_cell * own.sum() * rvs)
    return scale


def rounded(values: Sequence[float]) -> float:
    """A mean correlation, to the precision that matters, so that tables are shared."""
    return round(float(np.clip(np.mean(values), 0.02, 0.98)), 2)
