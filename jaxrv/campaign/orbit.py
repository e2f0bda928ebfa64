"""Fit an orbit table and write everything about the fit to a folder."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal

from jaxrv.compute import Compute
from jaxrv.data.orbit_fit import OrbitFit
from jaxrv.data.orbit_table import OrbitTable
from jaxrv.io.results.orbit_fit import write_orbit_fit, write_orbit_summary
from jaxrv.orbit.fit import DEFAULT_ESS, DEFAULT_MAX_STEPS, fit_orbit
from jaxrv.orbit.model import TAU_EPOCH, OrbitModel
from jaxrv.orbit.priors import Prior


def run_orbit(
    table: OrbitTable,
    out: str | os.PathLike[str],
    *,
    mass: Prior,
    parallax: Prior,
    systemic_rv: Prior | None = None,
    coplanar: bool = False,
    priors: Mapping[str, Prior] | None = None,
    tau_epoch: float = TAU_EPOCH,
    sampler: Literal["ensemble", "nuts"] = "ensemble",
    ess: int = DEFAULT_ESS,
    max_steps: int = DEFAULT_MAX_STEPS,
    walkers: int | None = None,
    seed: int = 0,
    plots: bool = True,
    compute: Compute | None = None,
    progress: bool = False,
) -> OrbitFit:
    """Write ``orbit.nc``, ``orbit_summary.ecsv`` and the ``orbit_*.png`` figures into ``out``.

    The options are those of ``OrbitModel`` and ``fit_orbit``; a prior can be a pair (mean, sd). For the
    figures, a table with both RVs and astrometry is fitted once more without its RVs.
    """
    out = Path(out)
    model = partial(
        OrbitModel,
        mass=mass,
        parallax=parallax,
        systemic_rv=systemic_rv,
        coplanar=coplanar,
        priors=priors,
        tau_epoch=tau_epoch,
    )
    options: dict[str, Any] = {"max_steps": max_steps, "seed": seed, "compute": compute, "progress": progress}
    fit = fit_orbit(model(table), sampler=sampler, ess=ess, walkers=walkers, **options)
    write_orbit_fit(fit, out / "orbit.nc")
    write_orbit_summary(fit, out / "orbit_summary.ecsv")
    if plots:
        comparison = None
        if table.velocities and {row.planet for row in table.positions} == set(table.planets):
            astrometry = OrbitTable(table.positions, name=f"{table.name} without RVs, for the figures")
            comparison = fit_orbit(model(astrometry), ess=ess, walkers=walkers, **options)
        _draw(fit, comparison, out)
    return fit


def _draw(fit: OrbitFit, without_rvs: OrbitFit | None, out: Path) -> None:
    from jaxrv.plots.orbit_posterior import plot_orbit_contours, plot_orbit_corner, plot_rv_difference
    from jaxrv.plots.orbit_sky import plot_orbits
    from jaxrv.plots.save import save_figure

    save_figure(plot_orbits(fit), out / "orbit_sky.png")
    save_figure(plot_orbit_contours(fit, without_rvs=without_rvs), out / "orbit_contours.png")
    save_figure(plot_orbit_corner(fit), out / "orbit_corner.png")
    if len(fit.table.planets) > 1:
        save_figure(plot_rv_difference(fit, without_rvs=without_rvs), out / "orbit_rv_difference.png")
