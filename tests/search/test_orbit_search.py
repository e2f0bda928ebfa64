"""The search along orbits, on small simulated maps. bench/orbit_search.py has the long statistical runs."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import jaxrv
import orbit_epochs as small
from jaxrv.search.orbits import bank, maps, null, scan
from jaxrv.settings.orbit_search import OrbitSearchSettings
from jaxrv_kernels import tracks
from lowering import assert_lowers_for_cuda
from orbit_truth import sky

ORBIT = {"sma": 4.5, "ecc": 0.2, "inc": 55.0, "aop": 70.0, "pan": 130.0, "tau": 0.3, "mtot": 1.0, "plx": 40.0}
SETTINGS = small.STAR | {"sma": small.SMA}


def search(epochs, **settings):
    with warnings.catch_warnings(action="ignore", category=jaxrv.JaxrvWarning):
        return jaxrv.search_orbits(epochs, **SETTINGS | {"limits": False} | settings)


def places_of(track):
    return np.transpose([(point.raoff, point.decoff) for point in track.epochs])


def follows(track, orbit):
    true = small.places(orbit, [point.mjd for point in track.epochs])
    return np.median(np.hypot(*(places_of(track) - true[:2]))) < small.WIDTH / 2


def with_source(epochs, snr, places):
    return [
        replace(epoch, snr=epoch.snr + height * small.peak(epoch, *at))
        for epoch, height, at in zip(
            epochs, np.broadcast_to(snr, len(epochs)), np.transpose(places), strict=True
        )
    ]


def test_a_noiseless_planet_has_the_closed_forms_snr_flux_and_shares():
    """The epochs' depths differ, and the RVs tell the orbit from its mirror image."""
    errors = np.array([1, 2, 1, 1.5]) * 1e-5
    plain = small.epochs(np.random.default_rng(0), orbit=ORBIT, snr=1, rvs=True, noisy=False, gamma=7)
    epochs = [
        replace(own, snr=own.snr * 6e-5 / error, error=own.error * error)
        for own, error in zip(plain, errors, strict=True)
    ]
    best = search(epochs, false_alarm=0.5).best
    weights = errors**-2.0
    assert best.snr == pytest.approx(6e-5 * np.sqrt(weights.sum()), rel=0.005)
    assert (best.flux, best.flux_error) == pytest.approx((6e-5, weights.sum() ** -0.5), rel=0.005)
    assert [point.share for point in best.epochs] == pytest.approx(weights / weights.sum(), abs=0.005)
    assert best.snr_without_best == pytest.approx(6e-5 * np.sqrt(weights.sum() - weights.max()), rel=0.005)
    east, north, rv = small.places(ORBIT, small.dates(4))
    assert places_of(best) == pytest.approx(np.array([east, north]), abs=1)
    assert [point.rv for point in best.epochs] == pytest.approx(rv + 7, abs=1)
    # Its elements, put through another solver, give its places.
    elements = {name.removesuffix("1"): value for name, value in best.orbit.items() if name != "gamma"}
    assert places_of(best) == pytest.approx(np.array(sky(small.dates(4), **elements)[:2]), abs=0.01)


@pytest.mark.parametrize("layout", small.LAYOUTS)
def test_the_nearest_trial_loses_no_more_than_it_says(layout):
    """Each realisation holds one noiseless planet. The least density is set aside."""
    rng, sma = np.random.default_rng(1), (2, 8) if layout != "off-axis" else (8, 30)
    blank = small.epochs(rng, layout, noisy=False)
    data = maps.packed(blank, 57700.0)[0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bank, "_LEAST_STEPS", 1)
        plan = bank.plan_trials(blank, data, OrbitSearchSettings(**small.STAR, sma=sma, loss=0.15))
    columns, full = [], []
    while len(columns) < scan.REALISATIONS:
        places = small.places(small.drawn_orbit(rng, sma), small.dates(4))[:2]
        sensitivity = data.sensitivity[tracks.nearest_cells(data, places)]
        if (sensitivity > 0).sum() >= 3:
            columns.append(maps.packed(with_source(blank, sensitivity, places), 0.0)[0].snr)
            full.append(np.linalg.norm(sensitivity))
    found = scan.scan(data._replace(snr=np.hstack(columns)), plan, jaxrv.Compute(), int)[0].max(axis=0)
    assert plan.loss == pytest.approx(0.15)
    assert np.sum(1 - found / full > plan.loss) <= stats.binom.isf(1e-3, len(full), 0.1)
    assert np.median(1 - found / full) > 0.005, "far more trials than it needs"


