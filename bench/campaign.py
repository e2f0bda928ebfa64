"""A simulated campaign the size of the paper's, from files to orbit: 228 cubes over 13 nights.

    python bench/campaign.py [--cubes 228] [--nights 13] [--keep FOLDER]

Each night has its own two skies and four standards, every flaw, and one of two planets; every fourth is in
Hbb. The command runs at its defaults, with figures and no compilation cache. The files take 6 GB.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import jaxrv
from speed import staircase

RVS = {"b": -9.2, "c": -11.6}
HEAD = """format_version = 1
[model]
template = "0/models/planet.fits"
star = "0/models/star.fits"
star_rv = -12.6
[calibrate]
sky_model = "0/models/sky.fits"
standard_model = "0/models/star.fits"
standard_rv = 8
[orbit]
astrometry = "astrometry.csv"
mass = [1.52, 0.15]
parallax = [24.2175, 0.0881]
systemic_rv = [-12.6, 1.4]
coplanar = true
"""
TIMED = """
import collections, json, time
from jaxrv.cli.main import main
from jaxrv.workflow.driver import Driver
seconds, finish = collections.Counter(), Driver.finish
def timed(driver, jobs, label, **options):
    start = time.perf_counter()
    finish(driver, jobs, label, **options)
    seconds[label] += time.perf_counter() - start
Driver.finish = timed
main()
print(json.dumps(seconds))
"""


def write_night(folder: Path, number: int, cubes: int) -> str:
    """Gives the night's part of the campaign file."""
    planet, band = "bc"[number % 2], "Hbb" if number % 4 == 3 else "Kbb"
    date = 55392.5 + 365.25 * (number // 2) + 2 * (number % 2)
    options = {"band": band, "mjd": round(date) + 0.5, "rv": RVS[planet], "offset": number - 6.0}
    night = jaxrv.simulate_night(exposures=cubes, flaws=True, seed=number, **options)
    jaxrv.write_night(staircase(night), folder / str(number))
    kinds = {"skies": "sky", "standards": "standard", f"science.{planet}": "science"}
    files = "".join(f'{key} = "{number}/{kind}/*.fits"\n' for key, kind in kinds.items())
    return f'[[nights]]\nname = "night {number}"\nband = "{band}"\n{files}'


def write_campaign(folder: Path, cubes: int, nights: int) -> None:
    counts = [len(part) for part in np.array_split(range(cubes), nights)]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        parts = list(pool.map(partial(write_night, folder), range(nights), counts))
    jaxrv.write_orbit_table(jaxrv.hr8799_table().without_rvs(), folder / "astrometry.csv")
    (folder / "campaign.toml").write_text(HEAD + "".join(parts))


def run(folder: Path, scratch: Path) -> None:
    words = ["run", folder / "campaign.toml", "--json", "--out", scratch / "out"]
    cold, start = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(scratch / "cache")}, time.perf_counter()
    with subprocess.Popen([sys.executable, "-c", TIMED, *words], env=cold, stdout=subprocess.PIPE) as process:
        (found, stages), usage = map(json.loads, process.stdout.readlines()), os.wait4(process.pid, 0)[2]
    seconds = time.perf_counter() - start
    print(f"{seconds:.0f} s; peak memory {usage.ru_maxrss / 1e6:.1f} GB")
    for name, own in (stages | {"The rest": seconds - sum(stages.values())}).items():
        print(f"  {name}: {own:.0f} s")
    print(f"{found['computed']} cubes, {len(found['failures'])} failures; orbit: {found['orbit']['status']}")
    for name, true in RVS.items():
        print(
            "  {}: {rv:.2f} ± {rv_err:.2f} km/s, truly {}".format(
                name, true, **found["planets"][name]["combined"]
            )
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cubes", type=int, default=228)
    parser.add_argument("--nights", type=int, default=13)
    parser.add_argument("--keep", type=Path, help="keep the simulated nights here, for later runs")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.keep or Path(scratch)).resolve() / f"campaign-{args.cubes}-{args.nights}"
        if not (folder / "campaign.toml").exists():
            write_campaign(folder, args.cubes, args.nights)
        run(folder, Path(scratch))


if __name__ == "__main__":
    main()
