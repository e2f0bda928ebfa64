"""The structured kernel and the whole command, against the dense reference, on one simulated cube.

Usage: python bench/speed.py [--device gpu]. It needs no input, and prints a Markdown table.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jaxrv.search.scan import scan
from scipy.ndimage import binary_erosion

import jaxrv
from jaxrv.model.prepare import Exposure, prepare
from jaxrv.model.starlight import starlight_families
from jaxrv.search.engine import Engine
from jaxrv.search.layout import choose_layout
from jaxrv_kernels.grid import operations
from jaxrv_kernels.planet import PlanetFit
from reference import DenseStamp

UNIT = 38.168  # km/s: one channel at the blue end of Kbb
FINE = UNIT * np.arange(-200, 200) / 100
# The paper's 200 coarse RVs, moved by half a fine step so that none repeats a fine one.
ALL = np.union1d(FINE, UNIT * (np.arange(-100, 100) + 0.005))
CUBES, POINTS, ROUNDS = 21, 60, 9
# NVIDIA's data sheet for the A100 40 GB: float64 without tensor cores, memory, and PCIe 4.0 one way.
A100_FLOPS, A100_BYTES, A100_LINK = 9.7e12, 1555e9, 32e9


def median_time(work: Callable[[], object], repeats: int = 9) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def statistics(fit: PlanetFit) -> tuple[jax.Array, ...]:
    return fit.delta_chi2, fit.log_det, fit.flux, fit.flux_error


def kernel(exposure: Exposure, rv: np.ndarray, compute: jaxrv.Compute, templates: list | None = None) -> list:
    """From cleaned pixels on the host to maps on the host: noise model, starlight, planet and statistics."""
    with compute.scope():
        engine, (patch,) = Engine(compute), exposure.patches
        starlight = starlight_families(patch, exposure.correction, engine, None)
        templates = templates or [exposure.model.columns()]
        return scan(patch, starlight, templates, rv, exposure.correction, engine, statistics)


def counts(exposure: Exposure, rv: np.ndarray, compute: jaxrv.Compute) -> tuple[float, float, float]:
    """Operations in the sums over wavelength; bytes moved on the device; bytes to and from the host."""
    engine, (patch,) = Engine(compute), exposure.patches
    starlight = starlight_families(patch, exposure.correction, engine, None)
    plan = choose_layout(patch, starlight, [exposure.model.columns()], rv, exposure.correction, engine).plan
    live, channels, supports = int(patch.live.sum()), patch.band.length, [each.support for each in starlight]
    flops = numbers = 0
    for segment in plan.segments:
        linear, square = segment.terms.widths(segment.nodes.size)
        flops += operations(segment.terms, segment.nodes.size, live, channels, supports)
        numbers += 3 * live * channels + (2 * linear + square) * 2 * (channels + live)
    maps = 4 * 8 * patch.live.size * rv.size
    return flops, 8 * numbers + maps, 5 * live * channels + maps


def worst_errors(exposure: Exposure, rv: np.ndarray, maps: list) -> np.ndarray:
    """In Δχ² over the map's peak and in the log-determinant, at the peak and at random live points."""
    rng, (delta_chi2, log_det) = np.random.default_rng(0), maps[:2]
    spaxels = rng.permutation(np.argwhere(exposure.patches[0].live))[:POINTS]
    errors = []
    for point in (
        np.unravel_index(delta_chi2.argmax(), delta_chi2.shape),
        *np.c_[spaxels, rng.integers(rv.size, size=POINTS)],
    ):
        stamp, point = DenseStamp(exposure, *point[:2]), tuple(point)
        fit = stamp.fit(stamp.planet(rv[point[2]]))
        errors.append([(delta_chi2[point] - fit.delta_chi2) / delta_chi2.max(), log_det[point] - fit.log_det])
    return np.abs(errors).max(axis=0)


def dense_times(exposure: Exposure, rng: np.random.Generator) -> tuple[float, float]:
    """Seconds a point for the reference, and for its solver alone.

    The reference builds and solves the full 26-column matrix. The second figure is a floor for any
    dense code: it leaves out building the columns, and includes the smaller stamps at the edge.
    """
    live = exposure.patches[0].live
    whole = np.argwhere(binary_erosion(live, np.ones((5, 5))))

    def reference() -> float:
        stamp = DenseStamp(exposure, *rng.choice(whole))
        return stamp.fit(stamp.planet(rng.choice(FINE))).chi2

    stamps = [DenseStamp(exposure, *spaxel) for spaxel in rng.choice(np.argwhere(live), 5)]
    pairs = [(stamp, stamp.planet(0.0)) for stamp in stamps]
    return median_time(reference, 5), median_time(
        lambda: [stamp.fit(own).chi2 for stamp, own in pairs], 1
    ) / 5


