"""The structured kernels joined into one pure function: against the dense solver, and lowered for CUDA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

from closed_form import covariance_of
from jaxrv_kernels import chebyshev, dense, splines
from jaxrv_kernels.broadening import gaussian_transfer
from jaxrv_kernels.correlation import cross_correlate
from jaxrv_kernels.doppler import Spectrograph, Views, log_shift
from jaxrv_kernels.explicit import Continuum, planet_runs, write_out, written_at_nodes
from jaxrv_kernels.filters import cosine_modes, lowpass
from jaxrv_kernels.grid import Terms, every_term, expand, project, project_lines
from jaxrv_kernels.noise import autoregressive
from jaxrv_kernels.planet import fit_planet
from jaxrv_kernels.stamps import stamp_weights, sum_null, sum_stamps
from jaxrv_kernels.starlight import Columns, eliminate
from lowering import assert_lowers_for_cuda
from reference import lowpass as fourier_lowpass

CHANNELS, FINE, FIELD, SPAXELS = 48, 256, (3, 4), 12
KEYS, SUPPORT, CORRELATION = ((0, 0), (0, 1)), ((0, 30), (20, 48)), 0.4
SHAPES = np.stack([np.arange(CHANNELS) < 30, np.arange(CHANNELS) >= 20]) * 1.0


def inputs(dtype, product=False):
    rng = np.random.default_rng(0)
    good = rng.random((SPAXELS, CHANNELS)) > 0.1
    good[5] = False
    variance, phase = rng.uniform(1, 3, good.shape), 2 * np.pi * np.fft.rfftfreq(FINE)
    tree = {
        "flux": 1 + 0.3 * rng.normal(size=FINE),
        "data": rng.normal(size=good.shape),
        "good": good,
        "variance": variance,
        "bands": autoregressive(variance, good, np.full((SPAXELS, 1), CORRELATION))[0],
        "carrier": rng.normal(size=good.shape),
        "spectrograph": Spectrograph(
            np.arange(30, 30 + 4 * CHANNELS, 4, dtype=np.int32),
            rng.random((2, CHANNELS)),
            gaussian_transfer(phase / 5, np.array([[18], [22]])) * splines.prefilter(phase),
            np.float64(5),
            rng.uniform(0.5, 1, FINE) if product else None,
            FINE,
        ),
        "views": Views(*rng.random((2, 1, CHANNELS, 2)), rng.uniform(0.5, 1, (1, CHANNELS))),
        "modes": cosine_modes(CHANNELS, 3),
        "psf": rng.random((3, 3, 2)),
        "basis": np.stack([np.ones(CHANNELS), np.linspace(-1, 1, CHANNELS)]),
        "rv": 15 * chebyshev.nodes(4),
    }
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype if leaf.dtype.kind == "f" else None), tree)


def spectra(given):
    spectrograph = given["spectrograph"]
    transform = spectrograph.transform(given["flux"], 10.0)
    return spectrograph.observe(transform, log_shift(given["rv"], 3.0), given["views"])


def grid_fit(given, interpolated=False):
    pairs, one = [(a, b) for a in KEYS for b in KEYS if a <= b], jnp.ones((1, 1), given["rv"].dtype)
    linear = tuple((key, 0, 4) for key in KEYS)
    terms = Terms(linear, tuple((pair, 0, 4) for pair in pairs), interpolated)
    columns = Columns(given["carrier"], SHAPES.astype(one.dtype), support=SUPPORT)
    spaxels = eliminate(given["data"], given["bands"], (columns,))
    basis = expand(spectra(given)[None], one, one, given["basis"], given["modes"], terms, 2)
    moments = project(spaxels, one.repeat(SPAXELS, 0), basis)
    moments = jax.tree.map(lambda each: each.reshape(-1, *FIELD, 4), moments)
    null = sum_null(jax.tree.map(lambda each: each.reshape(FIELD), spaxels.null), 3)
    return fit_planet(*sum_stamps(moments, stamp_weights(given["psf"], terms)), null)


def dense_fit(given, x, y, n):
    """The whole field as one problem, with only the stamp's pixels good."""
    inside = jnp.zeros((5, 6)).at[x : x + 3, y : y + 3].set(1)[1:-1, 1:-1].reshape(-1, 1) > 0
    psf = jnp.zeros((5, 6, 2)).at[x : x + 3, y : y + 3].set(given["psf"])[1:-1, 1:-1].reshape(-1, 2)
    planet = psf @ given["basis"] * spectra(given)[0, n]
    planet = planet - lowpass(planet, given["modes"])
    star = jnp.einsum("sc,kc,st->sctk", given["carrier"], SHAPES, jnp.eye(SPAXELS))
    design = jnp.column_stack([planet.ravel(), star.reshape(planet.size, -1)])
    with jax.ensure_compile_time_eval():
        known = inputs(float)
        rows = zip(np.asarray(known["variance"]), np.asarray(known["good"]), strict=True)
    covariance = block_diag(*(covariance_of(*row, [CORRELATION]) for row in rows))
    return dense.solve(given["data"].ravel(), design, covariance, good=(given["good"] & inside).ravel())


@pytest.mark.parametrize("partial", [[], [0.5], [0.6, -0.3], [0.3, 0.2, -0.4]])
def test_the_bands_invert_the_autoregressive_covariance(partial):
    rng = np.random.default_rng(0)
    variance, good = rng.uniform(1, 9, 40), rng.random(40) > 0.15
    (bands,), (log_det,) = autoregressive(variance[None], good[None], np.array([partial]))
    upper = sum(np.diag(band[: 40 - lag], lag) for lag, band in enumerate(bands))
    precision, covariance = (
        upper + np.triu(upper, 1).T,
        covariance_of(variance, good, partial)[np.ix_(good, good)],
    )
    np.testing.assert_allclose(precision[np.ix_(good, good)], np.linalg.inv(covariance), atol=1e-12)
    assert not precision[~good].any() and log_det == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_the_projection_is_the_mirrored_fourier_filter():
    values = np.random.default_rng(0).normal(size=(3, 1665))
    np.testing.assert_allclose(
        lowpass(values, cosine_modes(1665, 40)), fourier_lowpass(values, 40), atol=1e-13
    )


