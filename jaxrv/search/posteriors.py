"""Products, sums and differences of tabulated RV posteriors, on any grids.

All work is in log densities, so that posteriors far apart still have a finite product.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from jaxrv.data.posterior import RVPosterior

_COARSE_POINTS = 801
_REACH = 10.0  # peak widths that a result's fine grid covers on each side
_QUADRATURE = np.linspace(-40, 40, 161)  # peak widths; wide, as far tails draw on far tails


def multiply(posteriors: Sequence[RVPosterior], error_scale: float = 1.0) -> RVPosterior:
    """The joint posterior of independent measurements, each with its error times ``error_scale``."""

    def on(rv: np.ndarray) -> RVPosterior:
        total = np.sum([posterior.log_density_at(rv) for posterior in posteriors], axis=0)
        return RVPosterior(rv, total / error_scale**2)

    reach = _REACH * error_scale * min(posterior.peak_width for posterior in posteriors)
    coarse = np.linspace(*_span(posteriors, reach), _COARSE_POINTS)
    product = on(coarse)
    for _ in range(2):
        product = on(_refined(coarse, product.mode, product.peak_width))
    return product


def broaden(posterior: RVPosterior, error: float) -> RVPosterior:
    """Convolve with a Gaussian of ``error`` km/s."""
    if error < 1e-4 * posterior.peak_width:
        return posterior
    return _add(posterior, RVPosterior.gaussian(0, error), _span([posterior], _REACH * error))


def subtract(first: RVPosterior, second: RVPosterior) -> RVPosterior:
    """The posterior of ``first`` − ``second``, for independent measurements."""
    mirrored = RVPosterior(-second.rv[::-1], second.log_density[::-1])
    return _add(first, mirrored, (first.rv[0] - second.rv[-1], first.rv[-1] - second.rv[0]))


def _span(posteriors: Sequence[RVPosterior], reach: float) -> tuple[float, float]:
    """All the grids, and ``reach`` around each mode, but not past an edge that cuts a posterior off."""
    low = min(min(each.rv[0], each.mode - reach) for each in posteriors)
    high = max(max(each.rv[-1], each.mode + reach) for each in posteriors)
    floor = max((each.rv[0] for each in posteriors if each.cut_off[0]), default=low)
    ceiling = min((each.rv[-1] for each in posteriors if each.cut_off[1]), default=high)
    return (floor, ceiling) if floor < ceiling else (low, high)


def _refined(coarse: np.ndarray, centre: float, width: float) -> np.ndarray:
    """``coarse`` with finer stretches nested around a peak, so that no step is far longer than the next."""
    rv, reaches = coarse, [_REACH * width]
    while reaches[-1] < 4 * (coarse[1] - coarse[0]):
        reaches.append(5 * reaches[-1])
    for reach in reversed(reaches):
        low, high = np.clip([centre - reach, centre + reach], coarse[0], coarse[-1])
        rv = _spliced(rv, np.linspace(low, high, 81))
    return rv


def _spliced(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    margin = (fine[1] - fine[0]) / 2
    return np.concatenate([coarse[coarse < fine[0] - margin], fine, coarse[coarse > fine[-1] + margin]])


def _add(first: RVPosterior, second: RVPosterior, span: tuple[float, float]) -> RVPosterior:
    """The posterior of a sum, by quadrature over the narrower term."""
    narrow, wide = sorted((first, second), key=lambda posterior: posterior.peak_width)
    low, high = narrow.mode + narrow.peak_width * _QUADRATURE[[0, -1]]
    cut_low, cut_high = narrow.cut_off
    fine = np.linspace(
        narrow.rv[0] if cut_low else low, narrow.rv[-1] if cut_high else high, _QUADRATURE.size
    )
    nodes = _spliced(narrow.rv[:: 1 + narrow.rv.size // _COARSE_POINTS], fine)
    log_weights = narrow.log_density_at(nodes) + np.log(np.gradient(nodes))
    log_weights[[0, -1]] -= np.log(2)
    width = np.hypot(first.peak_width, second.peak_width)
    rv = _refined(np.linspace(*span, _COARSE_POINTS // 2), first.mode + second.mode, width)
    return RVPosterior(rv, logsumexp(wide.log_density_at(rv[:, None] - nodes) + log_weights, axis=1))
