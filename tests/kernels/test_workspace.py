"""A CPU's programs keep their temporary arrays in spare ones, which last while jaxrv is at work."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrv
from jaxrv_kernels.arrays import Compiled

SIZE = 2**16
VALUES = np.random.default_rng(0).normal(size=SIZE).astype(np.float32)


def spread(values):
    return jnp.sort(values)[-100] - jnp.sort(values**2)[100]


@pytest.fixture
def calls(monkeypatch):
    """Gives each call's temporary bytes, and the addresses of any spare arrays."""
    seen, call = [], jax.stages.Compiled.__call__

    def watched(program, *given):
        spares = {spare.unsafe_buffer_pointer(): spare for spare in given[0]} if given[1:] else {}
        seen.append((program.memory_analysis().temp_size_in_bytes, set(spares)))
        return call(program, *given)

    monkeypatch.setattr(jax.stages.Compiled, "__call__", watched)
    with jax.default_device(jax.devices("cpu")[0]):
        yield seen


def test_temporary_arrays_lie_in_the_same_spares_call_after_call(calls):
    plain, spared = Compiled(spread), Compiled(spread, spares=lambda values: (3, values.size))
    with jaxrv.Compute(device="cpu").scope():
        results = [program(VALUES) for program in (plain, spared, spared)]
    assert results == [np.sort(VALUES)[-100] - np.sort(VALUES**2)[100]] * 3
    (without, _), (left, first), (_, second) = calls
    assert left < VALUES.nbytes <= without and len(first) == 3 and first == second


def test_the_spares_go_when_the_work_ends(calls):
    def spares():
        return sum(values.shape == (SIZE + 1,) for values in jax.live_arrays("cpu"))

    with jaxrv.Compute(device="cpu").scope():
        Compiled(spread, spares=lambda _: (3, SIZE + 1))(VALUES)
        assert spares() == 3
    assert spares() == 0


def test_programs_that_run_at_once_have_their_own():
    program = Compiled(spread, spares=lambda values: (3, values.size))
    inputs = [n * VALUES[: SIZE // (1 + n % 2)] for n in range(24)]
    with jaxrv.Compute().scope(), ThreadPoolExecutor(4) as threads:
        found = list(threads.map(program, inputs))
    assert found == [np.sort(values)[-100] - np.sort(values**2)[100] for values in inputs]