def test_the_tail_is_exact_for_an_exponential_null():
    draws = np.random.default_rng(0).exponential(size=(20_000, 33))
    chances = np.array([null.false_alarm_probability(own[0], own[1:]) for own in draws])
    for level in 0.002, 0.01, 0.1, 0.5:
        assert stats.binomtest(int(np.sum(chances <= level)), len(draws), level).pvalue > 1e-4


@pytest.mark.parametrize("layout", small.LAYOUTS)
def test_the_null_moves_the_noise_and_keeps_its_variance(layout):
    rng = np.random.default_rng(2)
    ratios, correlations = [], []
    for epoch in small.epochs(rng, layout, count=24):
        moved, own = (values[epoch.covered, 0] for values in (null.Mover(epoch)(rng), epoch.snr))
        ratios.append(np.mean(moved**2) / np.mean(own**2))
        correlations.append(np.corrcoef(moved, own)[0, 1])
    assert np.mean(ratios) == pytest.approx(1, abs=0.02) and abs(np.median(correlations)) < 0.25


@pytest.mark.parametrize("layout", small.LAYOUTS)
def test_the_null_reaches_as_high_as_fresh_noise(layout):
    """Each realisation moves noise of its own. bench/orbit_search.py checks the probabilities themselves."""
    rng = np.random.default_rng(4)
    fields = small.epochs(rng, layout)
    data = maps.packed(fields, 57700.0)[0]
    plan, lanes = (
        bank.plan_trials(fields, data, OrbitSearchSettings(**small.STAR)),
        np.arange(scan.REALISATIONS),
    )
    fresh = [[replace(own, snr=small.noise(rng)) for own in fields] for _ in lanes]
    heights = [
        scan.highest(data, (list(map(draw, own)) for own in fresh), plan, jaxrv.Compute())[0]
        for draw in (lambda epoch: epoch.snr, lambda epoch: null.Mover(epoch)(rng))
    ]
    assert stats.ttest_rel(*heights).pvalue > 1e-3


def test_turning_keeps_a_residual_at_its_separation():
    (epoch, *_) = with_source(small.epochs(np.random.default_rng(0), noisy=False), 9, [[150] * 4, [-90] * 4])
    moved = null.Mover(epoch)(np.random.default_rng(1))[..., 0]
    assert epoch.distance().flat[moved.argmax()] == pytest.approx(np.hypot(150, 90), abs=small.STEP)
    assert epoch.distance(150, -90).flat[moved.argmax()] > 0


@pytest.fixture(scope="module")
def noise():
    return small.epochs(np.random.default_rng(3), count=6)


def test_a_bright_residual_is_no_candidate_and_hides_no_planet(noise):
    planet = with_source(noise, 4.5, small.places(ORBIT, small.dates(6))[:2])
    found = search(with_source(planet, [0, 0, 40, 0, 0, 0], [[-200] * 6, [-150] * 6]))
    assert "one_epoch" in found.best.flags and found.best.false_alarm_probability > 0.01
    (candidate,) = found.candidates
    assert follows(candidate, ORBIT) and candidate.flags == ()
    assert any(note.reason == "lone_peak" and note.file == "epoch2" for note in found.notes)


def test_a_planet_is_judged_again_without_a_residual_that_raised_its_null(noise):
    planet = with_source(noise, 4, small.places(ORBIT, small.dates(6))[:2])
    found = search(with_source(planet, [0, 0, 9, 0, 0, 0], [[-200] * 6, [-150] * 6]))
    assert found.candidates == (found.best,) and follows(found.best, ORBIT)
    assert [note.reason for note in found.notes] == ["lone_peak"]


def test_two_planets_are_two_candidates_on_any_memory(noise):
    other = ORBIT | {"sma": 6.5, "inc": 160.0, "ecc": 0.1}
    epochs = noise
    for orbit, snr in (ORBIT, 20), (other, 5):
        epochs = with_source(epochs, snr, small.places(orbit, small.dates(6))[:2])
    found, cramped = search(epochs), search(epochs, compute=jaxrv.Compute(memory_gb=3e-3))
    first, second = found.candidates
    assert first is found.best and follows(first, ORBIT) and follows(second, other)
    assert cramped.null == pytest.approx(found.null, rel=1e-4) and cramped.best.snr == pytest.approx(
        first.snr
    )


