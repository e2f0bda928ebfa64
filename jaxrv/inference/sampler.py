"""Sampling a smooth density of a few dimensions that is dear to evaluate.

Its peaks are climbed, and a mixture of the prior and of Student's t distributions about them is adapted to it
by importance sampling. That gives the evidence. Four chains then alternate between *leaps* to draws from the
mixture, which are Metropolis moves and weigh the peaks, and trajectories of numpyro's NUTS, which need no
good mixture.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo
from scipy import optimize, stats
from scipy.special import logsumexp, softmax

from jaxrv.compute import compiled_for_sampler
from jaxrv.inference.joint import Posterior
from jaxrv_kernels.arrays import Array
from jaxrv_kernels.flux import SharedFlux

CHAINS = 4
_LEAPS, _WARM_UP, _DEEPEST = 12, 10, 5
_NUDGE = 1e-4
_FREEDOM, _BROAD = 12, 2.0
_ROUNDS, _LEAST_SHARE = (128, 128, 256), 0.04
_FARTHEST_PEAK = 12.0  # in log evidence, below the highest


def run(function: Callable[..., Any], posterior: Posterior, *arguments: Any) -> Any:
    """Compiled, on the posterior's device."""
    return compiled_for_sampler(function, posterior.gain.device)(posterior, *arguments)


_value_and_slope = jax.value_and_grad(Posterior.__call__, 1, has_aux=True)