def command(words: list, cache: Path) -> tuple[float, float]:
    """Seconds and peak GB of one run of the command line."""
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    report = "import resource as r; print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    # Through a small parent, since a child's peak starts from that of the process that made it.
    launch = f"import subprocess as s, sys; s.run(sys.argv[1:], check=True, capture_output=True); {report}"
    peak = subprocess.check_output(
        [sys.executable, "-c", launch, sys.executable, "-m", "jaxrv", *map(str, words)],
        env=environment | {"XDG_CACHE_HOME": str(cache)},
    )
    return time.perf_counter() - start, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9


def osiris_night(exposures: int) -> tuple[object, jaxrv.Model]:
    """Full Kbb cubes with wavelength offsets, and OSIRIS's staircase of 192 dead spaxels."""
    night = jaxrv.simulate_night(exposures=exposures, skies=0, standards=0)
    x, y = np.indices((19, 64))
    live = ((y < 16 * (x + 1)) & (y >= 16 * (x - 15)))[..., None]
    cubes = [
        jaxrv.Cube(cube.wavelength, cube.flux, good=cube.good & live, observation=cube.observation)
        for cube in night.science
    ]
    model = jaxrv.Model(
        template=night.template,
        calibration=jaxrv.Calibration(wavelength=cubes[0].wavelength, offset=night.truth.offset),
        transmission=night.transmission,
        star=night.star,
        star_rv=night.truth.star_rv,
        psf_fwhm=night.truth.psf_fwhm,
    )
    return replace(night, science=tuple(cubes)), model


def row(name: str, value: str) -> None:
    print(f"| {name} | {value} |", flush=True)


def kernels(cube: jaxrv.Cube, model: jaxrv.Model, compute: jaxrv.Compute) -> np.ndarray:
    """Print the kernel's rows, and return both dense methods' seconds for one RV at all live spaxels."""
    exposure, spline = prepare(cube, model), replace(model, continuum="spline")
    cases = {
        "fine": (exposure, FINE, compute),
        "all": (exposure, ALL, compute),
        "float32": (exposure, FINE, replace(compute, precision="float32")),
        "spline, separate broadening": (prepare(cube, replace(spline, broadening="separate")), FINE, compute),
        "spline, product broadening": (prepare(cube, spline), FINE, compute),
    }
    first = {name: median_time(partial(kernel, *case), 1) for name, case in cases.items()}
    square, rng = jax.device_put(np.ones((2048, 2048)), compute.devices()[0]), np.random.default_rng(0)
    # Everything is timed in turns, so that a machine whose speed drifts treats all alike.
    rounds = []
    for _ in range(ROUNDS):
        dense = dense_times(exposure, rng)
        time.sleep(0.3)  # OpenBLAS's threads spin for a while
        warm = [median_time(partial(kernel, *case), 3) for case in cases.values()]
        rounds.append([*dense, median_time(lambda: square @ square, 3), *warm])
    reference, solver, product, *warm = np.median(rounds, axis=0)
    seconds, rate, live = (
        dict(zip(cases, warm, strict=True)),
        2 * 2048**3 / product,
        exposure.patches[0].live.sum(),
    )
    dense = np.array([reference, solver]) * live

    row("float64 matrix product, 2048 × 2048", f"{rate / 1e9:.0f} GFLOP/s")
    row(
        f"Dense reference, a point ({5 * ROUNDS} sampled)",
        f"{1e3 * reference:.1f} ms (solver alone: {1e3 * solver:.1f})",
    )
    for case, rv in ("fine", FINE), ("all", ALL):
        name, errors = f"{rv.size} RVs:", worst_errors(exposure, rv, kernel(*cases[case])[0])
        flops, moved, linked = counts(exposure, rv, compute)
        estimate = max(flops / A100_FLOPS, moved / A100_BYTES)
        row(f"{name} dense reference, scaled to {live} live spaxels", f"{dense[0] * rv.size:,.0f} s")
        row(f"{name} **warm kernel, float64**", speedup(seconds[case], dense * rv.size))
        row(f"{name} worst error in Δχ²/peak; log-determinant", f"{errors[0]:.1e}; {errors[1]:.1e}")
        row(f"{name} planning and compiling", f"{first[case] - seconds[case]:.1f} s")
        row(
            f"{name} arithmetic; share of that rate",
            f"{flops / 1e9:.1f} GFLOP; {flops / seconds[case] / rate:.0%}",
        )
        row(
            f"{name} A100 roofline, an estimate ({moved / 1e9:.2f} GB moved); transfers",
            f"{1e3 * estimate:.1f} ms; {1e3 * linked / A100_LINK:.1f} ms",
        )
    for name in list(cases)[2:]:
        row(
            f"400 RVs: {name}",
            f"{seconds[name]:.3f} s, {seconds[name] / seconds['fine']:.1f} × the float64 high-pass",
        )
    return dense


