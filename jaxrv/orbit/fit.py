"""Sample an orbit model until it converges or its budget ends."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from scipy.special import chdtri
from tqdm import tqdm

from jaxrv.compute import Compute
from jaxrv.data.orbit_fit import R_HAT_LIMIT, OrbitFit, at_fault
from jaxrv.data.orbit_summary import PERIODS, element_of
from jaxrv.errors import InputError, warn
from jaxrv.orbit.diagnostics import diagnose
from jaxrv.orbit.ensemble import Ensemble
from jaxrv.orbit.model import OrbitModel
from jaxrv.orbit.nuts import Nuts
from jaxrv.orbit.priors import ElementPrior
from jaxrv.orbit.step import Walkers
from jaxrv.orbit.target import wrap
from jaxrv.settings.groups import SamplerSettings
from jaxrv_kernels.kepler import Elements

_WALKERS = {"cpu": 128, "gpu": 1024}
_FIRST_DRAWS, _FEWEST_DRAWS = 256, 8
_STORED = 65_536  # draws over all chains, past which they are thinned
_UNSETTLED = 1.15  # an R-hat above which the draws so far count as warm-up
_POOR_FIT = 1e-6  # a chance of so large a χ²


def fit_orbit(
    model: OrbitModel,
    *,
    sampler: Literal["ensemble", "nuts"] = SamplerSettings.sampler,
    ess: int = SamplerSettings.ess,
    max_steps: int = SamplerSettings.max_steps,
    walkers: int | None = None,
    prior_only: bool = False,
    seed: int = SamplerSettings.seed,
    compute: Compute | None = None,
    progress: bool = False,
) -> OrbitFit:
    """Draw from the posterior. No starting point is needed, and a seed reproduces a run.

    A run that ends on its budget warns, and its result names the parameters at fault.

    Args:
        sampler: NUTS starts from the ensemble's warm-up, and runs four chains.
        ess: Stop once every parameter has this many effective samples and an R-hat of at most 1.01.
        max_steps: The budget: likelihood evaluations of each chain after the warm-up.
        walkers: The ensemble's chains, rounded up to a multiple of the devices. The default is 128 on a CPU
            and 1,024 on a GPU.
        prior_only: Leave the likelihood out.
        progress: Show a bar on standard error.
    """
    chosen, compute = SamplerSettings.among(locals()), compute or Compute()
    sampler, ess, max_steps, seed = chosen.sampler, chosen.ess, chosen.max_steps, chosen.seed
    if compute.precision != "float64":
        raise InputError("orbit fits need float64: in float32, changes of coordinates lose the orbit's phase")
    devices = compute.devices()
    walkers = chosen.walkers or _WALKERS[devices[0].platform]
    with compute.scope(), tqdm(desc="orbit", unit=" steps", disable=not progress, leave=False) as bar:
        target = model._target()
        priors = _priors(model, target.priors)
        if all(prior.distribution is None for prior in priors.values()):
            raise InputError("every parameter is fixed, so there is nothing to fit")
        ensemble = Ensemble(target, walkers + -walkers % len(devices), np.random.default_rng(seed), devices)
        ensemble.warm_up(float(not prior_only), lambda beta: bar.set_postfix_str(f"likelihood^{beta:.1e}"))
        chains = Nuts(ensemble, devices[0]) if sampler == "nuts" else ensemble
        fields = _sample(chains, lambda kept: _assess(model, priors, kept), ess, max_steps, bar)
    settings: dict[str, Any] = {"sampler": sampler, "ess": ess, "max_steps": max_steps, "seed": seed}
    settings |= {"steps": chains.steps, "prior_only": bool(prior_only)}
    settings["priors"] = {name: prior.describe() for name, prior in priors.items()}
    if isinstance(chains, Nuts):
        settings["divergences"] = chains.divergences
    fit = OrbitFit(
        table=model.table, coplanar=model.coplanar, tau_epoch=model.tau_epoch, settings=settings, **fields
    )
    for doubt in _doubts(fit):
        warn(f"{model.table.name}: {doubt}")
    return fit


def _place(model: OrbitModel, name: str) -> tuple[int, int]:
    """A parameter's row and planet in an array of orbits."""
    element = element_of(name)
    own = name != element and not (model.coplanar and element in ("inc", "pan"))
    return Elements._fields.index(element), model.table.planets.index(int(name[len(element) :])) if own else 0


