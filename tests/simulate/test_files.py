import json

import numpy as np
import pytest

from jaxrv import simulate_night
from jaxrv.io.read import read_cube, read_spectrum
from jaxrv.io.results.simulated_night import write_night


def test_the_files_read_back_as_they_were_and_say_that_they_are_simulated(tmp_path):
    night = simulate_night(shape=(5, 8), channels=100, exposures=1, skies=1, standards=1, open_loop=1)
    files = write_night(night, tmp_path)
    paths = files.science + files.skies + files.standards
    for cube, path in zip(night.science + night.skies + night.standards, paths, strict=True):
        read = read_cube(path)
        assert np.array_equal(read.flux, cube.flux) and np.array_equal(read.good, cube.good)
        assert read.wavelength == pytest.approx(cube.wavelength, abs=1e-12)
        apart = {"name": "", "sky": None, "conflicts": None}
        assert vars(read.observation) | apart == pytest.approx(vars(cube.observation) | apart)
        if sky := cube.observation.sky:
            corners = [0, 4, 0], [0, 0, 7]
            assert read.observation.sky.offsets(*corners) == pytest.approx(sky.offsets(*corners), abs=0.05)
        assert b"simulated" in path.read_bytes()[:2880]
    assert read_spectrum(files.template).flux == pytest.approx(night.template.flux)
    assert json.loads(files.truth.read_text())["x"] == night.truth.x.tolist()
