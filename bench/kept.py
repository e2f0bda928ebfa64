"""The current code against the results that release 0.2 gave on the same seeded inputs.

    JAXRV_SHARED=... python bench/kept.py [CASE ...] [--keep FOLDER] [--verbose]

Each case runs with the default model, and its first exposures again with the paper's, as CASE-paper. RVs are
compared in units of 0.2's statistical error. Exits 1 if a case's RVs differ by more than 0.3 σ rms, or its
mean S/N is more than 2% lower. Only osiris and hr7672 need JAXRV_SHARED.
"""

import json
import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

import jaxrv
from reference_night import reference_night, shared

KEPT = Path(__file__).parents[1] / "tests" / "version_2" / "results.json"
MOST_RV_RMS, LEAST_SNR_RATIO = 0.3, 0.98
WITH_PAPER = 3  # exposures
C = 299_792.458

Row = dict[str, Any]


def osiris(paper: bool, keep: Path | None) -> list[jaxrv.Detection]:
    """Ten full cubes with every flaw of the independent generator, calibrated and searched as by jaxrv rv."""
    flags = {"seed": 23, "instrument_seed": 23, "exposures": 10}
    with reference_night("rough_night", keep, **flags) as night, TemporaryDirectory() as scratch:
        jaxrv.write_calibration(night.calibrate(), calibration := Path(scratch, "night.fits"))
        (series,) = jaxrv.search_files(
            _chosen(sorted(night.folder.glob("science/*.fits")), paper),
            Path(scratch, "results"),
            template=shared("data/models/elfowl_1200K.txt"),
            star=shared("data/models/Vega50000_new.fits"),
            star_rv=night.truth["host_rv"],
            calibration=calibration,
            paper=paper,
            plots=False,
        )
        return [jaxrv.read_detection(path) for path in series.results]


def small(paper: bool, keep: Path | None) -> list[jaxrv.Detection]:
    """Eight cubes of 9 × 14 spaxels and 400 channels, with the true offsets and a Gaussian PSF."""
    night = jaxrv.simulate_night(
        shape=(9, 14), channels=400, exposures=8, skies=0, standards=0, drift=0, flux_ratio=8e-5, seed=24
    )
    model = jaxrv.Model(
        template=night.template,
        calibration=jaxrv.Calibration(wavelength=night.science[0].wavelength, offset=night.truth.offset),
        transmission=night.transmission,
        star=night.star,
        star_rv=night.truth.star_rv,
        psf_fwhm=night.truth.psf_fwhm,
        spline_nodes=6,
    )
    model = replace(model, paper=True, cutoff=10) if paper else model
    return [jaxrv.detect(cube, model) for cube in _chosen(night.science, paper)]


def star(paper: bool, keep: Path | None) -> list[jaxrv.Detection]:
    """Six flawed cubes of a nodded star, with a planet eight spaxels away. Only the template is given."""
    common = {"shape": (17, 30), "channels": 600, "skies": 0, "offset": 0, "flaws": True, "seed": 25}
    stars = jaxrv.simulate_night(**common, exposures=0, standards=6).standards
    planets = jaxrv.simulate_night(
        **common, exposures=6, standards=0, position=(3.3, 14.6), flux_ratio=3e-3, halo=0, noise=0, rv=18
    )
    cubes = [
        jaxrv.Cube(host.wavelength, host.flux + planet.flux, good=host.good, observation=planet.observation)
        for host, planet in zip(stars, planets.science, strict=True)
    ]
    model = jaxrv.Model(template=planets.template, star_in_field=True)
    model = replace(model, paper=True, cutoff=15) if paper else model
    return [jaxrv.detect(cube, model) for cube in _chosen(cubes, paper)]


def fibre(paper: bool, keep: Path | None) -> list[jaxrv.Detection]:
    """Eight spectra in two orders at R 35,000, under speckles ten times as bright as the planet."""
    night = jaxrv.simulate_night(shape=(3, 3), channels=16, exposures=1, skies=0, standards=0)
    wavelength, order = np.r_[np.linspace(2.22, 2.26, 1500), np.linspace(2.29, 2.33, 1500)], [34, 33]
    fine, resolution, random = night.transmission.wavelength, 35_000, np.random.default_rng(26)

    def seen(source: jaxrv.Spectrum, rv: float) -> np.ndarray:
        flux = np.interp(fine / (1 + rv / C), source.wavelength, source.flux) * night.transmission.flux
        flux = gaussian_filter1d(flux, 1 / (2.3548 * resolution * np.log(fine[1] / fine[0])))
        return np.interp(wavelength, fine, flux) / np.interp(wavelength, fine, flux).mean()

    host, spectra = seen(night.star, night.truth.star_rv), []
    for rv in random.uniform(-40, 40, 8):
        speckles = 1 + 0.3 * np.sin(2 * np.pi * (wavelength / 0.05 + random.random()))
        counts = 1000 * speckles * host + 100 * seen(night.template, rv)
        error = np.sqrt(counts + 25)
        flux = random.normal(counts, error)
        spectra.append(jaxrv.Spectrum(wavelength, flux, error=error, order=np.repeat(order, 1500)))
    model = jaxrv.Model(
        template=night.template,
        transmission=night.transmission,
        star=night.star,
        star_rv=night.truth.star_rv,
        resolution=resolution,
        paper=paper,
    )
    return [jaxrv.detect(spectrum, model, barycentric="none") for spectrum in _chosen(spectra, paper)]


