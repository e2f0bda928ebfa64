"""The rows of a report's tables."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxrv.data.combination import Combination, ExposureRV
from jaxrv.data.detection import Candidate
from jaxrv.data.digits import as_chance, to_error, with_bounds, with_error
from jaxrv.data.draws import ParameterSummary
from jaxrv.data.stack import Companion, StackedExposure
from jaxrv.notes import Reason
from jaxrv.workflow.exposures import figure_path
from jaxrv.workflow.report.page import Cell, PageTable, Picture, Rank, Row

_MOST_CANDIDATES = 5
_CAPTIONS = {
    "map": "The field. A companion is one compact peak, and the rest should look like noise.",
    "rv": "The S/N and the posterior against RV, at the best position. Look for one clear peak.",
    "fit": "The data and the model at that position. The residuals should hold no lines.",
}


def _measured(value: float | None, error: float | None) -> Cell:
    return Cell() if value is None or error is None else Cell(with_error(value, error), value)


def place_cells(peak: Any) -> dict[str, Cell]:
    return {
        "East (mas)": _measured(peak.raoff, peak.raoff_err),
        "North (mas)": _measured(peak.decoff, peak.decoff_err),
        "x": Cell.of(peak.x, ".1f"),
        "y": Cell.of(peak.y, ".1f"),
    }


def searched_row(own: ExposureRV, candidates: Sequence[Candidate], result: Path | None) -> Row:
    """The highest peak of an exposure with no detection is noise, so only its S/N is shown."""
    rv, error = to_error(own.error, own.rv, own.error)
    measured = {"RV (km/s)": Cell(rv, own.rv), "Error": Cell(error, own.error), **place_cells(own)}
    cells = {"Night": Cell(own.night if result else ""), "Band": Cell(own.band or "")}
    cells["S/N"] = Cell.of(own.snr, ".1f")
    cells |= measured if own.detected and own.posterior else dict.fromkeys(measured, Cell())
    cells["χ²/N"] = Cell.of(own.reduced_chi2, ".2f")
    cells["Wavelength shift (km/s)"] = Cell.of(own.wavelength_shift, "+.1f")
    facts = [("MJD", f"{own.mjd:.5f}")] if own.mjd is not None else []
    if own.barycentric_correction is not None:
        facts.append(("Barycentric correction", f"{own.barycentric_correction:+.3f} km/s"))
    if own.detected and own.posterior:
        parts = to_error(own.error, own.statistical_error, own.wavelength_error)
        facts.append(
            ("Parts of the error", "{} km/s from noise, {} km/s from the wavelengths".format(*parts))
        )
    for peak in [each for each in candidates if (each.x, each.y) != (own.x, own.y)][:_MOST_CANDIDATES]:
        found = f"S/N {peak.snr:.1f} at x {peak.x:.1f}, y {peak.y:.1f}, near {peak.rv:.0f} km/s"
        facts.append(("Further candidate", found))
    facts += [("Warning", note.text if note.file == own.name else str(note)) for note in own.notes]
    rank = Rank.DOUBTFUL_EXPOSURE if own.flags or (own.left_out and own.detected) else Rank.EXPOSURE
    pictures = [Picture(figure_path(result, kind), text, rank) for kind, text in _CAPTIONS.items() if result]
    return Row(cells, own.name, own.left_out or "", own.flags, facts, pictures, cause=own.cause)


def stacked_row(own: StackedExposure, searched: ExposureRV | None) -> Row:
    cells = {
        "MJD": Cell.of(own.mjd, ".4f"),
        "Band": Cell(own.band or ""),
        "Own highest S/N": Cell.of(searched.snr if searched else None, ".1f"),
        "Throughput": Cell.of(own.throughput, ".2f"),
        "Pointing error (mas)": Cell.of(own.pointing_error, ".1f"),
    }
    for axis, shift in zip(("east", "north"), own.shift, strict=True):
        cells[f"Shift {axis} (mas)"] = Cell.of(shift or None, ".1f")
    return Row(
        cells,
        own.file,
        own.left_out or "",
        searched.flags if searched else (),
        cause=Reason.STEP_FAILED if own.failed else None,
    )


def fitted_row(own: Mapping[str, Any]) -> Row:
    cells = {
        "Night": Cell(own["night"] if own["snr"] is not None else ""),
        "S/N": Cell.of(own["snr"], ".1f"),
        "x": Cell.of(own["x"], ".1f"),
        "y": Cell.of(own["y"], ".1f"),
        "Errors scaled by": Cell.of(own["error_scale"], ".2f"),
    }
    return Row(
        cells,
        own["file"],
        own["left_out"] or "",
        own["flags"],
        cause=Reason.STEP_FAILED if own["failed"] else None,
    )


def night_table(combination: Combination) -> PageTable:
    rows = [
        {
            "Night": Cell(own.night),
            "MJD": Cell.of(own.mjd, ".3f"),
            "RV (km/s)": _measured(own.rv, own.error),
            "Exposures": Cell.of(own.n_used, "d"),
        }
        for own in combination.nights
    ]
    return PageTable("Each night", list(map(Row, rows)) if len(rows) > 1 else [])


def companion_table(candidates: Sequence[Companion], flux_unit: str) -> PageTable:
    rows = [
        {
            "S/N": Cell.of(own.snr, ".1f"),
            **place_cells(own),
            "RV (km/s)": _measured(own.rv, own.rv_err),
            "Flux": _measured(own.flux, own.flux_error),
            "False alarm": Cell(as_chance(own.false_alarm_probability), own.false_alarm_probability),
            "Exposures": Cell.of(own.n_used, "d"),
            "Flags": Cell(", ".join(own.flags)),
        }
        for own in candidates
    ]
    return PageTable(f"Candidates. The flux's unit: {flux_unit}", list(map(Row, rows)))


def interval(own: ParameterSummary) -> str:
    """The median, and its distances to the 16th and 84th percentiles: as one, if they are alike."""
    up, down = own.q84 - own.median, own.median - own.q16
    if not up + down:
        return own.rounded()[0]
    if abs(up - down) < 0.1 * (up + down):
        return with_error(own.median, (up + down) / 2)
    return with_bounds(own.median, own.q16, own.q84)


def parameter_table(
    caption: str, summary: Mapping[str, ParameterSummary], units: Mapping[str, str]
) -> PageTable:
    rows = []
    for name, own in summary.items():
        values = {"Median": own.median, "16%": own.q16, "84%": own.q84, "Mode": own.mode}
        texts = own.rounded()[: len(values)]
        cells = {head: Cell(text, value) for (head, value), text in zip(values.items(), texts, strict=True)}
        checks = {"Effective samples": Cell.of(own.ess, ",.0f"), "R-hat": Cell.of(own.r_hat, ".3f")}
        rows.append(Row({"Parameter": Cell(name), "Unit": Cell(units[name])} | cells | checks))
    return PageTable(caption, rows)
