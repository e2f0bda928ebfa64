"""``jaxrv fit`` on simulated cubes with a known truth, and on real spectra."""

import json

import arviz
import numpy as np
import pytest
import xarray
from scipy import stats
from specutils import Spectrum

import jaxrv
from jaxrv.inference.doubts import spin_limit
from jaxrv.sampling import chains
from jaxrv.simulate.spectra import smoothed

TEMPERATURES = [800.0, 1000, 1200, 1400, 1600, 1800]
TRUTH = {"rv": -11.6, "vsini": 70.0, "teff": 1290.0}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """A grid; the lines of a molecule that it lacks; those of one that is not there; and the planet."""
    folder, planet = tmp_path_factory.mktemp("models"), jaxrv.simulate_planet(TRUTH["teff"])
    wavelength = ("wavelength", planet.wavelength, {"units": "um", "medium": "vacuum"})
    flux = (("teff", "wavelength"), [jaxrv.simulate_planet(each).flux for each in TEMPERATURES])
    grid = xarray.Dataset({"flux": flux}, {"teff": TEMPERATURES, "wavelength": wavelength})
    grid.to_netcdf(folder / "grid.nc", engine="h5netcdf")
    lines = np.exp(-smoothed(30.0 * (np.random.default_rng(0).random(planet.flux.size) < 0.004), 5.0))
    for name, own in {"present": lines, "absent": lines[::-1]}.items():
        np.savetxt(folder / f"{name}.txt", np.c_[planet.wavelength, own], header="wavelength_vacuum_um flux")
    level = np.interp(2.03, planet.wavelength, smoothed(planet.flux, 3000))
    return folder, jaxrv.Spectrum(planet.wavelength, planet.flux + 0.4 * level * lines)


@pytest.fixture
def fit(cli, models, model_flags, tmp_path):
    def run(files, *words):
        grid = ["--grid", models[0] / "grid.nc", "--template", models[0] / "[pa]*.txt"]
        status, out, err = cli("fit", *files, *grid, *model_flags, "--out", tmp_path, "--json", *words)
        assert status == 0, err
        return json.loads(out)

    return run


def test_a_planets_parameters_molecules_and_spectrum(small_night, models, fit, report, by_chance, tmp_path):
    planet = models[1]
    files = small_night(tmp_path / "in", exposures=2, template=planet, vsini=TRUTH["vsini"], flux_ratio=3e-4)[
        0
    ]
    result = fit(files.science)
    assert result["converged"] and result["detected"] and result["n_used"] == 2 and not result["flags"]
    for name, true in TRUTH.items():
        own = result["parameters"][name]
        assert own["q84"] - own["q16"] < abs(true) / 3, name
    assert {name: own["detected"] for name, own in result["molecules"].items()} == {
        "absent": False,
        "present": True,
    }
    assert result["molecules"]["absent"]["log_bayes_factor"] < 1

    stored, spectrum = (
        jaxrv.read_atmosphere_fit(tmp_path / "fit.nc"),
        jaxrv.read_extracted_spectrum(tmp_path / "spectrum.fits"),
    )
    draws = np.array([stored.samples[name].ravel() - true for name, true in TRUTH.items()])
    assert by_chance(*np.linalg.solve(np.linalg.cholesky(np.cov(draws)), np.median(draws, axis=1)))
    assert stored.summary["teff"].median == result["parameters"]["teff"]["median"]
    assert arviz.from_netcdf(tmp_path / "fit.nc").posterior["rv"].shape == stored.samples["rv"].shape
    np.testing.assert_array_equal(
        Spectrum.read(tmp_path / "spectrum.fits").uncertainty.array, stored.spectra[0].error
    )
    assert len(jaxrv.read_result_table(tmp_path / "fit_summary.ecsv")) == len(stored.samples)
    page, (teff, *_) = report(tmp_path), stored.summary["teff"].rounded()
    assert list(page.images) == ["fit_spectrum.png", "fit_corner.png"] and len(page.rows) == 2
    assert "Temperature" in page.text["result"] and teff in page.text["details"]

    broad = smoothed(planet.flux, 299792.458 / 4000 / 2.3548, vsini=TRUTH["vsini"])
    truth = spectrum.filtered(np.interp(spectrum.wavelength, planet.wavelength, broad)) / spectrum.error
    found = spectrum.flux / spectrum.error
    left = found - truth * (found @ truth) / (truth @ truth)
    # A sum of squares, less the shapes that were filtered or fitted. Correlated samples scatter more.
    freedom, lags = left.size - spectrum.removed.shape[1] - 1, spectrum.correlation.mean(axis=0)
    assert by_chance((left @ left - freedom) / np.sqrt(2 * freedom * (1 + 2 * lags @ lags)))
    assert np.mean(found**2) > 3
    assert np.mean(left[1:] * left[:-1]) == pytest.approx(spectrum.correlation[:, 0].mean(), abs=0.15)
    written = (tmp_path / "fit.nc").stat().st_mtime_ns
    assert fit(files.science) == result and (tmp_path / "fit.nc").stat().st_mtime_ns == written
    assert report(tmp_path).text["doubts"] == page.text["doubts"]


