"""Each model's RV error on noise-free cubes from the independent generator.

Usage: JAXRV_SHARED=... python bench/bias.py
"""

import warnings

import jaxrv
from reference_night import reference_night, spectrum

CASES = ("Kbb", 300), ("Kbb", 3000), ("Hbb", 300)
MODELS = (
    "Default, with the night's calibration",
    "Default, with the true transmission",
    "The paper's, with the calibration",
)


def rv_errors(band: str, halo: int) -> list[str]:
    with reference_night(band=band, noise=0, halo=halo, exposures=3) as night:
        calibration, cells = night.calibrate(), []
        for settings in {}, {"transmission": spectrum("sky/mktrans_zm_16_15.dat.fits")}, {"paper": True}:
            model = night.model(calibration, **settings)
            errors = [
                jaxrv.detect(cube, model).best.rv - night.truth["rv"] for cube in night.cubes("science")
            ]
            cells.append(f"{min(errors):+.2f} to {max(errors):+.2f}")
    return cells


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxrv.JaxrvWarning)
    print(
        "| Model | " + " | ".join(f"{band}, halo {halo}" for band, halo in CASES) + " |\n" + "|---" * 4 + "|"
    )
    for cells in zip(MODELS, *(rv_errors(*case) for case in CASES), strict=True):
        print("| " + " | ".join(cells) + " |")
