"""What releases keep: the public names, and the stored files. Result files are in tests/campaign."""

import re
from pathlib import Path

import numpy as np
import pytest

import jaxrv

SAMPLES = Path(__file__).parent / "version_1"


def test_the_manual_lists_exactly_the_public_names():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    listed = re.findall(r"`(\w+)`", page.split("## Names in `jaxrv`")[1].split("##")[0])
    assert sorted([*listed, "__version__"]) == sorted(jaxrv.__all__)


def test_a_version_1_calibration_opens():
    """From a simulated Hbb night with a mean offset of 5 km/s, and an aperture of 3 spaxels."""
    calibration = jaxrv.read_calibration(SAMPLES / "calibration.fits")
    assert calibration.band == "Hbb" and calibration.offset.shape == (13, 30)
    assert calibration.mean_offset_kms == pytest.approx(5, abs=0.1)
    x, y = np.mgrid[-3:4, -3:4]
    assert calibration.psf(x, y)[np.hypot(x, y) <= 3].sum(axis=0) == pytest.approx(1, abs=0.03)
    assert calibration.transmission.flux.size == 120 and calibration.sky_fit and calibration.standard_fit


def test_a_version_1_orbit_fit_opens():
    """A few draws for HR 8799 b and c."""
    fit = jaxrv.read_orbit_fit(SAMPLES / "orbit.nc")
    assert fit.coplanar and fit.samples["sma1"].shape == fit.chi2.shape == (8, 20)
    assert np.median(fit.predict([56919], planet=1).sep) == pytest.approx(1721.2, abs=3)  # as measured
