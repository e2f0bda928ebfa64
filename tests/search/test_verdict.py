"""The verdict on made-up exposures, as combinations, stacks, fits and orbit tables each take it."""

import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import jaxrv
from gaussian_maps import detection, measured, noise, probes
from jaxrv.data import columns
from jaxrv.inference.excerpt import Excerpt, as_judged
from jaxrv.search.verdict import judge, unstackable
from jaxrv.workflow.orbit import nightly_measurements, without_repeats
from jaxrv.workflow.owners import check_peaks, check_stacks
from jaxrv.workflow.searches import Judged

PLACE, RV, FLUX = (13.0, 822.0), 24.0, 30.0
pytestmark = pytest.mark.filterwarnings("ignore::jaxrv.JaxrvWarning")


@pytest.fixture
def seen():
    """Makes an exposure that shows a companion, with an RV error of 1 km/s."""
    rng = np.random.default_rng(11)

    def make(rv=RV, place=PLACE, flux=FLUX, flags=(), **options):
        return measured(detection(rng, [(*place, rv, flux)], **options), flags=flags)

    return make


def verdicts(detections):
    return judge(map(jaxrv.ExposureRV.from_detection, detections))


def kinds(reasons):
    return [(reason or "").partition(":")[0] for reason in reasons]


def causes(detections):
    return kinds(verdict.exposure.left_out for verdict in verdicts(detections))


def for_fit(detections):
    blank = dict.fromkeys(Excerpt.__dataclass_fields__) | {"placed": True, "family": ("K",)}
    rows = map(jaxrv.ExposureRV.from_detection, detections)
    return as_judged([Excerpt(**blank | {"measured": row}) for row in rows], 3.0, False)


def elsewhere(found, arcsec):
    sky = replace(found.observation.sky, coordinates=(346.87, 21.13 + arcsec / 3600))
    return replace(found, observation=replace(found.observation, sky=sky))


def times(found, factor):
    """In another unit."""
    best = replace(found.best, flux=factor * found.best.flux, flux_error=factor * found.best.flux_error)
    scaled = {name: factor * getattr(found, name) for name in ("flux", "starlight")}
    return replace(found, best=best, candidates=(best,), **scaled)


def test_a_combination_a_stack_and_a_fit_leave_out_the_same_exposures(seen):
    shifted = replace(seen(flags=("other_night",)), fitted={"wavelength_shift": -9.5})
    good = [seen(RV - 0.5), seen(RV + 0.5), shifted]
    bad = {
        "outlier": seen(RV - 20),
        "another target": elsewhere(seen(), 20),
        "repeat": good[0],
        "no fit": seen(flags=("failed",)),
        "impossible date": seen(flags=("below_horizon",)),
        "another night's calibration": seen(flags=("other_night",)),
        "off the grid": seen(90, flags=("off_grid",)),
    }
    every, expected = [*good, *bad.values()], [""] * 3 + list(bad)
    combined, stacked = jaxrv.combine(every), jaxrv.stack(every)
    for rows in combined.exposures, stacked.exposures, [part.measured for part in for_fit(every)]:
        assert kinds(row.left_out for row in rows) == expected
    assert (stacked.best.rv, stacked.best.rv_err) == pytest.approx((RV, 3**-0.5), abs=0.01)
    position, velocity = nightly_measurements(1, combined, {"2010-07-15": [stacked]})
    assert velocity.rv == pytest.approx(RV, abs=0.01) and position.offset == pytest.approx(PLACE, abs=35)
    with pytest.raises(jaxrv.InputError, match=r"same peak; say where each is"):
        check_stacks({name: {"2010-07-15": [stacked]} for name in "bc"})


def test_ordinary_nights_lose_nothing(seen):
    """Though the pointing is twice as poor as stated, and the seeing moves the flux by 15%."""
    rng = np.random.default_rng(0)
    night = [
        seen(place=rng.normal(PLACE, 35), flux=FLUX * rng.normal(1, 0.15), light=rng.uniform(0.5, 1))
        for _ in range(24)
    ]
    with warnings.catch_warnings(action="error"):
        assert not any(causes(night)) and not unstackable(verdicts(night))


def test_companions_and_targets_are_told_apart_but_may_move_between_nights(seen):
    north, south, other = (13.0, 1050.0), (13.0, 600.0), "another companion"
    tall = {"shape": (40, 40)}
    b, c = ([seen(place=place, **tall) for _ in range(3)] for place in (north, south))
    assert causes([*b, c[0]]) == ["", "", "", other]
    assert causes([*b, *c]) == [other] * 6 and not unstackable(verdicts([*b, *c]))
    assert causes([*b, seen(place=south, mjd=55393.5, **tall)]) == ["", "", "", other]
    assert not any(causes([*b, elsewhere(seen(place=south, mjd=56123.5, **tall), 20)]))
    for function in jaxrv.combine, jaxrv.stack:
        with pytest.raises(jaxrv.InputError, match="another target"):
            function([b[0], elsewhere(b[1], -7200)])
    rows = [Judged(str(n), "n", None, verdict) for n, verdict in enumerate(verdicts(b))]
    with pytest.raises(jaxrv.InputError, match="night n: b and c take the same peak"):
        check_peaks({"b": rows, "c": rows})


