"""A stored result that has been damaged is refused, and never gives other numbers."""

import gzip
import hashlib
import re

import numpy as np
import pytest

import jaxrv
from jaxrv.io.results.recovery import write_trials
from stored import READERS, VERSION_2, digest

WRITERS = {
    "calibration.fits": jaxrv.write_calibration,
    "combination.fits": jaxrv.write_combination,
    "detection.fits": jaxrv.write_detection,
    "fit.nc": jaxrv.write_atmosphere_fit,
    "orbit.nc": jaxrv.write_orbit_fit,
    "spectrum.fits": jaxrv.write_extracted_spectrum,
    "stack.fits": jaxrv.write_stack,
    "trials.json": write_trials,
}


def rewritten(name, folder):
    WRITERS[name](READERS[name](VERSION_2 / name), folder / name)
    return folder / name


@pytest.mark.parametrize("name", WRITERS)
def test_the_checksum_is_as_the_manual_says(name, tmp_path):
    content = rewritten(name, tmp_path).read_bytes()
    before, digits, after = re.fullmatch(rb"(?s)(.*jaxrv-checksum:)([0-9a-f]{32})(.*)", content).groups()
    assert hashlib.sha256(before + after).hexdigest().startswith(digits.decode())


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_damage_anywhere_is_refused(name, tmp_path):
    whole, rng = (path := rewritten(name, tmp_path)).read_bytes(), np.random.default_rng(0)
    damaged = [whole[:-1], whole[:-47], whole[:-512] + bytes(512)]
    for at in map(int, rng.integers(len(whole), size=4)):
        damaged.append(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        damaged.append((whole[:at] + bytes(512) + whole[at + 512 :])[: len(whole)])
    damaged.append(whole.replace(b"FMTVERS =  ", b"FMTVERS = ("))
    if name.endswith(".nc"):  # HDF5's heap of strings, whose damage makes it loop, holds the first mark.
        at = whole.index(b"jaxrv-checksum") - 64
        damaged.append(whole[:at] + bytes(512) + whole[at + 512 :])
    for content in set(damaged) - {whole}:
        path.write_bytes(content)
        with pytest.raises(jaxrv.FileError, match=name):
            READERS[name](path)


@pytest.mark.parametrize("name", ["detection.fits", "fit.nc"])
def test_a_compressed_copy_is_whole(name, tmp_path):
    (copy := tmp_path / "copy.gz").write_bytes(gzip.compress(rewritten(name, tmp_path).read_bytes(), 1))
    np.testing.assert_equal(digest(READERS[name](copy)), digest(READERS[name](VERSION_2 / name)))


def test_a_damaged_orbit_predicts_nothing(cli, tmp_path):
    content = (path := rewritten("orbit.nc", tmp_path)).read_bytes()
    draw = jaxrv.read_orbit_fit(path).samples["sma1"][0, 0].tobytes()
    path.write_bytes(content.replace(draw, bytes(len(draw))))
    status, out, err = cli("predict", path, 60000, "--no-plots")
    assert (status, out) == (2, "") and f"{path}: " in err and "checksum fails" in err