@pytest.mark.long
def test_planets_at_the_limits_are_found_about_as_often_as_they_say():
    """They are few, so the bounds are wide."""
    empty = search(small.epochs(np.random.default_rng(5)), limits=True)
    limit, rng = empty.limits[4], np.random.default_rng(6)
    assert limit.visible > 0.95 and limit.flux * np.sqrt(4) == pytest.approx(empty.needed_snr, rel=0.05)
    assert empty.needed_snr > np.max(empty.null) + 1
    for flux, least, most in (0.6 * limit.flux, 0, 2), (limit.flux_90, 2, 5):
        orbits = (small.drawn_orbit(rng, (limit.sma, limit.sma)) for _ in range(5))
        assert least <= sum(search(small.epochs(rng, orbit=own, snr=flux)).detected for own in orbits) <= most


def test_a_background_star_is_flagged_unless_the_proper_motion_rules_it_out(noise):
    years = (small.dates(6) - 57000) / 365.25
    epochs = with_source(noise, 6, [250 + 0 * years, -80 + 35 * years])
    wide = {"sma": (2, 30), "mass": (0.3, 0.02)}
    flags = [search(epochs, **wide, proper_motion=motion).best.flags for motion in (None, (0, -35), (60, 40))]
    assert flags == [("background",), ("background",), ()]


def test_the_parallax_of_a_background_star_is_astropys():
    from astropy import units
    from astropy.coordinates import GCRS, SkyCoord
    from astropy.time import Time

    from jaxrv.search.orbits.track import _parallax_factors

    frame = GCRS(obstime=Time(small.dates(4), format="mjd", scale="tt"))
    near, far = (
        SkyCoord(70, -40, distance * units.pc, unit=("deg", "deg", None)).transform_to(frame)
        for distance in (1, 1e6)
    )
    expected = [(near.ra - far.ra).arcsec * np.cos(np.radians(40)), (near.dec - far.dec).arcsec]
    assert _parallax_factors((70, -40), small.dates(4)) == pytest.approx(np.array(expected), abs=0.002)


def test_epochs_in_another_unit_count_as_much_as_the_rest():
    plain = small.epochs(np.random.default_rng(0), orbit=ORBIT, snr=5, noisy=False)
    found = search([replace(plain[0], error=plain[0].error * 1e-6), *plain[1:]], false_alarm=0.5)
    assert (found.best.snr, found.best.flux) == pytest.approx((10, 5), rel=0.01)
    assert "epoch0: has another unit of flux" in found.warnings[0]


def test_a_gpus_wide_steps_equal_a_cpus_and_lower_for_cuda(monkeypatch):
    epochs = small.epochs(np.random.default_rng(0))
    data = maps.packed(epochs, 57700.0)[0]
    plan = replace(bank.plan_trials(epochs, data, OrbitSearchSettings(**SETTINGS)), steps=11)
    narrow = scan.scan(data, plan, jaxrv.Compute(), int)
    monkeypatch.setitem(scan._SIDE_BY_SIDE, "cpu", 4)
    wide = scan.scan(data, plan, jaxrv.Compute(), (counts := []).append)
    assert wide[0] == pytest.approx(narrow[0], abs=1e-4) and np.mean(wide[1] == narrow[1]) > 0.99
    assert sum(counts) == plan.count and wide[1].max() // bank.SLOTS == 10
    assert_lowers_for_cuda(tracks.best_trials, data, plan.bank, wide[1][:, 0], np.int32(2), float32=False)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda own: own[:2], {}, "at least three nights, not 2"),
        (
            lambda own: [replace(each, mjd=57000.1 + 9 * (k > 1)) for k, each in enumerate(own)],
            {},
            "nights, not 2",
        ),
        (
            lambda own: [*own, replace(own[0], name="copy", mjd=59000)],
            {},
            "copy: holds the same map as epoch0",
        ),
        (
            lambda own: [replace(each, star=(k, 0)) for k, each in enumerate(own)],
            {},
            "epoch1: is of a star 1.00°",
        ),
        (list, {"mass": None}, "needs mass="),
        (list, {"sma": (9, 3)}, "sma= must be positive and ascending"),
        (list, {"sma": (1e5, 1e6)}, r"no orbit of 1e\+05 to 1e\+06 au crosses three"),
        (list, {"systemic_rv": (0, 1)}, "images hold no RVs"),
        (list, {"compute": jaxrv.Compute(memory_gb=1e-5)}, "these maps need memory_gb="),
    ],
)
def test_what_cannot_be_searched_is_refused(noise, change, settings, message):
    with pytest.raises(jaxrv.InputError, match=message):
        search(change(noise), **settings)
