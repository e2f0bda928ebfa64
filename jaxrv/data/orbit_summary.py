"""The names of an orbit's parameters, and summaries of their draws."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from jaxrv.data.posterior import ONE_SIGMA

JUPITER = 1.2668653e17 / 1.3271244e20
"""In solar masses, from the IAU 2015 nominal values."""

_OF_A_BODY = {"sma": "AU", "ecc": "", "inc": "deg", "aop": "deg", "pan": "deg", "tau": ""}
PLANET_ELEMENTS = tuple(_OF_A_BODY)
_OF_A_BODY |= {"m": "solMass", "mjup": "jupiterMass", "period": "yr", "periastron": "d"}
_OF_AN_INSTRUMENT = {"rv_offset": "km/s", "rv_jitter": "km/s", "plate_scale": "", "north_angle": "deg"}
_OF_AN_INSTRUMENT |= {"astrometric_jitter": "mas"}
_OF_THE_SYSTEM = {"plx": "mas", "mtot": "solMass", "gamma": "km/s", "pmra": "mas/yr", "pmdec": "mas/yr"}
UNITS = _OF_A_BODY | _OF_AN_INSTRUMENT | _OF_THE_SYSTEM | {"": ""}
PERIODS = {"aop": 360.0, "pan": 360.0, "tau": 1.0}
DERIVED = ("mjup", "period", "periastron")
LINEAR = ("rv_offset", "pmra", "pmdec")
"""These are integrated out, and drawn afterwards."""

_NAME = re.compile(
    rf"({'|'.join(_OF_A_BODY)})\d+|({'|'.join(_OF_AN_INSTRUMENT)})(?:_.+)?|({'|'.join(_OF_THE_SYSTEM)})"
)
_BINS, _CUTS = 2048, 180


def element_of(name: str) -> str:
    """``sma2`` gives ``sma``, ``rv_jitter_HARPS`` gives ``rv_jitter``, and a user's own name ``""``."""
    match = _NAME.fullmatch(name)
    return match[match.lastindex or 0] if match else ""


def instrument_suffixes(labels: Iterable[str]) -> dict[str, str]:
    """For each instrument, in order, what follows the element in its parameters' names."""
    suffixes: dict[str, str] = {}
    for label in sorted(set(labels)):
        suffix = "_" + re.sub(r"[^\w.+-]+", "_", label) if label else ""
        while suffix in suffixes.values():
            suffix += "_"
        suffixes[label] = suffix
    return suffixes


@dataclass(frozen=True, kw_only=True)
class ParameterSummary:
    """One parameter's marginal posterior.

    An angle's median and mode lie in its first turn. Its bounds run on past either end of that turn, so
    that ``q16 <= median <= q84`` and ``low <= mode <= high`` always hold.

    Attributes:
        q16, median, q84: Percentiles.
        mode, low, high: The peak, and the outer bounds of the 68% highest-density region, as in the paper.
        ess, r_hat: Effective sample size and split R-hat; NaN for a fixed parameter.
    """

    median: float
    q16: float
    q84: float
    mode: float
    low: float
    high: float
    ess: float
    r_hat: float


def unwrap(draws: np.ndarray, period: float | None) -> np.ndarray:
    """Cut an angle's circle where that leaves the least variance, unless zero does about as well."""
    if period is None:
        return draws
    weights, steps = np.histogram(draws % period, _CUTS, (0, period))[0] / draws.size, np.arange(_CUTS)
    places = (steps - steps[:, None]) % _CUTS
    variance = places**2 @ weights - (places @ weights) ** 2
    cut = 0.0 if variance[0] <= 1.05 * variance.min() + 1e-6 else variance.argmin() * period / _CUTS
    draws = (draws - cut) % period + cut
    return draws - period * np.floor(np.median(draws) / period)


def _peak(draws: np.ndarray, ess: float, circle: float | None) -> tuple[float, float, float]:
    """Mode and bounds from a kernel density estimate, reflected at the ends of the draws' range."""
    from scipy.ndimage import gaussian_filter1d

    q25, q75 = np.percentile(draws, [25, 75])
    if q75 - q25 <= 1e-11 * abs(q25):
        return q25, q25, q25
    low, high = max(draws.min(), q25 - 15 * (q75 - q25)), min(draws.max(), q75 + 15 * (q75 - q25))
    counts, edges = np.histogram(draws, _BINS, (low, high))
    # Silverman's rule, on the shortest quarter of the draws so that separate peaks stay sharp.
    ordered, quarter = np.sort(draws), max(draws.size // 4, 1)
    sigma = min((q75 - q25) / 1.349, (ordered[quarter:] - ordered[:-quarter]).min() / 0.637)
    width = max(1.2 * sigma * ess**-0.2 / (edges[1] - edges[0]), 0.5)
    closed = circle is not None and high - low > 0.99 * circle
    density = gaussian_filter1d(counts.astype(float), width, mode="wrap" if closed else "reflect")
    by_height = np.argsort(-density, kind="stable")
    inside = by_height[: np.searchsorted(np.cumsum(counts[by_height]), ONE_SIGMA * draws.size) + 1]
    return edges[by_height[0] : by_height[0] + 2].mean(), edges[inside.min()], edges[inside.max() + 1]


def summarise(draws: np.ndarray, *, period: float | None, ess: float, r_hat: float) -> ParameterSummary:
    draws = unwrap(draws.ravel(), period)
    q16, median, q84 = np.percentile(draws, [16, 50, 84]).tolist()
    peak = np.array(_peak(draws, min(ess, draws.size), period))
    mode, low, high = (peak - (period * np.floor(peak[0] / period) if period else 0)).tolist()
    return ParameterSummary(
        median=median, q16=q16, q84=q84, mode=mode, low=low, high=high, ess=ess, r_hat=r_hat
    )
