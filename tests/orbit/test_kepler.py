import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrv_kernels.kepler import Elements, arctan2, eccentric_anomaly, ephemeris, sincos
from lowering import assert_lowers_for_cuda


def random_orbits(count):
    rng = np.random.default_rng(0)
    ranges = [(1, 200), (0, 0.99), (0, 360), (0, 1), (0, 180), (0, 360), (0.1, 3), (5, 200), (0, 0)]
    return Elements(*(rng.uniform(low, high, count) for low, high in ranges))


def test_sincos_is_exact_to_rounding():
    turns = np.linspace(-3, 3, 10_001)
    np.testing.assert_allclose(
        sincos(turns), [np.sin(2 * np.pi * turns), np.cos(2 * np.pi * turns)], atol=4e-15
    )


def test_arctan2_is_exact_to_rounding():
    y, x = np.random.default_rng(0).normal(size=(2, 10_000)) * np.geomspace(1e-6, 1e6, 10_000)
    y[:4], x[:4] = [0, 0, 1, -1], [1, -1, 0, 0]
    np.testing.assert_allclose(jax.jit(arctan2)(y, x), np.arctan2(y, x), rtol=0, atol=2e-15)


@pytest.mark.parametrize("ecc", [0.0, 1e-9, 0.3, 0.9, 0.99, 0.9999])
def test_solver_inverts_keplers_equation(ecc):
    anomaly = np.concatenate([np.linspace(-np.pi, np.pi, 2001), np.geomspace(1e-9, 1, 2000)])
    found = jax.jit(eccentric_anomaly)((anomaly - ecc * np.sin(anomaly)) / (2 * np.pi), ecc)
    np.testing.assert_allclose(
        found, [np.sin(anomaly), np.cos(anomaly)], rtol=0, atol=1e-12 if ecc <= 0.99 else 1e-11
    )


def test_positions_and_rvs_match_orbitize():
    from orbitize.kepler import calc_orbit

    o, epochs = random_orbits(2000), np.linspace(50000, 62000, 7)
    angles = np.radians([o.inc, o.aop, o.pan])
    expected = calc_orbit(epochs, o.sma, o.ecc, *angles, o.tau, o.plx, o.mtot, tolerance=1e-13)
    np.testing.assert_allclose(jax.jit(ephemeris)(o, epochs[:, None] - 58849), expected, rtol=1e-6)


@pytest.mark.parametrize("ecc", [0.0, 0.6])
def test_gradients_match_finite_differences(ecc):
    def track(values):
        return jnp.stack(ephemeris(Elements(*values), 700.0))

    values, steps = np.array([5.0, ecc, 40, 0.2, 60, 100, 1.3, 30, 0]), 1e-6 * np.eye(9)
    compiled = jax.jit(track)
    expected = np.stack([(compiled(values + h) - compiled(values - h)) / 2e-6 for h in steps], axis=1)
    np.testing.assert_allclose(jax.jit(jax.jacrev(track))(values), expected, rtol=1e-6, atol=1e-6)


def test_float32_stays_float32_and_close():
    orbits = Elements(*np.float32(random_orbits(100)))
    single, double = (jax.jit(ephemeris)(o, np.float32(300)) for o in (orbits, Elements(*np.float64(orbits))))
    assert single[0].dtype == np.float32
    np.testing.assert_allclose(np.subtract(single, double)[:2] / (orbits.sma * orbits.plx), 0, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_kernel_and_gradient_lower_for_cuda(dtype):
    args = np.array(random_orbits(8), dtype), np.zeros((3, 1), dtype)

    def total(values, days):
        return sum(part.sum() for part in ephemeris(Elements(*values), days))

    for function in (total, jax.grad(total)):
        assert_lowers_for_cuda(function, *args, float32=dtype is np.float32)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x @ x,
        lambda x: x * np.ones(2),
        lambda x: x * np.float64(2),
        lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x),
    ],
    ids=["TF32 product", "float64 array", "float64 scalar", "callback"],
)
def test_lowering_check_catches(function):
    with pytest.raises(AssertionError):
        assert_lowers_for_cuda(function, np.ones((2, 2), np.float32), float32=True)
