"""A fit's parameters and their priors.

The sampler moves in *scores*: each free parameter's quantile in its prior, as a unit Gaussian. So every prior
is normalised, has no edge, and shares the compiled code of any other.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtr

from jaxrv.data.units import mean_and_sd
from jaxrv.errors import InputError
from jaxrv.settings.schema import check_keys
from jaxrv_kernels import splines
from jaxrv_kernels.arrays import Array

SCORES = np.linspace(-7.0, 7.0, 1025)
"""At which each prior's quantiles are tabulated."""
EXPONENTIAL = "exponential"
"""The prior on a template's weight, which makes all shares of the light equally likely."""
_POINTS = 8193


@dataclass(frozen=True)
class Parameter:
    """One that a fit could have, before the user has chosen which are free.

    Attributes:
        kind: What it is: several nights' RVs are of one kind, and one prior serves them all.
        bounds: Beyond which the model does not reach.
        prior: The default. A list is a uniform prior's ends, and a tuple a Gaussian's mean and sd.
        value: What it is if it is not free; None if that must be given.
    """

    name: str
    kind: str
    bounds: tuple[float, float]
    prior: Any
    value: float | None = None
    unit: str = ""


def _density(prior: Any, name: str, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Points that resolve the prior within these bounds, and its log density there."""
    if isinstance(prior, list):
        ends, log_density = prior, np.zeros_like
    elif isinstance(prior, tuple):
        mean, sd = prior
        ends, log_density = [mean - 8 * sd, mean + 8 * sd], lambda x: -0.5 * ((x - mean) / sd) ** 2  # type: ignore[assignment]
    else:
        if prior.shape() != () or prior.support.is_discrete:
            raise InputError(f"{name}: the prior must be a continuous distribution of one number")
        try:
            draws = np.asarray(prior.sample(jax.random.key(0), (_POINTS,)), float)
        except NotImplementedError:
            raise InputError(f"{name}: the prior must be proper, so that it can be sampled") from None
        ends = [
            max(draws.min() - np.ptp(draws), float(getattr(prior.support, "lower_bound", -np.inf))),
            min(draws.max() + np.ptp(draws), float(getattr(prior.support, "upper_bound", np.inf))),
        ]
        log_density = prior.log_prob
    start, stop = max(ends[0], low), min(ends[1], high)
    if not start < stop:
        raise InputError(f"{name}: its prior must be a range within {low:g} to {high:g}")
    # They crowd toward the ends, where a log-uniform density is steep.
    points = start + (stop - start) * np.sin(np.linspace(1e-6, np.pi / 2 - 1e-6, _POINTS)) ** 2
    return points, np.asarray(log_density(points), float)


def _quantiles(prior: Any, name: str, bounds: tuple[float, float]) -> np.ndarray:
    if prior is EXPONENTIAL:
        return -np.log(ndtr(-SCORES))
    points, log_density = _density(prior, name, *bounds)
    cumulative = cumulative_trapezoid(np.exp(log_density - log_density.max()), points, initial=0)
    return np.interp(ndtr(SCORES) * cumulative[-1], cumulative, points)


def _checked(prior: Any, own: Parameter) -> Any:
    """A user's prior as a number, a Gaussian's pair, or a distribution."""
    if hasattr(prior, "log_prob"):
        return float(prior.v) if type(prior).__name__ == "Delta" else prior
    mean, sd = mean_and_sd(prior, own.unit, own.name)
    return (mean, sd) if sd else mean


def _describe(prior: Any, quantiles: np.ndarray) -> str:
    if isinstance(prior, tuple):
        return "Gaussian, {:.10g} ± {:.10g}".format(*prior)
    if isinstance(prior, list):
        return f"uniform, {quantiles[0]:.6g} to {quantiles[-1]:.6g}"
    low, high = np.interp([-1, 1], SCORES, quantiles)
    return f"{prior if prior is EXPONENTIAL else type(prior).__name__}, 68% within {low:.6g} to {high:.6g}"


class Priors(eqx.Module):
    """The map from scores to every parameter's value.

    Attributes:
        fixed: (parameters,) the values of those that are not free.
        free: (scores,) the indices of the others.
        quantiles: (``SCORES``, scores) their values.
        kinds: Each parameter's.
    """

    fixed: Array
    free: Array
    quantiles: Array
    kinds: tuple[str, ...] = eqx.field(static=True)

    def values(self, scores: Array) -> Array:
        """(parameters,), twice differentiable."""
        return jnp.asarray(self.fixed).at[self.free].set(self._free_values(scores))

    def tabulated(self, scores: np.ndarray) -> np.ndarray:
        """The same on the host, (parameters, ...) for (..., scores)."""
        values = np.tile(self.fixed, (*scores.shape[:-1], 1))
        values[..., self.free] = self._free_values(scores)
        return np.moveaxis(values, -1, 0)

    def _free_values(self, scores: Array) -> Array:
        places = (scores.clip(SCORES[1], SCORES[-3]) - SCORES[0]) / (SCORES[1] - SCORES[0])
        columns = np.arange(len(self.free))
        return sum(
            weight * self.quantiles[at, columns]
            for at, weight in zip(*splines.taps(places, SCORES.size), strict=True)
        )

    def scores(self, values: np.ndarray) -> np.ndarray:
        """The inverse, kept off the priors' far tails."""
        own = [np.interp(values[index], self.quantiles[:, k], SCORES) for k, index in enumerate(self.free)]
        return np.clip(own, -3, 3)

    def of(self, kind: str) -> np.ndarray:
        """The indices of that kind's parameters."""
        return np.flatnonzero([own == kind for own in self.kinds])


def choose_priors(
    listed: Sequence[Parameter],
    free: Iterable[str],
    priors: Mapping[str, Any],
    ranges: Mapping[str, Sequence[float]],
) -> tuple[Priors, dict[str, str]]:
    """Also a description of each. A parameter that is given a prior is free, unless that fixes it."""
    known = dict.fromkeys(key for own in listed for key in (own.name, own.kind))
    check_keys([*free, *priors, *ranges], known, "parameter")
    for name in priors.keys() & ranges.keys():
        raise InputError(f"{name}: give it a prior or a range, not both")
    fixed, tables, described = np.zeros(len(listed)), {}, {}
    for index, own in enumerate(listed):
        key = next((key for key in (own.name, own.kind) if key in priors or key in ranges), "")
        prior = own.prior if {own.name, own.kind} & {*free} else own.value
        if key:
            prior = list(ranges[key]) if key in ranges else _checked(priors[key], own)
        if prior is None:
            raise InputError(f"{own.name} is not free, so it needs a value: give it priors= with an SD of 0")
        if isinstance(prior, float):
            if not own.bounds[0] <= prior <= own.bounds[1]:
                raise InputError("{}: {:g} is outside {:g} to {:g}".format(own.name, prior, *own.bounds))
            fixed[index], described[own.name] = prior, f"fixed at {prior:.10g}"
        else:
            tables[index] = _quantiles(prior, own.name, own.bounds)
            described[own.name] = _describe(prior, tables[index])
    kinds = tuple(own.kind for own in listed)
    return Priors(
        fixed, np.array(list(tables), int), np.reshape(list(tables.values()), (-1, SCORES.size)).T, kinds
    ), described