def test_no_planet_returns_the_prior(small_night, fit, report, tmp_path, monkeypatch):
    monkeypatch.setattr(chains, "_POOR", 1.0)  # so that one fit of cubes runs NUTS too
    files = small_night(tmp_path / "in", exposures=2, flux_ratio=0)[0]
    result = fit(files.science, "--no-plots", "--range", "vsini", 10, 60, "--prior", "rv", -10, 20)
    assert "no_detection" in result["flags"] and "middle of each field" in " ".join(result["warnings"])
    said = report(tmp_path).text
    assert "No detection" in said["result"] and "km/s" not in said["result"] and "its prior" in said["doubts"]
    samples = jaxrv.read_atmosphere_fit(tmp_path / "fit.nc").samples
    for name, prior in {
        "rv": stats.norm(-10, 20),
        "vsini": stats.uniform(10, 50),
        "teff": stats.uniform(800, 1000),
    }.items():
        assert stats.kstest(samples[name].ravel(), prior.cdf).statistic < 0.1, name


def test_a_campaign_fits_each_nights_rv_and_each_position(small_night, campaign, night, report):
    _, truth = small_night(campaign.parent / "later", exposures=1, rv=20.0, mjd=55504.29, seed=1)
    first = campaign.read_text().replace("science/*.fits", f"science/{night[0].science[0].name}")
    campaign.write_text(
        f'{first}[[nights]]\nname = "later"\nscience.c = "later/science/*.fits"\n'
        '[fit]\nnightly_rv = true\nfree = ["rv", "vsini", "position"]\ness = 100\n'
    )
    with pytest.warns(jaxrv.JaxrvWarning) as heard:
        fit = jaxrv.run_campaign(campaign, plots=False).fits["c"]
    expected = {"rv_2010-07-15": -11.6, "rv_later": 20.0, "x_2": truth.x[0], "y_1": night[1].y[0]}
    for name, true in expected.items():
        # The simulated image drifts with wavelength, and the Gaussian PSF does not.
        assert abs(fit.summary[name].median - true) < 3.5 * fit.samples[name].std() + 0.25, name
    assert fit.samples["rv_later"].std() < 3 and fit.samples["x_2"].std() < 0.1
    assert (campaign.parent / "out/planets/c/fit/spectrum.fits").exists()
    said, limit = report(campaign.parent / "out").text["result"], np.percentile(fit.samples["vsini"], 95)
    assert "Companion c, fit, barycentric RV on later" in said and limit < 50
    # About once in a hundred times, noise makes a planet at rest seem to spin.
    unresolved = spin_limit(fit.samples["vsini"]) is not None
    assert fit.upper_limits == ({"vsini": limit} if unresolved else {})
    assert any("spin is not resolved" in str(own.message) for own in heard) == unresolved
    assert (f"< {limit:.3g} km/s" in said) == unresolved


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "--grid in place of a template"),
        (["--grid", "nowhere"], "nowhere"),
        (["--free", "spin"], "parameter 'spin'"),
        (["--free", "rv", "--keep-continuum"], "--keep-continuum needs --isolated"),
        (["--free", "rv", "--calibration-degree", 1], "--calibration-degree needs --keep-continuum"),
    ],
)
def test_bad_input_gets_one_message(cli, night, model_flags, tmp_path, words, cause):
    template = ["--template", night[0].template] * ("--free" in words)
    status, out, err = cli("fit", night[0].science[0], *model_flags, *template, *words, "--out", tmp_path)
    assert (status, out) == (2, "") and cause in err


@pytest.mark.long
def test_luhman_16_a_spins_as_published(shared):
    """Kawahara et al. 2022: 28.1 km/s in the file's frame."""
    data = shared / "data"
    with pytest.warns(jaxrv.JaxrvWarning):
        template = jaxrv.read_spectrum(data / "models/elfowl_1200K.txt")
        spectrum = jaxrv.read_spectrum(data / "spectra/luhman16a_spectra_detector1.csv", medium="vacuum")
        model = jaxrv.Model(template=template, isolated=True, resolution=1e5)
        fit = jaxrv.fit_atmosphere(spectrum, model, barycentric="none")
    assert fit.converged and fit.detected and "poor_fit" in fit.flags
    assert fit.summary["rv"].median == pytest.approx(28.1, abs=1) and 15 < fit.summary["vsini"].median < 20

    # Its lines are shallower than this model's, so that the flux is right only with the continuum.
    held = {"priors": {"rv": 28.1, "vsini": 17.0, "limb_darkening": (0.5, 0.1)}, "ess": 50}
    with pytest.warns(jaxrv.JaxrvWarning):
        kept = jaxrv.fit_atmosphere(spectrum, model, barycentric="none", keep_continuum=True, **held)
    mean = spectrum.flux[spectrum.good].mean()
    assert fit.summary["flux"].median < mean / 2 and not kept.spectra[0].continuum.any()
    assert kept.summary["flux"].median == pytest.approx(mean, rel=0.1)
    assert kept.spectra[0].flux.mean() == pytest.approx(mean, rel=0.01)
