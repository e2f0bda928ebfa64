"""Fits share a few shapes of table, since each new shape costs seconds of compiling."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from jaxrv import (
    Compute,
    InputError,
    JaxrvWarning,
    OrbitModel,
    OrbitTable,
    OrbitTerm,
    RadialVelocity,
    RVPosterior,
    fit_orbit,
    hr8799_table,
)
from jaxrv.data.orbit_names import element_of
from jaxrv.orbit.fit import fit_without_rvs
from jaxrv.orbit.sampler import warm_up
from jaxrv.orbit.sampler.ensemble import Ensemble
from jaxrv.orbit.sampler.step import run
from jaxrv.orbit.sampler.stepper import Stepper, join, take
from jaxrv.orbit.sampler.target import target_of
from jaxrv.settings.groups import SamplerSettings
from lowering import assert_lowers_for_cuda
from orbit_reference import HR8799, PRIORS, WITH_RVS, distance, offsets
from orbit_truth import alias_weights, brute_force, period, proper_motions, simulate, sky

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


def test_leaving_the_rvs_out_frees_the_node_and_compiles_nothing(hr8799_fit, caplog):
    model = OrbitModel(hr8799_table(), **HR8799)
    with jax.log_compiles(), caplog.at_level("WARNING"):
        fit = fit_without_rvs(model, SamplerSettings(walkers=32, ess=1000), Compute(), progress=False)
    assert "_on_leaves" not in caplog.text and fit.converged and not fit.table.velocities
    assert np.mean(fit.samples["pan1"] < 180) == pytest.approx(0.5, abs=0.05)
    assert np.mean(hr8799_fit.samples["pan1"] < 180) > 0.99


def test_the_compiled_steps_arguments_do_not_follow_pythons_hashes(monkeypatch):
    def arguments():
        return Stepper(target_of(OrbitModel(hr8799_table(), **HR8799))[1], 32, jax.devices()[:1])._leaves

    first, fields = arguments(), dist.Distribution.gather_pytree_data_fields.__func__
    backwards = classmethod(lambda kind: tuple(sorted(fields(kind), reverse=True)))
    monkeypatch.setattr(dist.Distribution, "gather_pytree_data_fields", backwards)
    for one, other in zip(first, arguments(), strict=True):
        np.testing.assert_array_equal(one, other)


def test_every_move_keeps_the_prior():
    """Used evenly and at length, a jump or leap with a wrong density would carry the walkers away."""
    model, target = target_of(OrbitModel(hr8799_table(), **HR8799))
    ensemble = warm_up.WarmUps(
        target, model.table, 32, jax.devices()[:1], np.random.default_rng(0), print
    ).run(0.0, bool)
    ensemble.weights[:] = 1 / len(ensemble.weights)
    assert any(move.mixture >= 0 for move in ensemble.moves)
    values = join([ensemble.advance(8).values for _ in range(200)], 0)
    for row, name in enumerate(target.space.names):
        assert distance(values[:, row], PRIORS[element_of(name)]) < 0.03, name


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
    assert (
        max(
            distance(draws, PRIORS[element_of(name)])
            for name, draws in fit.samples.items()
            if "peri" not in name
        )
        < 0.03
    )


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


def test_an_absurd_fit_is_not_converged_however_well_it_mixed(monkeypatch):
    monkeypatch.setattr(warm_up, "_EFFORTS", (1,))
    model = OrbitModel(one_planet(ORBIT, 1.0), **STAR | {"systemic_rv": (60, 0.5)})
    with pytest.warns(JaxrvWarning, match="fit poorly"):
        fit = fit_orbit(model, walkers=32, ess=100)
    assert not fit.unconverged
    assert not fit.converged
    assert "fit poorly" in fit.status
    assert any("pull gamma" in warning for warning in fit.warnings)


def test_an_absolute_rv_that_fits_as_a_relative_one_is_doubted():
    """On a short arc the orbit can take it up, by being nearly unbound."""
    positions, epoch = one_planet(ORBIT, 0.03).without_rvs(), 55150.0
    star = STAR | {"systemic_rv": None}
    true = sky(epoch, **ORBIT)[2]
    sound, slipped = (positions + OrbitTable([RadialVelocity(epoch, 1, rv, 0.3)]) for rv in (true, 13.0))
    assert not fit_orbit(OrbitModel(sound, **star), walkers=32, ess=500).warnings
    with pytest.warns(JaxrvWarning, match="may be absolute"):
        assert fit_orbit(OrbitModel(slipped, **star), walkers=32, max_steps=1000).chi2.min() < 30


# Epochs near multiples of 72.5 days leave several aliases of like weight.
SPARSE = simulate(
    [ORBIT | {"sma": 0.15}], 59000 + np.array([0, 72.3, 217.9, 290.1]), np.random.default_rng(2), error=0.4
)
SPARSE_STAR = {"mass": (1.2, 0.1), "parallax": (50, 0.2)}


def test_aliases_get_the_weights_of_a_brute_force_integral():
    with pytest.warns(JaxrvWarning, match="separate modes.* in days, period1 is most likely"):
        fit = fit_orbit(OrbitModel(SPARSE, **SPARSE_STAR), ess=2000)
    exact = brute_force(SPARSE, *SPARSE_STAR.values(), 60, np.random.default_rng(0), 40, 1024)
    days = [365.25 * mode.summary["period1"].median for mode in fit.modes]
    expected = alias_weights(*exact, days, 290.1)
    assert fit.converged
    assert expected.max() < 0.8
    np.testing.assert_allclose(
        alias_weights(365.25 * fit.samples["period1"].ravel(), None, days, 290.1), expected, atol=0.04
    )
    assert sum(mode.weight for mode in fit.modes) == pytest.approx(1)
    assert "mode 2 of" in str(fit)


@pytest.mark.parametrize("seed", range(2))
def test_precise_sparse_epochs_give_the_true_period_and_both_node_families(seed):
    orbit, rng = ORBIT | {"sma": 0.12, "ecc": 0.6 * seed}, np.random.default_rng(seed)
    table = simulate([orbit], 59000 + 1200 * rng.random(7), rng, error=0.02)
    fit = fit_orbit(OrbitModel(table, **SPARSE_STAR), seed=seed)
    assert (fit.converged, fit.warnings) == (True, ())
    assert 365.25 * fit.summary["period1"].median == pytest.approx(period(0.12, 1.2), rel=1e-4)
    assert sorted(mode.summary["pan1"].median for mode in fit.modes) == pytest.approx([130, 310], abs=2)
    if orbit["ecc"]:
        passages = (fit.summary["periastron1"].median - 58849) / period(0.12, 1.2) - orbit["tau"]
        assert passages == pytest.approx(round(passages), abs=0.01)


def test_warm_ups_that_end_in_different_modes_are_not_converged(monkeypatch):
    """Two of the four are made to lose every period but one."""
    anneal = warm_up.WarmUps.anneal

    def forgetful(self, power, effort):
        runs = anneal(self, power, effort)
        for each in runs[:2]:
            labels = each.aliases(each.population.values)
            kept = np.flatnonzero(labels == np.bincount(labels).argmax())
            each.population = take(each.population, np.resize(kept, labels.size))
        return runs

    monkeypatch.setattr(warm_up.WarmUps, "anneal", forgetful)
    monkeypatch.setattr(warm_up, "_EFFORTS", (1,))
    with pytest.warns(JaxrvWarning):
        fit = fit_orbit(OrbitModel(SPARSE, **SPARSE_STAR), max_steps=1000)
    assert not fit.converged
    assert "warm-ups disagree" in fit.status


def test_a_users_term_and_parameters_go_through_the_sampler():
    """With the orbit's shape fixed, the posterior is a linear Gaussian one."""

    class Distance(OrbitTerm):
        priors = {"zero_point": (0.0, 0.3)}  # noqa: RUF012

        def log_prob(self, system, nuisance):
            return dist.Normal(system.parallax + nuisance["zero_point"], 0.4).log_prob(52.0)

    shape = {name: ORBIT[name] for name in ("sma", "ecc", "inc", "aop", "pan", "tau")}
    table = OrbitTable([RadialVelocity(57000, 1, 10.0, 1.0)])
    model = OrbitModel(
        table, mass=1.2, parallax=(50, 0.5), systemic_rv=(0, 2), priors=shape, terms=[Distance()]
    )

    def extended():
        rate = numpyro.sample("rate", dist.Gamma(jnp.array([2.0, 5.0]), 1.0))
        numpyro.sample("counts", dist.Poisson(rate), obs=jnp.array([7, 0]))
        numpyro.deterministic("total", rate.sum())
        numpyro.sample("star", dist.Normal(model()["gamma"], 1.0), obs=4.0)

    fit = fit_orbit(extended, walkers=32)
    exact = {
        "gamma": stats.norm((10 - sky(57000.0, **ORBIT)[2] + 4) / 2.25, 1 / 1.5),
        "plx": stats.norm(51, 0.125**0.5),
        "zero_point": stats.norm(0.36, (0.09 - 0.09**2 / 0.5) ** 0.5),
        "rate[0]": stats.gamma(9, scale=0.5),
        "total": stats.gamma(14, scale=0.5),
    }
    assert fit.converged
    assert max(distance(fit.samples[name], own.cdf) for name, own in exact.items()) < 0.03
    for wrong, cause in (
        (numpyro.handlers.condition(model, {"plx": 50.0}), "plx was conditioned"),
        (lambda: numpyro.sample("x", dist.Normal()), "needs an OrbitModel"),
        (lambda: (model(), numpyro.sample("k", dist.Bernoulli(0.5))), "k is discrete"),
        (lambda: (model(), numpyro.sample("m2", dist.Normal())), "cannot be called 'm2'"),
    ):
        with pytest.raises(InputError, match=cause):
            fit_orbit(wrong)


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
    table = hr8799_table() + OrbitTable([tabulated, *[RadialVelocity(55000, 0, 1, 0.1)] * (not coplanar)])
    weighed = {"mass": None, "star_mass": 1.5, "hgca": proper_motions([ORBIT], [0.01], 1, (0, 0))}
    weighed |= {"coplanar": False, "astrometric_jitter": True, "north_angle": 1}
    target, rng = (
        target_of(OrbitModel(table, **HR8799 | ({} if coplanar else weighed)))[1],
        np.random.default_rng(0),
    )
    walkers = target.blank(target.draw_prior(rng, 8))._replace(home=np.zeros((3, 2, 8)))
    ensemble = Ensemble(Stepper(target, 8, jax.devices()[:1]), rng, walkers, np.zeros(2))
    arguments = walkers, ensemble.guide, ensemble.stepper.blank_moves(), np.int32(1)
    assert_lowers_for_cuda(lambda *each: run(target, *each), *arguments, float32=False)


