"""The commands against an independent simulator, and against published velocities."""

import json

import numpy as np
import pytest

import jaxrv

UNCALIBRATED = "--offset 0 --offset-spread 0 --no-calibrations"


@pytest.fixture
def rv(cli, tmp_path):
    def run(*words):
        status, out, err = cli("rv", *words, "--out", tmp_path, "--json", "--no-plots")
        assert status == 0, err
        return json.loads(out)

    return run


@pytest.fixture
def models(shared):
    data = shared / "data"
    return [
        *("--template", data / "models/elfowl_1200K.txt", "--psf-fwhm", 2.4),
        *("--transmission", data / "sky/mktrans_zm_16_15.dat.fits"),
        *("--star", data / "models/Vega50000_new.fits", "--star-rv", -12.6),
    ]


def test_no_planet_gives_no_detection(make_night, rv, models):
    folder, _ = make_night(f"{UNCALIBRATED} --planet 0 --exposures 2")
    result = rv(*sorted(folder.glob("science/*.fits")), *models)
    assert [found["detected"] for found in result["exposures"]] == [False] * 2
    assert result["combined"] is None


@pytest.fixture
def soon_compiled(monkeypatch):
    """A few searches do not repay the time that optimising their program takes."""
    monkeypatch.setattr("jaxrv.search.batches._SMALL", np.inf)


@pytest.mark.long
def test_hr_7672_b(shared, rv, soon_compiled):
    """Kasagi et al. 2025: -14.62 km/s, topocentric. With too few splines, these orders give -11.7 ± 1.0."""
    data = shared / "data"
    result = rv(
        data / "spectra/nwHR7672B_20210624_h_m2_photnoise.dat",
        *("--star-observed", data / "spectra/nwHR7672A_20210606_h_m2_photnoise.dat"),
        *("--columns", "wavelength,order,flux,error"),
        *("--template", data / "models/cloudy_1500K_H.txt", "--vsini", 40),
        *("--wavelength-range", "1.60:1.745"),
        *("--resolution", 100000, "--barycentric", "none"),
    )
    assert result["combined"]["rv"] == pytest.approx(-14.62, abs=2)
    assert result["exposures"][0]["x"] is None


def test_luhman_16_a(shared, rv):
    """Kawahara et al. 2022: 28.1 km/s in the file's frame."""
    data = shared / "data"
    result = rv(
        data / "spectra/luhman16a_spectra_detector1.csv",
        *("--template", data / "models/elfowl_1200K.txt", "--isolated", "--vsini", 17, "--cutoff", 5),
        *("--resolution", 100000, "--barycentric", "none", "--medium", "vacuum"),
    )
    assert result["combined"]["rv"] == pytest.approx(28.1, abs=1.5)


@pytest.mark.long
def test_a_real_cube_holds_no_false_planet(shared, rv, soon_compiled):
    data, cube, template, star = shared / "data", "kmos_gum43.fits.gz", "elfowl_1200K.txt", (5, 8)
    result = rv(
        data / "cubes" / cube,
        "--template",
        data / "models" / template,
        "--star-in-field",
        "--rv",
        "-600:600:2",
    )
    (exposure,) = result["exposures"]
    assert exposure["candidates"] == [] and exposure["flags"] == [] and result["combined"] is None
    found = jaxrv.read_detection(exposure["result"])
    assert (found.fitted["star"]["x"], found.fitted["star"]["y"]) == pytest.approx(star, abs=0.6)
    assert found.snr[found.covered].std() == pytest.approx(1, abs=0.15)

    # A short sweep; bench/real_data.py has a longer one. Masks crop it, so that nothing is compiled again.
    whole, rng = jaxrv.read_cube(data / "cubes" / cube), np.random.default_rng(0)
    model = jaxrv.Model(
        template=jaxrv.read_spectrum(data / "models" / template), star_in_field=True, spline_nodes=20
    )
    (x, y, channel), peak = np.indices(whole.flux.shape), np.median(whole.flux[star])
    for sign in -1, 1:
        kept = (abs(x - star[0]) < rng.integers(7, 14)) & (abs(y - star[1]) < rng.integers(7, 14))
        kept &= sign * (channel / channel.max() - 0.5) < rng.uniform(0.1, 0.5)
        flux = whole.flux + sign * peak * 10 ** rng.uniform(-2, 0)
        varied = jaxrv.Cube(**vars(whole) | {"flux": flux, "good": whole.good & kept})
        assert jaxrv.detect(varied, model, found.rv).candidates == ()
