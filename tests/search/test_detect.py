"""Detection on simulated data with known truth."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.ndimage import gaussian_filter1d

import jaxrv
from stages import clean

C = 299792.458


@pytest.fixture(scope="module")
def found(night, model):
    return jaxrv.detect(night.science[0], model)


def test_position_and_rv_come_back(night, model):
    truth = night.truth
    detections = [jaxrv.detect(cube, model) for cube in night.science]
    assert all(len(each.candidates) == 1 and 20 < each.best.snr < 45 for each in detections)
    misses = [
        (each.best.x - x, each.best.y - y) for each, x, y in zip(detections, truth.x, truth.y, strict=True)
    ]
    assert np.sqrt(np.mean(np.square(misses))) < 0.1
    pulls = np.divide(misses, [(each.best.x_err, each.best.y_err) for each in detections])
    assert stats.chi2.ppf(1e-3, 6) < np.sum(pulls**2) < stats.chi2.isf(1e-3, 6)
    assert all(abs(each.best.rv - truth.rv) < 3 * each.posterior.error for each in detections)


def test_the_best_fit_leaves_noise(found):
    fit = found.fit
    residual = (fit.data - fit.planet - fit.starlight)[fit.good]
    assert residual.std() < 0.5 * fit.data[fit.good].std()
    assert abs(np.corrcoef(residual, fit.planet[fit.good])[0, 1]) < 0.2


def test_the_companions_measured_lines_have_no_continuum(found):
    fit = found.fit
    assert abs(fit.lines[fit.good].mean()) < 0.01 * fit.planet[fit.good].mean()
    assert np.corrcoef(np.diff(fit.lines[fit.good]), np.diff(fit.planet[fit.good]))[0, 1] > 0.8


def test_the_fields_residual_shows_a_line_that_every_spaxel_has(night, paper, changed):
    cube = night.science[0]
    before = jaxrv.detect(cube, paper).fit
    flux, height = cube.flux.copy(), 8 * before.field_error[200]
    flux[..., 200] += height
    after = jaxrv.detect(changed(cube, flux=flux), paper).fit
    # The filter takes 10 of its 400 modes, and the weights follow the light.
    assert after.field_residual[200] - before.field_residual[200] == pytest.approx(height, rel=0.1)
    assert 0.8 < np.nanstd(before.field_residual / before.field_error) < 1.5


def test_the_wide_cross_correlation_continues_the_maps(night, found, paper):
    for detection in found, jaxrv.detect(night.science[0], paper):
        wide, best = detection.cross_correlation, detection.best
        assert wide.rv[0] < -2500 and wide.rv[-1] > 2500 and len(wide.elsewhere) >= 3
        mapped = detection.snr[round(best.x), round(best.y)] * detection.scale_by_rv
        curve = np.interp(detection.rv, wide.rv, wide.companion)
        assert np.corrcoef(curve, mapped)[0, 1] > 0.99 and curve.max() == pytest.approx(best.snr, rel=0.15)
        parabola = np.polyfit(wide.rv[(near := np.abs(wide.rv - best.rv) < 20)], wide.companion[near], 2)
        assert -parabola[1] / (2 * parabola[0]) == pytest.approx(night.truth.rv, abs=4 * best.rv_err)
        assert 0.75 < wide.elsewhere.std() < 1.25


def test_a_negative_planet_is_no_detection(night, model, changed):
    empty = jaxrv.simulate_night(
        shape=(9, 14), channels=400, exposures=3, skies=0, standards=0, flux_ratio=0, noise=0, seed=3
    )
    cube = changed(night.science[0], flux=2 * empty.science[0].flux - night.science[0].flux)
    detection = jaxrv.detect(cube, model)
    assert detection.snr.min() < -15 and not detection.detected
    assert not detection.log_likelihood_ratio[detection.snr < 0].any()


@pytest.mark.parametrize("continuum", [0.0, -0.3])
def test_noise_without_a_continuum_has_unit_snr(night, model_of, changed, continuum):
    cube = night.science[0]
    flux = continuum + np.random.default_rng(0).normal(size=cube.flux.shape)
    detection = jaxrv.detect(
        changed(cube, flux=flux), model_of(night, isolated=True, star=None), rescale_snr=True
    )
    assert not detection.detected
    assert detection.snr_scale == pytest.approx(1, abs=0.1)


def test_rescaling_measures_the_correlated_noise_that_the_papers_model_lacks(night, paper, changed):
    cube = night.science[0]
    noise = gaussian_filter1d(np.random.default_rng(0).normal(size=cube.flux.shape), 1.5)
    cube = changed(cube, flux=cube.flux + 0.1 * noise)
    plain, rescaled = (jaxrv.detect(cube, paper, rescale_snr=choice) for choice in (None, True))
    assert plain.snr_scale == 1 and rescaled.snr_scale > 1.2
    assert rescaled.best.snr == pytest.approx(plain.best.snr / rescaled.snr_scale, rel=0.01)
    assert rescaled.posterior.error == pytest.approx(plain.posterior.error * rescaled.rv_scale, rel=0.03)


def test_a_non_detection_says_when_the_whole_field_could_hide_a_planet(night, paper, changed):
    cube, rng = night.science[0], np.random.default_rng(0)
    lines = gaussian_filter1d(rng.normal(size=cube.flux.shape), 1.5)
    # Noise that neighbouring spaxels share, far above the planet's light.
    noise = gaussian_filter1d(gaussian_filter1d(lines, 1.5, axis=0), 1.5, axis=1)
    found = jaxrv.detect(changed(cube, flux=cube.flux + 100 * noise), paper, rescale_snr=True)
    assert not found.detected and "systematics" in found.flags


def test_a_coarse_grid_gives_the_same_rv(night, model, found):
    coarse = jaxrv.detect(night.science[0], model, np.arange(-400, 401, 40))
    assert coarse.best.rv == pytest.approx(found.best.rv, abs=0.02)
    assert coarse.posterior.error == pytest.approx(found.posterior.error, rel=0.02)


def test_a_planet_that_is_most_of_the_residual_has_no_cliff_in_its_posterior(model_of):
    """Far from the peak the map stands in for the exact fit. A spline across a step makes a false peak."""
    quiet = {"noise": 0, "drift": 0, "skies": 0, "standards": 0, "exposures": 3, "flux_ratio": 2e-5}
    night = jaxrv.simulate_night(shape=(9, 14), channels=400, **quiet)
    for cube in night.science:
        posterior = jaxrv.detect(cube, model_of(night), subspaxel=False).posterior
        slopes = np.diff(posterior.log_density) / np.diff(posterior.rv)
        near = np.abs(posterior.rv[1:] - night.truth.rv) < 40
        assert np.abs(np.diff(slopes[near])).max() < 0.5 * np.abs(slopes[near]).max()
        assert posterior.mode == pytest.approx(night.truth.rv, abs=0.5)


def test_many_templates_in_one_call(night, paper):
    model, found = paper, jaxrv.detect(night.science[0], paper)
    cold = jaxrv.simulate_planet(600)
    both = jaxrv.detect_each(night.science[0], model, [cold, night.template])
    np.testing.assert_allclose(both[1].snr, found.snr, atol=1e-3)
    np.testing.assert_allclose(
        both[0].snr, jaxrv.detect(night.science[0], replace(model, template=cold)).snr, atol=1e-3
    )
    assert both[1].best.snr > both[0].best.snr

    # The same lines 1,000 km/s to the blue are beyond the maps, and peak at the companion all the same.
    moved = jaxrv.Spectrum(night.template.wavelength / (1 + 1000 / C), night.template.flux)
    unseen = jaxrv.detect_each(night.science[0], model, [moved, night.template], threshold=15)[0]
    wide = unseen.cross_correlation
    assert not unseen.detected and wide.companion.max() == pytest.approx(found.best.snr, rel=0.15)
    assert wide.rv[wide.companion.argmax()] == pytest.approx(1000 + night.truth.rv, abs=12)


@settings(max_examples=4)
@given(st.floats(-25, 25), st.floats(-20, 20))
def test_flux_scale_and_doppler_shift_of_the_input(night, paper, exponent, velocity):
    cube, model, found = night.science[0], paper, jaxrv.detect(night.science[0], paper)
    scaled = jaxrv.Cube(
        cube.wavelength, cube.flux.astype(float) * 10**exponent, good=cube.good, observation=cube.observation
    )
    template = jaxrv.Spectrum(
        night.template.wavelength * (1 + velocity / C), night.template.flux * 10**-exponent
    )
    moved = jaxrv.detect_each(scaled, model, [template])[0]
    assert moved.best.rv == pytest.approx(found.best.rv - velocity, abs=0.01)
    assert moved.best.snr == pytest.approx(found.best.snr, rel=1e-4)
    # Flux is the rest-frame template's band mean, so it is compared without the shift.
    assert jaxrv.detect(scaled, model).best.flux / 10**exponent == pytest.approx(found.best.flux, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-22, 1e17])
def test_the_default_model_does_not_depend_on_the_flux_unit(night, model, found, changed, unit):
    scaled = jaxrv.detect(
        changed(night.science[0], flux=night.science[0].flux.astype(float) * unit), model
    ).best
    np.testing.assert_allclose(
        [scaled.rv, scaled.snr, scaled.flux / unit],
        [found.best.rv, found.best.snr, found.best.flux],
        rtol=1e-3,
    )


def test_setting_the_cutoff_gives_the_high_pass(night, model):
    assert model.settings()["continuum"] == "spline" and model.settings()["cutoff"] == 40
    for changes in {"cutoff": 40}, {"paper": True}, {"continuum": "highpass"}:
        assert replace(model, **changes).settings()["continuum"] == "highpass"
    assert replace(model, continuum="spline", cutoff=10).settings()["continuum"] == "spline"


def test_a_spectrum_in_orders_with_gaps(night):
    rng = np.random.default_rng(0)
    wavelength = np.r_[np.linspace(2.29, 2.31, 900), np.linspace(2.33, 2.35, 1000)]
    fine = night.template.wavelength
    step = C * np.median(np.diff(np.log(fine)))
    blurred = gaussian_filter1d(night.template.flux, C / 20_000 / 2.3548 / step)
    flux = np.interp(wavelength / (1 + 17 / C), fine, blurred) * np.repeat([1, 3], [900, 1000])
    flux = flux / flux.mean() + 0.02 * rng.normal(size=1900)
    flux[300:320] = np.nan
    spectrum = jaxrv.Spectrum(
        wavelength, flux, error=np.full(1900, 0.02), order=np.repeat([7, 6], [900, 1000])
    )
    model = jaxrv.Model(template=night.template, isolated=True, resolution=20_000, cutoff=5)
    detection = jaxrv.detect(spectrum, model, barycentric=5.0)
    assert detection.best.x is None and detection.posterior.error < 0.2
    assert detection.best.rv == pytest.approx(22, abs=3 * detection.posterior.error)
    wide = detection.cross_correlation
    assert wide.rv[wide.companion.argmax()] == pytest.approx(22, abs=1.6) and not wide.elsewhere.size
    assert wide.companion.max() == pytest.approx(detection.best.snr, rel=0.15)


def test_a_posterior_at_the_edge_warns(night, model):
    with pytest.warns(jaxrv.JaxrvWarning, match="edge of the grid"):
        assert (
            "grid_edge"
            in jaxrv.detect(night.science[0], model, night.truth.rv + np.linspace(0, 200, 401)).flags
        )


def test_bad_models_are_refused(night, model):
    cube, (wavelength, flux) = night.science[0], (night.template.wavelength, night.template.flux)
    just = (wavelength > cube.wavelength[8]) & (wavelength < cube.wavelength[-9])
    holed = np.abs(wavelength - cube.wavelength[200]) > 0.01
    other = jaxrv.Calibration(wavelength=cube.wavelength - 0.5, name="H.fits")
    for changes, cause in [
        ({"template": jaxrv.Spectrum(wavelength[just], flux[just])}, "is needed for RVs of -100 to 100"),
        ({"template": jaxrv.Spectrum(wavelength[::200], flux[::200])}, "coarser than the data"),
        ({"template": jaxrv.Spectrum(wavelength[holed], flux[holed])}, "has gaps"),
        ({"template": jaxrv.Spectrum(wavelength, np.ones(flux.size)), "transmission": None}, "no lines"),
        ({"calibration": other}, "H.fits: calibrates another band"),
        ({"psf_fwhm": None}, "needs a PSF"),
        ({"wavelength_range": (1.0, 1.1)}, "0 usable channels"),
        ({"stamp": 4}, "odd"),
        ({"noise": 0.3}, "noise must be a jaxrv.Noise"),
        ({"star": None, "star_in_field": True}, "no star stands out"),
        ({"isolated": True}, "exactly one"),
        ({"star_rv": None}, "needs star_rv"),
    ]:
        with pytest.raises(jaxrv.InputError, match=cause):
            jaxrv.detect(cube, replace(model, **changes))
    with pytest.raises(jaxrv.InputError, match="ascending"):
        jaxrv.detect(cube, model, [3, 2, 1])


def test_cleaning_masks_spikes_and_keeps_shared_lines():
    rng = np.random.default_rng(0)
    flux = 100 * rng.uniform(1, 2, (20, 1)) * np.where(np.arange(600) == 400, 0.2, 1) + rng.normal(
        size=(20, 600)
    )
    expected = flux[3, 100]
    flux[3, 100] += 50
    flux[5, 200] = 0
    filled, kept = clean(flux, np.ones(flux.shape, bool), None)
    assert np.argwhere(~kept).tolist() == [[3, 99], [3, 100], [3, 101], [5, 199], [5, 200], [5, 201]]
    assert filled[3, 100] == pytest.approx(expected, abs=4)


@pytest.mark.parametrize("halo", [300, 3000])
@pytest.mark.long
def test_the_default_model_is_unbiased(shared, make_night, halo):
    folder, truth = make_night(
        f"--noise 0 --offset 0 --offset-spread 0 --halo {halo} --exposures 1 --no-calibrations"
    )
    files = {
        "template": "models/elfowl_1200K.txt",
        "star": "models/Vega50000_new.fits",
        "transmission": "sky/mktrans_zm_16_15.dat.fits",
    }
    spectra = {
        name: jaxrv.read_spectrum(shared / "data" / file, medium="vacuum") for name, file in files.items()
    }
    model = jaxrv.Model(**spectra, star_rv=truth["host_rv"], psf_fwhm=2.4)
    for path in sorted((folder / "science").iterdir()):
        assert jaxrv.detect(jaxrv.read_cube(path), model).best.rv == pytest.approx(truth["rv"], abs=0.1)
