"""The built wheel works outside the checkout, and importing it has no side effects."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from released import check_json


def python(*words, **options):
    return subprocess.run(
        [sys.executable, *words], check=True, capture_output=True, text=True, **options
    ).stdout


def test_the_demo_runs_from_a_wheel(tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, Path(__file__).parents[1])
    python(
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--target",
        tmp_path / "site",
        *tmp_path.glob("*.whl"),
    )
    as_a_user = {"PYTHONPATH": str(tmp_path / "site"), "XLA_FLAGS": ""}
    elsewhere = {"cwd": tmp_path, "env": os.environ | as_a_user}
    places = python("-c", "import jaxrv, jaxrv_kernels as k; print(jaxrv.__file__, k.__file__)", **elsewhere)
    assert places.count(str(tmp_path / "site")) == 2
    report = json.loads(python("-m", "jaxrv", "demo", "--json", **elsewhere))
    check_json(report, "demo")
    assert report["simulated"] and report["orbit"]["converged"]
    assert abs(report["combined"]["rv"] - report["truth"]["rv"]) < 3 * report["combined"]["rv_err"]
    assert report["mean_offset_kms"] == pytest.approx(report["truth"]["mean_offset_kms"], abs=0.3)
    assert report["orbit"]["parameters"]["inc1"]["median"] == pytest.approx(20.8, abs=4.5)  # the paper's
    text = python("-m", "jaxrv", "demo", "--no-plots", **elsewhere)
    assert "SIMULATED" in text and f"{report['combined']['rv']:.2f} +/-" in text
    assert list(tmp_path.glob("jaxrv-demo/**/*.png"))


def test_every_public_name_loads_and_changes_no_global_setting():
    script = """
import jax, matplotlib, numpy, astropy.utils.iers as iers
def settings():
    backend = matplotlib.get_backend(auto_select=False)
    return jax.config.jax_enable_x64, backend, iers.conf.auto_download, iers.conf.auto_max_age, numpy.geterr()
before = settings()
import jaxrv
assert all(callable(getattr(jaxrv, name)) for name in jaxrv.__all__ if name != "__version__")
print(settings() == before)
"""
    assert python("-c", script) == "True\n"
