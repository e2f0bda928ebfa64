import numpy as np
import pytest

from jaxrv import InputError, simulate_planet
from jaxrv.data.lines import carbon_monoxide
from jaxrv.simulate import spectra


def test_co_bandheads_are_where_they_are_observed():
    listed = carbon_monoxide(1500.0)
    strong = listed.wavenumber[(listed.wavenumber < 5000) & (listed.strength > 1e-5)]
    assert 1e4 / strong.max() == pytest.approx(2.29353, abs=2e-5)
    assert 1e4 / listed.wavenumber.max() == pytest.approx(1.5582, abs=1e-4)
    planet = simulate_planet()
    before, after = (planet.flux[np.abs(planet.wavelength - at) < 1e-3].mean() for at in (2.292, 2.2945))
    assert after < 0.8 * before


def test_the_brightest_h_band_airglow_line_is_oh_4_2_q1():
    sky = spectra.sky()
    assert sky.wavelength[sky.flux.argmax()] == pytest.approx(1.58332, abs=3e-5)


def test_the_star_has_brackett_gamma():
    star = spectra.a_star()
    near = np.abs(star.wavelength - 2.16) < 0.02
    assert star.wavelength[near][star.flux[near].argmin()] == pytest.approx(2.16612, abs=3e-5)


def test_the_planet_is_smooth_in_temperature_and_its_lines_change():
    cool, middle, warm = (np.log(simulate_planet(kelvin).flux) for kelvin in (1150, 1200, 1250))
    assert np.std((cool + warm) / 2 - middle) < 0.1 * np.std(warm - cool)
    assert np.std(np.diff(warm - cool)) > 0.01 * np.std(np.diff(middle))
    with pytest.raises(InputError, match="temperature"):
        simulate_planet(12)


def test_spin_has_the_variance_of_a_limb_darkened_disc():
    velocity = spectra.STEP_KMS * np.arange(-200, 201)
    profile = spectra.smoothed(1.0 * (velocity == 0), 10.0, vsini=40.0)
    # For linear limb darkening u, <v²>/vsini² = ((1 - u)/4 + 2u/15) / (1 - u/3).
    assert profile @ velocity**2 == pytest.approx(10**2 + 40**2 * (1 / 8 + 1 / 15) / (5 / 6), rel=1e-4)
