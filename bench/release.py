"""Whole commands and the paper's kernel, against the first release (commit 2731a7e) on the same files.

    python bench/release.py [calibrate] [cubes] [orbit] [kernel] [host] [--rounds 3] [--keep FOLDER]

It needs a git checkout, and no input. The two versions take turns, and each figure is a median over the
rounds. Each version makes its own calibration, and has its own compilation cache.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import jaxrv
from speed import FINE, UNIT, row, staircase

ROOT = Path(__file__).parents[1]
CUBES = 9
FLOOR = "import jax, astropy.io.fits; (jax.numpy.ones(3) + 1).block_until_ready()"
# Both versions' own benchmarks have these names. The model is the release's: offsets and a Gaussian PSF.
KERNEL = """
import json, jax, numpy as np, jaxrv, speed
jax.config.update("jax_enable_x64", True)
night = jaxrv.simulate_night(exposures=1, skies=0, standards=0)
x, y = np.indices((19, 64))
own, live = night.science[0], ((y < 16 * (x + 1)) & (y >= 16 * (x - 15)))[..., None]
cube = jaxrv.Cube(own.wavelength, own.flux, good=own.good & live, observation=own.observation)
model = jaxrv.Model(
    template=night.template, transmission=night.transmission, star=night.star, star_rv=night.truth.star_rv,
    calibration=jaxrv.Calibration(wavelength=cube.wavelength, offset=night.truth.offset), psf_fwhm=2.4,
    **({"paper": True} if hasattr(jaxrv.Model, "paper") else {}),
)
exposure, compute, times = speed.prepare(cube, model), jaxrv.Compute(device="cpu"), []
for rv, repeats in (speed.FINE, 21), (np.arange(-3000.0, 3001, 2), 3):
    speed.kernel(exposure, rv, compute)
    times.append(speed.median_time(lambda: speed.kernel(exposure, rv, compute), repeats))
print(json.dumps(times))
"""
# One job after another on one core, so that all the time outside the compiled kernels is the host's.
HOST = """
import os, time
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import equinox, jax
from jaxrv.workflow import driver
inside, jit = [0.0], equinox.filter_jit
def timed(function, **options):
    compiled = jit(function, **options)
    def call(*arguments, **keywords):
        start = time.process_time()
        result = jax.block_until_ready(compiled(*arguments, **keywords))
        inside[0] += time.process_time() - start
        return result
    return call
