"""The built wheel works outside the checkout, and importing it has no side effects."""

import json
import os
import subprocess
import sys
from importlib.metadata import distributions
from pathlib import Path

import pytest

from jaxrv.data.digits import with_error


def python(*words, **options):
    return subprocess.run(
        [sys.executable, *words], check=True, capture_output=True, text=True, **options
    ).stdout


_SCRIPT = """
import sys, jax, matplotlib, numpy, astropy.utils.iers as iers
def settings():
    backend = matplotlib.get_backend(auto_select=False)
    return jax.config.jax_enable_x64, backend, iers.conf.auto_download, iers.conf.auto_max_age, numpy.geterr()
before = settings()
import jaxrv, jaxrv_kernels
assert all(callable(getattr(jaxrv, name)) for name in jaxrv.__all__ if name != "__version__")
print(jaxrv.__file__, jaxrv_kernels.__file__, settings() == before)

from jaxrv.cli.main import main
sys.argv = ["jaxrv", "demo"]
sys.exit(main() or main(["demo", "--json", "--no-plots"]))
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The folder into which the wheel is installed."""
    folder = tmp_path_factory.mktemp("wheel")
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", folder, Path(__file__).parents[1])
    flags = "--no-deps", "--no-index", "--no-compile"
    python("-m", "pip", "install", *flags, "--target", folder / "site", *folder.glob("*.whl"))
    return folder / "site"


def test_the_wheel_holds_the_licence(site):
    (wheel,) = distributions(path=[str(site)])
    assert wheel.metadata["License-Expression"] == "BSD-3-Clause"
    assert "the jaxrv developers" in wheel.read_text("licenses/LICENSE")


@pytest.fixture(scope="module")
def printed(site):
    """The lines of one process that loads every name, runs the demo as typed, and resumes it for its JSON."""
    return python("-c", _SCRIPT, cwd=site.parent, env=os.environ | {"PYTHONPATH": str(site)}).splitlines()


def test_every_public_name_loads_from_the_wheel_and_changes_no_global_setting(site, printed):
    assert printed[0].count(str(site)) == 2 and printed[0].endswith(" True")


def test_the_demo_runs_from_a_wheel(site, printed):
    text, report = "\n".join(printed[1:-1]), json.loads(printed[-1])
    assert report["simulated"] and report["orbit"]["converged"]
    rv, error = report["combined"]["rv"], report["combined"]["rv_err"]
    assert abs(rv - report["truth"]["rv"]) < 3 * error
    assert report["mean_offset_kms"] == pytest.approx(report["truth"]["mean_offset_kms"], abs=0.3)
    assert report["orbit"]["parameters"]["inc1"]["median"] == pytest.approx(20.8, abs=4.5)  # the paper's
    assert "SIMULATED" in text and with_error(rv, error, "+/-") in text
    night = site.parent / "jaxrv-demo" / "simulated"
    assert list(night.glob("**/*.png")) and list(night.parent.glob("hr8799/*.png"))
    assert with_error(rv, error) in (night / "results" / "report.html").read_text(encoding="utf-8")
