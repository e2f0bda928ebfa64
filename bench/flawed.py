"""The default model on nights with every flaw of the independent generator, through the commands' own path.

    JAXRV_SHARED=... python bench/flawed.py [main] [halos] [background] [--keep FOLDER]

Each night has its own instrument, date, RV and wavelength error. Only the template, the star and the night's
calibration are given. σ includes the calibration's error, and nothing is clipped. The generator's limits are
what photon noise allows with every flaw known. Exits 1 if a main case misses a target.
"""

import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from astropy.io import fits

import jaxrv
from reference_night import Night, reference_night, shared

EXPOSURES = 20
SEEDS = {"Kbb": range(101, 106), "Hbb": range(106, 111)}
# Halo in counts, and background as a share of it.
CASES = {"main": [(1000, 0.0)], "halos": [(300, 0.0), (3000, 0.0)], "background": [(1000, 0.1), (1000, -0.1)]}
CLEAR = 7  # spaxels from the planet


def with_background(file: Path, counts: float, folder: Path) -> Path:
    with fits.open(file) as hdus:
        hdus[0].data[hdus[2].data > 0] += counts / hdus[0].header["TRUITIME"]
        hdus.writeto(folder / file.name)
    return folder / file.name


def measure(night: Night, background: float, scratch: Path) -> Iterator[list[float]]:
    files = sorted(night.folder.glob("science/*.fits"))
    jaxrv.write_calibration(night.calibrate(), scratch / "night.fits")
    (series,) = jaxrv.search_files(
        [with_background(file, background, scratch) for file in files] if background else files,
        scratch / "results",
        template=shared("data/models/elfowl_1200K.txt"),
        star=shared("data/models/Vega50000_new.fits"),
        star_rv=night.truth["host_rv"],
        calibration=scratch / "night.fits",
        plots=False,
    )
    for exposure, path, true in zip(series.exposures, series.results, night.truth["exposures"], strict=True):
        found = jaxrv.read_detection(path)
        x, y = np.indices(found.covered.shape)
        away = found.covered & (np.hypot(x - true["x"], y - true["y"]) > CLEAR)
        false = sum(np.hypot(each.x - true["x"], each.y - true["y"]) > 2 for each in found.candidates)
        miss, variance = exposure.rv - night.truth["rv"], np.mean(found.snr[away].astype(float) ** 2)
        yield [miss, exposure.error, true["rv_err_limit"], exposure.snr / true["snr_limit"], variance, false]


def nights(band: str, seeds: range, halo: int, background: float, keep: Path | None) -> Iterator[list[float]]:
    for seed in seeds:
        rv, offset = np.random.default_rng(seed).uniform([-30, -15], [30, 15]).round(2).tolist()
        flags = {"band": band, "seed": seed, "instrument_seed": seed, "exposures": EXPOSURES, "halo": halo}
        flags |= {"mjd": (55392.5, 55504.29)[seed % 2], "rv": rv, "offset": offset}
        with reference_night("rough_night", keep, **flags) as night, TemporaryDirectory() as scratch:
            rows = list(measure(night, background * halo, Path(scratch)))
        report(f"  seed {seed}", np.array(rows), sys.stderr)
        yield from rows


def report(label: str, rows: np.ndarray, stream: object = None) -> bool:
    """Print a row of the table, and say whether it meets the targets."""
    miss, sigma, limit, share, variance, false = rows.T
    rms, pulls, away = (
        np.sqrt(np.mean(miss**2) / np.mean(limit**2)),
        np.std(miss / sigma),
        variance.mean() ** 0.5,
    )
    cells = [label, len(rows), f"{miss.mean():+.2f} ± {miss.std() / len(rows) ** 0.5:.2f}"]
    cells += [f"{each:.2f}" for each in (rms, sigma.mean() / limit.mean(), pulls, share.mean(), away)]
    print("| " + " | ".join(map(str, [*cells, int(false.sum())])) + " |", file=stream, flush=True)
    honest = 0.85 <= pulls <= 1.15 and 0.9 <= away <= 1.1 and not false.any()
    return bool(honest and abs(miss.mean()) <= 0.3 and rms <= 1.3 and share.mean() >= 0.8)


def main() -> int:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"of {', '.join(CASES)}")
    parser.add_argument("--bands", nargs="+", default=list(SEEDS))
    parser.add_argument(
        "--keep", type=Path, help="keep the generated nights here, 0.5 GB each, for later runs"
    )
    args, passed = parser.parse_args(), True
    warnings.simplefilter("ignore", jaxrv.JaxrvWarning)
    print(
        "| Case | Exposures | Mean error, km/s | rms / limit | σ / limit | Pulls | S/N / limit "
        "| rms S/N away | False |"
    )
    print("|---" * 9 + "|")
    for case in args.cases:
        for halo, background in CASES[case]:
            for band in args.bands:
                seeds = SEEDS[band] if case == "main" else SEEDS[band][:1]
                label = f"{band}, halo {halo}" + (f", background {background:+.0%}" if background else "")
                met = report(label, np.array(list(nights(band, seeds, halo, background, args.keep))))
                passed &= met or case != "main"
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
