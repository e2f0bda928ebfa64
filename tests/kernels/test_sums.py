"""Each solver, from a spectrum to a stamp's fit as one pure function: against the dense one, and for CUDA."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

from closed_form import covariance_of
from jaxrv.engine.control import narrow
from jaxrv.engine.evidence import lines_alone, maps_of
from jaxrv.engine.types import Precision
from jaxrv.model.optics import Channels
from jaxrv_kernels import chebyshev, dense
from jaxrv_kernels.correlation import cross_correlate
from jaxrv_kernels.doppler import log_shift
from jaxrv_kernels.filters import cosine_modes, highpass, lowpass, shifted
from jaxrv_kernels.linalg import whiten
from jaxrv_kernels.noise import autoregressive
from jaxrv_kernels.starlight import Columns, Spaxels, eliminate
from jaxrv_kernels.sums import PlanetSpectra, by_series, direct, written_out
from lowering import assert_lowers_for_cuda
from reference import lowpass as fourier_lowpass

CHANNELS, FIELD, SPAXELS = 80, (3, 4), 12
SUPPORT, CORRELATION = ((0, 50), (30, 80)), 0.4
SHAPES = np.stack([np.arange(CHANNELS) < 50, np.arange(CHANNELS) >= 30]) * 1.0
SOLVERS = [(direct, False), (direct, True), (written_out, False), (by_series, True)]  # and whether filtered


def inputs(dtype, filtered=True, product=False):
    rng = np.random.default_rng(0)
    good = rng.random((SPAXELS, CHANNELS)) > 0.1
    good[5] = False
    variance, wavelength = rng.uniform(1, 3, good.shape), 2 * np.exp(1e-4 * np.arange(CHANNELS))
    seen = Channels(wavelength + np.c_[[0, 1e-4]], np.full((2, CHANNELS), [[30.0], [33.0]]), 30.0, False)
    grid = seen.grid(100, sizes := seen.sizes(100))
    tree = {
        "flux": 1 + 0.3 * rng.normal(size=(2, grid.size)),
        "data": rng.normal(size=good.shape),
        "good": good,
        "variance": variance,
        "bands": autoregressive(variance, good, np.full((SPAXELS, 1), CORRELATION))[0],
        "carrier": rng.normal(size=good.shape),
        "spectrograph": seen.spectrograph(grid, sizes, rng.uniform(0.5, 1, grid.size) if product else None),
        "state": np.arange(SPAXELS) % 2,
        "modes": cosine_modes(CHANNELS, 3) if filtered else None,
        "psf": rng.random((3, 3, 2)),
        "basis": np.stack([np.ones(CHANNELS), np.linspace(-1, 1, CHANNELS)]),
        "rv": 15 * chebyshev.nodes(4),
    }
    return jax.tree.map(jnp.asarray, narrow(tree, dtype))


def spectra(given):
    """Of two planet columns."""
    spectrograph = given["spectrograph"]
    transform = spectrograph.transform(given["flux"], 10.0)
    return spectrograph.observe(transform, log_shift(given["rv"], 3.0), product=True)


def grid_fit(given, solver):
    """Each spaxel is in one of the two states, so that their series is exact."""
    dtype = given["rv"].dtype
    spaxels = eliminate(
        given["data"], given["bands"], (Columns(given["carrier"], SHAPES.astype(dtype), support=SUPPORT),)
    )
    planet = PlanetSpectra(
        spectra(given), jnp.array([[1, 0], [-1, 1]], dtype), given["basis"], given["modes"], 1
    )
    sums = solver(planet)(spaxels, jnp.stack([1 + 0 * given["state"], given["state"]], axis=1).astype(dtype))
    images, plan = given["psf"].reshape(9, 2), SimpleNamespace(field=FIELD)
    return maps_of(sums, spaxels.null, spaxels.null.log_det, images, plan)[0].fit


def dense_fit(given, x, y, n):
    """The whole field as one problem, with only the stamp's pixels good."""
    inside = jnp.zeros((5, 6)).at[x : x + 3, y : y + 3].set(1)[1:-1, 1:-1].reshape(-1, 1) > 0
    psf = jnp.zeros((5, 6, 2)).at[x : x + 3, y : y + 3].set(given["psf"])[1:-1, 1:-1].reshape(-1, 2)
    planet = highpass(psf @ given["basis"] * spectra(given)[:, given["state"], n], given["modes"])
    star = jnp.einsum("sc,kc,st->sctk", given["carrier"], SHAPES, jnp.eye(SPAXELS))
    design = jnp.column_stack([*planet.reshape(2, -1), star.reshape(planet[0].size, -1)])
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


