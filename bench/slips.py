"""RVs of flawed cubes whose spectrum has slipped on the detector since the skies and the standards.

Usage: JAXRV_SHARED=... python bench/slips.py

Each slip has its own instrument and calibration. The planet is bright, so that a residual slip shows.
"""

import warnings

import numpy as np

import jaxrv
from reference_night import reference_night

SLIPS, OFFSET, EXPOSURES = (-35, -15, -5, 0, 5, 15, 35), 5.7, 4


def errors(slip: float, seed: int) -> np.ndarray:
    """(exposures, 5) the shift's error and its σ, whether it was applied, and the RV's error and its σ."""
    flags = {"seed": seed, "instrument_seed": seed, "halo": 300, "planet": 8000}
    with reference_night("rough_night", **flags, offset=OFFSET, exposures=0) as before:
        model = before.model(before.calibrate())
    with reference_night("rough_night", **flags, offset=OFFSET + slip, exposures=EXPOSURES) as night:
        return np.array([
            (
                found.wavelength_shift - slip,
                found.fitted["shift_error"],
                found.fitted["shift_applied"],
                found.best.rv - night.truth["rv"],
                np.hypot(found.best.rv_err, found.wavelength_error),
            )
            for found in (jaxrv.detect(cube, model) for cube in night.cubes("science"))
        ])  # fmt: skip


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxrv.JaxrvWarning)
    print("| Slip, km/s | Shift's error | Its σ | Applied | RV's error | Its σ |\n" + "|---" * 6 + "|")
    slipped = []
    for seed, slip in enumerate(SLIPS, 240):
        rows = errors(slip, seed)
        slipped += list(rows) if slip else []
        print(f"| {slip} | " + " | ".join(f"{value:.2f}" for value in rows.mean(axis=0)) + " |", flush=True)
    *_, error, sigma = np.transpose(slipped)
    print(
        f"\nSlipped: mean {error.mean():+.2f}, rms {np.hypot(error.mean(), error.std()):.2f} km/s,", end=" "
    )
    print(f"pulls {np.sqrt(np.mean((error / sigma) ** 2)):.2f}")
