"""Stacks of made-up maps, whose noise and planets are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from scipy import special, stats
from scipy.ndimage import gaussian_filter

import jaxrv
from gaussian_maps import LINE_SIGMA, PSF_SIGMA, SCALE, detection, noise, probes
from jaxrv.search.stacking import significance
from jaxrv_kernels.stack import soft_maximum

PLANET = (13.0, 822.0, -8.0)


def sequence(seed, flux=0.0, count=8, **options):
    rng = np.random.default_rng(seed)
    return [detection(rng, [(*PLANET, flux)], **options) for _ in range(count)]


def pulls(found, planet=PLANET):
    return np.subtract([found.raoff, found.decoff, found.rv], planet) / [
        found.raoff_err,
        found.decoff_err,
        found.rv_err,
    ]


def test_with_known_pointing_it_is_the_plain_sum_with_fishers_errors():
    found = jaxrv.stack(sequence(0, 10, pointing=0), throughput_scatter=0)
    (best,), snr = found.candidates, 10 * 8**0.5
    assert best.snr == pytest.approx(snr, abs=3) and best.snr == pytest.approx(best.plain_snr, rel=0.03)
    np.testing.assert_allclose(found.snr, found.plain_snr, atol=1e-3)
    assert best.raoff_err == pytest.approx(np.hypot(2**0.5 * PSF_SIGMA / snr, 0.02) * SCALE, rel=0.15)
    assert (best.rv_err, best.flux_error) == pytest.approx((2**0.5 * LINE_SIGMA / snr, 8**-0.5), rel=0.15)
    assert np.abs([*pulls(best), (best.flux - 10) / best.flux_error]).max() < 3
    assert found.contrast.min() == pytest.approx(6 / 8**0.5, rel=0.02)


def test_faint_planets_get_honest_errors_and_an_unbiased_flux():
    """No exposure shows them: the highest noise peak of each is about as high."""
    found = [jaxrv.stack(sequence(seed, 4.0)) for seed in range(22)]
    scores = np.array([pulls(each.best) for each in found])
    assert 0.7 < scores.std() < 1.3 and abs(scores.mean()) < 0.45
    assert np.mean([each.best.flux for each in found]) == pytest.approx(4, rel=0.1)
    assert np.mean([each.best.snr - each.best.plain_snr for each in found]) > 0.5


def test_a_planet_on_the_contrast_curve_reaches_the_threshold():
    """In its own cell, where the S/N gains nothing from a search. Pointing errors make it scatter by 1.3."""
    empty, heights = jaxrv.stack(sequence(100, count=3)), []
    limit = np.interp(np.hypot(*PLANET[:2]), empty.separation, empty.contrast)
    for found in (jaxrv.stack(sequence(seed, limit, count=3)) for seed in range(36)):
        axes = found.raoff, found.decoff, found.rv
        heights.append(
            found.snr[*(np.abs(axis - at).argmin() for axis, at in zip(axes, PLANET, strict=True))]
        )
    assert stats.ttest_1samp(heights, 6).pvalue > 0.0005


def test_the_saddle_point_matches_the_sums_own_tail():
    rng, expected = np.random.default_rng(0), np.array([5.0, 4.0, 2.0, 2.0])
    fields, weights = (
        (noise(rng, (400, 400))[..., ::10] for _ in expected),
        significance.pointing_weights(1.0),
    )
    terms = [
        mu * soft_maximum(z, np.full((400, 400), mu), weights) for mu, z in zip(expected, fields, strict=True)
    ]
    total = np.array(sum(terms))[3:-3, 3:-3].reshape(1, -1)
    summed = significance.cumulants(expected, 1.0, np.exp(-1 / PSF_SIGMA**2)).sum(axis=2, keepdims=True)
    levels = np.array([-1, 0, 1, 2, 3])
    found = np.quantile(significance.in_sigmas(total, summed)[0], special.ndtr(levels))
    np.testing.assert_allclose(found, levels, atol=0.12)


def test_false_alarm_probabilities_are_uniform_without_a_planet():
    found = [jaxrv.stack(sequence(seed, count=2, pointing=0)) for seed in range(40)]
    assert not any(each.candidates for each in found)
    assert stats.kstest([each.best.false_alarm_probability for each in found], "uniform").pvalue > 0.003


def test_noise_that_every_exposure_shares_is_no_planet():
    shared = sequence(1, count=1, pointing=0)[0]
    rng = np.random.default_rng(2)
    maps = ((shared.snr + noise(rng, (19, 40))) / 2**0.5 for _ in range(12))
    found = jaxrv.stack([replace(shared, snr=each, flux=each, probes=None) for each in maps])
    assert not found.candidates and found.snr_scale == pytest.approx(6.5**0.5, rel=0.25)


def test_nor_is_starlight_left_in_one_place_which_the_probes_see_too():
    rng, x, y = np.random.default_rng(3), *np.indices((19, 40))
    found, blob = sequence(1, count=1, pointing=0)[0], np.exp(-((x - 9) ** 2 + (y - 20) ** 2) / 8)[..., None]
    left = 3 * blob * np.cos(found.rv / 30), 3 * blob * rng.normal(size=24)

    def exposure(seen_by_probes):
        snr, own = noise(rng, (19, 40)) + left[0], probes(rng, (19, 40)) + seen_by_probes * left[1]
        return replace(found, snr=snr, flux=snr, probes=own)

    assert [len(jaxrv.stack([exposure(seen) for _ in range(12)]).candidates) for seen in (0, 1)] == [1, 0]


def test_cloud_is_weighed_and_each_band_has_its_flux():
    clear, cloudy = sequence(3, 8, count=5), sequence(4, 8, count=3, light=0.3, error=0.3**0.5)
    found = jaxrv.stack(clear + cloudy + sequence(5, 3, count=4, band="H"))
    np.testing.assert_allclose(
        [each.throughput for each in found.exposures[:8]], [1] * 5 + [0.3] * 3, rtol=0.1
    )
    for band, flux in ("K", 8), ("H", 3):
        value, error = found.best.band_fluxes[band]
        assert abs(value - flux) < 3 * error < 0.8 * flux
    assert found.best.n_used == 12 and np.abs(pulls(found.best)).max() < 3


def test_several_companions_and_one_chosen_by_its_place():
    rng, planets = np.random.default_rng(6), [(*PLANET, 60.0), (-20.0, 620.0, 40.0, 9.0)]
    detections = [detection(rng, planets) for _ in range(8)]
    found, empty = (jaxrv.stack(detections, at_sky=at) for at in ((-10, 640), (0, 1050)))
    assert len(found.candidates) == 2 and found.best is found.candidates[1] and not empty.detected
    for own, planet in zip(found.candidates, planets, strict=True):
        assert np.abs(pulls(own, planet[:3])).max() < 3 and not own.flags
    assert found.candidates[0].raoff_err == pytest.approx(20 / 8**0.5, rel=0.1)
    with pytest.raises(jaxrv.InputError, match="no exposure covers"):
        jaxrv.stack(detections, at_sky=(0, -500))


def test_precision_and_a_small_budget_change_nothing():
    detections = sequence(7, 6)
    usual = jaxrv.stack(detections)
    for compute in jaxrv.Compute(precision="float32"), jaxrv.Compute(memory_gb=0.003):
        other = jaxrv.stack(detections, compute=compute)
        np.testing.assert_allclose(other.snr, usual.snr, atol=1e-3)
        assert (other.best.raoff, other.best.rv) == pytest.approx((usual.best.raoff, usual.best.rv), abs=0.01)


def test_strays_are_left_out_and_cubes_without_a_wcs_keep_their_spaxels():
    good = sequence(8, 6, count=3)

    def placed(found, **sky):
        return replace(
            found,
            observation=replace(
                found.observation, sky=replace(found.observation.sky, **sky) if sky else None
            ),
        )

    far, bare, lost = sequence(9, count=3)
    with pytest.warns(jaxrv.JaxrvWarning, match="left out of the stack"):
        found = jaxrv.stack([*good, good[0], placed(far, star=(5000, 0)), placed(bare)])
    assert [(each.left_out or "").split(" ")[0] for each in found.exposures] == [
        "",
        "",
        "",
        "repeat:",
        "points",
        "has",
    ]
    with pytest.raises(jaxrv.FileError, match="host="):
        jaxrv.stack([placed(lost, star=None)])
    with pytest.warns(jaxrv.JaxrvWarning, match="no cube has a celestial WCS"):
        best = jaxrv.stack([placed(bright := sequence(8, 30, count=1)[0])]).best
    assert best.raoff is None
    assert (best.x, best.y) == pytest.approx(
        np.unravel_index(bright.snr.argmax(), bright.snr.shape)[:2], abs=0.6
    )


def test_the_file_comes_back_whole_and_astropy_finds_the_planet_in_it(tmp_path):
    found = jaxrv.stack(sequence(0, 10, pointing=0))
    jaxrv.write_stack(found, tmp_path / "s.fits")
    again = jaxrv.read_stack(tmp_path / "s.fits")
    for name, value in vars(found).items():
        if name not in ("best", "candidates"):
            np.testing.assert_equal(getattr(again, name), value)
    assert again.detected and vars(again.best) | {"posterior": 0} == vars(found.best) | {"posterior": 0}
    assert again.best.posterior.error == found.best.rv_err
    with fits.open(tmp_path / "s.fits") as hdus:
        hdus.verify("exception")
        snr, wcs = hdus["SNR"].data, WCS(hdus["SNR"].header)
        pixel = np.unravel_index(np.nanargmax(snr), snr.shape)[::-1]
        place = SkyCoord(346.87, 21.13, unit="deg").spherical_offsets_to(
            wcs.celestial.pixel_to_world(*pixel[:2])
        )
        assert [each.to_value(units.mas) for each in place] == pytest.approx(PLANET[:2], abs=7)
        assert wcs.wcs_pix2world(*pixel, 0)[2] / 1e3 == pytest.approx(PLANET[2], abs=7)
        assert WCS(hdus["SNR"].header, key="O").wcs_pix2world(*pixel, 0)[:2] == pytest.approx(
            PLANET[:2], abs=7
        )
        assert (
            wcs.wcs.cdelt[0] < 0 < wcs.wcs.cdelt[1] and hdus["CANDIDATES"].data["raoff"] == found.best.raoff
        )


def test_the_rate_of_peaks_is_counted_in_the_probes():
    """Smoothing twice as widely leaves a quarter of the peaks that the narrower field's slopes predict."""
    white, field = np.random.default_rng(0).normal(size=(300, 300, 40)), np.ones((300, 300), bool)
    for sigma, rate in (2, 1), (4, 0.25):
        noise = gaussian_filter(white, (sigma, sigma, 0), mode="wrap") * 2 * np.sqrt(np.pi) * sigma
        assert significance.peak_rate(noise, field, (8**-0.5, 0)) == pytest.approx(rate, rel=0.2)


@pytest.mark.parametrize(("showing", "moved"), [(8, 8), (6, 6), (3, 0)])
def test_aligning_never_places_a_companion_better_than_the_headers_used(showing, moved):
    rng = np.random.default_rng(7)
    detections = [detection(rng, [(*PLANET, 14.0)]) for _ in range(8)]
    found = jaxrv.stack(
        [*detections[:showing], *(replace(each, candidates=()) for each in detections[showing:])]
    )
    assert sum(any(each.shift) for each in found.exposures) == moved
    assert found.best.raoff_err == pytest.approx(20 / (moved or 8) ** 0.5, rel=0.06)
