"""What the figures say and show, read from their artists. The results are made up, so nothing is compiled."""

import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.text import Text
from scipy.ndimage import gaussian_filter

import jaxrv
from jaxrv.data.detection import CrossCorrelation
from jaxrv.data.stack import Companion, StackedExposure
from jaxrv.plots.calibration import calibration_figures
from jaxrv.plots.corner import _blur, corner
from jaxrv.plots.orbit_sky import plot_prediction
from jaxrv.plots.tiles import plot_offset_maps

SAMPLES = Path(__file__).parents[1] / "version_1"
ODD = "$\\frac$\n\udcff"
RV = np.linspace(-40, 40, 9)
WIDE = CrossCorrelation(rv=50 * RV, companion=np.eye(9)[4], elsewhere=np.eye(9)[:2])


def texts(figure):
    return [each.get_text() for each in figure.findobj(Text) if each.get_text()]


@pytest.fixture(scope="module")
def detection():
    """The grid's highest S/N is 20, and the refined one 21.3."""
    x, y, rv = np.meshgrid(np.arange(9), np.arange(14), RV, indexing="ij")
    snr = 20 * np.exp(-((x - 4) ** 2 + (y - 6) ** 2) / 4 - ((rv + 10) / 30) ** 2)
    old = jaxrv.read_detection(SAMPLES / "detection.fits")
    best = replace(old.best, x=4.4, y=5.6, rv=-12.77, snr=21.3)
    maps = {"snr": snr, "log_likelihood_ratio": snr**2 / 2, "covered": np.ones((9, 14), bool)}
    posterior = jaxrv.RVPosterior.gaussian(-12.77, 2.0)
    return replace(
        old, rv=RV, best=best, candidates=(best,), posterior=posterior, cross_correlation=WIDE, **maps
    )


@pytest.fixture(scope="module")
def stack(detection):
    place = {"raoff": 80.0, "decoff": 120.0, "raoff_err": 1, "decoff_err": 1, "correlation": 0}
    values = {"rv": -12.77, "rv_err": 0.123, "snr": 20.4, "plain_snr": 18, "flux": 2e-5, "flux_error": 1e-6}
    rest = {"band_fluxes": {}, "n_used": 1, "flags": (), "posterior": detection.posterior}
    best = Companion(x=None, y=None, false_alarm_probability=0.0, **place, **values, **rest)
    axes = {"raoff": 20.0 * np.arange(9), "decoff": 20.0 * np.arange(14), "rv": RV, "on_sky": True}
    maps = {"snr": detection.snr, "plain_snr": detection.snr, "limit": None, "depth": np.ones((9, 14))}
    limits = {"separation": np.array([50, 150]), "contrast": np.array([3e-5, 1e-6]), "flux_unit": ODD}
    found = {"threshold": 6.0, "candidates": (best,), "best": best, "exposures": (StackedExposure(file=""),)}
    return jaxrv.Stack(star=None, snr_scale=1, mjd=0, notes=(), settings={}, **axes | maps | limits | found)


@pytest.fixture(scope="module")
def orbit():
    """An orbit of e = 0.8, seen nearly face-on, whose node straddles zero."""
    scores = np.random.default_rng(0).normal(size=(8, 4, 500))
    centres = {"sma1": 10, "ecc1": 0.8, "inc1": 10, "aop1": 0, "pan1": 357, "tau1": 0.5, "plx": 50, "mtot": 1}
    widths = [0.1, 0.002, 1, 0.1, 5, 0.002, 0.1, 0.01]
    samples = {name: centres[name] + w * own for name, w, own in zip(centres, widths, scores, strict=True)}
    samples["pan1"] %= 360
    row = jaxrv.SepPA(epoch=58000, planet=1, sep=800, sep_err=5, pa=180, pa_err=1)
    return jaxrv.OrbitFit(
        samples=samples,
        ess=dict.fromkeys(samples, 2000.0),
        r_hat=dict.fromkeys(samples, 1.0),
        settings={"ess": 100},
        table=jaxrv.OrbitTable([row], name=ODD),
        chi2=np.zeros((4, 500)),
        coplanar=False,
        tau_epoch=58849.0,
    )


def test_a_value_and_its_error_end_at_one_digit(detection, stack):
    assert "-12.8 ± 2.0 km/s, statistical" in texts(jaxrv.plot_rv_curve(detection))
    assert "-12.77 ± 0.12 km/s" in texts(jaxrv.plot_stack(stack))
    assert "RV b − RV c: -12.8 ± 2.0 km/s" in texts(jaxrv.plot_combined_difference(detection.posterior))
    assert "a\n50 +34 −34" in texts(corner({"a": np.linspace(0, 100, 101)}, {"a": ""}, ""))


