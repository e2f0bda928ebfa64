"""Whether lines tell air from vacuum, in random cuts of models and of real spectra.

Usage: JAXRV_SHARED=... python bench/medium.py [--remake]

--remake first writes jaxrv/calibrate/strong_lines.txt again. Each cut has its own band, resolution, noise and
medium. Cuts without tellurics are also tried as moving sources, in which no verdict may rest on the Earth's
lines. A * marks the spectra that a list was made from.
"""

import os
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

import jaxrv
from jaxrv.calibrate import medium

C, CUTS = 299792.458, 200
DATA = Path(os.environ["JAXRV_SHARED"]) / "data"
TELLURICS, AIRGLOW = "sky/mktrans_*", "sky/mk_skybg_*"
LISTS = {
    "tellurics": (TELLURICS, 1.4, 2.5, "Mauna Kea's transmission (Gemini Observatory; Lord 1992)"),
    "airglow": (AIRGLOW, 1.4, 2.28, "Mauna Kea's emission (Gemini Observatory)"),
    "warm": ("models/sonora_2400K*", 1.88, 2.52, "Sonora Elf Owl at 2400 K (Mukherjee et al. 2024)"),
    "mild": ("models/spectra_logzz*", 1.4, 5.4, "Sonora Elf Owl at 1200 K (Mukherjee et al. 2024)"),
    "cool": ("models/SAND*", 0.9, 14.0, "SAND at 1000 K"),
}
MODELS = "1000K*", "Gl229B*", "cloudy*", "Vega*", "btsettl_svo/lte012*", "btsettl_svo/lte017*"
WITH_TELLURICS = "nwHR7672A*", "nwHR7672B*", "crires_gl588*", "SDCK*.spec.fits"


def spectrum(pattern: str) -> tuple[np.ndarray, np.ndarray]:
    found = jaxrv.read_spectrum(next(DATA.glob(pattern)), medium=None if "btsettl" in pattern else "vacuum")
    wavelength, rows = np.unique(found.wavelength[found.good], return_index=True)
    return wavelength, found.flux[found.good][rows]


def remake() -> None:
    """The deepest line within 200 km/s, if it stands out of its neighbours."""
    rows = ["# Vacuum microns of strong lines, as bench/medium.py finds them in these spectra."]
    rows += [f"# {name}: {credit}" for name, (*_, credit) in LISTS.items()]
    for name, (pattern, low, high, _) in LISTS.items():
        wavelength, flux = spectrum(pattern)
        inside = (wavelength > low) & (wavelength < high)
        grid, depth = medium.fine_structure(wavelength[inside], flux[inside])
        peaks = find_peaks(-depth if name == "airglow" else depth, height=1.2, distance=200 / medium.STEP)[0]
        rows.append(" ".join([name, *(f"{line:.5f}" for line in np.exp(grid[peaks] / C))]))
    (Path(medium.__file__).parent / "strong_lines.txt").write_text("\n".join(rows) + "\n")


def trial(wavelength: np.ndarray, flux: np.ndarray, random: np.random.Generator, rv: float) -> str:
    ends = np.log([max(wavelength[0], 1.0), min(wavelength[-1], 5.0)]) * C
    width = min(np.ptp(ends), random.choice([5000, 15000, 50000]))
    fine = random.uniform(ends[0], ends[1] - width + 1e-6) + np.arange(0, width, 2.0)
    fwhm = C / random.choice([2700, 4000, 10000, 50000])
    seen = gaussian_filter1d(np.interp(np.exp(fine / C), wavelength, flux), fwhm / 2.355 / 2)
    every = max(int(fwhm / 4), 1)
    seen = seen[::every] * (1 + random.choice([0, 0.02]) * random.standard_normal(fine[::every].size))
    truth = random.choice(["vacuum", "air"])
    told = medium.tell_medium(np.exp((fine[::every] + rv - 82 * (truth == "air")) / C), seen)
    return "untold" if not told or (rv and told.at_rest) else "right" if told.medium == truth else "WRONG"


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxrv.JaxrvWarning)
    if "--remake" in sys.argv:
        remake()
    sources = [each[0] for each in LISTS.values()]
    for pattern in (*sources, *(f"models/{k}" for k in MODELS), *(f"spectra/{k}" for k in WITH_TELLURICS)):
        own, random = spectrum(pattern), np.random.default_rng(0)
        whole, counts = medium.tell_medium(*own), Counter(trial(*own, random, 0) for _ in range(CUTS))
        print(
            f"{pattern + ' *' * (pattern in sources):32} whole: {whole and whole.medium}; {dict(counts)}",
            end="",
        )
        speeds = random.choice([-82, 82], CUTS) if pattern.startswith("models") else []
        print(f"; moving: {dict(Counter(trial(*own, random, rv) for rv in speeds))}")
