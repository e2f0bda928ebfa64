"""Effective samples a second on HR 8799 b and c: jaxrv against ptemcee on orbitize!'s solver.

    python bench/orbit_speed.py [--seconds 120]

jaxrv runs at its defaults in a new process with no compilation cache; its time includes compiling and
warm-up. ptemcee gets the same data and priors, the paper's 16 temperatures, a process on every core, and a
start from jaxrv's posterior, and pays for no burn-in.

On orbitize!'s solver ptemcee needs hours to converge, so its rate is measured in two parts. A quarter of the
time gives the seconds a step on that solver. The rest gives the autocorrelation time τ in steps, which does
not depend on the solver, from the same sampler on jaxrv's faster one; the two are checked to agree.

Swaps shuffle the walkers, so τ comes from their mean, by batch means against the known posterior variance.
Batches shorter than τ can only underestimate it, and it is taken at its lower 99% confidence limit. So
ptemcee's rate is an upper bound and the ratio a lower one.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import ptemcee
from jaxrv.orbit.likelihood import compare, observations, rv_chi2
from jaxrv.orbit.stepper import compiler_options
from orbitize.kepler import calc_orbit
from scipy import stats

import jaxrv
from jaxrv.settings.groups import OrbitSettings
from jaxrv_kernels.kepler import Elements

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from orbit_reference import HR8799

NAMES = [f"{element}{planet}" for planet in (1, 2) for element in ("sma", "ecc", "aop", "tau")]
NAMES += ["inc1", "pan1", "mtot", "plx", "gamma"]
LOW, HIGH = np.array(
    [(1e-3, 1e7), (0, 1), (0, 360), (0, 1)] * 2 + [(0, 180), (0, 360), (0, np.inf), (0, np.inf)]
).T
STAR = np.array([HR8799[name] for name in ("mass", "parallax", "systemic_rv")])
TEMPERATURES, BATCHES = 16, 8
OURS = f"""
import sys, time
from jaxrv import OrbitModel, fit_orbit, hr8799_table, write_orbit_fit
table, start = hr8799_table(), time.perf_counter()
fit = fit_orbit(OrbitModel(table, **{HR8799}))
print(time.perf_counter() - start)
write_orbit_fit(fit, sys.argv[1])
"""


def planet_rows(planet: int) -> np.ndarray:
    """Epoch, quantity (RA, Dec, separation, PA, RV), value and error, for each measured number."""
    quantities, rows = ("raoff", "decoff", "sep", "pa", "rv"), jaxrv.hr8799_table().measurements
    return np.array(
        [
            (row.epoch, index, getattr(row, name), getattr(row, f"{name}_err"))
            for row in rows
            for index, name in enumerate(quantities)
            if row.planet == planet and hasattr(row, name)
        ]
    )


ROWS = [planet_rows(planet) for planet in (1, 2)]
EPOCHS = [np.unique(rows[:, 0], return_inverse=True) for rows in ROWS]


def log_prior(x: np.ndarray) -> np.ndarray:
    inside = np.all((x[..., :12] > LOW) & (x[..., :12] < HIGH), axis=-1)
    gaussians = -0.5 * (((x[..., 10:] - STAR[:, 0]) / STAR[:, 1]) ** 2).sum(-1)
    with np.errstate(invalid="ignore"):
        density = np.log(np.sin(np.radians(x[..., 8])) / (x[..., 0] * x[..., 4])) + gaussians
    return np.where(inside, density, -np.inf)[()]


def log_likelihood(x: np.ndarray) -> float:
    (inc, pan), (mtot, plx, gamma), chi2 = np.radians(x[8:10]), x[10:], 0.0
    for (sma, ecc, aop, tau), rows, (epochs, which) in zip(x[:8].reshape(2, 4), ROWS, EPOCHS, strict=True):
        east, north, rv = calc_orbit(epochs, sma, ecc, inc, np.radians(aop), pan, tau, plx, mtot)
        model = np.array(
            [east, north, np.hypot(east, north), np.degrees(np.arctan2(east, north)) % 360, rv + gamma]
        )
        chi2 += (((model[rows[:, 1].astype(int), which] - rows[:, 2]) / rows[:, 3]) ** 2).sum()
    return -0.5 * chi2


class FastPool:
    """Stands in for ptemcee's process pool, and evaluates all its proposals at once with jaxrv."""

    def __init__(self) -> None:
        data = observations(jaxrv.hr8799_table(), OrbitSettings.tau_epoch)

        def chi2(x: jax.Array) -> jax.Array:
            orbit = Elements(*x.T[np.array([[k, k + 4] for k in range(4)] + [[k, k] for k in range(8, 13)])])
            astrometry, relative = compare(data, orbit)
            return (astrometry + rv_chi2(data, relative, orbit.gamma)).sum(0)

        self.chi2 = jax.jit(chi2, compiler_options=compiler_options(jax.devices()[0]))

    def map(self, _: object, points: np.ndarray) -> list[list[float]]:
        prior = log_prior(points)
        return np.stack(
            [np.where(prior > -np.inf, -0.5 * np.asarray(self.chi2(points)), 0), prior], 1
        ).tolist()


