"""One companion's results against one template: their combination, tables and figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxrv.data.combination import Combination, ExposureRV
from jaxrv.data.detection import Candidate
from jaxrv.io.results.combination import write_combination
from jaxrv.io.results.tables import write_candidate_table, write_exposure_table, write_night_table
from jaxrv.search.combine import combine_judged
from jaxrv.settings.groups import CombineSettings
from jaxrv.workflow.exposures import Outcome
from jaxrv.workflow.figures import Figures
from jaxrv.workflow.ownership import writing

_FIGURES = {
    "rv_exposures.png": "plot_exposure_rvs",
    "rv_nights.png": "plot_nightly_rvs",
    "rv_combined.png": "plot_combined_rvs",
}


def series_files(folder: Path, combined: bool) -> list[Path]:
    names = ("nights.ecsv", "combination.fits", *_FIGURES) if combined else ()
    return [folder / name for name in ("exposures.ecsv", "candidates.ecsv", *names)]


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


def summarise(
    outcomes: Sequence[Outcome],
    template: tuple[str, ...],
    folder: Path,
    *,
    settings: Mapping[str, Any],
    combining: CombineSettings | None,
    title: str,
    figures: Figures,
) -> Series:
    """Combine the judged ``outcomes``, unless ``combining`` is None, and write the tables and figures."""
    exposures, combination = tuple(outcome.exposure for outcome in outcomes), None
    if combining and not all(exposure.left_out for exposure in exposures):
        combination = combine_judged(exposures, combining)
    settings = {**settings, **(combining.record() if combining else {})}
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
            figures.draw(folder / name, f"combination.{plot}", combination, title=title)
    return Series(
        template=template,
        folder=folder,
        exposures=exposures,
        candidates=tuple(outcome.candidates for outcome in outcomes),
        results=results,
        combination=combination,
    )