SHARDED = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
from jaxrv import OrbitModel, OrbitTable, RADec
from jaxrv.orbit.sampler.ensemble import Ensemble
from jaxrv.orbit.sampler.stepper import Stepper
from jaxrv.orbit.sampler.target import target_of

table = OrbitTable([RADec(55000, 1, 300, 90, 200, 90)])
_, target = target_of(OrbitModel(table, mass=(1, 0.1), parallax=(50, 1), priors={"sma": (9, 2)}))
ends = []
with jax.enable_x64(True):
    for count in (1, 4):
        rng, stepper = np.random.default_rng(0), Stepper(target, 64, jax.devices()[:count])
        start = target.blank(target.draw_prior(rng, 64))
        ensemble = Ensemble(stepper, rng, start, np.zeros(1))
        ensemble.beta = 1.0
        ensemble.stir(0, 2, 2)
        ensemble._learn_mixtures(ensemble.population)
        ends.append(ensemble.advance(8).values[-1])
    assert [shard.data.shape for shard in stepper._shard(start).values.addressable_shards] == [(8, 16)] * 4
assert np.all(ends[0][0] != start.values[0])
np.testing.assert_allclose(ends[1], ends[0], rtol=1e-6)
"""


def test_four_devices_take_the_same_steps_as_one():
    subprocess.run([sys.executable, "-c", SHARDED], check=True)