def run_jaxrv() -> tuple[jaxrv.OrbitFit, float]:
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "orbit.nc"
        seconds = subprocess.check_output([sys.executable, "-c", OURS, path], env=environment)
        return jaxrv.read_orbit_fit(path), float(seconds)


def run_ptemcee(start: np.ndarray, seconds: float, pool: Any) -> tuple[np.ndarray, float]:
    """The cold walkers' mean, (steps, parameters), and the seconds a step."""
    sampler = ptemcee.Sampler(
        *start.shape,
        log_likelihood,
        log_prior,
        ntemps=TEMPERATURES,
        pool=pool,
        random=np.random.RandomState(0),
    )
    means, times = [], []
    for state, *_ in sampler.sample(np.tile(start, (TEMPERATURES, 1, 1)), iterations=10**9, storechain=False):
        means.append(state[0].mean(0))
        times.append(time.perf_counter())
        if times[-1] - times[0] > seconds and len(means) >= 2 * BATCHES:
            break
    return np.array(means), (times[-1] - times[0]) / (len(times) - 1)


def least_autocorrelation_time(means: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A lower bound in steps for each parameter. The first fifth of the run is left out."""
    length = int(0.8 * len(means)) // BATCHES
    batches = means[-length * BATCHES :].reshape(BATCHES, length, -1).mean(1)
    return length * BATCHES * batches.var(0) / stats.chi2.ppf(0.99, BATCHES - 1) / variance


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seconds", type=float, default=120, help="for ptemcee")
    parser.add_argument("--walkers", type=int, default=32, help="at each of ptemcee's temperatures")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    args = parser.parse_args()
    fit, seconds = run_jaxrv()
    ours = min(fit.ess.values()) / seconds
    print(f"jaxrv: {fit.status}\n  {seconds:.1f} s, {ours:,.0f} effective samples a second", flush=True)

    draws = np.stack([fit.samples[name].ravel() for name in NAMES], axis=1)
    chosen = np.random.default_rng(0).choice(len(draws), args.walkers, replace=False)
    np.testing.assert_allclose(
        [-2 * log_likelihood(x) for x in draws[chosen]], fit.chi2.ravel()[chosen], rtol=1e-5
    )
    with multiprocessing.Pool(args.processes) as pool:
        timed, per_step = run_ptemcee(draws[chosen], args.seconds / 4, pool)
    print(f"ptemcee on orbitize!'s solver: {len(timed)} steps, {per_step:.3f} s each", flush=True)

    jax.config.update("jax_enable_x64", True)
    fast = FastPool()
    np.testing.assert_allclose(fast.chi2(draws[chosen]), fit.chi2.ravel()[chosen], rtol=1e-5)
    means, _ = run_ptemcee(draws[chosen], args.seconds * 3 / 4, fast)
    taus = least_autocorrelation_time(means, draws.var(0) / args.walkers)
    tau, theirs = taus.max(), args.walkers / (taus.max() * per_step)
    print(f"  on jaxrv's solver: {len(means):,} steps; τ of {NAMES[taus.argmax()]} is at least {tau:,.0f}")
    if len(timed) < 50 * tau:
        print(f"  not converged in the time given: 50 τ would take at least {50 * tau * per_step:,.0f} s")
    print(f"  at most {theirs:.3g} effective samples a second\nratio: at least {ours / theirs:,.0f}")


if __name__ == "__main__":
    main()