def hr7672(paper: bool, keep: Path | None) -> list[jaxrv.Detection]:
    """The real fibre spectrum of HR 7672 B, in the three ranges of real_data.py."""
    companion, host = (
        jaxrv.read_spectrum(
            next(shared("data/spectra").glob(f"nwHR7672{name}_*")), columns="wavelength,order,flux,error"
        )
        for name in "BA"
    )
    model = jaxrv.Model(
        template=jaxrv.read_spectrum(shared("data/models/cloudy_1500K_H.txt")),
        star_observed=host,
        resolution=100_000,
        vsini=40,
        paper=paper,
    )
    return [
        jaxrv.detect(companion, replace(model, wavelength_range=span), barycentric="none")
        for span in ((1.53, 1.745), (1.53, 1.65), (1.60, 1.745))
    ]


def _chosen(exposures: Sequence[Any], paper: bool) -> Sequence[Any]:
    return exposures[:WITH_PAPER] if paper else exposures


CASES: dict[str, tuple[Callable[[bool, Path | None], list[jaxrv.Detection]], bool]] = {
    search.__name__ + "-paper" * paper: (search, paper)
    for search in (small, star, fibre, hr7672, osiris)
    for paper in (False, True)
    if paper or search is not hr7672  # whose splines, which 0.2 held at 20, the data now choose
}


def measure(case: str, keep: Path | None = None) -> list[Row]:
    search, paper = CASES[case]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxrv.JaxrvWarning)
        detections = search(paper, keep)
    return [
        {name: getattr(found.best, name) for name in ("rv", "rv_err", "snr", "flux", "x", "y")}
        | {"flags": list(found.flags), "candidates": len(found.candidates)}
        for found in detections
    ]


@dataclass(frozen=True)
class Comparison:
    """One value for each exposure: the RV's change in 0.2's σ, and ratios of the current value to 0.2's."""

    rv_change: np.ndarray
    snr_ratio: np.ndarray
    flux_ratio: np.ndarray
    error_ratio: np.ndarray
    other_verdicts: int  # exposures whose flags or number of candidates differ

    @property
    def rv_rms(self) -> float:
        return float(np.sqrt(np.mean(self.rv_change**2)))

    @property
    def holds(self) -> bool:
        return bool(self.rv_rms <= MOST_RV_RMS and self.snr_ratio.mean() >= LEAST_SNR_RATIO)

    def cells(self) -> list[str]:
        snr, flux = self.snr_ratio, self.flux_ratio
        values = self.rv_rms, snr.mean(), snr.min(), flux.mean(), flux[np.abs(flux - 1).argmax()]
        numbers = [f"{value:.3f}" for value in (*values, self.error_ratio.mean())]
        return [str(snr.size), *numbers, str(self.other_verdicts), "yes" if self.holds else "NO"]


def kept_rows(case: str) -> list[Row]:
    return json.loads(KEPT.read_text())["cases"][case]


def compare(rows: list[Row], kept: list[Row]) -> Comparison:
    pairs = list(zip(rows, kept, strict=True))
    return Comparison(
        np.array([(now["rv"] - then["rv"]) / then["rv_err"] for now, then in pairs]),
        *(np.array([now[name] / then[name] for now, then in pairs]) for name in ("snr", "flux", "rv_err")),
        sum(any(now[name] != then[name] for name in ("flags", "candidates")) for now, then in pairs),
    )


def _text(row: Row) -> str:
    return "  ".join(f"{k} {v:.5g}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items())


def main() -> int:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"of {', '.join(CASES)}")
    parser.add_argument("--keep", type=Path, help="keep the generated night here, 0.3 GB, for later runs")
    parser.add_argument("--verbose", action="store_true", help="show each exposure, on standard error")
    parser.add_argument("--write", type=Path, help="store this release's results there, and compare nothing")
    args, passed = parser.parse_args(), True
    if unknown := set(args.cases) - CASES.keys():
        parser.error(f"there is no case {', '.join(sorted(unknown))}; choose from {', '.join(CASES)}")
    if args.write:
        results = {case: measure(case, args.keep) for case in args.cases}
        args.write.write_text(json.dumps({"jaxrv": jaxrv.__version__, "cases": results}, indent=1) + "\n")
        return 0
    print(
        "| Case | Exposures | RV change, σ rms | S/N ratio, mean | worst | Flux ratio, mean | worst "
        "| RV error ratio | Other flags or candidates | Holds |\n" + "|---" * 10 + "|"
    )
    for case in args.cases:
        rows, kept = measure(case, args.keep), kept_rows(case)
        for now, then in zip(rows, kept, strict=True) if args.verbose else ():
            print(f"  0.2: {_text(then)}\n  now: {_text(now)}", file=sys.stderr)
        comparison = compare(rows, kept)
        print("| " + " | ".join([case, *comparison.cells()]) + " |", flush=True)
        passed &= comparison.holds
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
