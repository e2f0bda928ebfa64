"""Doppler shifts and broadening, against closed forms, plain convolution and PyAstronomy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.special import j1

import jaxrv
from jaxrv.model.prepare import prepare
from jaxrv.processing.broaden import broaden
from jaxrv_kernels.broadening import spin_transfer
from jaxrv_kernels.doppler import log_shift

C = 299792.458


def lines(wavelength, centres, width, depth=0.5):
    velocity = C * np.log(wavelength[:, None] / np.asarray(centres))
    return np.prod(1 - depth * np.exp(-0.5 * (velocity / width) ** 2), axis=1)


def test_spin_transfer_is_the_closed_form():
    u = np.linspace(0.05, 80, 2000)
    uniform, darkened = 2 * j1(u) / u, 3 * (np.sin(u) - u * np.cos(u)) / u**3
    np.testing.assert_allclose(spin_transfer(u, 1.0, 0.6), (1.2 * uniform + 1.2 * darkened) / 2.4, atol=1e-10)
    np.testing.assert_allclose(spin_transfer(u, 0.0, 0.6), 1)


def test_resolving_power_is_constant():
    wavelength = np.geomspace(1.4, 2.5, 200_000)
    spectrum = jaxrv.Spectrum(wavelength, lines(wavelength, [1.5, 2.4], 5))
    width = np.hypot(5, C / 4000 / 2.354820)
    expected = lines(wavelength, [1.5, 2.4], width, 0.5 * 5 / width)
    inside = (wavelength > 1.45) & (wavelength < 2.45)
    found = broaden(spectrum, 4000, span=(1.45, 2.45))(wavelength[inside])
    np.testing.assert_allclose(found, expected[inside], atol=1e-4)


@pytest.mark.parametrize(("vsini", "limb_darkening"), [(8, 0.0), (40, 0.6), (90, 1.0)])
def test_spin_matches_pyastronomy(vsini, limb_darkening):
    from PyAstronomy.pyasl import rotBroad

    wavelength = np.linspace(2.2975, 2.3025, 4001)
    flux = lines(wavelength, [2.2995, 2.3, 2.3003], 3, 0.8)
    expected = rotBroad(1e4 * wavelength, flux, limb_darkening, vsini)
    spun = broaden(
        jaxrv.Spectrum(wavelength, flux),
        3e6,
        span=(2.2985, 2.3015),
        vsini=vsini,
        limb_darkening=limb_darkening,
    )
    np.testing.assert_allclose(spun(wavelength[900:-900]), expected[900:-900], atol=1e-3)


@pytest.mark.parametrize("broadening", ["product", "separate"])
def test_the_recorded_spectrum_is_shifted_absorbed_and_broadened(broadening):
    rng = np.random.default_rng(0)
    fine = 2.19 * np.exp(np.arange(12_000) * 0.5 / C)
    planet, sky = (rng.uniform(2.195, 2.23, 150) for _ in range(2))
    channels = np.linspace(2.2, 2.225, 100)
    model = jaxrv.Model(
        template=jaxrv.Spectrum(fine, lines(fine, planet, 6)),
        transmission=jaxrv.Spectrum(fine, lines(fine, sky, 6)),
        isolated=True,
        resolution=4000,
        cutoff=3,
        broadening=broadening,
    )
    offset = 4e-5
    model = replace(model, calibration=jaxrv.Calibration(wavelength=channels, offset=[[offset]]))
    band = prepare(jaxrv.Spectrum(channels, 1 + rng.random(100)), model, barycentric="none").bands[0]
    optics = band.optics(512.0)
    transform = band.transform(model.template, optics, 0)
    seen = optics.spectrograph.observe(transform, log_shift(np.array([-31.0]), 20.0), product=True)
    found = (seen[0, 0] * band.transmission[0])[:100]

    def blur(flux):
        return gaussian_filter1d(flux, C / 4000 / 2.354820 / 0.5, truncate=6)

    shifted, absorbed = lines(fine, planet * (1 - 31 / C) / (1 + 20 / C), 6), lines(fine, sky, 6)
    recorded = blur(shifted * absorbed) if broadening == "product" else blur(shifted) * blur(absorbed)
    expected = np.interp(channels - offset, fine, recorded)
    np.testing.assert_allclose(found / found.mean(), expected / expected.mean(), atol=1.5e-3)