@pytest.mark.parametrize("interpolated", [False, True])
def test_values_and_gradients_match_the_dense_solver(interpolated):
    given = inputs(float)

    def fast(flux):
        fit = grid_fit(given | {"flux": flux}, interpolated)
        return fit.log_posterior()[0, 1, 3] - fit.log_posterior()[0, 1, 0], fit

    def slow(flux):
        fits = [dense_fit(given | {"flux": flux}, 0, 1, n) for n in (3, 0)]
        return fits[0].log_posterior() - fits[1].log_posterior(), fits[0]

    ((value, fit), gradient), ((expected, full), expected_gradient) = (
        jax.jit(jax.value_and_grad(function, has_aux=True))(given["flux"]) for function in (fast, slow)
    )
    assert value == pytest.approx(float(expected), abs=1e-9)
    np.testing.assert_allclose(gradient, expected_gradient, atol=1e-9)
    unbiased = full.pixels / (full.pixels - full.parameters)
    np.testing.assert_allclose(
        [each[0, 1, 3] for each in (fit.flux, fit.snr, fit.log_det, fit.noise_variance)],
        [full.amplitudes[0], full.snr[0] * unbiased**-0.5, full.log_det, full.noise_variance * unbiased],
    )
    assert (fit.null.pixels[0, 1, 0], fit.null.parameters[0, 1, 0] + 1) == (full.pixels, full.parameters)


def test_maps_over_templates():
    given = inputs(float)
    fluxes = jnp.stack([given["flux"], 3 * given["flux"]])
    found = jax.jit(jax.vmap(lambda flux: grid_fit(given | {"flux": flux}).flux))(fluxes)
    np.testing.assert_allclose(found[0], 3 * found[1])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("variant", [False, True])
def test_the_grid_and_its_gradient_lower_for_cuda(dtype, variant):
    def total(flux, given):
        fit = grid_fit(given | {"flux": flux}, interpolated=variant)
        return (fit.log_posterior() + fit.snr + fit.delta_bic).sum()

    given = inputs(dtype, product=variant)
    assert_lowers_for_cuda(jax.value_and_grad(total), given["flux"], given, float32=dtype == "float32")


def explicit_moments(given):
    one = jnp.ones((1, 1), given["rv"].dtype)
    columns = Columns(given["carrier"], SHAPES.astype(one.dtype), support=SUPPORT)
    spaxels = eliminate(given["data"], given["bands"], (columns,))
    planet, series, flat = spectra(given)[None], one.repeat(SPAXELS, 0), jnp.ones_like(given["data"][:1])
    nothing = Continuum(0 * flat, flat, flat)
    return (
        write_out(spaxels, series, planet_runs(planet, flat, one, nothing, 1, one.dtype), given["basis"]),
        written_at_nodes(planet, spaxels, series, flat, given["basis"]),
        project(spaxels, series, expand(planet, one, one, given["basis"], None, every_term(1, 2), 2)),
    )


def test_the_explicit_kernel_gives_the_structured_ones_moments():
    *explicit, structured = jax.jit(explicit_moments)(inputs(float))
    for own in explicit:
        np.testing.assert_allclose(own.linear, structured.linear, atol=1e-12)
        np.testing.assert_allclose(own.square, structured.square, atol=1e-12)


def test_lines_alone_are_summed_with_the_whole_precision_matrix():
    given = inputs(float)
    lines = np.random.default_rng(1).normal(size=(2, 3, CHANNELS))
    moments, null = jax.jit(project_lines)(given["data"], given["bands"], lines, 5)
    good, data = np.asarray(given["good"][0]), np.asarray(given["data"][0])
    covariance = covariance_of(np.asarray(given["variance"][0]), good, [CORRELATION])[np.ix_(good, good)]
    vectors = np.stack([*lines[:, 2], data])[:, good]
    expected = vectors @ np.linalg.solve(covariance, vectors.T)
    found = [*moments.square[:, 0, 2], *moments.linear[:, 0, 2], null.chi2[0]]
    np.testing.assert_allclose(found, expected[[0, 0, 1, 0, 1, 2], [0, 1, 1, 2, 2, 2]])
    assert null.parameters[[0, 5],].tolist() == [5, 0]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_explicit_and_rough_kernels_lower_for_cuda(dtype):
    def both(given):
        return jax.tree.leaves(
            [explicit_moments(given)[:2], project_lines(given["data"], given["bands"], spectra(given), 5)]
        )

    assert_lowers_for_cuda(both, inputs(dtype), float32=dtype == "float32")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_dense_solver_and_correlation_lower_for_cuda(dtype):
    def total(data, design, covariance):
        fits = dense.solve(data, design, covariance), dense.solve(data, design, data, prior_sigma=2.0)
        return (
            sum(fit.log_posterior() + fit.snr[0] for fit in fits)
            + cross_correlate(data, design.T).log_likelihood()[0]
        )

    arguments = jnp.ones(6, dtype), jnp.ones((6, 2), dtype), jnp.eye(6, dtype=dtype)
    assert_lowers_for_cuda(jax.value_and_grad(total, (0, 1)), *arguments, float32=dtype == "float32")
