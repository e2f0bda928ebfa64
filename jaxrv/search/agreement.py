"""Whether values agree within their errors: outliers, χ², and the evidence for an extra error."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, logsumexp, ndtr, stdtrit

from jaxrv.processing.clean import MAD_TO_SIGMA

_MAD_EFFICIENCY = 0.37  # of the median absolute deviation against the standard deviation
_MEDIAN_ERROR = 1.2533  # of the median against the mean
_EXTRA_ERRORS = 400
_DISAGREEMENT = 0.0027  # as rare as 3σ


def grouped(keys: Iterable[Hashable]) -> list[list[int]]:
    """The indices of each distinct key."""
    indices: dict[Hashable, list[int]] = {}
    for index, key in enumerate(keys):
        indices.setdefault(key, []).append(index)
    return list(indices.values())


def weighted_mean(values: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    weights = errors**-2.0
    return float(weights @ values / weights.sum()), float(weights.sum() ** -0.5)


@dataclass(frozen=True)
class Blocks:
    """Values with independent errors, in blocks whose members also share one error.

    A *pool* lists blocks that should have one mean.
    """

    values: np.ndarray
    errors: np.ndarray
    members: list[list[int]]
    shared: np.ndarray

    def means(self, scale: float) -> tuple[np.ndarray, np.ndarray]:
        """Each block's mean and its error, with the independent errors times ``scale``."""
        means, errors = np.array([weighted_mean(self.values[m], self.errors[m]) for m in self.members]).T
        return means, np.hypot(scale * errors, self.shared)

    def reduced_chi2(self, pools: list[list[int]], scale: float = 1.0) -> float | None:
        """About each pool's own mean. None without a degree of freedom."""
        (means, errors), freedom = self.means(scale), sum(map(len, self.members)) - len(pools)
        within = sum(chi2(self.values[m], scale * self.errors[m]) for m in self.members)
        return (
            (within + sum(chi2(means[pool], errors[pool]) for pool in pools)) / freedom if freedom else None
        )

    def error_scale(self, pools: list[list[int]]) -> float:
        """The least factor on the independent errors that brings the reduced χ² to 1, and never below 1."""
        if (self.reduced_chi2(pools) or 0) <= 1:
            return 1.0
        return float(np.exp(brentq(lambda log: (self.reduced_chi2(pools, np.exp(log)) or 0) - 1, 0, 60)))


def chi2(values: np.ndarray, errors: np.ndarray) -> float:
    """About their weighted mean."""
    return float(np.sum(((values - weighted_mean(values, errors)[0]) / errors) ** 2))


def disagree(values: np.ndarray, errors: np.ndarray) -> bool:
    return values.size > 1 and bool(chdtrc(values.size - 1, chi2(values, errors)) < _DISAGREEMENT)


def unexplained_scatter(values: np.ndarray, errors: np.ndarray) -> float:
    """If they disagree, the error that brings their reduced χ² to 1 when it is added to each; else zero."""
    if not disagree(values, errors):
        return 0.0
    return brentq(lambda extra: chi2(values, np.hypot(errors, extra)) - values.size + 1, 0, np.ptp(values))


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
    misfit = np.sum(weights * (values - (weights @ values / total)[:, None]) ** 2, axis=1)
    log_evidence = 0.5 * (np.log(weights).sum(axis=1) - np.log(total) - misfit)
    widths = np.gradient(extra)
    widths[[0, -1]] /= 2
    log_factor = logsumexp(log_evidence - log_evidence[0], b=widths / largest)
    return float(log_factor), float(extra[log_evidence.argmax()])
