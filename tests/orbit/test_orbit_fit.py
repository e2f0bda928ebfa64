"""Fits share two shapes of table, since each new shape costs seconds of compiling."""

import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from jaxrv.orbit.ensemble import Ensemble
from jaxrv.orbit.step import Move, Randomness, Walkers, fold, step
from scipy import stats

from jaxrv import (
    Compute,
    InputError,
    JaxrvWarning,
    OrbitModel,
    OrbitTable,
    RadialVelocity,
    RVPosterior,
    fit_orbit,
    hr8799_table,
)
from jaxrv.data.orbit_summary import element_of
from lowering import assert_lowers_for_cuda
from orbit_reference import HR8799, PRIORS, WITH_RVS, distance, offsets
from orbit_truth import period, simulate, sky

ORBIT = {
    "sma": 10.0,
    "ecc": 0.2,
    "inc": 50.0,
    "aop": 70.0,
    "pan": 130.0,
    "tau": 0.3,
    "plx": 50.0,
    "mtot": 1.2,
}
STAR = {"mass": (1.2, 0.1), "parallax": (50, 0.2), "systemic_rv": (5, 0.5)}


def one_planet(orbit, arc, rv_error=0.5):
    epochs = 55000 + np.linspace(0, arc * period(orbit["sma"], orbit["mtot"]), 10)
    return simulate(
        [orbit], epochs, np.random.default_rng(1), rv_epochs=epochs[[5]], rv_error=rv_error, gamma=5
    )


def test_hr8799_matches_the_reference(hr8799_fit):
    assert hr8799_fit.converged
    assert max(offsets(hr8799_fit, WITH_RVS).values()) < 0.1
    assert np.mean(hr8799_fit.samples["pan1"] < 180) > 0.99
    np.testing.assert_array_equal(hr8799_fit.samples["pan1"], hr8799_fit.samples["pan2"])


def test_every_move_keeps_the_prior():
    """Used evenly and at length, a move with a wrong Jacobian would carry the walkers away."""
    ensemble = Ensemble(
        OrbitModel(hr8799_table(), **HR8799)._target(), 32, np.random.default_rng(0), jax.devices()[:1]
    )
    ensemble.warm_up(0.0, print)
    ensemble.weights[:] = 1 / len(ensemble.weights)
    orbits = np.stack([ensemble.advance().orbits for _ in range(2000)], axis=-1)
    for draws, element in zip(
        orbits, ("sma", "ecc", "aop", "tau", "inc", "pan", "mtot", "plx", "gamma"), strict=True
    ):
        assert distance(draws, PRIORS[element]) < 0.03, element


@pytest.mark.parametrize(
    ("change", "arc"),
    [({"inc": 1.0}, 1.0), ({"inc": 90.0}, 0.1), ({"inc": 160.0}, 0.01), ({"ecc": 0.95}, 0.6)],
    ids=["face-on", "edge-on", "retrograde", "eccentric"],
)
def test_awkward_orbits_are_recovered(change, arc):
    orbit = ORBIT | change
    fit = fit_orbit(OrbitModel(one_planet(orbit, arc), **STAR), walkers=32, ess=1000)
    assert fit.converged
    epochs = 55000 + np.array([0.3, 1.2]) * arc * period(orbit["sma"], orbit["mtot"])
    track = fit.predict(epochs, 1, draws=2000)
    for found, truth in zip(
        (track.raoff, track.decoff, track.relative_rv), sky(epochs, **orbit), strict=True
    ):
        assert np.all(np.abs(np.median(found, 0) - truth) < 4 * found.std(0))
    assert abs(fit.summary["sma1"].median - 10) < 2 * (fit.summary["sma1"].q84 - fit.summary["sma1"].q16)


@pytest.mark.parametrize("sampler", ["ensemble", "nuts"])
def test_node_families_are_weighed_by_the_rv(sampler):
    """A full orbit fixes |RV|, so the odds of the two families have a closed form."""
    table = one_planet(ORBIT, 1.0, rv_error=8.0)
    fit = fit_orbit(
        OrbitModel(table, **STAR), sampler=sampler, walkers=32, ess=2000 if sampler == "ensemble" else 600
    )
    (row,) = table.velocities
    relative = sky(row.epoch, **ORBIT)[2]
    true, mirrored = stats.norm.pdf(row.rv, [5 + relative, 5 - relative], np.hypot(8, 0.5))
    assert fit.converged
    assert 0.05 < true / (true + mirrored) < 0.95
    assert np.mean(fit.samples["pan1"] < 220) == pytest.approx(true / (true + mirrored), abs=0.04)
    assert fit.summary["ecc1"].median == pytest.approx(0.2, abs=0.01)


