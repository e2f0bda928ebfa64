"""From skies, standards and models alone to offsets, RVs and flux ratios. bench/calibration.py does more."""

from dataclasses import replace

import numpy as np
import pytest

from jaxrv import Cube, Model, combine, detect, read_calibration, read_cube, read_spectrum


def test_a_night_from_the_independent_generator(cli, make_night, shared, tmp_path):
    """bench/pulls.py does this in both bands, and on other dates."""
    folder, truth = make_night("--band Kbb --mjd 55392.5 --offset 1100 --exposures 1 --planet 1500")
    star, out = shared / "data/models/Vega50000_new.fits", tmp_path / "calibration.fits"
    status, _, _ = cli(
        *("calibrate", "--out", out, "--no-plots", "--sky", *folder.glob("sky/*")),
        *("--sky-model", shared / "data/sky/mk_skybg_zm_30_15_ph.dat.fits"),
        *("--standard", *sorted(folder.glob("standard/*")), "--standard-model", star, "--standard-rv", 0),
    )
    assert status == 0
    calibration, cube = read_calibration(out), read_cube(*folder.glob("science/*"))
    assert calibration.mean_offset_kms == pytest.approx(truth["mean_offset_kms"], abs=0.3)
    error = (calibration.offset_kms - truth["offset_kms_xy"])[cube.good.any(axis=-1)]
    assert np.sqrt(np.mean(error**2)) < 0.5

    # Only the planet's surroundings are searched, to save time.
    near = tuple(slice(round(at) - 4, round(at) + 5) for at in map(truth["exposures"][0].get, "xy"))
    cube = Cube(cube.wavelength, cube.flux[near], good=cube.good[near], observation=cube.observation)
    known = {
        "template": read_spectrum(shared / "data/models/elfowl_1200K.txt", medium="vacuum"),
        "star": read_spectrum(star, medium="vacuum"),
        "star_rv": truth["host_rv"],
        "calibration": replace(calibration, offset=calibration.offset[near]),
    }
    measured, gaussian = detect(cube, Model(**known)), detect(cube, Model(**known, psf_fwhm=2.4))
    assert measured.barycentric_correction > 15
    combined = combine([measured])
    assert abs(combined.rv - truth["rv"]) < 3 * combined.error < 4
    assert measured.best.snr >= gaussian.best.snr


def test_the_amplitude_is_the_planet_to_host_flux_ratio(small_night, calibrated):
    night = small_night(exposures=1, flux_ratio=3e-4)
    truth = night.truth
    magnitudes = {"standard_magnitude": truth.standard_magnitude, "host_magnitude": truth.host_magnitude}
    calibration = calibrated(night, **magnitudes)
    model = Model(
        template=night.template, star=night.star, star_rv=truth.star_rv, calibration=calibration, cutoff=10
    )
    found = detect(night.science[0], model)
    assert found.best.flux == pytest.approx(3e-4, rel=0.1)
    assert "host" in found.flux_unit
    assert (found.best.x, found.best.y) == pytest.approx((truth.x[0], truth.y[0]), abs=0.1)
