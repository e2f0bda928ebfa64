"""Real data: false planets and coverage in three cubes, HR 7672 B's RV, and coverage in speckle spectra.

Usage: JAXRV_SHARED=... python bench/real_data.py [kmos] [miri] [sweep] [hr7672] [hd19467]
"""

import sys
import warnings
from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np

import jaxrv
from reference_night import shared, spectrum

DATA = shared("data")
SAND = "SAND_z-0.15_a-0.05_t1000_g4.0_silver.fits"
CUBES = {
    "kmos_gum43": (
        "elfowl_1200K.txt",
        "sonora_2400K_K.txt",
        "btsettl_svo/lte015-5.0-0.0.BT-Settl.7.dat.xml.gz",
    ),
    "miri_16cygb_ch4-short_s3d": (SAND,),
    "miri_16cygb_ch4-medium_s3d": (SAND,),
}
WIDE = np.arange(-600, 601, 2)


def _model(template: str, **settings: object) -> jaxrv.Model:
    return jaxrv.Model(template=spectrum(f"models/{template}"), star_in_field=True, **settings)


def cube(name: str, trials: int = 96) -> None:
    data, model = jaxrv.read_cube(DATA / f"cubes/{name}.fits.gz"), _model(CUBES[name][0])
    found, injected = jaxrv.detect(data, model, WIDE), jaxrv.inject(data, model, trials=trials)
    pulls = [(trial.found.flux - trial.injected.flux) / trial.found.flux_error for trial in injected.trials]
    print(
        f"{name}: {len(found.candidates)} candidates, highest S/N {found.snr.max():.1f}, rms "
        f"{found.snr[found.covered].std():.2f}. Of {trials} planets of S/N 15, "
        f"{injected.completeness:.0%} come back, with a throughput of {injected.throughput:.2f}, flux "
        f"pulls of {np.sqrt(np.mean(np.square(pulls))):.2f} and a bias of {injected.rv_bias:+.2f} ± "
        f"{injected.rv_bias_error:.2f} km/s. "
        f"Coverage {injected.coverage:.0%}; {injected.unscaled_coverage:.0%} unscaled.",
        flush=True,
    )


def kmos() -> None:
    cube("kmos_gum43")


def miri() -> None:
    cube("miri_16cygb_ch4-short_s3d")
    cube("miri_16cygb_ch4-medium_s3d")


def sweep(draws: int = 16) -> None:
    """Random backgrounds of either sign, crops, wavelength ranges, templates and spins."""
    rng = np.random.default_rng(24)
    for name, templates in CUBES.items():
        whole, outcomes = jaxrv.read_cube(DATA / f"cubes/{name}.fits.gz"), Counter[str]()
        white = np.median(whole.flux, axis=2)
        star, place = (
            np.unravel_index(white.argmax(), white.shape),
            np.moveaxis(np.indices(whole.flux.shape), 0, -1),
        )
        for _ in range(draws):
            low = np.r_[star - rng.integers(4, 16, 2), rng.uniform(0, 0.3) * whole.wavelength.size]
            high = np.r_[star + rng.integers(4, 16, 2), rng.uniform(0.7, 1) * whole.wavelength.size]
            flux = whole.flux + rng.choice([-1, 1]) * white.max() * 10 ** rng.uniform(-3, 0)
            good = whole.good & ((place >= low) & (place <= high)).all(axis=-1)
            model = _model(rng.choice(templates), vsini=rng.choice([0.0, 60.0]))
            try:
                found = jaxrv.detect(jaxrv.Cube(**vars(whole) | {"flux": flux, "good": good}), model, WIDE)
            except jaxrv.InputError as error:
                outcomes[f"refused: {error}"] += 1
                continue
            peaks = [f"({c.x:.1f}, {c.y:.1f}) at {c.rv:.0f} km/s, S/N {c.snr:.1f}" for c in found.candidates]
            outcomes["failed" if "failed" in found.flags else "; ".join(peaks) or "no candidate"] += 1
        print(name, dict(outcomes), flush=True)


def hr7672() -> None:
    companion, host = (
        jaxrv.read_spectrum(
            next(DATA.glob(f"spectra/nwHR7672{star}_*")), columns="wavelength,order,flux,error"
        )
        for star in "BA"
    )
    base = {
        "template": jaxrv.read_spectrum(DATA / "models/cloudy_1500K_H.txt"),
        "star_observed": host,
        "resolution": 100_000,
        "vsini": 40,
    }
    models = {"default": {}, "20 splines": {"spline_nodes": 20}}
    ranges = (1.53, 1.745), (1.53, 1.65), (1.60, 1.745)
    print("HR 7672 B: topocentric RV, km/s (published: -14.62)\n")
    print("| Model | " + " | ".join(f"{low} to {high} µm" for low, high in ranges) + " |\n|---|" + "---|" * 3)
    for name, settings in models.items():
        found = [
            jaxrv.detect(
                companion, jaxrv.Model(**base, **settings, wavelength_range=span), barycentric="none"
            )
            for span in ranges
        ]
        cells = [f"{each.best.rv:.2f} ± {each.posterior.error:.2f}" for each in found]
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


def hd19467() -> None:
    template = jaxrv.read_spectrum(
        DATA / "spectra/HD19467b_RDI_1dspectrum_Flambda_modified.fits::medium=vacuum"
    )
    path = DATA / "spectra/HD19467b_RDI_1dspectrum_speckles_Flambda_modified.fits::medium=vacuum"
    speckles = [jaxrv.read_spectrum(path, trace=k) for k in range(120)]
    model = jaxrv.Model(template=template, isolated=True, resolution=2700, wavelength_range=(2.9, 5.23))
    at_rest = [jaxrv.detect(each, model, [-1, 0, 1], barycentric="none").snr[0, 0, 1] for each in speckles]
    print(
        f"\nHD 19467: S/N at zero RV with nothing injected, {np.mean(at_rest):.1f} ± {np.std(at_rest):.1f}\n"
    )
    print("| Injected RVs | Rescaled from | Scale | Coverage before | after | Bias, km/s |")
    print("|---|" + "---|" * 5)
    for reach, others in product((100, 1000), (speckles, ())):
        rv, own = np.linspace(-2 * reach, 2 * reach, 201), replace(model, speckles=others)
        found = jaxrv.inject(speckles, own, rv, trials=1, barycentric="none")
        cells = [
            f"±{reach} km/s",
            "probes and the other spectra" if others else "probes alone",
            f"{np.median([trial.snr_scale for trial in found.trials]):.2f}",
            f"{found.unscaled_coverage:.0%}",
            f"{found.coverage:.0%}",
            f"{found.rv_bias:+.1f}",
        ]
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxrv.JaxrvWarning)
    runs = {run.__name__: run for run in (kmos, miri, sweep, hr7672, hd19467)}
    for name in sys.argv[1:] or runs:
        runs[name]()
