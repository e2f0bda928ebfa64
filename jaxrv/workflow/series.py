"""One companion's results against one template: their combination, tables and figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jaxrv.data.combination import Combination, ExposureRV
from jaxrv.data.detection import Candidate
from jaxrv.io.results.combination import write_combination
from jaxrv.io.results.tables import write_candidate_table, write_exposure_table, write_night_table
from jaxrv.search.combine import combine_judged
from jaxrv.workflow.driver import Driver
from jaxrv.workflow.exposures import Outcome
from jaxrv.workflow.ownership import writing
from jaxrv.workflow.plan import Planet
from jaxrv.workflow.searches import Judged, folders_of

_FIGURES = {
    "rv_exposures.png": "plot_exposure_rvs",
    "rv_nights.png": "plot_nightly_rvs",
    "rv_combined.png": "plot_combined_rvs",
}


def series_files(driver: Driver, planet: Planet) -> list[Path]:
    names = ["exposures.ecsv", "candidates.ecsv"]
    names += ["nights.ecsv", "combination.fits", *_FIGURES] if planet.combining else []
    return [folder / name for folder in folders_of(driver, planet) for name in names]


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


def series_of(
    driver: Driver, planet: Planet, title: str, searches: Sequence[Sequence[Judged]]
) -> list[Series]:
    """Sum up each template's ``searches`` in tables and figures, with any combination."""
    driver.clear_summaries()
    return [
        _series(driver, planet, title, index, [row.outcome for row in own])
        for index, own in enumerate(searches)
    ]


def _series(driver: Driver, planet: Planet, title: str, index: int, outcomes: Sequence[Outcome]) -> Series:
    folder, combining = folders_of(driver, planet)[index], planet.combining
    exposures, combination = tuple(outcome.exposure for outcome in outcomes), None
    if combining and not all(exposure.left_out for exposure in exposures):
        combination = combine_judged(exposures, combining)
    nights = {recipe.label: recipe.record(recipe.templates[index]) for recipe in planet.recipes}
    settings = nights.get("", {"nights": nights}) | (combining.record() if combining else {})
    results = tuple(outcome.path for outcome in outcomes)
    relative = [path.relative_to(folder).as_posix() if path else None for path in results]
    with writing(folder / "exposures.ecsv") as scratch:
        write_exposure_table(exposures, relative, scratch, settings)
    found = [(outcome.exposure.name, outcome.flux_unit, outcome.candidates) for outcome in outcomes]
    with writing(folder / "candidates.ecsv") as scratch:
        write_candidate_table(found, scratch, settings)
    if combination:
        with writing(folder / "combination.fits") as scratch:
            write_combination(combination, scratch)
        with writing(folder / "nights.ecsv") as scratch:
            write_night_table(combination, scratch)
        for name, plot in _FIGURES.items():
            driver.figures.draw(folder / name, f"combination.{plot}", combination, title=title)
    return Series(
        template=planet.recipes[0].templates[index],
        folder=folder,
        exposures=exposures,
        candidates=tuple(outcome.candidates for outcome in outcomes),
        results=results,
        combination=combination,
    )
