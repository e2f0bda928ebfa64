"""Whether a peak is two companions, too close together to be told apart in the map."""

import numpy as np

from jaxrv.search.evidence import Evidence
from jaxrv.search.search import RefinedPeak

_SIGMAS = 5.0
_LEAST_ELONGATION = 0.06  # the excess light one σ along the long axis: an axis ratio of 1.13
_LEAST_SHARE = 0.15  # of the peak's S/N
_LEAST_APART = 1.5  # spaxels


def is_elongated(found: RefinedPeak) -> bool:
    """Whether the light of its lines is longer one way than the other, in a way that the PSF is not."""
    solution, best = found.solutions[0], found.candidate
    cutout, good = solution.cutout, solution.cutout.patch.good[solution.cutout.x, solution.cutout.y]
    if cutout.x.size < 9 or best.x is None or best.y is None:
        return False
    residual = solution.residual * good
    lines = cutout.spaxels.residual[: cutout.x.size] * good - residual
    noise = (residual**2).sum(axis=1) / good.sum(axis=1)
    weight, pull = ((lines * each).sum(axis=1) / np.maximum(noise, 1e-30) for each in (lines, residual))
    x, y, light = cutout.x - best.x, cutout.y - best.y, np.abs(solution.planet.sum(axis=1))
    x, y = np.array([x, y]) / np.sqrt(np.average(x * x + y * y, weights=light + 1e-30) / 2)
    # The flux, the position and the width are free, and the last two terms are on trial.
    terms = np.array([np.ones(x.size), x, y, x * x + y * y, x * x - y * y, 2 * x * y])
    covariance = np.linalg.pinv((terms * weight) @ terms.T)
    shape = (covariance @ terms @ pull)[-2:]
    sigmas = np.sqrt(shape @ np.linalg.pinv(covariance[-2:, -2:]) @ shape) / found.scales[0]
    return bool(sigmas > _SIGMAS and np.hypot(*shape) > _LEAST_ELONGATION)


def hidden_peak(
    found: RefinedPeak, others: list[tuple[float, float]], evidence: Evidence, snr: np.ndarray, least: float
) -> float | None:
    """The RV of a peak beside the measured one, which its wing has kept from being among the ``others``."""
    best, stamp = found.candidate, found.solutions[0].cutout.patch.psf.stamp
    x, y = np.indices(evidence.covered.shape)
    apart, *from_others = (np.hypot(x - u, y - v) for u, v in [(best.x or 0, best.y or 0), *others])
    near = (apart <= stamp) & np.all([apart < each for each in from_others], axis=0)
    beside = apart[near][evidence.snr[near].argmax(axis=0)] >= _LEAST_APART
    height = snr[near].max(axis=0) * beside
    return (
        float(evidence.rv[height.argmax()]) if height.max() >= max(least, _LEAST_SHARE * best.snr) else None
    )