def speedup(seconds: float, dense: np.ndarray) -> str:
    reference, solver = np.round(dense / seconds, -2)
    return f"**{seconds:.3f} s, {reference:,.0f} ×** (solver alone: {solver:,.0f} ×)"


def gradients(night: object, model: jaxrv.Model) -> None:
    temperatures = [1000.0, 1200.0, 1400.0]
    flux = [jaxrv.simulate_planet(each).flux for each in temperatures]
    grid = jaxrv.GridInterpolator(jaxrv.ModelGrid(night.template.wavelength, {"teff": temperatures}, flux))
    point = np.array([-10, night.truth.x[0], night.truth.y[0], 20, 1100])

    def posterior(at: jax.Array, likelihood: jaxrv.Likelihood) -> jax.Array:
        return likelihood(*at[:4], teff=at[4])

    for continuum in "highpass", "spline":
        own = replace(model, template=grid, continuum=continuum)
        likelihood = jaxrv.Likelihood(night.science[0], own, position=point[1:3])
        compiled = [
            jax.jit(each).lower(point, likelihood).compile()
            for each in (posterior, jax.value_and_grad(posterior))
        ]
        value, both = (median_time(lambda: each(point, likelihood), 300) for each in compiled)  # noqa: B023
        row(
            f"Likelihood, {continuum}, 5 parameters: value; with gradient",
            f"{1e3 * value:.2f} ms; {1e3 * both:.2f} ms, {both / value:.1f} values",
        )


def commands(night: object, model: jaxrv.Model, device: str, dense: np.ndarray) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        files = jaxrv.write_night(night, folder)
        jaxrv.write_calibration(model.calibration, folder / "offsets.fits")
        flags = ["--template", files.template, "--star", files.star, "--star-rv", model.star_rv]
        flags += ["--transmission", files.transmission, "--calibration", folder / "offsets.fits"]
        flags += ["--psf-fwhm", model.psf_fwhm, "--rv", f"{FINE[0]}:{FINE[-1]}:{UNIT / 100}", "--no-plots"]
        flags += ["--device", device, "--out", folder / "results"]
        cold, cold_peak = command(["detect", files.science[0], *flags], folder)
        one = np.median([command(["detect", files.science[0], *flags], folder)[0] for _ in range(3)])
        many, peak = command(["detect", *files.science, *flags], folder)
        further = (many - one) / (CUBES - 1)
        row("Whole command, one cube: first run; with the compilation cache", f"{cold:.1f} s; {one:.1f} s")
        row(f"**Whole command, each further cube** of {CUBES}", speedup(further, dense * FINE.size))
        row(f"Peak memory: first run; {CUBES} cubes", f"{cold_peak:.2f} GB; {peak:.2f} GB")
        row("`jaxrv --help`", f"{command(['--help'], folder)[0]:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["auto", "cpu", "gpu"], default="auto")
    device = parser.parse_args().device
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the commands share the GPU
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    compute = jaxrv.Compute(device=device)
    night, model = osiris_night(CUBES)
    print(f"{compute.describe()}; {os.cpu_count()} {platform.machine()} cores; JAX {jax.__version__}\n")
    print("| Simulated 19 × 64 × 1665 cube | Measured |\n|---|---|")
    dense = kernels(night.science[0], model, compute)
    with jax.default_device(compute.devices()[0]):
        gradients(night, model)
    commands(night, model, device, dense)


if __name__ == "__main__":
    main()
