"""Fixtures that the tests of the model, the search and the likelihood share."""

from dataclasses import replace

import numpy as np
import pytest

import jaxrv


@pytest.fixture(scope="session")
def night():
    """A small simulated field with wavelength offsets, and a planet of S/N about 30."""
    return jaxrv.simulate_night(
        shape=(9, 14), channels=400, exposures=3, skies=0, standards=0, drift=0, flux_ratio=8e-5, seed=3
    )


@pytest.fixture(scope="session")
def model_of():
    """The model that matches a simulated night, with the true offsets and a Gaussian PSF."""

    def make(night, **changes):
        calibration = jaxrv.Calibration(wavelength=night.science[0].wavelength, offset=night.truth.offset)
        model = jaxrv.Model(
            template=night.template,
            calibration=calibration,
            transmission=night.transmission,
            star=night.star,
            star_rv=night.truth.star_rv,
            psf_fwhm=night.truth.psf_fwhm,
            spline_nodes=6,
        )
        return replace(model, **({"cutoff": 10} if changes.get("paper") else {}) | changes)

    return make


@pytest.fixture(scope="session")
def model(night, model_of):
    return model_of(night)


@pytest.fixture(scope="session")
def paper(night, model_of):
    return model_of(night, paper=True)


@pytest.fixture(scope="session")
def changed():
    """A copy of a cube with other flux, mask or header fields."""

    def make(cube, flux=None, good=True, error=None, **header):
        return jaxrv.Cube(
            cube.wavelength,
            cube.flux if flux is None else flux,
            good=cube.good & good,
            error=error,
            observation=replace(cube.observation, **header),
        )

    return make


@pytest.fixture(scope="session")
def ragged(night, changed):
    """The first cube with dead spaxels, a spaxel that is mostly masked, and a gap in all."""
    cube = night.science[0]
    good = np.random.default_rng(0).random(cube.flux.shape) > 0.05
    good[:2, :3] = good[6, 9] = good[3, 6, :250] = good[..., 300:315] = False
    return changed(cube, good=good)
