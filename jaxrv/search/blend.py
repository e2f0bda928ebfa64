"""Whether a peak is two companions, too close together to be told apart in the map."""

import numpy as np

from jaxrv.data.detection import Detection
from jaxrv.engine.refine import StampFit

_SIGMAS = 5.0
_LEAST_ELONGATION = 0.06  # the excess light one σ along the long axis: an axis ratio of 1.13
_LEAST_TILT = 0.06  # a correlation of position and RV, several times what a PSF's drift with wavelength gives
_LEAST_SHARE = 0.15  # of the peak's S/N, above a template's own sidelobes
_LEAST_APART = 1.5  # spaxels, which a single source's peak does not move with RV
_FEWEST_SPAXELS = 9  # for six terms


def is_elongated(found: Detection, fit: StampFit) -> bool:
    """Whether the light of its lines is longer one way than the other, in a way that the PSF is not."""
    best, live = found.best, np.asarray(fit.live)
    if live.sum() < _FEWEST_SPAXELS or best.x is None or best.y is None:
        return False
    (x, y), (weight, pull, light) = np.divmod(fit.rows[live], found.covered.shape[1]), fit.lines[:, live]
    x, y = x - best.x, y - best.y
    x, y = np.array([x, y]) / np.sqrt(np.average(x * x + y * y, weights=np.abs(light) + 1e-30) / 2)
    # The flux, the position and the width are free, and the last two terms are on trial.
    terms = np.array([np.ones(x.size), x, y, x * x + y * y, x * x - y * y, 2 * x * y])
    covariance = np.linalg.pinv((terms * weight) @ terms.T)
    shape = (covariance @ terms @ pull)[-2:]
    sigmas = np.sqrt(shape @ np.linalg.pinv(covariance[-2:, -2:]) @ shape) / found.snr_scale
    return bool(sigmas > _SIGMAS and np.hypot(*shape) > _LEAST_ELONGATION)


def moves_with_rv(found: Detection, line_width: float) -> bool:
    """Whether the map's peak lies elsewhere at other RVs, as it does between two sources of different RVs.

    The cross terms of the Hessian of log S/N, over its diagonal's root, have an error of one over the S/N.
    """
    best = found.best
    x, y = round(best.x or 0), round(best.y or 0)
    step = min(line_width, best.rv - found.rv[0], found.rv[-1] - best.rv)
    rvs = np.abs(found.rv - (best.rv + step * np.c_[[-1, 0, 1]])).argmin(axis=1)
    block = found.snr[max(x - 1, 0) : x + 2, max(y - 1, 0) : y + 2][..., rvs]
    if block.shape != (3, 3, 3) or not block.min() > 0:
        return False
    log, slope, bend = np.log(block), np.array([-0.5, 0, 0.5]), np.array([-1, 2, -1])
    planes = log[:, 1], log[1]
    bends = np.array([bend @ plane[:, 1] * (bend @ plane[1]) for plane in planes])
    if not bends.min() > 0:
        return False
    tilt = np.linalg.norm([slope @ plane @ slope for plane in planes] / np.sqrt(bends))
    return bool(tilt > _LEAST_TILT and tilt * best.snr > _SIGMAS)


def hidden_peak(found: Detection, others: list[tuple[float, float]], stamp: int) -> float | None:
    """The RV of a peak beside the measured one, which its wing has kept from being among the ``others``."""
    best, (x, y) = found.best, np.indices(found.covered.shape)
    apart, *from_others = (np.hypot(x - u, y - v) for u, v in [(best.x or 0, best.y or 0), *others])
    near = (apart <= stamp) & np.all([apart < distance for distance in from_others], axis=0)
    plain = found.snr[near] * (1 if found.scale_by_place is None else found.scale_by_place[near, None])
    height = found.snr[near].max(axis=0) * (apart[near][plain.argmax(axis=0)] >= _LEAST_APART)
    stands_out = height.max() >= max(found.threshold, _LEAST_SHARE * best.snr)
    return float(found.rv[height.argmax()]) if stands_out else None
