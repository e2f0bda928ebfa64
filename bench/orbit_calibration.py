"""Simulation-based calibration (Talts et al. 2018): draw systems from the priors, fit them, rank the truth.

    python bench/orbit_calibration.py [--systems 100] [--coplanar] [--masses]

Each system has 8 positions over 12 years and 2 RVs for each planet. With a from 5 to 100 au, the arcs run
from a few degrees to a whole period. A correct sampler gives uniform ranks. No fit is left out.

With --masses the companions weigh 0.001 to 0.1 solar masses, and the star has 12 RVs from each of two
instruments, with offsets and jitters, and Hipparcos–Gaia proper motions. The positions have a jitter too.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
from scipy import stats
from tqdm import trange

from jaxrv import JaxrvWarning, OrbitModel, OrbitTable, RADec, RadialVelocity, fit_orbit

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from orbit_truth import proper_motions, simulate, weighed

STAR = {"mass": (1.2, 0.1), "parallax": (30.0, 0.5), "systemic_rv": (0.0, 2.0)}
EPOCHS = np.linspace(55000, 55000 + 12 * 365.25, 8)


def draw_system(rng: np.random.Generator, planets: int) -> tuple[list[dict[str, float]], float]:
    mtot, plx, gamma = (rng.normal(*prior) for prior in STAR.values())
    shared = {
        "inc": np.degrees(np.arccos(rng.uniform(-1, 1))),
        "pan": rng.uniform(0, 360),
        "mtot": mtot,
        "plx": plx,
    }
    own = rng.random((planets, 4))
    return [{"sma": 5 * 20**a, "ecc": e, "aop": 360 * w, "tau": t} | shared for a, e, w, t in own], gamma


def with_masses(
    orbits: list[dict[str, float]], gamma: float, coplanar: bool, rng: np.random.Generator
) -> tuple[OrbitModel, dict[str, float]]:
    """The model of a simulated table, and the true values of what the masses add."""
    ranges = {f"m{k + 1}": (1e-3, 0.1) for k in range(len(orbits))} | {"astrometric_jitter": (1.0, 10.0)}
    ranges |= {"rv_jitter_A": (1e-3, 0.03), "rv_jitter_B": (1e-3, 0.03)}
    truth = {name: float(np.exp(rng.uniform(*np.log(own)))) for name, own in ranges.items()}
    truth |= {"m0": orbits[0]["mtot"], "rv_offset_A": rng.normal(30, 1), "rv_offset_B": rng.normal(0, 1)}
    truth |= {"pmra": rng.normal(0, 100), "pmdec": rng.normal(0, 100)}
    bodies, rows = (orbits, list(truth.values())[: len(orbits)], truth["m0"]), []
    tracks, star = weighed(EPOCHS, *bodies)
    for number, track in enumerate(tracks, 1):
        places = track[:2] + rng.normal(0, np.hypot(3.0, truth["astrometric_jitter"]), (2, EPOCHS.size))
        rows += [RADec(t, number, x, 3.0, y, 3.0) for t, x, y in zip(EPOCHS, *places, strict=True)]
        rows += [
            RadialVelocity(EPOCHS[k], number, rng.normal(gamma + track[2, k] + star[2, k]), 1) for k in (2, 6)
        ]
    for label, start in (("A", 53000), ("B", 56000)):
        epochs, error = start + 3500 * rng.random(12), np.hypot(0.004, truth[f"rv_jitter_{label}"])
        rvs = rng.normal(weighed(epochs, *bodies)[1][2] + truth[f"rv_offset_{label}"], error)
        rows += [RadialVelocity(t, 0, rv, 0.004, instrument=label) for t, rv in zip(epochs, rvs, strict=True)]
    priors = {name: dist.LogUniform(*own) for name, own in (ranges | {"sma": (5.0, 100.0)}).items()}
    hgca = proper_motions(*bodies, (truth["pmra"], truth["pmdec"]), rng)
    options = STAR | {"mass": None, "star_mass": STAR["mass"], "coplanar": coplanar}
    return OrbitModel(OrbitTable(rows), hgca=hgca, priors=priors, **options), truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=100)
    parser.add_argument("--coplanar", action="store_true", help="two planets in one plane")
    parser.add_argument("--masses", action="store_true", help="with the star's RVs and proper motions")
    parser.add_argument("--max-steps", type=int, default=3000, help="a rank needs few effective samples")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore", JaxrvWarning)
    rng, ranks, least = np.random.default_rng(args.seed), {}, []
    for system in trange(args.systems, disable=None):
        orbits, gamma = draw_system(rng, 1 + args.coplanar)
        table = simulate(orbits, EPOCHS, rng, error=5.0, rv_epochs=EPOCHS[[2, 6]], rv_error=1.0, gamma=gamma)
        model = OrbitModel(table, coplanar=args.coplanar, priors={"sma": dist.LogUniform(5.0, 100.0)}, **STAR)
        model, truth = with_masses(orbits, gamma, args.coplanar, rng) if args.masses else (model, {})
        fit = fit_orbit(model, max_steps=args.max_steps, seed=system)
        least.append(min(fit.ess.values()))
        truth |= {f"{name}{k}": value for k, orbit in enumerate(orbits, 1) for name, value in orbit.items()}
        truth |= orbits[0] | {"gamma": gamma}
        for name in filter(truth.__contains__, fit.samples):
            ranks.setdefault(name, []).append(np.mean(fit.samples[name] < truth[name]))
    print(f"{args.systems} systems; smallest ESS: least {min(least):.0f}, median {np.median(least):.0f}")
    for name, values in ranks.items():
        counts = np.histogram(values, 10, (0, 1))[0]
        print(f"{name:18} ranks by tenths {counts}  KS p {stats.kstest(values, 'uniform').pvalue:.3f}")


if __name__ == "__main__":
    main()