def test_replaced_priors_fixed_values_and_a_bimodal_rv():
    grid = np.linspace(-40, 40, 801)
    bimodal = RVPosterior(grid, np.logaddexp(-2 * (grid + 6) ** 2, -2 * (grid - 8) ** 2 + np.log(3)))
    priors = {"ecc": dist.Beta(2.0, 5.0), "pan": (355, 10), "inc1": 0.0, "sma": dist.LogUniform(5.0, 50.0)}
    table = OrbitTable([RadialVelocity.from_posterior(55000, 1, bimodal)])
    model = OrbitModel(
        table, mass=1.2, parallax=(50, 1), systemic_rv=dist.Uniform(-30.0, 30.0), priors=priors
    )
    fit = fit_orbit(model, walkers=32)
    # Face-on, the RV measures γ alone, and the other elements keep their priors.
    assert fit.converged
    assert (
        distance(
            fit.samples["gamma"], lambda v: (stats.norm.cdf(v, -6, 0.5) + 3 * stats.norm.cdf(v, 8, 0.5)) / 4
        )
        < 0.03
    )
    assert distance(fit.samples["ecc1"], stats.beta(2, 5).cdf) < 0.03
    assert distance(fit.samples["sma1"], stats.loguniform(5, 50).cdf) < 0.03
    pan = fit.summary["pan1"]
    assert (pan.q16, pan.median, pan.q84) == pytest.approx((345, 355, 365), abs=1)
    assert np.all(fit.samples["mtot"] == 1.2)
    assert np.isnan(fit.ess["inc1"])


def test_prior_only_returns_the_priors():
    star = {name: HR8799[name] for name in STAR}
    fit = fit_orbit(OrbitModel(one_planet(ORBIT, 0.1), **star), walkers=32, prior_only=True)
    assert max(distance(draws, PRIORS[element_of(name)]) for name, draws in fit.samples.items()) < 0.03


def test_budget_ends_a_run_and_a_seed_reproduces_it():
    table = one_planet(ORBIT, 0.1)
    with pytest.warns(JaxrvWarning, match=r"not converged .* sma1 \(ESS"):
        first, again, other = [
            fit_orbit(OrbitModel(OrbitTable(rows), **STAR), walkers=32, max_steps=240, seed=seed)
            for rows, seed in (
                (table.measurements, 3),
                (table.measurements[::-1], 3),
                (table.measurements, 4),
            )
        ]
    assert not first.converged
    assert first.settings["steps"] == 240
    np.testing.assert_array_equal(first.samples["sma1"], again.samples["sma1"])
    assert not np.any(first.samples["sma1"] == other.samples["sma1"])


def test_a_poor_fit_warns():
    model = OrbitModel(one_planet(ORBIT, 1.0), **STAR | {"systemic_rv": (60, 0.5)})
    with pytest.warns(JaxrvWarning) as caught:
        fit_orbit(model, walkers=32, max_steps=240)
    assert any("fit poorly" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "options",
    [
        {"compute": Compute(precision="float32")},
        {"sampler": "gibbs"},
        {"seed": -1},
        {"walkers": 10**9},
        {"ess": 0},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        fit_orbit(OrbitModel(hr8799_table(), **HR8799), **options)


@pytest.mark.parametrize("coplanar", [False, True])
def test_step_lowers_for_cuda(coplanar):
    grid = np.linspace(-30, 10, 81)
    tabulated = RadialVelocity.from_posterior(55000, 1, RVPosterior(grid, -((grid + 9) ** 2)))
    target = OrbitModel(hr8799_table() + OrbitTable([tabulated]), **HR8799 | {"coplanar": coplanar})._target()
    each, steps = np.zeros((2, 8)), np.zeros((4, 2, 8))
    walkers = Walkers(np.ones((9, 2, 8)), each, each)
    move = Move(np.int32(0), np.ones((4, 9)), np.ones(4, bool), np.float64(1))
    noise = Randomness(each, np.zeros((2, 4, 8), np.int32), steps[:, 0], steps > 0, steps)

    def whole(walkers, library, move, noise):
        return step(
            target, walkers, fold(target, move.chart, walkers.orbits, noise.axis), library, move, noise
        )

    assert_lowers_for_cuda(whole, walkers, np.ones((16, 9, 2)), move, noise, float32=False)


SHARDED = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
from jaxrv import OrbitModel, OrbitTable, RADec, RadialVelocity
from jaxrv.orbit.ensemble import Ensemble

table = OrbitTable([RADec(55000, 1, 300, 90, 200, 90), RadialVelocity(55000, 1, 4, 2)])
model = OrbitModel(table, mass=(1, 0.1), parallax=(50, 1), systemic_rv=(0, 3), priors={"sma": (9, 2)})
ends = []
with jax.enable_x64(True):
    for count in (1, 4):
        ensemble = Ensemble(model._target(), 64, np.random.default_rng(0), jax.devices()[:count])
        ensemble.beta, start = 1.0, ensemble.population.orbits[..., :64]
        ensemble._learn_library()
        ensemble.walkers = ensemble._groups()[0]
        ends.append([ensemble.advance() for _ in range(9)][-1])
    coordinates = ensemble._stepper.fold(0, start, start[5])
assert [shard.data.shape for shard in coordinates.addressable_shards] == [(9, 1, 16)] * 4
assert np.all(ends[0].orbits[0] != start[0])
for one, four in zip(*ends):
    np.testing.assert_allclose(four, one, rtol=1e-6)
"""


def test_four_devices_take_the_same_steps_as_one():
    subprocess.run([sys.executable, "-c", SHARDED], check=True)
