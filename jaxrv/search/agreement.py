"""Whether values agree within their errors: outliers, χ², and the evidence for an extra error."""

import numpy as np
from scipy.special import logsumexp, ndtr, stdtrit

from jaxrv.processing.clean import MAD_TO_SIGMA

_MAD_EFFICIENCY = 0.37  # of the median absolute deviation against the standard deviation
_MEDIAN_ERROR = 1.2533  # of the median against the mean
_EXTRA_ERRORS = 400


def weighted_mean(values: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    weights = errors**-2.0
    return float(weights @ values / weights.sum()), float(weights.sum() ** -0.5)


def reduced_chi2(values: np.ndarray, errors: np.ndarray, groups: list[np.ndarray]) -> float | None:
    """About each group's own mean; ``groups`` holds indices. None without a degree of freedom."""
    chi2 = sum(
        np.sum(((values[g] - weighted_mean(values[g], errors[g])[0]) / errors[g]) ** 2) for g in groups
    )
    freedom = sum(group.size - 1 for group in groups)
    return float(chi2 / freedom) if freedom else None


def outliers(values: np.ndarray, errors: np.ndarray, clip: float) -> dict[int, float]:
    """Indices of the values beyond ``clip`` σ of the others' mean, with their distance in σ.

    Only a minority can be outliers, so nothing is clipped from one or two values. If the majority
    itself scatters far beyond its errors, these are no yardstick: the limit is then the measured
    scatter times the Student's t that is as rare as ``clip`` σ.
    """
    count = values.size
    if count < 3:
        return {}
    centre_error = _MEDIAN_ERROR * np.median(errors) / np.sqrt(count)
    distance = np.abs(values - np.median(values)) / np.hypot(errors, centre_error)
    majority = np.argsort(distance)[: count // 2 + 1]
    scatter = MAD_TO_SIGMA * distance[majority[-1]]
    freedom = max(_MAD_EFFICIENCY * count, 1)
    limit = clip
    if scatter > 1 + 2 / np.sqrt(2 * freedom):
        limit = scatter * abs(stdtrit(freedom, ndtr(-clip)))
    core = distance <= limit
    core[majority] = True
    found = {}
    for index in np.setdiff1d(np.arange(count), majority):
        others = core & (np.arange(count) != index)
        mean, error = weighted_mean(values[others], errors[others])
        sigmas = abs(values[index] - mean) / np.hypot(errors[index], error)
        if sigmas > limit:
            found[int(index)] = float(sigmas)
    return found


def extra_error(values: np.ndarray, errors: np.ndarray, largest: float) -> tuple[float, float]:
    """The log Bayes factor for an error added in quadrature to each value, and its most probable size.

    Its prior is uniform up to ``largest``. The mean has the same flat prior in both models and is
    integrated out in closed form.
    """
    extra = np.concatenate([[0], np.geomspace(1e-3 * min(errors.min(), largest), largest, _EXTRA_ERRORS)])
    weights = 1 / (errors**2 + extra[:, None] ** 2)
    total = weights.sum(axis=1)
    chi2 = np.sum(weights * (values - (weights @ values / total)[:, None]) ** 2, axis=1)
    log_evidence = 0.5 * (np.log(weights).sum(axis=1) - np.log(total) - chi2)
    widths = np.gradient(extra)
    widths[[0, -1]] /= 2
    log_factor = logsumexp(log_evidence - log_evidence[0], b=widths / largest)
    return float(log_factor), float(extra[log_evidence.argmax()])