@pytest.mark.parametrize("factor", [2, 900, 1e-17])
def test_another_unit_keeps_its_rv_and_gives_no_flux(seen, factor):
    night = [times(seen(), factor), seen(), seen(), seen(light=0.3, error=0.3**0.5)]
    assert not any(causes(night))
    assert kinds(unstackable(verdicts(night)).values()) == ["another unit"] and 0 in unstackable(
        verdicts(night)
    )
    first, *others = (part.family for part in for_fit(night))
    assert len(set(others)) == 1 and first not in others
    with pytest.raises(jaxrv.InputError, match="in different units"):
        jaxrv.stack(night[:3])


def test_an_exposure_without_a_flux_scale_gives_only_its_rv(seen):
    night = [seen(RV - 1, flags=("no_flux_scale",)), seen(RV + 1)]
    combined = jaxrv.combine(night)
    assert combined.rv == pytest.approx(RV, abs=0.01) and combined.exposures[0].raoff is None
    assert list(unstackable(verdicts(night))) == [0] and len({part.family for part in for_fit(night)}) == 2
    with pytest.raises(jaxrv.InputError, match="no flux scale"):
        jaxrv.stack(night[:1])


def test_discord_without_a_majority_widens_the_error(seen):
    """Two values 30 km/s apart have a mean that is uncertain by 15."""
    pair = [seen(RV - 15), seen(RV + 15)]
    assert jaxrv.stack(pair).best.rv_err == pytest.approx(15, rel=0.02)
    assert [part.measured.error for part in for_fit(pair)] == pytest.approx([15 * 2**0.5] * 2, rel=0.01)


def test_a_stack_may_span_nights_but_not_seasons(seen):
    assert jaxrv.stack([seen(), seen(mjd=55396.5)]).n_used == 2
    with pytest.raises(jaxrv.InputError, match="run from 2010-04-06 to 2010-07-15"):
        jaxrv.stack([seen(), seen(mjd=55292.5)])


@pytest.mark.parametrize(("halo", "kept"), [(5, 1), (1.2, 0.35), (0.25, 0.25)])
def test_the_companion_tells_poor_correction_from_cloud(seen, halo, kept):
    """Half the exposures have this much of the others' halo, and of their companion's light."""
    poor = [seen(flux=FLUX * kept / halo, light=halo, error=halo**0.5) for _ in range(2)]
    found = jaxrv.stack([seen(), seen(), *poor])
    assert [row.throughput for row in found.exposures] == pytest.approx([1, 1, kept, kept], rel=0.25)
    assert found.best.flux == pytest.approx(FLUX, rel=0.12)
    assert found.best.snr == pytest.approx(FLUX * (2 + 2 * kept**2 / halo) ** 0.5, rel=0.08)


def test_exposures_that_add_mostly_shared_noise_are_left_out(seen):
    """A pattern of 0.5 rms in flux is in every exposure, and three times as strong in the poor ones."""
    rng = np.random.default_rng(5)
    pattern = SimpleNamespace(snr=noise(rng, (19, 40)), probes=probes(rng, (19, 40)))
    clean = measured(detection(rng, [(*PLACE, RV, FLUX)], pointing=0))

    def exposure(strength):
        error = np.hypot(1, 0.5 * strength)
        snr = (noise(rng, (19, 40)) + 0.5 * strength * pattern.snr) / error
        probed = (probes(rng, (19, 40)) + 0.5 * strength * pattern.probes) / error
        return replace(clean, snr=snr, flux=snr * error, probes=probed)

    found = jaxrv.stack([exposure(strength) for strength in (1, 1, 3, 3)])
    assert kinds(row.left_out for row in found.exposures) == ["", "", "too noisy", "too noisy"]
    assert np.nanmedian(found.limit) == pytest.approx(6 * (1 / 2 + 0.5**2) ** 0.5, rel=0.04)


def test_the_wavelength_shift_is_kept_and_stored_exposures_are_still_judged(seen, tmp_path):
    night = [replace(seen(), fitted={"wavelength_shift": 7.25}), seen()]
    jaxrv.write_combination(jaxrv.combine(night), tmp_path / "c.fits")
    stored = jaxrv.read_combination(tmp_path / "c.fits").exposures
    assert [columns.row(row)["wavelength_shift"] for row in stored] == [7.25, None]
    again = jaxrv.combine([*stored, elsewhere(seen(), 600), night[1]])
    assert kinds(row.left_out for row in again.left_out) == ["another target", "repeat"]


def test_a_night_that_is_published_too_counts_once():
    published = [jaxrv.RadialVelocity(epoch, 1, 5, 1) for epoch in (58000, 58001, 58002)]
    published += [jaxrv.RadialVelocity(58001, 2, 5, 1), jaxrv.RADec(58001, 1, 100, 2, 200, 2)]
    ours = [jaxrv.RadialVelocity(58001.3, 1, 6, 2), jaxrv.RADec(58001.3, 1, 100, 10, 200, 10)]
    rows = without_repeats(jaxrv.OrbitTable(published), ours)
    assert set(rows) == {*published, ours[0]} - {published[1]}
