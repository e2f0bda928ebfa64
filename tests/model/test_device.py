"""The field's fit and the cleaning give on a device what they give in NumPy, and would run on a GPU."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxrv
from jaxrv.model import field
from jaxrv.model.prepare import prepare
from jaxrv.model.sources import Source
from jaxrv.processing.clean import clean
from jaxrv_kernels import clean as clean_kernels
from jaxrv_kernels import field as field_kernels
from jaxrv_kernels import noise as noise_kernels
from lowering import assert_lowers_for_cuda


@pytest.fixture
def lowered(monkeypatch):
    """Checks that each pass of some modules has been called on a device, and lowers for CUDA as it was."""
    calls = {}

    def spy(name, kernel):
        def call(*arguments, **fixed):
            if isinstance(arguments[0], jax.Array):
                calls[name] = kernel, arguments, fixed
            return kernel(*arguments, **fixed)

        return call

    passes = {
        module: [name for name, own in vars(module).items() if hasattr(own, "__wrapped__")]
        for module in (clean_kernels, field_kernels, noise_kernels)
    }
    for module, names in passes.items():
        for name in names:
            monkeypatch.setattr(module, name, spy(name, getattr(module, name)))

    def check(*modules):
        for name in (name for module in modules for name in passes[module]):
            kernel, arguments, fixed = calls[name]
            arrays, others = eqx.partition(arguments, eqx.is_array)
            assert_lowers_for_cuda(
                lambda own: kernel(*eqx.combine(own, others), **fixed),  # noqa: B023
                arrays,
                float32=True,
            )

    return check


def test_the_fields_fit(model_of, monkeypatch, lowered):
    bright = {"halo": 4e-4, "flux_ratio": 3e-4, "flaws": True}  # so that each kind of spectrum is needed
    night = jaxrv.simulate_night(shape=(13, 21), channels=400, exposures=1, skies=0, standards=0, **bright)
    cube, model = night.science[0], replace(model_of(night), spline_nodes=jaxrv.Model.spline_nodes)
    error = np.sqrt(np.abs(cube.flux).mean(axis=2, keepdims=True) / 600) + 0 * cube.flux
    cube = jaxrv.Cube(cube.wavelength, cube.flux, error=error, good=cube.good, observation=cube.observation)
    seed = Source(x=night.truth.x[0], y=night.truth.y[0], rv=-10, templates=model.columns(), snr=20, flux=1)

    def fitted():
        exposure = prepare(cube, model)
        return exposure.patches[0].with_sources([seed], exposure.correction)

    host = fitted()
    monkeypatch.setattr(field, "_PIXELS_FOR_A_DEVICE", 100 * 400)
    device = fitted()
    assert isinstance(host.sheet.residual, np.ndarray) and device.sheet.residual.shape == (384, 400)
    assert host.bands.shape[2] == 2 and host.sheet.shared.scaled[1:].any()
    same = (host.good == device.good).all(axis=2)
    assert same.mean() > 0.99  # a pixel may lie within rounding of the limit for outliers
    np.testing.assert_allclose(device.flux[same], host.flux[same], atol=1e-3)
    np.testing.assert_allclose(device.bands[same], host.bands[same], rtol=3e-3)
    np.testing.assert_allclose(device.noise_log_det[same], host.noise_log_det[same], atol=0.2)
    lowered(field_kernels, noise_kernels)


def test_the_cleaning(lowered):
    rng = np.random.default_rng(0)
    flux, error = rng.normal(50, 1, (20, 700)).astype("f4"), rng.uniform(0.8, 1.2, (20, 700)).astype("f4")
    good = rng.random(flux.shape) > 0.05
    good[3, 200:450], good[4], good[5, 99:102], flux[5, 100] = False, False, True, 90
    host, device = (clean(flux, good, error, on_device=each) for each in (False, True))
    assert np.argwhere(good & ~device.good).tolist() == [[5, 99], [5, 100], [5, 101]]
    np.testing.assert_allclose(device.flux[3, 200:450], 50, atol=2)
    np.testing.assert_allclose(device.flux, host.flux, rtol=1e-6)
    lowered(clean_kernels)