equinox.filter_jit = timed
driver.run_here = lambda jobs, compute: (j.load(compute).compute(compute).store() for j in jobs)
from jaxrv.cli.main import main
main()
print(time.process_time() - inside[0], inside[0])
"""


@dataclass(frozen=True)
class Version:
    source: Path
    home: Path

    def python(self, *words: object) -> tuple[float, str]:
        """The seconds that it took, and what it printed."""
        paths = os.pathsep.join(str(self.source / own) for own in ("", "kernels", "bench"))
        plain = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
        environment, start = plain | {"PYTHONPATH": paths, "XDG_CACHE_HOME": str(self.cache)}, time.time()
        command = [sys.executable, *map(str, words)]
        run = subprocess.run(command, env=environment, cwd=self.home, capture_output=True, text=True)
        if run.returncode:
            sys.exit(run.stderr)
        return time.time() - start, run.stdout

    def jaxrv(self, *words: object, cold: bool = False) -> float:
        for folder in [self.home / "out", *[self.cache] * cold]:
            shutil.rmtree(folder, ignore_errors=True)
        return self.python("-m", "jaxrv", *words)[0]

    @property
    def cache(self) -> Path:
        return self.home / "cache"


def write_night(folder: Path) -> None:
    night = jaxrv.simulate_night(exposures=CUBES, flaws=True)
    jaxrv.write_night(staircase(night), folder)
    jaxrv.write_orbit_table(jaxrv.hr8799_table(), folder / "hr8799.csv")


def calibrate(own: Version, night: Path) -> dict[str, float]:
    truth = json.loads((night / "truth.json").read_text())
    words = ["--sky", *night.glob("sky/*.fits"), "--sky-model", night / "models/sky.fits"]
    words += ["--standard", *night.glob("standard/*.fits"), "--standard-model", night / "models/star.fits"]
    words += ["--standard-rv", truth["standard_rv"], "--out", "night.fits"]
    return {"Calibrating a night, with figures": own.jaxrv("calibrate", *words)}


def inputs(own: Version, night: Path) -> tuple[list[Path], list[object]]:
    """The cubes, and the flags of their search."""
    if not (own.home / "night.fits").exists():
        calibrate(own, night)
    files = sorted(night.glob("science/*.fits"))
    flags = ["--template", night / "models/planet.fits", "--star", night / "models/star.fits"]
    flags += ["--star-rv", -12.6, "--calibration", "night.fits", "--out", "out"]
    flags += ["--rv", f"{FINE[0]}:{FINE[-1]}:{UNIT / 100}"]
    return files, flags


def cubes(own: Version, night: Path) -> dict[str, float]:
    files, flags = inputs(own, night)
    cold = own.jaxrv("detect", files[0], *flags, cold=True)
    times = {"One cube with figures, cache warm": (one := own.jaxrv("detect", files[0], *flags))}
    times["What a cold cache adds"] = cold - one
    cases = {"with figures": [], "without figures": ["--no-plots"]}
    for name, more in cases.items():
        one = own.jaxrv("detect", files[0], *flags, *more) if more else one
        times[f"Each further cube, {name}"] = (own.jaxrv("detect", *files, *flags, *more) - one) / (CUBES - 1)
    return times | {"Importing JAX and FITS, and one operation": own.python("-c", FLOOR)[0]}


def orbit(own: Version, night: Path) -> dict[str, float]:
    words = ["orbit", night / "hr8799.csv", "--mass", 1.52, 0.15, "--parallax", 24.2175, 0.0881]
    words += ["--systemic-rv", -12.6, 1.4, "--coplanar", "--out", "out"]
    return {
        "HR 8799's orbits with figures, cache cold": own.jaxrv(*words, cold=True),
        "The same, cache warm": own.jaxrv(*words),
    }


def kernel(own: Version, _: Path) -> dict[str, float]:
    names = "The paper's warm kernel, 400 RVs", "The same over ±3,000 km/s in steps of 2"
    return dict(zip(names, json.loads(own.python("-c", KERNEL)[1]), strict=True))


def host(own: Version, night: Path) -> None:
    files, flags = inputs(own, night)
    cases = {"with the pattern": [], "without it": ["--no-fit-pattern"]}

    def seconds(some: list[Path], more: list[str]) -> np.ndarray:
        printed = own.python("-c", HOST, "detect", *some, *flags, *more, "--redo")[1]
        return np.array(printed.split()[-2:], float)

    one = min((seconds(files[:1], []) for _ in range(2)), key=sum)
    for name, more in cases.items():
        outside, inside = (seconds(files, more) - one) / (CUBES - 1)
        row(
            f"Each further cube {name}, on one core: the host; the kernels",
            f"| {outside:.2f}; {inside:.2f} |",
        )


PARTS: dict[str, Callable[[Version, Path], dict[str, float]]] = {
    part.__name__: part for part in (calibrate, cubes, orbit, kernel)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*PARTS, "host"])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="keep the simulated night here, for later runs")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        night = (args.keep or folder).resolve() / "night"
        if not (night / "hr8799.csv").exists():
            write_night(night)
        versions = Version(folder / "source", folder / "release"), Version(ROOT, folder / "now")
        for made in (versions[0].source, *(own.home for own in versions)):
            made.mkdir()
        archive = subprocess.check_output(["git", "archive", "2731a7e"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", versions[0].source], input=archive, check=True)
        for own in versions:
            own.python("-m", "compileall", "-q", own.source / "jaxrv", own.source / "kernels")
        print("| Seconds | Release | Now | Ratio |\n|---|---|---|---|")
        for part in (part for part in args.parts if part != "host"):
            rounds = [[PARTS[part](own, night) for own in versions] for _ in range(args.rounds)]
            for name in rounds[0][0]:
                old, new = np.median([[own[name] for own in each] for each in rounds], axis=0)
                row(name, f"{old:.3g} | {new:.3g} | {new / old:.2f}")
        if "host" in args.parts:
            host(versions[1], night)


if __name__ == "__main__":
    main()
