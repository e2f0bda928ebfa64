"""Every model, on the structured grid and in the direct kernel, against the whole matrix in LAPACK."""

import numpy as np
import pytest

import jaxrv
from jaxrv.model.prepare import prepare
from jaxrv.search.engine import Engine
from jaxrv.search.scan import scan
from jaxrv.search.search import Search
from jaxrv_kernels.starlight import Pixels
from reference import DenseStamp

FINE = np.linspace(-76, 76, 153)


def statistics(fit):
    return (
        fit.delta_chi2,
        fit.log_det,
        fit.snr,
        fit.null.pixels + 0 * fit.snr,
        fit.null.parameters + 0 * fit.snr,
    )


def extra_columns(patch, families):
    """The columns beyond the paper's, written out for the dense matrix."""
    rows = [each.reshape(patch.live.size, -1) for each in (patch.flux, patch.good)]
    continuum = Pixels(*rows, None, patch.floor.ravel(), None).weigh(patch.band.modes)[1]
    columns = [family.columns(patch.band.offset.ravel(), continuum) for family in families]
    whole = np.concatenate([each.carrier[:, None] * each.shapes for each in columns], axis=1)
    return whole.reshape(*patch.live.shape, *whole.shape[1:])


def compare(cube, model, rv, spaxels):
    exposure, engine = prepare(cube, model), Engine(jaxrv.Compute())
    search = Search(exposure, [model.columns()], rv, engine)
    (patch,), (families,) = exposure.patches, search.starlight
    (maps,) = scan(patch, families, search.templates, rv, exposure.correction, engine, statistics)
    delta_chi2, log_det, snr, pixels, parameters = maps
    extras = (extra_columns(patch, families[1:]), float(families[-1].precision)) if len(families) > 1 else ()
    rng = np.random.default_rng(1)
    points = [
        np.unravel_index(snr.argmax(), snr.shape),
        *[(*each, rng.integers(rv.size)) for each in spaxels],
    ]
    for point in points:
        stamp = DenseStamp(exposure, *point[:2], *extras)
        expected = stamp.fit(stamp.planet(rv[point[2]]))
        assert delta_chi2[point] == pytest.approx(expected.delta_chi2, abs=1e-5 * delta_chi2.max())
        assert log_det[point] == pytest.approx(expected.log_det, abs=1e-5)
        assert pixels[point] == expected.pixels
        assert parameters[point] + len(model.columns()) == expected.parameters
    return exposure, points[0], extras


def test_a_whole_osiris_cube_on_the_papers_grid(model_of, changed):
    night = jaxrv.simulate_night(exposures=1, skies=0, standards=0)
    rng = np.random.default_rng(0)
    cube = changed(night.science[0], good=rng.random((19, 64, 1)) > 0.1)
    rv = 38.168 * np.union1d(np.arange(-200, 200) / 100, np.arange(-100, 100))
    edges = [(0, 0), (18, 63), (0, 30), (9, 63), *np.argwhere(~cube.good.any(axis=2))[::25]]
    compare(cube, model_of(night, cutoff=40), rv, edges + list(rng.integers((19, 64), size=(12, 2))))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"stamp": 3, "shift_starlight": False, "vsini": 30, "wavelength_range": (1.9, 2.37)},
        {"continuum": "spline"},
        {"continuum": "spline", "broadening": "separate", "isolated": True, "star": None},
        {"isolated": True, "star": None},
        {"components": 2, "telluric_term": True, "shift_term": True, "amplitude_prior": 0.01},
        {"template": [jaxrv.simulate_planet(800), jaxrv.simulate_planet(2000)]},
    ],
    ids=lambda changes: "-".join(changes) or "paper",
)
def test_each_model(night, ragged, model_of, changes):
    model = model_of(night, **changes)
    spaxels = [(0, 3), (8, 13), (6, 9), (3, 6), (4, 0), (5, 11)]
    exposure, (x, y, n), extras = compare(ragged, model, FINE, spaxels)

    stamp = DenseStamp(exposure, x, y, *extras)
    expected = stamp.fit(stamp.planet(FINE[n] + 0.3, (x + 0.27, y - 0.44)))
    fit = jaxrv.Likelihood(ragged, model, position=(x, y)).fit(FINE[n] + 0.3, x + 0.27, y - 0.44)
    columns, gain = len(model.columns()), expected.pixels * np.log1p(expected.delta_chi2 / expected.chi2)
    np.testing.assert_allclose(fit.amplitudes[:, 0], expected.amplitudes * exposure.scale, rtol=1e-4)
    np.testing.assert_allclose(fit.log_det, expected.log_det, atol=1e-5)
    np.testing.assert_allclose(
        [fit.delta_chi2, fit.delta_aic, fit.delta_bic],
        [[expected.delta_chi2], [gain - 2 * columns], [gain - np.log(expected.pixels) * columns]],
        rtol=1e-5,
    )


def test_stated_errors_and_a_wide_grid_in_several_panels(night, ragged, model, changed):
    error = np.random.default_rng(2).uniform(0.02, 0.06, ragged.flux.shape)
    compare(changed(ragged, error=error), model, np.linspace(-600, 600, 601), [(1, 3), (4, 4), (8, 7)] * 3)
