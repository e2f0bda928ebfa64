"""A campaign from its file to its results: calibrate, detect, combine, fit the orbit."""

import os
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from jaxrv.campaign.cluster import check_cluster, connect, run_on_cluster
from jaxrv.campaign.folders import check_writable, is_write_failure, remove, slug
from jaxrv.campaign.nights import calibrate_nights
from jaxrv.campaign.orbit_stage import fit_unless_stored, orbit_table
from jaxrv.campaign.pipeline import run_here
from jaxrv.campaign.plan import read_plan
from jaxrv.campaign.progress import progress_bar
from jaxrv.campaign.sequence import Runner, run_sequences
from jaxrv.campaign.series import Series
from jaxrv.campaign.work import Work
from jaxrv.compute import Compute
from jaxrv.data.combination import Combination
from jaxrv.data.posterior import RVPosterior
from jaxrv.errors import InputError
from jaxrv.io.files import PathLike
from jaxrv.io.orbit_table import read_orbit_table, write_orbit_table
from jaxrv.search.combine import rv_difference

if TYPE_CHECKING:
    from jaxrv.data.orbit_fit import OrbitFit


@dataclass(frozen=True, kw_only=True)
class CampaignResult:
    """What ``run_campaign`` found.

    Attributes:
        calibrations: Each calibrated night's file, by name and band.
        planets: One series for each of a planet's templates. The first feeds the differences and the orbit.
        differences: The first planet's RV minus the second's.
        orbit: None without an [orbit] section, or if the fit failed.
        failures: The cause for each cube, night or step that failed.
        computed, reused: Numbers of detections made by this run, and taken from an earlier one.
    """

    out: Path
    calibrations: Mapping[str, Path]
    planets: Mapping[str, tuple[Series, ...]]
    differences: Mapping[tuple[str, str], RVPosterior]
    orbit: "OrbitFit | None"
    failures: Mapping[str, str]
    computed: int
    reused: int


def run_campaign(
    path: PathLike,
    *,
    out: PathLike | None = None,
    scheduler: str | None = None,
    workers: int | Literal["gpus"] | None = None,
    compute: Compute | None = None,
    plots: bool = True,
    progress: bool = False,
) -> CampaignResult:
    """Run a campaign file (docs/campaigns.md), redoing only what is missing from ``out`` or has changed.

    A broken cube does not raise: it is listed in the result's ``failures``, and the others finish.

    Args:
        out: Replaces the file's ``out``.
        scheduler: The address of a Dask scheduler whose workers see the same files.
        workers: Instead, the number of local worker processes to start, or "gpus" for one on each GPU.
    """
    plan, compute = read_plan(path), compute or Compute()
    plan = plan if out is None else replace(plan, out=Path(os.path.abspath(out)))
    here = scheduler is None and workers is None
    if not here:
        check_cluster(scheduler, workers)
    label = f"Searching on {compute.describe() if here else 'the cluster'}"
    options = dict(plan.orbit or {})
    astrometry = read_orbit_table(options.pop("astrometry")) if plan.orbit else None
    check_writable(plan.out)

    failures: dict[str, str] = {}
    calibrations = calibrate_nights(
        plan.nights, plan.out / "calibration", failures, plots=plots, progress=progress
    )
    work = Work(plan, calibrations, compute, plots, progress)
    with ExitStack() as stack:
        run: Runner = partial(run_here, compute=compute, keep_going=True)
        if work.jobs and not here:
            run = partial(
                run_on_cluster, compute=compute, client=stack.enter_context(connect(scheduler, workers))
            )
        bar = stack.enter_context(
            progress_bar(sum(len(job.targets) for job in work.jobs), label, "map", progress)
        )
        for some in stack.enter_context(closing(run_sequences(work.jobs, run, plan.out, progress))):
            work.outcomes |= some
            bar.update(len(some))
    for exposure in (outcome.exposure for outcome in work.outcomes.values() if outcome.path is None):
        failures[exposure.name] = str(exposure.left_out).removeprefix("failed: ")

    planets = {name: work.series(name) for name in plan.planets}
    combined = {name: own[0].combination for name, own in planets.items() if own[0].combination}
    differences = {
        (a, b): rv_difference(combined[a], combined[b]) for a, b in combinations(sorted(combined), 2)
    }
    if plots and differences:
        _draw(combined, differences, plan.out)

    orbit, table_path = None, plan.out / "orbit_table.csv"
    by_object = {plan.planets[name].number: combination for name, combination in combined.items()}
    table = orbit_table(
        by_object, astrometry, posteriors=options.pop("posteriors", False), name=str(table_path)
    )
    if table is None:
        remove(table_path)
    else:
        write_orbit_table(table, table_path)
    if table is not None and plan.orbit:
        local = compute if scheduler is None else Compute()
        try:
            orbit = fit_unless_stored(
                table, plan.out / "orbit", options, compute=local, plots=plots, progress=progress
            )
        except InputError as error:
            if is_write_failure(error):
                raise
            failures["orbit"] = str(error)
    reused = Counter(outcome.reused for outcome in work.outcomes.values() if outcome.path)
    return CampaignResult(
        out=plan.out,
        calibrations={night: file for night, file in calibrations.items() if file},
        planets=planets,
        differences=differences,
        orbit=orbit,
        failures=failures,
        computed=reused[False],
        reused=reused[True],
    )


def _draw(
    combined: Mapping[str, Combination], differences: Mapping[tuple[str, str], RVPosterior], out: Path
) -> None:
    from jaxrv.plots.combination import plot_combined_difference, plot_combined_rvs
    from jaxrv.plots.save import save_figure

    save_figure(plot_combined_rvs(combined), out / "rv_combined.png")
    for names, difference in differences.items():
        name = "_".join(map(slug, names))
        save_figure(plot_combined_difference(difference, names=names), out / f"rv_difference_{name}.png")
