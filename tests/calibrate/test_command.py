import json
from dataclasses import asdict

import numpy as np
import pytest
from astropy.io import fits

from jaxrv import Calibration, InputError, read_calibration, write_calibration, write_night


@pytest.fixture(scope="module")
def night(small_night):
    return small_night(band="Hbb", channels=150, standards=2, open_loop=1)


@pytest.fixture(scope="module")
def files(night, tmp_path_factory):
    return write_night(night, tmp_path_factory.mktemp("night"))


def test_the_command_writes_the_file_and_a_figure_for_each_step(cli, files, tmp_path):
    out = tmp_path / "new" / "july.fits"
    status, text, errors = cli(
        *("calibrate", "--sky", *files.skies, "--master-sky", *files.skies, "--sky-model", files.sky_model),
        *("--standard", *files.standards, "--standard-model", files.star, "--standard-rv", 8),
        *("--standard-magnitude", 6, "--host-magnitude", 5.24, "--out", out, "--json"),
    )
    assert (status, errors) == (0, "")
    report = json.loads(text)
    assert report["mean_offset_kms"] == pytest.approx(5.0, abs=0.1)
    assert 0 < report["offset_error_kms"] < 0.3
    assert [report[key] for key in ("n_skies", "n_standards", "n_open_loop", "reference")] == [
        2,
        3,
        1,
        "host",
    ]
    assert read_calibration(out).mean_offset_kms == report["mean_offset_kms"]
    steps = {"sky", "offsets", "standards", "centroids", "psf", "transmission"}
    assert {path.name for path in out.parent.glob("*.png")} == {f"july_{step}.png" for step in steps}


def test_standards_alone_with_a_phoenix_model(cli, night, files, tmp_path):
    model = tmp_path / "lte09600-4.00-0.0.PHOENIX-ACES-AGSS-COND-2011-HiRes.fits"
    fits.writeto(model, 1e14 * night.star.flux, fits.Header({"PHXTEFF": 9600.0}))
    fits.writeto(tmp_path / "WAVE_PHOENIX-ACES-AGSS-COND-2011.fits", 1e4 * night.star.wavelength)
    found = []
    for star in (model, files.star):
        words = ("--standard", *files.standards, "--standard-model", star, "--standard-rv", -3.5)
        status, text, _ = cli("calibrate", *words, "--out", tmp_path / "c.fits", "--no-plots", "--json")
        assert status == 0
        assert json.loads(text)["mean_offset_kms"] is json.loads(text)["offset_error_kms"] is None
        found.append(read_calibration(tmp_path / "c.fits").transmission.flux)
    assert found[0] == pytest.approx(found[1])
    assert not list(tmp_path.glob("*.png"))


def test_bad_input_exits_2_and_leaves_files_whole(cli, files, tmp_path):
    before = files.skies[0].read_bytes()
    words = ("calibrate", "--sky-model", files.sky_model, "--sky", files.skies[0])
    for more, cause in [
        (("--out", files.skies[0]), "overwritten"),
        (("--out", tmp_path), "is a folder"),
        ((tmp_path / "absent.fits", "--out", tmp_path / "c.fits"), "absent.fits"),
    ]:
        status, text, errors = cli(*words, *more)
        assert (status, text) == (2, "") and cause in errors
    assert files.skies[0].read_bytes() == before


def test_a_file_reads_back_exactly(night, calibrated, tmp_path):
    bare = Calibration(wavelength=np.linspace(2, 2.1, 50), band="Ké$")
    for written in (calibrated(night), calibrated(night, standards=()), bare):
        write_calibration(written, tmp_path / "c.fits")
        expected, found = asdict(written), asdict(read_calibration(tmp_path / "c.fits"))
        expected["name"] = str(tmp_path / "c.fits")
        for spectrum in filter(None, (expected["transmission"], expected["sky_model"])):
            spectrum["observation"]["name"] = expected["name"]
        np.testing.assert_equal(found, expected)


def test_a_newer_damaged_or_foreign_file_is_refused(night, files, calibrated, tmp_path):
    path = tmp_path / "c.fits"
    write_calibration(calibrated(night, standards=()), path)
    (tmp_path / "cut.fits").write_bytes(path.read_bytes()[:12_000])
    fits.setval(path, "FMTVERS", value=99)
    for file, cause in [
        (path, "version 99"),
        (tmp_path / "cut.fits", "cut.fits"),
        (files.star, "not a jaxrv"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_calibration(file)
