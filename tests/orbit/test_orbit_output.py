import dataclasses
import json

import h5netcdf
import numpy as np
import pytest
from astropy.table import Table
from astropy.time import Time

import jaxrv
from jaxrv import InputError, OrbitTable, RadialVelocity, RVPosterior, read_orbit_fit, write_orbit_fit
from orbit_reference import HD4747
from orbit_truth import sky


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_file_and_agrees_on_convergence(hr8799_fit, tmp_path):
    import arviz

    write_orbit_fit(hr8799_fit, tmp_path / "orbit.nc")
    data = arviz.from_netcdf(tmp_path / "orbit.nc")
    np.testing.assert_array_equal(data.posterior["sma1"], hr8799_fit.samples["sma1"])
    assert float(arviz.ess(data, var_names="ecc1")["ecc1"]) == pytest.approx(hr8799_fit.ess["ecc1"], rel=0.1)
    assert float(arviz.rhat(data, var_names="ecc1")["ecc1"]) == pytest.approx(
        hr8799_fit.r_hat["ecc1"], abs=1e-3
    )


def test_fit_reads_back_whole(hr8799_fit, tmp_path):
    tabulated = RadialVelocity.from_posterior(59000, 2, RVPosterior([-12.0, -10, -9], [-3.0, 0, -1]))
    fit = dataclasses.replace(
        hr8799_fit, table=hr8799_fit.table + OrbitTable([tabulated]), faults=("a fault",), warnings=("χ²",)
    )
    write_orbit_fit(fit, tmp_path / "orbit.nc")
    back = read_orbit_fit(tmp_path / "orbit.nc")
    assert str(back) == str(fit)
    assert (back.settings, back.converged, back.warnings) == (fit.settings, False, ("χ²",))
    assert back.table.measurements[:-1] == hr8799_fit.table.measurements
    np.testing.assert_array_equal(back.table.measurements[-1].posterior.log_density, [-3, 0, -1])


def test_newer_and_truncated_files_are_refused(hr8799_fit, tmp_path):
    path = tmp_path / "orbit.nc"
    write_orbit_fit(hr8799_fit, path)
    with h5netcdf.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(InputError, match="format version 3"):
        read_orbit_fit(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="truncated"):
        read_orbit_fit(path)


def test_prediction_follows_each_draw(hr8799_fit):
    track = hr8799_fit.predict(Time(["2030-01-01", "1990-01-01"], scale="tt"), 2, draws=5)
    orbit = {name: values[3] for name, values in hr8799_fit.elements(2, 5).items()}
    gamma = orbit.pop("gamma")
    east, north, rv = sky([62502.0, 47892.0], **orbit)
    np.testing.assert_allclose(
        [track.raoff[3], track.decoff[3], track.rv[3]], [east, north, rv + gamma], rtol=1e-9
    )
    np.testing.assert_allclose(track.sep[3] * np.sin(np.radians(track.pa[3])), east)
    for same in (["2030-01-01", "1990-01-01"], [2030.0, 2447892.5], ["1 Jan 2030", 47892]):
        np.testing.assert_array_equal(hr8799_fit.predict(same, 2, draws=5).raoff, track.raoff)
    for wrong, cause in (("soon", "must be dates"), (5700, "reduced JD"), (np.nan, "not an MJD")):
        with pytest.raises(InputError, match=cause):
            hr8799_fit.predict([wrong], 1)


def test_figures_show_the_fit(hr8799_fit):
    fit = dataclasses.replace(hr8799_fit, table=OrbitTable(hr8799_fit.table.measurements, name=r"$\bad$"))
    figure = jaxrv.plot_rv_difference(fit, without_rvs=fit)
    figure.draw_without_rendering()
    density, edges, _ = figure.axes[0].patches[0].get_data()
    assert edges[density.argmax()] == pytest.approx(2.4, abs=0.7)  # the paper measures 2.4 ± 0.7 km/s
    assert len(jaxrv.plot_orbit_corner(fit, parameters=["sma1", "ecc1", "pan1"]).axes) == 6
    assert len(jaxrv.plot_orbits(fit).axes) == 6
    assert len(jaxrv.plot_orbit_contours(fit, without_rvs=fit).axes[1].collections) == 4


TABLE = "epoch,object,sep,sep_err,pa,pa_err,rv,rv_err\n55000,b,500,9,30,1,2,1\n55400,b,505,9,38,1\n"