def test_a_title_gives_the_snr_of_its_curve_and_map_beside_the_refined_one(detection, stack):
    curve, field = jaxrv.plot_rv_curve(detection), jaxrv.plot_detection_map(detection)
    for figure in (curve, field):
        assert figure.get_suptitle().endswith("S/N 21.3 refined, 20.0 on the grid")
    gridded, refined = (line.get_ydata().max() for line in curve.axes[0].lines[:2])
    assert (gridded, refined) == (20, 21.3)
    assert "rescaled" in curve.axes[0].get_ylabel()
    assert jaxrv.plot_rv_curve(replace(detection, snr_scale=1.0)).axes[0].get_ylabel() == "S/N"

    figure = jaxrv.plot_stack(stack)
    assert "S/N 20.4 refined, 20.0 on the grid" in figure.get_suptitle()
    assert figure.axes[1].lines[0].get_ydata().max() == 20 and "S/N, saturated at 18" in texts(figure)


def test_a_map_and_a_curve_are_those_of_the_reported_rv(detection, stack):
    for figure in jaxrv.plot_detection_map(detection), jaxrv.plot_stack(stack):
        assert figure.axes[0].get_title() == "At -12.8 km/s"
        peak = figure.axes[0].images[0].get_array().max()
        assert peak == pytest.approx(np.interp(-12.77, RV, detection.snr[4, 6]))
    scale = np.exp((RV + 12.77) / 40)
    tilted = replace(detection, snr=detection.snr / scale, scale_by_rv=scale)
    curve = jaxrv.plot_rv_curve(tilted).axes[0].lines[0].get_ydata()
    assert (RV[tilted.snr[4, 6].argmax()], RV[curve.argmax()]) == (-20, -10)


def test_the_companion_is_drawn_without_the_templates_continuum(detection):
    lines = np.sin(np.arange(detection.fit.data.size))
    fit = replace(detection.fit, planet=5 + lines, lines=lines, starlight=95 + 0 * lines, data=100 + lines)
    fit = replace(fit, field_residual=0.1 * lines, field_error=0 * lines + 0.1)
    _, companion, _, field = jaxrv.plot_best_fit(replace(detection, fit=fit)).axes
    np.testing.assert_allclose([line.get_ydata() for line in companion.lines], [lines] * 2, atol=1e-12)
    np.testing.assert_array_equal(field.lines[0].get_ydata(), 0.1 * lines)


def test_exposures_cross_correlations_add_in_quadrature(detection):
    exposures = [
        replace(
            detection,
            best=replace(detection.best, snr=snr),
            cross_correlation=replace(WIDE, companion=snr * WIDE.companion),
        )
        for snr in (30.0, 40.0)
    ]
    first, second = jaxrv.plot_cross_correlation({"CO": exposures, "CH4": [detection] * 2}).axes
    assert [line.get_ydata().max() for line in first.lines] == pytest.approx([1.4, 1.4, 50])
    assert second.get_title("left") == "CH4"
    with pytest.raises(jaxrv.FileError, match="no cross-correlation"):
        jaxrv.plot_cross_correlation(replace(detection, cross_correlation=None))


def test_a_contact_sheet_circles_each_peak_and_gives_its_pointing(detection):
    def pointed(**header):
        return replace(detection, observation=replace(detection.observation, **header))

    sky = jaxrv.SkyFrame(matrix=[[-20, 0], [0, 20]], star=(9, -12))
    exposures = pointed(ra=10, dec=60), pointed(ra=10 + 2 / 3600, dec=60), pointed(sky=sky)
    (axes, _) = jaxrv.plot_contact_sheet([*exposures, replace(pointed(ra=None), candidates=())]).axes
    assert [label.get_text().splitlines()[-1] for label in axes.texts] == [
        "field: 0 mas E, 0 mas N of the first",
        "field: 1000 mas E, 0 mas N of the first",
        "field: 100 mas E, 370 mas N of the star",
        "pointing unknown",
    ]
    for image, (across, up) in zip(axes.images[:3], axes.lines[0].get_xydata(), strict=True):
        left, right, bottom, top = image.get_extent()
        assert (14 * (across - left) / (right - left), 9 * (up - bottom) / (top - bottom)) == pytest.approx(
            (6.1, 4.9)
        )


def test_the_stars_rv_is_a_band_behind_the_companions():
    combination = jaxrv.read_combination(SAMPLES / "combination.fits")
    for plot in jaxrv.plot_exposure_rvs, jaxrv.plot_nightly_rvs:
        band = plot(combination, star_rv=(-12.6, 1.4)).axes[0].patches[0]
        assert (band.get_y(), band.get_height()) == pytest.approx((-14, 2.8))
        assert band.get_label() == "star: -12.6 ± 1.4 km/s"
    assert "star: -12.6 km/s" in texts(jaxrv.plot_nightly_rvs(combination, star_rv=(-12.6, 0)))


