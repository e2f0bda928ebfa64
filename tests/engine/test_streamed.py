"""A cube gives one result, whether it goes whole, in blocks of spaxels, or streamed from the host."""

import errno
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxrv
from jaxrv.engine.blocks import by_blocks, by_live_blocks
from jaxrv.engine.streamed import Scratch
from jaxrv.search.search import fit_fields
from stages import asked

WHOLE, IN_BLOCKS, STREAMED = (jaxrv.Compute(memory_gb=gb) for gb in (1, 0.018, 0.016))
pytestmark = pytest.mark.filterwarnings("ignore::jaxrv.JaxrvWarning")


@pytest.fixture(scope="module")
def night():
    sizes = {"shape": (15, 26), "channels": 400, "exposures": 1, "skies": 0, "standards": 0}
    return jaxrv.simulate_night(**sizes, flaws=True, flux_ratio=4e-4)


@pytest.fixture(scope="module")
def cube(night, changed):
    """With stated errors, dead spaxels, and a leftover that only a principal component follows."""
    cube, rng = night.science[0], np.random.default_rng(0)
    leftover = 0.05 * cube.flux.mean() * rng.normal(size=(15, 26, 1)) * rng.normal(size=400)
    good = np.ones(cube.flux.shape, bool)
    good[:2, :9] = False
    return changed(cube, cube.flux + leftover, good, np.sqrt(np.abs(cube.flux) + cube.flux.mean()))


def fitted_in(compute, cube, model):
    with compute.scope():
        return fit_fields([asked(cube, model)], compute)[0]


@pytest.mark.parametrize("compute", [IN_BLOCKS, STREAMED], ids=["in blocks", "streamed"])
def test_the_result_is_that_of_the_whole_cube(night, cube, model_of, compute):
    model = model_of(night)
    fit = fitted_in(compute, cube, model)
    chunks = fit.query.search(compute).chunks
    assert chunks.spaxels < 100 and chunks.nodes < 24 and fit.field.imprint.field.modes.images.any()
    large = fit.frame.flux, fit.field.fitted.flux, fit.field.fitted.precision.bands, *fit.field.imprint.pixels
    assert all(isinstance(values, np.ndarray) == (compute is STREAMED) for values in large)
    found, whole = (jaxrv.detect(cube, model, compute=own) for own in (compute, WHOLE))
    assert whole.best.rv == pytest.approx(night.truth.rv, abs=4 * whole.best.rv_err)
    assert found.best.rv == pytest.approx(whole.best.rv, abs=1e-3)
    np.testing.assert_allclose(found.snr, whole.snr, atol=1e-4)
    np.testing.assert_allclose(
        found.fit.field_residual, whole.fit.field_residual, atol=1e-3 * cube.flux.mean()
    )
    np.testing.assert_allclose(
        found.cross_correlation.companion, whole.cross_correlation.companion, atol=0.05
    )


def test_a_streamed_fit_resumes_and_never_holds_the_cube(night, cube, model_of, monkeypatch):
    first, whole = (fitted_in(own, cube, model_of(night)) for own in (STREAMED, WHOLE))
    sizes, trace = [], jax.stages.Compiled.__call__
    monkeypatch.setattr(
        jax.stages.Compiled,
        "__call__",
        lambda self, *given: sizes.append(self.as_text()) or trace(self, *given),
    )
    again, expected = (
        fit_fields([replace(fit.query, start=fit.field.imprint)], own)[0].field.fitted
        for fit, own in ((first, STREAMED), (whole, WHOLE))
    )
    np.testing.assert_allclose(again.flux, expected.flux, atol=1e-3)
    assert ["[390,400]" in text for text in sizes] == [False, True]


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_pass_may_read_what_it_made_the_time_before(monkeypatch, platform):
    """Each platform has its own kind of callback, and a GPU's runs on a CPU too."""
    monkeypatch.setattr("jaxrv.engine.streamed.this_device", lambda: SimpleNamespace(platform=platform))
    plan, values = SimpleNamespace(block=2, differentiable=False), np.arange(30, dtype="f4").reshape(6, 5)

    def step(_, state):
        both, total = by_blocks(plan, lambda a, b: ((b, a + b), a.sum()), *state[0])
        return both, state[1] + total

    with Scratch() as host:
        start = (host.given(values), host.given(values)), np.float32(0)
        (_, last), total = jax.jit(lambda state: jax.lax.fori_loop(0, 5, step, state))(start)
        np.testing.assert_array_equal(host.taken(last), 13 * values)  # Fibonacci's numbers
    assert total == (1 + 1 + 2 + 3 + 5) * values.sum()


def test_dead_spaxels_are_gathered_into_blocks_that_are_skipped():
    live, values = np.arange(12) % 3 == 1, np.arange(1.0, 25).reshape(12, 2)
    plan = SimpleNamespace(block=3, differentiable=False)
    found = jax.jit(partial(by_live_blocks, plan, lambda block: 2 * block))(live, values)
    np.testing.assert_array_equal(found[live], 2 * values[live])
    assert found.any(axis=1).sum() == 6  # the four live ones, in two blocks


def test_a_full_disk_is_named(night, cube, model_of, monkeypatch, tmp_path):
    def full():
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("jaxrv.engine.streamed.TemporaryFile", full)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(jaxrv.OutputError, match=r"No space left.*TMPDIR") as raised:
        jaxrv.detect(cube, model_of(night), compute=STREAMED)
    assert raised.value.file == str(tmp_path)