def test_command_writes_everything(cli, tmp_path):
    (tmp_path / "b.csv").write_text(TABLE)
    flags = ["--mass", 1, 0.1, "--parallax", 50, 0, "--systemic-rv", -1, 2, "--walkers", 32, "--ess", 500]
    status, out, _ = cli("orbit", tmp_path / "b.csv", *flags, "--no-rv", "--json", "--out", tmp_path)
    report = json.loads(out)
    assert status == 0
    assert report["converged"] is True
    assert list(report["parameters"]) == [
        "sma1",
        "ecc1",
        "inc1",
        "aop1",
        "pan1",
        "tau1",
        "plx",
        "mtot",
        "period1",
        "periastron1",
    ]
    assert report["parameters"]["plx"]["ess"] is None
    assert np.mean(read_orbit_fit(tmp_path / "orbit.nc").samples["pan1"] < 180) == pytest.approx(
        0.5, abs=0.03
    )
    assert Table.read(tmp_path / "orbit_summary.ecsv")["median"][0] == report["parameters"]["sma1"]["median"]
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "orbit_sky.png",
        "orbit_contours.png",
        "orbit_corner.png",
    }


def test_hd4747_from_orvaras_files_to_a_prediction(cli, shared, tmp_path):
    folder = shared / "data" / "orbits"
    tables, flags = (
        sorted(folder.glob("hd4747_orvara_*")),
        ["--hgca", folder / "hd4747_hgca.csv", "--out", tmp_path],
    )
    status, _, error = cli("orbit", *tables, *flags, "--mass", 0.9, 0.04)
    assert (status, "--star-mass" in error) == (2, True)
    flags += ["--star-mass", 0.84, 0.04, "--prior", "rv_jitter_0", 0.005, 0.002, "--json", "--no-plots"]
    report = json.loads(cli("orbit", *tables, *flags)[1])
    found = {name: own["median"] for name, own in report["parameters"].items()}
    assert (report["converged"], report["warnings"], len(report["modes"])) == (True, [], 1)
    assert max(abs(found[name] - value) / error for name, (value, error) in HD4747.items()) < 1
    assert (found["aop1"], found["pan1"]) == pytest.approx((86.9, 271.4), abs=1)
    assert found["period1"] == pytest.approx(
        (found["sma1"] ** 3 / (found["m0"] + found["m1"])) ** 0.5, rel=0.005
    )
    assert 20 < report["chi2"] < 70  # of 68 values

    fit = read_orbit_fit(tmp_path / "orbit.nc")
    assert (fit.hgca.hip, fit.settings["priors"]["rv_jitter_0"][:4]) == (3850, "Left")
    residuals = jaxrv.plot_star_motion(fit).axes[3:]
    assert [len(axes.containers) for axes in residuals] == [1, 3, 3]
    assert np.std(residuals[0].containers[0][0].get_ydata()) == pytest.approx(5, abs=1)  # m/s
    assert max(abs(bar[0].get_ydata()[0]) for axes in residuals[1:] for bar in axes.containers[1:]) < 0.1

    rows = json.loads(cli("predict", tmp_path, "2017-09-28", 2028.0, "--json", "--out", tmp_path)[1])[
        "predictions"
    ]
    assert (rows[0]["sep"], rows[0]["pa"]) == (
        pytest.approx(581, abs=12),
        pytest.approx(190.6, abs=1),
    )  # measured
    draws = fit.subset(4000)
    orbit = {name: draws[f"{name}1"] for name in ("sma", "ecc", "inc", "aop", "pan", "tau")}
    east = sky(61771.0, **orbit, plx=draws["plx"], mtot=draws["m0"] + draws["m1"])[0]
    assert (rows[1]["raoff"], rows[1]["raoff_err"]) == pytest.approx(
        (np.median(east), east.std()), abs=0.2 * east.std()
    )
    assert jaxrv.read_result_table(tmp_path / "prediction.ecsv")["sep"][0] == rows[0]["sep"]
    assert (tmp_path / "prediction.png").exists()


def test_command_refuses_float32(cli, tmp_path):
    (tmp_path / "b.csv").write_text(TABLE)
    status, out, error = cli(
        "orbit", tmp_path / "b.csv", "--mass", 1, 0, "--parallax", 9, 1, "--precision", "float32"
    )
    assert (status, out) == (2, "")
    assert "need float64" in error
