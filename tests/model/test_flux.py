"""The flux as it enters: its fill values and its unit."""

from dataclasses import replace

import numpy as np
import pytest

import jaxrv
from closed_form import PLANET, RESOLUTION, WAVELENGTH, Sky
from jaxrv.model.prepare import prepare

FLUX = Sky().halo() + 30 * np.random.default_rng(0).normal(size=Sky().halo().shape)
MODEL = {"template": PLANET.spectrum(), "isolated": True, "psf_fwhm": 2.4, "resolution": RESOLUTION}
SPAXEL, CHANNEL, PIXEL, MOST = np.s_[2, 3], np.s_[..., 70], np.s_[4, 5, 6], np.s_[:6]


@pytest.mark.parametrize(
    ("where", "value"),
    [(where, value) for where in (SPAXEL, CHANNEL, MOST) for value in (1e30, -3e38, -9999, 999)]
    + [(PIXEL, 1e30), (PIXEL, -1e9), (SPAXEL, 1e12 * FLUX[SPAXEL])],
)
def test_a_fill_value_costs_only_its_own_pixels(where, value):
    flux, filled = FLUX.astype("f4"), np.zeros(FLUX.shape, bool)
    flux[where], filled[where] = value, True
    assert np.array_equal(jaxrv.Cube(WAVELENGTH, flux).good, ~filled)
    if np.min(value) > 1e9 and where is not MOST:
        assert np.array_equal(jaxrv.Cube(WAVELENGTH, FLUX, error=np.abs(flux)).good, ~filled)


def test_a_model_without_noise_has_no_fill_values():
    image = np.exp(-np.sum((np.indices(FLUX.shape[:2]) - 4) ** 2, axis=0) / 0.5)
    assert jaxrv.Cube(WAVELENGTH, image[..., None] * WAVELENGTH).good.all()


def test_a_fill_value_in_a_spectrum_does_not_set_its_scale():
    flux = np.where(np.arange(WAVELENGTH.size) == 50, -1e30, FLUX[0, 0])
    exposure = prepare(jaxrv.Spectrum(WAVELENGTH, flux), jaxrv.Model(**MODEL), barycentric="none")
    assert exposure.scale == pytest.approx(FLUX[0, 0].mean(), rel=0.01)


@pytest.mark.parametrize(
    ("theirs", "ours", "factor"),
    [
        ("DN/s", "ADU/min", 60),
        ("erg/s/cm2/Angstrom", "W m-2 um-1", 10),
        ("10**(-20)*erg/s/cm**2/Angstrom", "erg/s/cm2/Angstrom", 1e-20),
        ("Jy x (um / wavelength)^2", "mJy x (um / wavelength)^2", 1000),
        (None, "DN/s", 1),
        ("DN/s", "DN", None),
        ("DN/s", "a unit of my own", None),
    ],
)
def test_the_standards_flux_is_taken_to_the_cubes_unit(tmp_path, theirs, ours, factor):
    calibration = jaxrv.Calibration(wavelength=WAVELENGTH, reference_flux=500.0, flux_unit=theirs)
    jaxrv.write_calibration(calibration, tmp_path / "night.fits")
    model = replace(jaxrv.Model(**MODEL), calibration=jaxrv.read_calibration(tmp_path / "night.fits"))
    cube = jaxrv.Cube(WAVELENGTH, FLUX, observation=jaxrv.Observation(flux_unit=ours))
    if factor is None:
        with pytest.raises(jaxrv.FileError, match=f"is in {ours}, but the standards .* reduce both alike"):
            prepare(cube, model, barycentric="none")
    else:
        assert prepare(cube, model, barycentric="none").reference[0] == pytest.approx(
            500 * factor, rel=1e-9, abs=0
        )
