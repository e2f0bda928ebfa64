"""HR 8799 against an independent posterior: three seeds, without RVs, four planets, and the priors alone.

python bench/orbit_hr8799.py [seeds] [no-rv] [four] [four-free] [priors] [nuts]
"""

import sys
from pathlib import Path

import numpy as np

from jaxrv import OrbitFit, OrbitModel, fit_orbit, hr8799_table
from jaxrv.data.orbit_names import element_of

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from orbit_reference import HR8799, PRIORS, WITH_RVS, WITHOUT_RVS, distance, offsets


def compare(label: str, fit: OrbitFit, reference: dict[str, tuple[float, ...]]) -> None:
    name, worst = max(offsets(fit, reference).items(), key=lambda item: item[1])
    share = np.mean(fit.samples["pan1"] < 180)
    print(f"{label}: worst percentile off by {worst:.3f} of the 68% width ({name}); P(Ω < 180°) {share:.4f}")
    print(f"  {fit.status}", flush=True)


def main(parts: list[str]) -> None:
    model = OrbitModel(hr8799_table(), **HR8799)
    if "seeds" in parts:
        for seed in range(3):
            compare(f"seed {seed}", fit := fit_orbit(model, seed=seed), WITH_RVS)
            if seed == 0:
                print(fit)
    if "no-rv" in parts:
        compare("without RVs", fit_orbit(OrbitModel(hr8799_table().without_rvs(), **HR8799)), WITHOUT_RVS)
    for part, coplanar in (("four", True), ("four-free", False)):
        if part in parts:
            fit = fit_orbit(OrbitModel(hr8799_table("bcde"), **HR8799 | {"coplanar": coplanar}))
            print(f"four planets, {'coplanar' if coplanar else 'free'}: {fit.status}", flush=True)
    if "priors" in parts:
        fit = fit_orbit(model, prior_only=True)
        worst = max(distance(fit.samples[name], PRIORS[element_of(name)]) for name in model.names)
        print(
            f"likelihood off: the largest gap from a prior's CDF is {worst:.4f}\n  {fit.status}", flush=True
        )
    if "nuts" in parts:
        compare("NUTS", fit_orbit(model, sampler="nuts"), WITH_RVS)


if __name__ == "__main__":
    main(sys.argv[1:] or ["seeds", "no-rv", "four", "four-free", "priors"])