def side_by_side(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """One evaluation is too small to fill the cores. JAX compiles once for all the threads."""

    def one(item: Any) -> Any:
        with jax.enable_x64(True):
            return function(item)

    with ThreadPoolExecutor(CHAINS) as pool:
        return list(pool.map(one, items))


class Draw(NamedTuple):
    """A point; its *height*, which is the log density; and the flux that fits there."""

    scores: np.ndarray
    height: float
    flux: SharedFlux


def evaluate(posterior: Posterior, scores: np.ndarray) -> Draw:
    height, flux = jax.tree.map(np.asarray, run(Posterior.__call__, posterior, scores))
    return Draw(scores, float(height) if np.isfinite(height) else -np.inf, flux)


def heights(posterior: Posterior, points: np.ndarray) -> np.ndarray:
    return np.array(side_by_side(lambda point: evaluate(posterior, point).height, points))


def _descent(posterior: Posterior, scores: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus the log density, and its gradient."""
    (height, _), slope = run(_value_and_slope, posterior, scores)
    return -float(height), -np.asarray(slope)


class Peak(NamedTuple):
    height: float
    place: np.ndarray
    covariance: np.ndarray

    @property
    def log_mass(self) -> float:
        return self.height + 0.5 * np.linalg.slogdet(2 * np.pi * self.covariance)[1]


def _root(posterior: Posterior, place: np.ndarray) -> np.ndarray:
    """Of the covariance that the curvature there implies, which is never wider than the prior's."""
    slopes = [_descent(posterior, place + step)[1] for step in _NUDGE * np.eye(place.size + 1, place.size)]
    curvature = np.nan_to_num(np.subtract(slopes[:-1], slopes[-1]) / _NUDGE)
    strengths, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    return directions / np.sqrt(np.maximum(np.abs(strengths), 1))


def climb(posterior: Posterior, start: np.ndarray) -> Peak:
    root = _root(posterior, start)

    def cost(step: np.ndarray) -> tuple[float, np.ndarray]:
        depth, slope = _descent(posterior, start + root @ step)
        return depth, slope @ root

    found = optimize.minimize(cost, 0 * start, jac=True, method="BFGS", options={"gtol": 0.02, "maxiter": 80})
    place = start + root @ found.x
    root = _root(posterior, place)
    return Peak(-found.fun, place, root @ root.T)


def distinct(peaks: Iterable[Peak]) -> list[Peak]:
    """Highest first, without those that are another's, or too low to matter."""
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda own: -own.height):
        gaps = [
            (peak.place - own.place) @ np.linalg.solve(own.covariance, peak.place - own.place) for own in kept
        ]
        if not kept or (min(gaps) > 4 and peak.log_mass > kept[0].log_mass - _FARTHEST_PEAK):
            kept.append(peak)
    return kept


@dataclass(frozen=True)
class Proposal:
    """The mixture. Its last part is the prior, and stays so."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def about(cls, peaks: Sequence[Peak]) -> "Proposal":
        masses, size = softmax([peak.log_mass for peak in peaks]) + _LEAST_SHARE, peaks[0].place.size
        covariances = [
            width**2 * peak.covariance for width in (1, _BROAD ** (2 / max(size, 2))) for peak in peaks
        ]
        means = [peak.place for peak in peaks] * 2
        weights = np.r_[0.55 * masses, 0.3 * masses, 0.15]
        return cls(
            weights / weights.sum(),
            np.array([*means, np.zeros(size)]),
            np.array([*covariances, np.eye(size)]),
        )

    def _parts(self, points: np.ndarray) -> np.ndarray:
        """(parts, points) log densities, times the weights."""
        shapes = zip(self.means[:-1], self.covariances[:-1], strict=True)
        parts = [stats.multivariate_t.logpdf(points, *own, df=_FREEDOM).reshape(-1) for own in shapes]
        return np.log(self.weights)[:, None] + [*parts, stats.norm.logpdf(points).sum(axis=1)]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return logsumexp(self._parts(points), axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        parts = rng.choice(len(self.weights), count, p=self.weights)
        tails = np.where(parts < len(self.weights) - 1, rng.chisquare(_FREEDOM, count) / _FREEDOM, 1)
        unit = rng.normal(size=(count, self.means.shape[1], 1)) / np.sqrt(tails)[:, None, None]
        return self.means[parts] + (np.linalg.cholesky(self.covariances)[parts] @ unit)[..., 0]

    def adapted(self, points: np.ndarray, weights: np.ndarray) -> "Proposal":
        """Each part moves toward its share of the weighted points, as far as their number warrants."""
        shares = softmax(self._parts(points), axis=0) * weights + 1e-300
        means, covariances = self.means.copy(), self.covariances.copy()
        for part, own in enumerate(shares[:-1] / shares[:-1].sum(axis=1, keepdims=True)):
            count = min(1 / (own @ own), shares[part].sum() / (weights @ weights))
            trust, off = count / (count + 4 * points.shape[1]), points - means[part]
            step = trust * own @ off
            means[part] += step
            covariances[part] += trust * ((off.T * own) @ off - covariances[part]) - np.outer(step, step)
        wanted = shares.sum(axis=1) + _LEAST_SHARE
        return Proposal(wanted / wanted.sum(), means, covariances)


class Survey(NamedTuple):
    """The adapted mixture, and the last of the points drawn for it, with their log importance weights."""

    proposal: Proposal
    points: np.ndarray
    log_weights: np.ndarray


def log_mean(log_weights: np.ndarray) -> tuple[float, float]:
    """The log evidence, and its Monte Carlo error."""
    count, weights = log_weights.size, softmax(log_weights)
    return float(logsumexp(log_weights) - np.log(count)), float(
        np.sqrt(max(weights @ weights - 1 / count, 0))
    )


def survey(posterior: Posterior, peaks: Sequence[Peak], rng: np.random.Generator) -> Survey:
    proposal = Proposal.about(peaks)
    for count in _ROUNDS:
        points = proposal.draw(count, rng)
        log_weights = heights(posterior, points) - proposal.log_density(points)
        proposal = proposal.adapted(points, softmax(log_weights))
    return Survey(proposal, points, log_weights)


def _begin(posterior: Posterior, point: ParamInfo, covariance: Array, key: Array) -> tuple[Any, Any]:
    begin, advance = hmc(lambda scores: -posterior(scores)[0])
    options = {"step_size": 0.6, "adapt_mass_matrix": False, "dense_mass": True, "max_tree_depth": _DEEPEST}
    return begin(point, _WARM_UP, inverse_mass_matrix=covariance, rng_key=key, **options), advance


def _first_state(*arguments: Any) -> Any:
    return _begin(*arguments)[0]


def trajectory(posterior: Posterior, point: ParamInfo, covariance: Array, state: Any) -> Any:
    advance = _begin(posterior, point, covariance, state.rng_key)[1]
    return advance(state._replace(z=point.z, potential_energy=point.potential_energy, z_grad=point.z_grad))


class Chain:
    """One of the four, already warmed up.

    Attributes:
        draws: After the warm-up.
        log_weights: The importance weight of every leap that was proposed.
        steps, rounds: Evaluations after the warm-up, and trajectories.
    """

    def __init__(self, posterior: Posterior, found: Survey, rng: np.random.Generator) -> None:
        self._posterior, self._proposal, self._rng = posterior, found.proposal, rng
        self._covariance = found.proposal.covariances[found.proposal.weights.argmax()]
        self._now = evaluate(posterior, rng.choice(found.points, p=softmax(found.log_weights)))
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        self._state = run(_first_state, posterior, self._point(), self._covariance, key)
        self.draws: list[Draw] = []
        self.log_weights: list[float] = []
        self.steps = self.rounds = self.divergences = 0
        for _ in range(_WARM_UP):
            self._follow_trajectory()
        self.draws, self.steps, self.divergences = [], 0, 0

    def _point(self) -> ParamInfo:
        depth, slope = _descent(self._posterior, self._now.scores)
        return ParamInfo(self._now.scores, np.float64(depth), slope)

    def _follow_trajectory(self) -> None:
        self._state = run(trajectory, self._posterior, self._point(), self._covariance, self._state)
        self._now = evaluate(self._posterior, np.asarray(self._state.z))
        self.draws.append(self._now)
        self.steps += int(self._state.num_steps) + 2
        self.divergences += int(self._state.diverging)

    def advance(self, rounds: int) -> None:
        for _ in range(rounds):
            points = self._proposal.draw(_LEAPS, self._rng)
            *chances, chance = self._proposal.log_density(np.r_[points, [self._now.scores]])
            for point, own in zip(points, chances, strict=True):
                proposed = evaluate(self._posterior, point)
                self.log_weights.append(proposed.height - own)
                if proposed.height - own - self._now.height + chance > -self._rng.standard_exponential():
                    self._now, chance = proposed, own
                self.draws.append(self._now)
            self.steps, self.rounds = self.steps + _LEAPS, self.rounds + 1
            self._follow_trajectory()
