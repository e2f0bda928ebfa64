import gc
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

import jaxrv.compute
from jaxrv.compute import keep_compiled_kernels

jax.config.update("jax_enable_x64", True)
gc.set_threshold(
    100_000, 5, 5
)  # Tracing makes many small objects, and the default would scan them all often.
settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--reseed", type=int, default=0, help="add this to the seeds of all simulations and samplers"
    )


def _wants_gpu(config):
    return bool(re.search(r"(?<!not )\bgpu\b", config.getoption("markexpr")))


def _choose_platform(config):
    """The CPU, on any machine; but with ``-m gpu`` the GPU, however small the work."""
    if _wants_gpu(config):
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        jaxrv.compute._GPU_START_SECONDS = 0
    else:
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items if _wants_gpu(config) else ():
        if item.path.parent.name in ("kernels", "engine"):
            item.add_marker("gpu")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and jax.default_backend() != "gpu":
        pytest.skip("needs a GPU, and -m gpu")
    if item.get_closest_marker("long") and "long" not in item.config.getoption("markexpr"):
        pytest.skip("is a long run, for make long")


def pytest_configure(config):
    """Compiling takes most of the tests' time. So they share a cache, which is not the user's own, and use
    XLA's older code generator, which needs a third less of it, in one piece, and no autotuning."""
    _choose_platform(config)
    flags = "cpu_use_fusion_emitters=false", "cpu_parallel_codegen_split_count=1", "gpu_autotune_level=0"
    quick = {"XLA_FLAGS": " ".join(f"--xla_{flag}" for flag in flags)}
    if "XLA_FLAGS" not in os.environ:
        # An XLA that does not know a flag ends the process.
        trial = [sys.executable, "-c", "import jax; jax.devices('cpu')"]
        if subprocess.run(trial, env=os.environ | quick, capture_output=True).returncode == 0:
            os.environ.update(quick)
    if hasattr(config, "workerinput"):
        _take_a_core(config.workerinput)
    else:
        os.environ["XDG_CACHE_HOME"] = folder = tempfile.mkdtemp()
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        config.add_cleanup(lambda: shutil.rmtree(folder))
        if config.getoption("numprocesses", None):
            import arviz  # noqa: F401 (its first import writes a file in that folder, and workers would collide)
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    keep_compiled_kernels()
    if step := config.getoption("reseed"):
        seeded = np.random.default_rng
        np.random.default_rng = lambda seed=None: seeded(seed + step if isinstance(seed, int) else seed)


def _take_a_core(worker):
    """With no core to spare, XLA's threads in each test process would only get in the others' way."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if len(cores) == worker["workercount"]:
        os.sched_setaffinity(0, [cores[int(worker["workerid"][2:]) % len(cores)]])


@pytest.fixture(scope="session")
def shared():
    """The folder of public spectra, models and the independent night generator."""
    if "JAXRV_SHARED" not in os.environ:
        pytest.skip("JAXRV_SHARED is not set, so the public validation data are not available")
    return Path(os.environ["JAXRV_SHARED"])


@pytest.fixture(scope="session")
def make_night(shared, tmp_path_factory, pytestconfig):
    """Run the independent generator once for each set of flags; returns its folder and its truth."""
    nights = {}

    def make(flags=""):
        if flags not in nights:
            folder = tmp_path_factory.mktemp("night")
            script = shared / "reference" / "make_night.py"
            words = flags.split() if "--seed" in flags else [*flags.split(), "--seed", "0"]
            at = words.index("--seed") + 1
            words[at] = str(int(words[at]) + pytestconfig.getoption("reseed"))
            subprocess.run([sys.executable, script, folder, *words], check=True)
            nights[flags] = folder, json.loads((folder / "truth.json").read_text())
        return nights[flags]

    return make


@pytest.fixture
def cli(capsys):
    """Run a command in this process; returns its exit status, standard output and standard error."""
    from jaxrv.cli.main import main

    def run(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run
