"""One companion's exposures against one template: planning their jobs, and writing their summary."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jaxrv.campaign.folders import remove, result_name
from jaxrv.campaign.jobs import TEMPLATES_A_JOB, Job, Outcome, Recipe, Target
from jaxrv.data.combination import Combination, ExposureRV
from jaxrv.data.detection import Candidate
from jaxrv.errors import warn
from jaxrv.io.results.combination import write_combination
from jaxrv.io.results.tables import write_candidate_table, write_exposure_table, write_night_table
from jaxrv.search.combine import combine

_FIGURES = ("rv_exposures.png", "rv_nights.png", "rv_combined.png")


@dataclass(frozen=True, kw_only=True)
class Series:
    """The results for one companion and template.

    Attributes:
        template: Its file, or the files that were fitted together.
        folder: Where the tables and figures are.
        exposures: In the order given, each with the reason if it was left out.
        candidates: Each exposure's peaks above the threshold.
        results: Each exposure's detection file; None where it failed.
        combination: None if none was asked for, or nothing was detected.
    """

    template: tuple[str, ...]
    folder: Path
    exposures: tuple[ExposureRV, ...]
    candidates: tuple[tuple[Candidate, ...], ...]
    results: tuple[Path | None, ...]
    combination: Combination | None


def template_folders(recipe: Recipe, out: Path) -> dict[tuple[str, ...], Path]:
    """The recipe's separate searches, each with its folder: ``out`` itself if there is only one."""
    files = recipe.settings["template"]
    if recipe.settings["joint"] or len(files) == 1:
        return {files: out}
    return {(file,): out / result_name([file], out) for file in files}


def result_path(file: str, folder: Path) -> Path:
    return folder / "exposures" / f"{result_name([file], folder)}.fits"


def plan_jobs(recipe: Recipe, targets: Mapping[str, Sequence[Target]], plots: bool) -> Iterator[Job]:
    """Jobs for each file's targets; those that share templates are adjacent, and so share a model."""
    for start in range(0, max(map(len, targets.values()), default=0), TEMPLATES_A_JOB):
        for file, own in targets.items():
            if some := tuple(own[start : start + TEMPLATES_A_JOB]):
                yield Job(file, recipe, some, plots)


def summarise(
    outcomes: Sequence[Outcome],
    template: tuple[str, ...],
    folder: Path,
    *,
    settings: Mapping[str, Any],
    combining: Mapping[str, Any] | None,
    title: str = "",
    plots: bool,
) -> Series:
    """Combine, unless ``combining`` is None, and write the tables and figures."""
    exposures, combination = tuple(_once_each(outcomes)), None
    for message in (each for outcome in outcomes if outcome.reused for each in outcome.exposure.warnings):
        warn(message)
    if combining is not None and not all(exposure.left_out for exposure in exposures):
        combination = combine(exposures, **combining)
        exposures = combination.exposures
    settings = {**settings, **(combining or {})}
    results = tuple(outcome.path for outcome in outcomes)
    relative = [path.relative_to(folder).as_posix() if path else None for path in results]
    write_exposure_table(exposures, relative, folder / "exposures.ecsv", settings)
    found = [(outcome.exposure.name, outcome.flux_unit, outcome.candidates) for outcome in outcomes]
    write_candidate_table(found, folder / "candidates.ecsv", settings)
    if combination is not None:
        write_combination(combination, folder / "combination.fits")
        write_night_table(combination, folder / "nights.ecsv")
    if combination is not None and plots:
        _draw(combination, folder, title)
    elif combining is not None:
        for name in _FIGURES if combination else (*_FIGURES, "combination.fits", "nights.ecsv"):
            remove(folder / name)
    return Series(
        template=template,
        folder=folder,
        exposures=exposures,
        candidates=tuple(outcome.candidates for outcome in outcomes),
        results=results,
        combination=combination,
    )


def _once_each(outcomes: Sequence[Outcome]) -> Iterator[ExposureRV]:
    """A file that is listed again must not count as an independent exposure."""
    seen = set()
    for outcome in outcomes:
        if outcome.path and outcome.path in seen:
            warn(f"{outcome.exposure.name}: is listed twice, and counts once")
            yield replace(outcome.exposure, left_out="repeat: the file is listed twice")
        else:
            yield outcome.exposure
        seen.add(outcome.path)


def _draw(combination: Combination, folder: Path, title: str) -> None:
    from jaxrv.plots.combination import plot_combined_rvs, plot_exposure_rvs, plot_nightly_rvs
    from jaxrv.plots.save import save_figure

    for name, plot in zip(_FIGURES, (plot_exposure_rvs, plot_nightly_rvs, plot_combined_rvs), strict=True):
        save_figure(plot(combination, title=title), folder / name)
