"""Simulated cubes on the sky, through the commands."""

import json
import shutil

import numpy as np
import pytest
from astropy.io import fits

import jaxrv

SKY = ("raoff", "decoff")


@pytest.fixture(scope="module")
def faint(small_night, tmp_path_factory):
    return small_night(tmp_path_factory.mktemp("faint"), flux_ratio=1.1e-5, angles=(0, 40), seed=2)


def pulls(found, truth):
    return [(found[key] - getattr(truth, key)) / found[f"{key}_err"] for key in (*SKY, "rv")]


def test_a_planet_that_no_exposure_shows_with_molecule_maps_and_injections(cli, faint, model_flags, tmp_path):
    files, truth = faint
    words = [*files.science, "--template", files.template, *model_flags, "--out", tmp_path, "--json"]
    status, out, err = cli("stack", *words, "--pointing-error", 20, "--inject", 1)
    result = json.loads(out)
    (found,) = result["candidates"]
    assert status == 0 and result["n_used"] == 4 and np.abs(pulls(found, truth)).max() < 3
    assert (
        max(jaxrv.read_detection(path).best.snr for path in tmp_path.glob("exposures/*.fits")) < found["snr"]
    )
    assert [each["snr"] for each in result["injected"]] == pytest.approx([6], abs=3)
    (added,), stored = result["injected"], jaxrv.read_stack(result["result"])
    at = np.abs(stored.raoff - added["raoff"]).argmin(), np.abs(stored.decoff - added["decoff"]).argmin()
    gain = added["snr"] - added["snr_before"]
    assert stored.limit[at] == pytest.approx(added["flux"] * max(6 / gain, 1), rel=1e-4)
    assert stored.best.snr == found["snr"] and (tmp_path / "stack.png").exists()

    status, out, err = cli("stack", *words, "--template", files.sky_model)
    assert [each["detected"] for each in json.loads(out)["templates"]] == [True, False], err
    assert (tmp_path / "molecule_maps.png").exists() and not (tmp_path / "stack.fits").exists()


def test_exposures_give_sky_positions_or_say_why_not(cli, night, model_flags, tmp_path):
    files, truth = night
    words = ["--template", files.template, *model_flags, "--out", tmp_path / "out", "--json", "--no-plots"]
    rows = json.loads(cli("rv", *files.science[:2], *words, "--at-sky", truth.raoff, truth.decoff)[1])[
        "exposures"
    ]
    for found in (row["candidates"][0] for row in rows):
        assert np.abs(pulls(found, truth)).max() < 3.5 and found["raoff_err"] == pytest.approx(20, abs=0.5)
    away = json.loads(cli("rv", files.science[0], *words, "--at-sky", 0, 0)[1])
    assert away["combined"] is None and "off_field" in away["exposures"][0]["flags"]

    fits.delval(bare := shutil.copy(files.science[0], tmp_path / "bare.fits"), "CTYPE2")
    status, out, err = cli("detect", bare, *words)
    assert status == 0 and "no celestial WCS" in err
    assert json.loads(out)["exposures"][0]["candidates"][0]["raoff"] is None
    status, _, err = cli("detect", bare, *words, "--at-sky", 0, 0)
    assert status == 2 and "bare.fits: has no celestial WCS" in err


def test_a_campaign_follows_two_companions_into_the_orbit_table(campaign, night):
    """The second is the first, six spaxels along y and half as bright."""
    size = {
        "shape": (15, 26),
        "channels": 500,
        "skies": 0,
        "standards": 0,
        "offset": 0.0,
        "offset_spread": 0.0,
    }
    lit, dark = (
        jaxrv.simulate_night(**size, rv=25, noise=0, flux_ratio=ratio).science for ratio in (7e-5, 0)
    )
    for path, one, other in zip(sorted(campaign.parent.glob("science/*")), lit, dark, strict=True):
        with fits.open(path, "update") as hdus:
            hdus[0].data += np.roll(one.flux - other.flux, 6, axis=1) * (hdus[0].data != 0)
    campaign.write_text(
        campaign.read_text()
        + 'science.b = "science/*.fits"\nat_sky.b = [-550, 890]\n[planets.c]\nat_sky = [-540, 770]\n[stack]\n'
    )
    result = jaxrv.run_campaign(campaign, plots=False)
    table, truth = jaxrv.read_orbit_table(result.out / "orbit_table.csv"), night[1]
    assert not result.failures and [row.planet for row in table.positions] == [1, 2]
    for place, rv, (north, speed) in zip(
        table.positions, table.velocities, [(6 * 20.3, 25), (0, -11.6)], strict=True
    ):
        assert place.raoff_err == pytest.approx(10, rel=0.15) and abs(rv.rv - speed) < 3 * rv.rv_err < 8
        assert (place.raoff, place.decoff) == pytest.approx((truth.raoff, truth.decoff + north), abs=30)
    assert table.positions[0].decoff - table.positions[1].decoff == pytest.approx(6 * 20.3, abs=4)


def test_each_cube_takes_the_calibration_of_its_band_and_date(night, tmp_path):
    from jaxrv.workflow.calibration import by_calibration
    from jaxrv.workflow.plan import Recipe

    cube, names = jaxrv.read_cube(night[0].science[0]), [str(tmp_path / f"{name}.fits") for name in "abc"]
    for name, shift, days in zip(names, (0.5, 0, 0), (0, 90, 0.1), strict=True):
        jaxrv.write_calibration(
            jaxrv.Calibration(wavelength=cube.wavelength - shift, mjd=55392.5 + days), name
        )
    recipe = Recipe.among({"template": "t", "isolated": True}, (str(night[0].science[0]), "absent.fits"))
    assert [each.model.calibration for each in by_calibration(recipe, names)] == [names[2], names[0]]
