"""The star's spectrum, position and PSF, from the cube itself."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erf

import jaxrv
from closed_form import AIR, PLANET, RESOLUTION, STAR
from jaxrv.data.units import planck

WAVELENGTH, PLACE, RATIO, RV = np.linspace(2.195, 2.255, 800), (8.3, 7.6), 4e-3, 25.0
SIGMA = 299792.458 / RESOLUTION / 2.3548
X, Y = np.indices((17, 22))[..., None]
pytestmark = pytest.mark.filterwarnings("ignore::jaxrv.JaxrvWarning")


def point(x, y, spectrum):
    """A core of FWHM 2.2 on a wider halo, with a spectrum of unit mean."""

    def blob(width):
        return (
            np.prod(
                np.broadcast_arrays(
                    *(erf((d + 0.5) / width) - erf((d - 0.5) / width) for d in (X - x, Y - y))
                ),
                0,
            )
            / 4
        )

    return (0.75 * blob(1.3) + 0.25 * blob(3.5)) * spectrum / spectrum.mean()


def observed(change=lambda flux: flux):
    air = AIR(WAVELENGTH, SIGMA) ** 2
    flux = point(*PLACE, air * STAR(WAVELENGTH, SIGMA) * planck(WAVELENGTH, 5800))
    flux = 3e5 * (flux + RATIO * point(9.1, 15.4, air * PLANET(WAVELENGTH, SIGMA, RV))) + 40
    flux = change(flux + np.sqrt(flux) * np.random.default_rng(0).normal(size=flux.shape))
    return jaxrv.Cube(WAVELENGTH, flux, observation=jaxrv.Observation(resolution=RESOLUTION))


@pytest.fixture(scope="module")
def model():
    return jaxrv.Model(template=PLANET.spectrum(), star_in_field=True)


def check(found, flux=0.15):
    star, (planet,) = found.fitted["star"], found.candidates
    assert (star["x"], star["y"]) == pytest.approx(PLACE, abs=0.05)
    assert (planet.x, planet.y) == pytest.approx((9.1, 15.4), abs=0.15)
    assert abs(planet.rv - RV) < 3 * planet.rv_err
    assert planet.flux == pytest.approx(RATIO, rel=flux) and found.flux_unit == "flux ratio to the host"


def test_nothing_but_the_template_is_needed(model):
    found = jaxrv.detect(observed(), model, barycentric="none")
    check(found)
    assert found.flags == () and found.settings["spline_nodes"] == 20 and not found.covered[8, 8]


@pytest.mark.parametrize(
    "saturate",
    [
        lambda flux: np.minimum(flux, 2e4),
        lambda flux: 2.2e4 * np.tanh((np.abs(flux) / 2.2e4) ** 4) ** 0.25,
        lambda flux: np.where(flux.max(axis=2, keepdims=True) > 2e4, np.nan, flux),
    ],
    ids=["clipped", "rolled off", "masked"],
)
def test_a_saturated_core(model, saturate):
    found = jaxrv.detect(observed(saturate), model, barycentric="none")
    check(found, flux=0.4)
    assert "saturated" in found.flags


def test_wiggles_get_more_splines(model):
    cube = observed(lambda flux: flux * (1 + 0.03 * np.sin(np.arange(800) / 8 + 2 * X + 3 * Y)))
    found, stiff = (
        jaxrv.detect(cube, each, barycentric="none") for each in (model, replace(model, spline_nodes=20))
    )
    check(found)
    assert found.settings["spline_nodes"] > stiff.settings["spline_nodes"] == 20


def test_a_spectrum_has_no_field(model):
    with pytest.raises(jaxrv.InputError, match="no field to take the star from"):
        jaxrv.detect(jaxrv.Spectrum(WAVELENGTH, STAR(WAVELENGTH)), model, barycentric="none")
