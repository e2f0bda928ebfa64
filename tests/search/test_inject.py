"""Injection and recovery."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import jaxrv


@pytest.mark.long
def test_independent_noise_gives_honest_intervals_and_the_simulators_flux_scale(model_of):
    """Planets in one cube meet the same noise again, so there are several cubes. Bounds are at 0.1%."""
    settings = {"shape": (19, 30), "channels": 400, "skies": 0, "standards": 0, "drift": 0}
    empty = jaxrv.simulate_night(flux_ratio=0, exposures=4, **settings)
    model = model_of(empty)
    found = jaxrv.inject(empty.science, model, trials=12, snr=20, star_spaxel=(9, -20))
    assert found.completeness == 1 and found.throughput == pytest.approx(1, abs=0.05)
    assert abs(found.rv_bias) < stats.t(47).isf(0.0005) * found.rv_bias_error

    # Each interval's half width against its error: a sharper test of the widths than a count of hits.
    truth, low, high = np.transpose([(each.injected.rv, *each.interval) for each in found.trials])
    pulls = (truth - (low + high) / 2) / ((high - low) / 2)
    assert 0.0005 < stats.chi2(48).cdf(np.sum(pulls**2)) < 0.9995  # an rms of 0.68 to 1.35
    assert stats.kstest([each.injected.y for each in found.trials], stats.uniform(0.5, 28).cdf).pvalue > 0.001
    assert found.coverage == pytest.approx(np.mean(np.abs(pulls) <= 1))

    # A planet that the simulator puts in has the S/N that the contrast curve foresees.
    planet = jaxrv.detect(
        jaxrv.simulate_night(position=(9, 15), flux_ratio=1e-4, exposures=1, **settings).science[0], model
    ).best
    first = found.limits[0].file
    limit = np.interp(
        35, *np.transpose([(each.separation, each.flux) for each in found.limits if each.file == first])
    )
    assert planet.snr == pytest.approx(6 * planet.flux / limit, rel=0.3)


@pytest.mark.long
def test_real_speckles_widen_the_errors_near_the_stars_rv(shared):
    """Only other spectra reveal their CO lines. bench/real_data.py measures the coverage."""
    spectra = shared / "data" / "spectra"
    template = jaxrv.read_spectrum(spectra / "HD19467b_RDI_1dspectrum_Flambda_modified.fits::medium=vacuum")
    path = spectra / "HD19467b_RDI_1dspectrum_speckles_Flambda_modified.fits::medium=vacuum"
    speckles = [jaxrv.read_spectrum(path, trace=k) for k in range(0, 120, 6)]
    model = jaxrv.Model(
        template=template, isolated=True, speckles=speckles, resolution=2700, wavelength_range=(4.2, 5.23)
    )
    rv = np.arange(-200, 201, 4)
    found, alone = (
        np.array([jaxrv.detect(each, own, rv, barycentric="none").snr[0, 0, 50] for each in speckles[::3]])
        for own in (model, replace(model, speckles=()))
    )
    assert np.mean(found**2) ** 0.5 == pytest.approx(1, abs=0.45) and np.mean(alone**2) ** 0.5 > 1.45


def test_a_planet_in_several_orders_brings_only_its_own_photon_noise(night):
    wavelength, rng = (
        np.r_[np.linspace(2.2, 2.27, 300), np.linspace(2.29, 2.36, 300)],
        np.random.default_rng(0),
    )
    spectrum = jaxrv.Spectrum(wavelength, rng.poisson(1e4, 600), order=np.arange(600) // 300)
    model = jaxrv.Model(template=night.template, isolated=True, resolution=4000, paper=True, cutoff=10)
    found = jaxrv.inject(spectrum, model, trials=4, snr=15, barycentric="none")
    assert np.mean([trial.found.snr for trial in found.trials]) == pytest.approx(15, rel=0.25)


def test_the_command(cli, night, tmp_path):
    wide = jaxrv.simulate_night(shape=(9, 14), channels=400, exposures=1, skies=0, standards=0, flux_ratio=0)
    jaxrv.write_night(wide, tmp_path)
    files = {path.stem: path for path in tmp_path.rglob("*.*")}
    flags = [
        "--template",
        files["planet"],
        "--star",
        files["star"],
        "--transmission",
        files["transmission"],
    ]
    flags += ["--star-rv", -12.6, "--psf-fwhm", 2.4, "--cutoff", 10, "--trials", 4, "--out", tmp_path / "out"]
    status, out, _ = cli("inject", *(tmp_path / "science").iterdir(), *flags, "--json")
    report, trials = json.loads(out), jaxrv.read_result_table(tmp_path / "out" / "injections.ecsv")
    assert status == 0 and report["completeness"] == 1 and len(trials) == 4
    assert report["rv_bias"] == pytest.approx(np.mean(trials["rv"] - trials["true_rv"]))
    assert len(jaxrv.read_result_table(tmp_path / "out" / "contrast.ecsv")) == len(report["limits"])
    assert (tmp_path / "out" / "recovery.png").stat().st_size > 10_000