def _priors(model: OrbitModel, rows: tuple[tuple[ElementPrior, ...], ...]) -> dict[str, ElementPrior]:
    places = {name: _place(model, name) for name in model.names}
    return {name: rows[row][planet % len(rows[row])] for name, (row, planet) in places.items()}


def _assess(model: OrbitModel, priors: dict[str, ElementPrior], kept: list[Walkers]) -> dict[str, Any]:
    orbits = np.stack([wrap(draw.orbits) for draw in kept], axis=-1)
    samples, ess, r_hat, seen = {}, {}, {}, {}
    for name, prior in priors.items():
        place, period = _place(model, name), PERIODS.get(prior.element)
        if prior.distribution is None:
            orbits[place], seen[place] = prior.centre % period if period else prior.centre, (np.nan, np.nan)
        elif place not in seen:
            seen[place] = diagnose(orbits[place], period)
        samples[name], (ess[name], r_hat[name]) = orbits[place], seen[place]
    chi2 = np.stack([draw.chi2.sum(0) for draw in kept], axis=-1)
    return {"samples": samples, "chi2": chi2, "ess": ess, "r_hat": r_hat}


def _sample(
    chains: Ensemble | Nuts,
    assess: Callable[[list[Walkers]], dict[str, Any]],
    wanted: int,
    max_steps: int,
    bar: tqdm,
) -> dict[str, Any]:
    """Lengthen the chains by what the diagnostics ask for; returns the fields of the result."""
    kept: list[Walkers] = []
    most, goal, thin = max(2 * _FIRST_DRAWS, max(_STORED, 8 * wanted) // chains.count), _FIRST_DRAWS, 1
    while True:
        while len(kept) < _FEWEST_DRAWS or (len(kept) < goal and chains.steps < max_steps):
            kept.append([chains.advance() for _ in range(thin)][-1])
            bar.update(chains.steps - bar.n)
            if len(kept) > most:
                kept, goal, thin = kept[::2], goal // 2, thin * 2
        fields = assess(kept)
        if not at_fault(fields["ess"], fields["r_hat"], wanted) or chains.steps >= max_steps:
            return fields
        ess, r_hat = np.nanmin(list(fields["ess"].values())), np.nanmax(list(fields["r_hat"].values()))
        bar.set_postfix_str(f"ESS {ess:.0f} of {wanted}, R-hat {r_hat:.3f}")
        if r_hat > _UNSETTLED and isinstance(chains, Ensemble) and 8 * chains.steps < max_steps:
            chains.retune(kept[len(kept) // 2 :])
            kept, goal = [], 2 * len(kept)
        else:
            shortfall = max(wanted / ess, (r_hat**2 - 1) / (R_HAT_LIMIT**2 - 1))
            goal = int(len(kept) * np.clip(1.2 * shortfall, 1.25, 6.0))


def _doubts(fit: OrbitFit) -> list[str]:
    doubts = [] if fit.converged else [fit.status]
    if divergences := fit.settings.get("divergences"):
        doubts.append(f"{divergences:,} NUTS trajectories diverged; check the result with the ensemble")
    values = 2 * len(fit.table.positions) + len(fit.table.velocities)
    if not fit.settings["prior_only"] and fit.chi2.min() > chdtri(values, _POOR_FIT):
        relative = fit.table.velocities and "gamma" not in fit.samples
        hint = "; the RVs were taken as relative to the star, as no systemic RV was given" if relative else ""
        doubts.append(
            f"the orbits fit poorly, with χ² at least {fit.chi2.min():.0f} for {values} values{hint}"
        )
    return doubts
