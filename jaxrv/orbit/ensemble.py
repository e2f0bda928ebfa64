"""The default sampler: walkers that mix differential-evolution moves from several charts.

It starts by sequential Monte Carlo. A population drawn from the prior is reweighted, resampled and moved
while the likelihood's power rises from 0 to 1, so the data pick the starting points and the weight of
each mode. Meanwhile it learns each move's scale and how often to use it. Both are frozen, with the
library, while draws are kept.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxrv.errors import InputError
from jaxrv.orbit import charts
from jaxrv.orbit.step import Move, Randomness, Walkers
from jaxrv.orbit.stepper import Stepper
from jaxrv.orbit.target import GAMMA, PAN, Target, wrap

# A move is a chart, and a cycle of the blocks of coordinates that its jumps change.
_ALL, _PLANETS, _SHARED = range(3)
_JOINT_CYCLE = (_ALL, _ALL, _PLANETS, _ALL, _ALL, _ALL) * 2
_FREE_CYCLE = (_PLANETS, _ALL, _PLANETS, _SHARED) * 3
_COPLANAR_CYCLE = (_SHARED, _PLANETS, _SHARED, _ALL) * 3
STEPS = len(_JOINT_CYCLE) + 3
_POPULATION = 1024
_SURVIVING = 0.5  # effective share of the population after each rise of the power
_MAX_STAGES = 1000
_ACCEPTANCE = 0.3
_SCALE_SPREAD = (-1.0, 0.7)  # of the logarithm of a jump's length
_MODE_JUMPS = 0.08  # share of jumps by a whole difference, which can carry a walker between modes
_MIRRORED = 0.75  # chance that a move's last step proposes the mirror image
_EVEN_SHARE = 0.15  # of the moves are chosen evenly, whatever the tuning found


def _features(orbits: np.ndarray) -> np.ndarray:
    """(features, walkers): smooth functions of the elements that the mirror leaves alone."""
    angles = (orbits[[2, 3, 5]] * np.array([np.pi / 90, 2 * np.pi, np.pi / 90])[:, None, None]).astype("f4")
    parts = [np.log(orbits[[0, 6, 7]]), orbits[[1, 4, 8]], np.sin(angles), np.cos(angles)]
    return np.concatenate(parts).reshape(-1, orbits.shape[-1])


def _take(walkers: Walkers, index: slice | np.ndarray) -> Walkers:
    return Walkers(*(np.ascontiguousarray(array[..., index]) for array in walkers))


def join(groups: Sequence[Walkers]) -> Walkers:
    return Walkers(*(np.concatenate(arrays, axis=-1) for arrays in zip(*groups, strict=True)))


def _next_power(chi2: np.ndarray, beta: float) -> tuple[float, np.ndarray]:
    """The largest power that leaves enough effective members, and the weights that lead to it."""
    alive = np.isfinite(chi2)
    if not alive.any():
        raise InputError("no orbit drawn from the priors has a finite likelihood")
    excess = np.where(alive, chi2 - chi2[alive].min(), np.inf) / 2
    low, high = -200.0, np.log(1 - beta)
    for attempt in range(30):
        rise = (low + high) / 2 if attempt else high
        weights = np.exp(-np.exp(rise) * excess)
        if weights.sum() ** 2 < _SURVIVING * alive.sum() * (weights**2).sum():
            high = rise
        elif not attempt:
            return 1.0, weights
        else:
            low = rise
    return beta + np.exp(rise), weights


class Ensemble:
    """``count`` walkers; ``steps`` counts each one's likelihood evaluations since the warm-up."""

    def __init__(
        self, target: Target, count: int, rng: np.random.Generator, devices: Sequence[jax.Device]
    ) -> None:
        self.target, self.count, self.rng = target, count, rng
        self.steps, self.beta = 0, 0.0
        self._stepper = Stepper(target, devices)
        self._planets = len(target.anchor)
        indices = range(len(charts.charts(target.coplanar)))
        cycles = _JOINT_CYCLE, _COPLANAR_CYCLE if target.coplanar else _FREE_CYCLE
        self.moves = [(chart, np.array([_ALL, *cycle, _ALL, _ALL])) for chart in indices for cycle in cycles]
        self.weights, self._scales = (
            np.full(len(self.moves), 1 / len(self.moves)),
            np.full((len(indices), 3), 0.5),
        )
        own = np.arange(9) < target.own_rows
        self._rows = np.array([own | True, own, ~own], float)
        size = count * -(-_POPULATION // count)
        unknown = np.full((self._planets, size), np.inf)
        self.population = Walkers(target.draw_prior(rng, size), unknown, np.zeros_like(unknown))
        self.reach = np.full((len(self.moves), len(_features(self.population.orbits))), 0.1)
        """How far each move carries each feature: its mean squared change over its variance."""

    def warm_up(self, power: float, report: Callable[[float], None]) -> None:
        """Bring the population to the posterior, or with ``power`` 0 leave it at the prior."""
        self._learn_library()
        self.population = join([self._apply(0, group)[0] for group in self._groups()])
        for _ in range(_MAX_STAGES):
            if self.beta >= power:
                break
            self.beta, weights = _next_power(self.population.chi2.sum(0), self.beta)
            rungs = (self.rng.random() + np.arange(weights.size)) / weights.size
            survivors = np.searchsorted(np.cumsum(weights) / weights.sum(), rungs).clip(0, weights.size - 1)
            self.population = _take(self.population, self.rng.permutation(survivors))
            self._stir(0.5, 2, 12)
            report(self.beta)
        self.beta = power
        self.retune([self.population])

    def retune(self, draws: Sequence[Walkers]) -> None:
        """Start afresh from these draws, with a library and moves fitted to them."""
        pool = join(draws)
        size = self.population.chi2.shape[-1]
        self.population = _take(pool, np.resize(self.rng.permutation(pool.chi2.shape[-1]), size))
        for _ in range(2):
            self._stir(1.2, 5, 30)
        self._learn_library()
        self.walkers = self._groups()[0]

    def advance(self) -> Walkers:
        self.walkers = self._apply(self._choose(), self.walkers)[0]
        self.steps += STEPS
        return self.walkers

    def _choose(self) -> int:
        return int(np.searchsorted(np.cumsum(self.weights[:-1]), self.rng.random()))

    def _groups(self) -> list[Walkers]:
        starts = range(0, self.population.chi2.shape[-1], self.count)
        return [_take(self.population, slice(start, start + self.count)) for start in starts]

    def folded(self, chart: int) -> np.ndarray:
        """The population's coordinates in a chart, (9, planets, members)."""
        axis = np.repeat(self._axis, self.count, axis=1)
        return np.concatenate([self._stepper.fold(chart, group.orbits, axis) for group in self._groups()], -1)

    def _learn_library(self) -> None:
        doubled = np.exp(2j * np.radians(self.population.orbits[PAN])).mean(-1, keepdims=True)
        self._axis = np.degrees(np.angle(doubled)) / 2
        self._libraries = []
        for chart in range(len(self._scales)):
            library = self.folded(chart)
            library[GAMMA] += self.population.shift.sum(0)
            library = np.nan_to_num(np.moveaxis(library, -1, 0), nan=0.0, posinf=0.0, neginf=0.0)
            self._libraries.append(self._stepper.replicate(np.ascontiguousarray(library)))

    def _stir(self, distance: float, least: int, most: int) -> None:
        """Move the population and tune the moves, until each feature moves by ``distance`` variances."""
        self._learn_library()
        origin = _features(self.population.orbits)
        variance = origin.var(-1)
        varies = variance > 1e-13 * (1 + origin.mean(-1) ** 2)
        groups = self._groups()
        features = np.split(origin, len(groups), axis=-1)
        for sweep in range(1, most + 1):
            for index, group in enumerate(groups):
                move = self._choose()
                groups[index], accepted = self._apply(move, group)
                before, features[index] = features[index], _features(groups[index].orbits)
                self._rescale(move, accepted)
                reach = ((features[index] - before) ** 2).mean(-1)[varies] / variance[varies]
                self.reach[move, varies] += 0.3 * (reach - self.reach[move, varies])
            moved = ((np.concatenate(features, -1) - origin) ** 2).mean(-1)
            if sweep >= least and np.all(moved[varies] >= distance * variance[varies]):
                break
        self.population = join(groups)
        if varies.any():
            self.weights = _best_weights(self.reach[:, varies] + 1e-9)
        self.reach[:, ~varies] = 1.0

    def _rescale(self, move: int, accepted: np.ndarray) -> None:
        chart, blocks = self.moves[move]
        excess = np.bincount(blocks[1:-2], accepted[1:-2] - _ACCEPTANCE, 3)
        self._scales[chart] = np.clip(self._scales[chart] * np.exp(0.3 * excess), 1e-4, 1.2)

    def _apply(self, index: int, walkers: Walkers) -> tuple[Walkers, np.ndarray]:
        (chart, blocks), rng, coplanar = self.moves[index], self.rng, self.target.coplanar
        # Free planets are reflected and mirrored separately, or together, or a few together.
        separate = blocks == _PLANETS
        separate[-2:] = not coplanar and self._planets > 1 and rng.random() < 0.5
        shape, planes = (STEPS, self.count), (1 if coplanar else self._planets, self.count)
        scales = self._scales[chart, blocks, None] * np.exp(rng.uniform(*_SCALE_SPREAD, shape))
        scales[rng.random(shape) < _MODE_JUMPS] = 1.0
        scales[[0, -2, -1]] = 0.0
        flips = np.zeros((STEPS, self._planets, self.count), bool)
        flips[-1] = rng.random(planes if separate[-1] or rng.random() < 0.5 else self.count) < _MIRRORED
        noise = Randomness(
            self._axis + rng.uniform(-40, 40, self.count),
            rng.integers(self.population.chi2.shape[-1], size=(2, *shape), dtype=np.int32),
            scales,
            flips,
            -rng.standard_exponential(flips.shape),
        )
        move = Move(np.int32(chart), self._rows[blocks], separate, np.float64(self.beta))
        walkers, accepted = self._stepper.step(walkers, self._libraries[chart], move, noise)
        return walkers._replace(orbits=wrap(walkers.orbits)), accepted


def _best_weights(reach: np.ndarray) -> np.ndarray:
    """The mixture of moves that does most for the slowest features; ``reach`` is (moves, features)."""
    weights = np.full(len(reach), 1 / len(reach))
    for _ in range(20):
        speed = weights @ reach
        weights = weights * (reach @ (speed / speed.min()) ** -3.0)
        weights /= weights.sum()
    return (1 - _EVEN_SHARE) * weights + _EVEN_SHARE / len(weights)