@pytest.mark.parametrize(("solver", "filtered"), SOLVERS)
def test_values_and_gradients_match_the_dense_solver(solver, filtered):
    given, error = inputs(float, filtered), 1e-4 if solver is by_series else 1e-9  # which sums in float32

    def fast(flux):
        fit = grid_fit(given | {"flux": flux}, solver)
        return fit.log_posterior()[1, 3] - fit.log_posterior()[1, 0], fit

    def slow(flux):
        fits = [dense_fit(given | {"flux": flux}, 0, 1, n) for n in (3, 0)]
        return fits[0].log_posterior() - fits[1].log_posterior(), fits[0]

    ((value, fit), gradient), ((expected, full), expected_gradient) = (
        jax.jit(jax.value_and_grad(function, has_aux=True))(given["flux"]) for function in (fast, slow)
    )
    assert value == pytest.approx(float(expected), abs=error)
    np.testing.assert_allclose(gradient, expected_gradient, atol=error)
    unbiased = full.pixels / (full.pixels - full.parameters)
    np.testing.assert_allclose(
        [values[1, 3] for values in (*fit.amplitudes, fit.log_det, fit.noise_variance)],
        [*full.amplitudes[:2], full.log_det, full.noise_variance * unbiased],
        rtol=100 * error,
    )
    assert (fit.null.pixels[1, 0], fit.null.parameters[1, 0] + 2) == (full.pixels, full.parameters)


def test_float32_holds_a_planet_whose_continuum_the_starlight_fits():
    """Lines of 1% leave a ten-thousandth of ⟨g, g⟩, so plain sums in float32 would err by a thousandth."""
    given, rng = inputs(float, filtered=False), np.random.default_rng(1)
    lines = 1 + 0.01 * rng.normal(size=(1, 2, 4, CHANNELS))
    planet = PlanetSpectra(lines, np.array([[1.0, 0], [-1, 1]]), np.ones((1, CHANNELS)), None, 1)
    spaxels = eliminate(given["data"], given["bands"], (Columns(jnp.ones((SPAXELS, CHANNELS))),))
    series = jnp.stack([1.0 + 0 * given["state"], given["state"]], axis=1)
    found, expected = written_out(planet, np.float32)(spaxels, series), direct(planet)(spaxels, series)
    np.testing.assert_allclose(found.a, expected.a, rtol=3e-5)
    np.testing.assert_allclose(found.b, expected.b, atol=1e-5 * np.sqrt(expected.a.max()))


@pytest.mark.parametrize("reach", [2, None])
def test_whitening_inverts_lapacks_factor_and_drops_a_dependent_column(reach):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(5, 9, 12)) * np.triu(np.tril(np.ones((9, 12)), 2))
    design[:, 3], design[:, 4] = np.eye(12)[4], 2 * np.eye(12)[4]
    gram, kept = design @ design.mT, np.arange(9) != 4
    whitener, log_det, count = whiten(gram, reach)
    factor = np.linalg.cholesky(gram[:, kept][..., kept])
    np.testing.assert_allclose(whitener[:, kept][..., kept] @ factor, [np.eye(8)] * 5, atol=1e-8)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(factor @ factor.mT)[1])
    assert not whitener[:, 4].any() and count.tolist() == [8] * 5


def test_maps_over_templates():
    given = inputs(float, filtered=False)
    fluxes = jnp.stack([given["flux"], 3 * given["flux"]])
    found = jax.jit(jax.vmap(lambda flux: grid_fit(given | {"flux": flux}, written_out).flux))(fluxes)
    np.testing.assert_allclose(found[0], 3 * found[1])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("solver", "filtered"), SOLVERS[1:])
def test_each_solver_and_its_gradient_lower_for_cuda(dtype, solver, filtered):
    def total(flux, given):
        fit = grid_fit(given | {"flux": flux}, solver)
        return (fit.log_posterior() + fit.snr + fit.delta_bic).sum()

    given = inputs(dtype, filtered, product=solver is direct)
    assert_lowers_for_cuda(jax.value_and_grad(total), given["flux"], given, float32=dtype == "float32")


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


def test_long_spectra_are_taken_in_parts_with_the_same_result(monkeypatch):
    rng, channels = np.random.default_rng(3), np.arange(60.0)
    design, weights = np.array([np.ones(60), channels / 60]), rng.uniform(1, 2, 60)
    shifts, residual = np.linspace(-2, 2, 7), rng.normal(size=60)

    def lines_at(shifts):
        return jnp.cos(0.5 * (channels - shifts[:, None]))[None]

    monkeypatch.setattr("jaxrv.engine.evidence._MOST_SAMPLES", 180)  # three parts, the last padded
    bands = jnp.asarray(weights)[None, None]
    spaxels = Spaxels(bands, jnp.asarray(residual)[None], (), None, None)
    noise = Precision(bands, bands[0, 0], *[None] * 4)
    found = jax.jit(lambda: lines_alone(lines_at, jnp.asarray(shifts), jnp.asarray(design), noise)(spaxels))()
    lines, root = np.cos(0.5 * (channels - shifts[:, None])), np.sqrt(weights)
    lines -= np.linalg.lstsq((design * root).T, (lines * root).T)[0].T @ design
    np.testing.assert_allclose(found.a.ravel(), lines**2 @ weights, rtol=1e-4)
    np.testing.assert_allclose(found.b.ravel(), lines @ (weights * residual), atol=1e-3)

    monkeypatch.setattr("jaxrv_kernels.filters._MOST_SHIFTED", 100)
    moved = jax.jit(shifted)(lines_at(shifts)[0], jnp.full(60, 1.3))
    np.testing.assert_allclose(moved[:, 10:-10], lines_at(shifts + 1.3)[0, :, 10:-10], atol=2e-3)
