"""The two steps of sequential Monte Carlo: raising the likelihood's power, and resampling."""

import numpy as np

from jaxrv.errors import InputError


def next_power(log_like: np.ndarray, beta: float, surviving: float) -> tuple[float, np.ndarray]:
    """The largest power that leaves this effective share of the members, and the weights that lead to it."""
    alive = np.isfinite(log_like)
    if not alive.any():
        raise InputError("no orbit drawn from the priors has a finite likelihood")
    excess = np.where(alive, log_like[alive].max() - log_like, np.inf)
    low, high = -60.0, np.log(1 - beta)
    for attempt in range(14):
        rise = (low + high) / 2 if attempt else high
        weights = np.exp(-np.exp(rise) * excess)
        if weights.sum() ** 2 < surviving * alive.sum() * (weights**2).sum():
            high = rise
        elif not attempt:
            return 1.0, weights
        else:
            low = rise
    return beta + np.exp(rise), weights


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices in proportion to the weights, at even steps."""
    rungs = (rng.random() + np.arange(count)) / count
    return np.searchsorted(np.cumsum(weights) / weights.sum(), rungs).clip(0, weights.size - 1)
