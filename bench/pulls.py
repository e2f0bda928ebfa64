"""Are the RV errors honest? The distribution of (RV - truth) / σ over many clean, simulated exposures.

    python bench/pulls.py [--nights 6] [--exposures 20] [--bands Kbb Hbb] [--csv FILE]

Each night comes from the independent generator with its own date, RV and wavelength error, and is
calibrated from its own skies and standards. σ includes the calibration's error. Nothing is clipped, and
exposures below the detection threshold count too. Exits 1 if a standard deviation over all bands is
outside 0.9 to 1.1.
"""

import sys
from argparse import ArgumentParser
from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.table import Table
from tqdm import tqdm

import jaxrv
from reference_night import reference_night

MODELS = {"paper": {"paper": True}, "default": {}}


def measure(band: str, seed: int, exposures: int) -> Iterator[dict[str, Any]]:
    rv, offset = np.random.default_rng(seed).uniform([-30, -15], [30, 15])
    mjd = (55392.5, 55504.29)[seed % 2]
    with reference_night(band=band, seed=seed, exposures=exposures, mjd=mjd, rv=rv, offset=offset) as night:
        calibration = night.calibrate()
        models = {name: night.model(calibration, **settings) for name, settings in MODELS.items()}
        for cube in night.cubes("science"):
            for name, model in models.items():
                found = jaxrv.detect(cube, model)
                yield {
                    "band": band,
                    "seed": seed,
                    "model": name,
                    "detected": found.detected,
                    "snr": found.best.snr,
                    "miss": found.posterior.mode - rv,
                    "sigma": np.hypot(found.posterior.error, found.wavelength_error),
                }


def summarise(label: str, rows: Table) -> float:
    pulls, count = rows["miss"] / rows["sigma"], len(rows)
    spread = pulls.std(ddof=1)
    print(
        f"{label:14} n {count:4} ({rows['detected'].sum()} detected)  "
        f"sd {spread:.3f} ± {spread / np.sqrt(2 * (count - 1)):.3f}  "
        f"mean {pulls.mean():+.3f} ± {spread / np.sqrt(count):.3f}  "
        f"median σ {np.median(rows['sigma']):.2f} km/s  median S/N {np.median(rows['snr']):.1f}"
    )
    return spread


def main() -> int:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--nights", type=int, default=6, help="in each band")
    parser.add_argument("--exposures", type=int, default=20, help="in each night")
    parser.add_argument("--bands", nargs="+", default=["Kbb", "Hbb"])
    parser.add_argument("--csv", help="also write every measurement to this file")
    args = parser.parse_args()
    nights = list(enumerate(np.repeat(args.bands, args.nights), 100))
    rows = Table([row for seed, band in tqdm(nights) for row in measure(band, seed, args.exposures)])
    if args.csv:
        rows.write(args.csv, format="csv", overwrite=True)
    spreads = []
    for name in MODELS:
        own = rows[rows["model"] == name]
        for band in args.bands:
            summarise(f"{name} {band}", own[own["band"] == band])
        spreads.append(summarise(f"{name} all", own))
    return int(not all(0.9 <= spread <= 1.1 for spread in spreads))


if __name__ == "__main__":
    sys.exit(main())
