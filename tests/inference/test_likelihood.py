"""The differentiable likelihood."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import gaussian_filter

import jaxrv
from lowering import assert_lowers_for_cuda


@pytest.fixture(scope="module")
def atmospheres():
    temperatures = np.arange(800.0, 1801, 200)
    spectra = [jaxrv.simulate_planet(each) for each in temperatures]
    flux = [each.flux / each.flux.mean() for each in spectra]
    return jaxrv.GridInterpolator(jaxrv.ModelGrid(spectra[0].wavelength, {"teff": temperatures}, flux))


@pytest.fixture(scope="module")
def place(night):
    return night.truth.x[0], night.truth.y[0]


@pytest.mark.parametrize("continuum", ["highpass", "spline"])
def test_derivatives_match_finite_differences(ragged, model, atmospheres, place, continuum):
    def spectrum(wavelength, teff, power):
        return atmospheres(wavelength, teff=teff) ** power

    likelihood = jaxrv.Likelihood(
        ragged, replace(model, template=spectrum, continuum=continuum, cutoff=10), position=place
    )

    def posterior(point):
        return likelihood(*point[:4], teff=point[4], power=point[5])

    point = np.array([-7.0, place[0] + 0.21, place[1] - 0.13, 25.0, 1130.0, 0.8])
    steps = np.diag([1e-3, 1e-5, 1e-5, 1e-3, 1e-2, 1e-5])
    both, points = jax.value_and_grad(posterior), np.r_[point + steps, point - steps, [point] * 6]

    def with_curvature(at, along):
        """One program gives all three, where ``jax.hessian`` would compile the first two again."""
        (value, gradient), (_, curvature) = jax.jvp(both, (at,), (along,))
        return value, gradient, curvature

    each = with_curvature if continuum == "highpass" else lambda at, _: both(at)
    values, gradients, *curvatures = jax.jit(jax.vmap(each))(points, np.tile(np.eye(6), (3, 1)))
    values, gradients, widths = np.asarray(values), np.asarray(gradients), 2 * steps.diagonal()
    np.testing.assert_allclose(gradients[-1], (values[:6] - values[6:12]) / widths, rtol=1e-5)
    for hessian in curvatures:
        expected = (gradients[:6] - gradients[6:12]) / widths[:, None]
        np.testing.assert_allclose(np.asarray(hessian)[12:], expected, rtol=1e-4, atol=1e-8)


def test_it_is_the_grids_posterior_and_a_pytree(night, model):
    model = replace(model, broadening="separate")
    found = jaxrv.detect(night.science[0], model, subspaxel=False)
    likelihood = jaxrv.Likelihood(night.science[0], model, position=(found.best.x, found.best.y))
    rv = found.posterior.rv[160:200]
    values = jax.jit(lambda own: jax.vmap(own)(rv))(likelihood)
    np.testing.assert_allclose(values - values.max(), found.posterior.log_density[160:200], atol=5e-3)
    value = jax.jit(likelihood)
    assert value(201.0) == -np.inf and np.isfinite(value(199.0))
    fit = jax.jit(lambda rv: likelihood.fit(rv))
    assert (
        np.isfinite(fit(199.0).snr)
        and np.isnan([fit(201.0).snr, fit(201.0).flux, fit(201.0).delta_bic]).all()
    )


def test_exposures_add(night, model, model_of):
    first, second = (jaxrv.Likelihood(cube, model) for cube in night.science[:2])
    other = jaxrv.Likelihood(
        night.science[2], model_of(night, stamp=3), position=(night.truth.x[2], night.truth.y[2])
    )
    parts, x = [first, other, second], night.truth.x[[0, 2, 1]] + 0.1
    both = jax.jit(lambda own, x: (own(-9.0, x), own.fit(-9.0, x).snr))
    values, snrs = zip(*map(both, parts, x), strict=True)
    value, snr = both(sum(parts), x)
    assert value == pytest.approx(np.sum(values), rel=1e-12)
    np.testing.assert_allclose(snr, np.concatenate(snrs))


def test_the_interpolator_is_multilinear():
    rng = np.random.default_rng(0)
    axes = {
        "teff": np.array([900.0, 1000, 1300]),
        "metal": np.array([0.0]),
        "logg": np.array([3.5, 4, 4.5, 5]),
    }
    wavelength, flux = np.linspace(1, 2, 7), rng.random((3, 1, 4, 7))
    interpolator = jaxrv.GridInterpolator(jaxrv.ModelGrid(wavelength, axes, flux))
    expected = RegularGridInterpolator((axes["teff"], axes["logg"], wavelength), flux[:, 0])
    for teff, logg in (900, 5), (1210, 3.7), (1300, 4.5):
        found = jax.jit(lambda own, *at: own(jnp.array([1.3]), teff=at[0], logg=at[1]))(
            interpolator, teff, logg
        )
        np.testing.assert_allclose(found, expected((teff, logg, 1.3)))
    with pytest.raises(jaxrv.InputError, match="logg"):
        interpolator(wavelength, teff=1000)


def test_float32_is_announced_and_close(night, model, place):
    rv = np.array([-20.0, -11.0, 0.0])
    double = jax.jit(jax.vmap(jaxrv.Likelihood(night.science[0], model, position=place)))(rv)
    with jax.enable_x64(False):
        with pytest.warns(jaxrv.JaxrvWarning, match="float32"):
            likelihood = jaxrv.Likelihood(night.science[0], model, position=place)
        single = np.asarray(jax.jit(jax.vmap(likelihood))(rv))
    np.testing.assert_allclose(np.diff(single), np.diff(double), atol=0.01)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_it_lowers_for_cuda(night, model, atmospheres, place, precision):
    model = replace(model, template=atmospheres, continuum="spline")
    likelihood = jaxrv.Likelihood(night.science[0], model, position=place, precision=precision)
    both = jax.value_and_grad(lambda point, own: own(*point[:4], teff=point[4]))
    assert_lowers_for_cuda(both, jnp.ones(5, precision), likelihood, float32=precision == "float32")


def test_a_function_is_rescaled_as_its_spectrum_is(night, model, place, changed):
    """Noise that whole patches share is not in the model, so the factor must grow."""
    cube, template = night.science[0], model.template
    rough = gaussian_filter(np.random.default_rng(5).normal(size=cube.flux.shape), (1, 1, 0))
    cube = changed(cube, cube.flux + rough / rough.std() * 0.7 * np.diff(cube.flux, axis=0).std(axis=2).min())
    function = replace(
        model, template=lambda at, power: jnp.interp(at, template.wavelength, template.flux) ** power
    )
    (expected,) = jaxrv.Likelihood(cube, model, position=place).scales
    assert expected > 1.25
    known = jaxrv.Likelihood(cube, function, position=place, parameters={"power": 1.0})
    assert known.scales == pytest.approx([expected], rel=0.01)
    assert jaxrv.Likelihood(cube, function, position=place).scales == pytest.approx([expected], rel=0.15)
    with pytest.raises(jaxrv.InputError, match="rescales its errors by itself"):
        jaxrv.Likelihood(cube, model, snr_scale=1.0)


def test_a_function_needs_a_position_with_data(night, model, atmospheres):
    with pytest.raises(jaxrv.InputError, match="position"):
        jaxrv.Likelihood(night.science[0], replace(model, template=atmospheres))
    with pytest.raises(jaxrv.InputError, match="no live spaxel"):
        jaxrv.Likelihood(night.science[0], model, position=(40, 3))