def test_a_contrast_curve_has_magnitudes_only_for_a_ratio_to_the_host(stack):
    assert "Contrast (mag)" not in texts(jaxrv.plot_stack(stack))
    figure = jaxrv.plot_stack(replace(stack, flux_unit="flux ratio to the host"))
    (twin,) = (axes for axes in figure.axes if axes.get_ylabel() == "Contrast (mag)")
    height = figure.axes[2].transData.transform((100, 1e-5))[1]
    assert twin.transData.inverted().transform((0, height))[1] == pytest.approx(12.5)


@pytest.mark.parametrize("continuum", ["highpass", "spline"])
def test_a_filtered_fit_says_so(detection, continuum):
    figure = jaxrv.plot_best_fit(replace(detection, settings={"continuum": continuum}))
    assert ("high-pass filtered" in " ".join(texts(figure))) == (continuum == "highpass")


def test_an_angle_lies_on_the_summarys_branch(orbit):
    own = orbit.summary["pan1"]
    contours, histogram = (
        jaxrv.plot_orbit_contours(orbit),
        jaxrv.plot_orbit_corner(orbit, parameters=["pan1"]),
    )
    for figure in (contours, histogram):
        low, high = figure.axes[0].get_xlim()
        assert 330 < low < min(own.q16, own.low, own.mode) < 360 < max(own.q84, own.high) < high < 390
        assert "smoothed" in figure.get_suptitle() or figure is histogram
    assert float(re.search(r"\n(\S+)", histogram.axes[0].get_title("left"))[1]) == round(own.median, 1)


def test_a_contour_holds_its_share_of_the_draws():
    x, y = np.random.default_rng(0).normal(size=(2, 100_000))
    wide, narrow = corner({"x": x, "y": y}, {"x": "", "y": ""}, "").axes[1].collections[0].get_paths()
    # For a Gaussian in two dimensions, the share beyond r is exp(−r²/2).
    assert np.hypot(*wide.vertices.T).mean() == pytest.approx(2.486, rel=0.03)
    assert np.hypot(*narrow.vertices.T).mean() == pytest.approx(1.515, rel=0.03)
    np.testing.assert_allclose(_blur(14), gaussian_filter(np.eye(14), (1, 0)), atol=1e-5)


def test_a_prediction_near_periastron_shows_the_whole_orbit(orbit):
    mjd = np.array([58849 + 0.5 * 365.25 * 10**1.5])
    axes = plot_prediction(orbit, {1: orbit.track(mjd, 1, 100)}, mjd).axes[0]
    south, north = axes.get_ylim()
    assert -1100 < south < -500 * 1.8 and 500 * 0.2 < north < 300


def test_an_unknown_parameter_is_named(orbit):
    with pytest.raises(jaxrv.InputError, match="no parameter 'sma9', only sma1"):
        jaxrv.plot_orbit_corner(orbit, parameters=["sma9"])


@pytest.mark.filterwarnings("error")
def test_text_stays_text_on_the_page_and_apart(detection, stack, orbit):
    long = replace(detection, observation=replace(detection.observation, name=ODD + "long name " * 8))
    figures = [jaxrv.plot_detection_map(long), jaxrv.plot_rv_curve(long), jaxrv.plot_best_fit(long)]
    figures += [
        jaxrv.plot_contact_sheet([long] * 5, title=ODD),
        plot_offset_maps({ODD: detection.snr[..., 0]}),
    ]
    figures += [jaxrv.plot_cross_correlation({ODD: long, "CO": long}, rv=3, title=ODD)]
    figures += [jaxrv.plot_stack(stack), jaxrv.plot_molecule_maps({ODD: stack, "CO": stack})]
    figures += [
        jaxrv.plot_orbits(orbit, draws=3),
        jaxrv.plot_orbit_corner(orbit, parameters=["sma1", "pan1"]),
    ]
    figures += calibration_figures(jaxrv.read_calibration(SAMPLES / "calibration.fits")).values()
    with matplotlib.rc_context({"font.size": 14}):
        figures.append(
            jaxrv.plot_exposure_rvs(jaxrv.read_combination(SAMPLES / "combination.fits"), title=ODD)
        )
    for figure in figures:
        figure.draw_without_rendering()  # as mathematics, $\frac$ would not parse
        labels = [
            axis.label for axes in figure.axes for axis in (axes.xaxis, axes.yaxis) if axis.get_visible()
        ]
        labels += [*figure.texts, *(axes.title for axes in figure.axes)]
        shown = [each for each in labels if each.get_text()]
        shown += filter(None, (axes.get_legend() for axes in figure.axes))
        boxes = [each.get_window_extent() for each in shown]
        assert all(figure.bbox.count_contains(box.get_points()) == 2 for box in boxes), texts(figure)
        assert not any(one.overlaps(other) for one, other in combinations(boxes, 2)), texts(figure)
