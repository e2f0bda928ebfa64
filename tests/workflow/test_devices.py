"""Faults of GPU nodes, with stand-ins for the back end."""

import os
import subprocess
import sys

import jax
import pytest

import jaxrv
from jaxrv.search import tile

PLUGINS = {
    "while loading": 'def initialize():\n    raise RuntimeError("cuInit failed: driver too old")',
    "while starting": """
from jax.extend.backend import register_backend_factory
def start():
    raise RuntimeError("cuInit failed: driver too old")
def initialize():
    register_backend_factory("rocm", start, priority=500, fail_quietly=False)
""",
}
ASK = """
import warnings, jax, jaxrv
with warnings.catch_warnings(record=True) as heard:
    print(jaxrv.Compute(device="cpu").describe(), len(heard), jax.numpy.ones(2).sum())
    print(jaxrv.Compute().describe(), *(each.message for each in heard))
try:
    jaxrv.Compute(device="gpu").devices()
except jaxrv.InputError as error:
    print(error)
"""
COMPILE = """
import jax, jaxrv.compute
jaxrv.compute.keep_compiled_kernels()
print(jax.jit(lambda x: 2 * x + 1)(20))
"""


def python(script, **environment):
    clean = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    run = subprocess.run(
        [sys.executable, "-c", script], env=clean | environment, capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (0, "")
    return run.stdout.splitlines()


@pytest.mark.parametrize("when", PLUGINS)
def test_a_plugin_that_fails_is_reported_and_the_cpu_still_works(tmp_path, when):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "stand_in.py").write_text(PLUGINS[when])
    cpu, auto, gpu = python(ASK, PYTHONPATH=str(tmp_path))
    assert cpu == "1 × cpu, float64 0 2.0"
    assert auto.startswith("1 × cpu") and "driver too old" in auto and "driver too old" in gpu


def test_a_damaged_compilation_cache_heals(tmp_path):
    assert python(COMPILE, XDG_CACHE_HOME=str(tmp_path)) == ["41"]
    (entry,) = (tmp_path / "jaxrv").iterdir()
    size = entry.stat().st_size
    os.truncate(entry, size // 2)
    assert python(COMPILE, XDG_CACHE_HOME=str(tmp_path)) == ["41"]
    assert entry.stat().st_size > 0.9 * size


def test_a_job_that_overflows_the_device_is_tried_with_less(night, model_flags, cli, tmp_path, monkeypatch):
    moments, room = tile.Tile.moments, [0.5e9]

    def on_a_small_card(self, *arguments):
        if self.engine.budget > room[0]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 123 bytes.")
        return moments(self, *arguments)

    monkeypatch.setattr(tile.Tile, "moments", on_a_small_card)
    words = ["detect", night[0].science[0], "--template", night[0].template, *model_flags, "--no-plots"]
    status, _, err = cli(*words, "--out", tmp_path)
    assert status == 0 and "trying --memory 0.33" in err
    assert jaxrv.read_detection(next(tmp_path.glob("exposures/*.fits"))).detected
    room[0] = 0
    status, _, err = cli(*words, "--out", tmp_path, "--redo")
    assert status == 2 and "out of memory" in err
