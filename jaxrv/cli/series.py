"""Searched exposures and their combination, as JSON and as text."""

from collections.abc import Sequence
from dataclasses import asdict
from math import hypot
from pathlib import PurePath
from typing import Any

from jaxrv.campaign.series import Series
from jaxrv.data.combination import Combination, ExposureRV
from jaxrv.data.names import printable
from jaxrv.io.results.tables import combined_row, exposure_row, night_rows

_MOST_PEAKS = 5
_HEADER = f"{'x':>7}{'y':>7}{'S/N':>8}{'RV (km/s)':>11}{'error':>8}  file"


def series_data(found: Sequence[Series], combined: bool) -> dict[str, Any]:
    """Every template's exposures in one list. ``combined`` is the first template's."""
    rows = [
        exposure_row(exposure)
        | {"template": _name(series), "result": path and str(path), "candidates": list(map(asdict, peaks))}
        for series in found
        for exposure, path, peaks in zip(series.exposures, series.results, series.candidates, strict=True)
    ]
    if not combined:
        return {"exposures": rows}
    templates = [{"template": _name(each), "combined": _combined(each.combination)} for each in found]
    return {"exposures": rows, "combined": templates[0]["combined"], "templates": templates}


def series_text(found: Sequence[Series], combined: bool) -> str:
    lines = []
    for series in found:
        lines += [f"Template {_name(series)}", _HEADER]
        for exposure, peaks in zip(series.exposures, series.candidates, strict=True):
            lines.append(_exposure(exposure))
            further = [each for each in peaks if (each.x, each.y) != (exposure.x, exposure.y)]
            for each in further[: _MOST_PEAKS - 1]:
                error = hypot(each.rv_err or 0, exposure.wavelength_error)
                lines.append(f"{_peak(each)}{each.rv:11.2f}{error:8.2f}    further candidate")
            if len(peaks) > _MOST_PEAKS:
                lines.append(f"{'':45}and {len(peaks) - _MOST_PEAKS} more in candidates.ecsv")
        if combined:
            lines += _summary(series.combination) if series.combination else ["No detection to combine."]
        lines += [f"Results are in {series.folder}", ""]
    return "\n".join(map(printable, lines[:-1]))


def _name(series: Series) -> str:
    return " + ".join(series.template)


def _combined(combination: Combination | None) -> dict[str, Any] | None:
    if combination is None:
        return None
    left_out = [{"file": each.name, "reason": each.left_out} for each in combination.left_out]
    return combined_row(combination) | {"nights": night_rows(combination), "left_out": left_out}


def _peak(peak: Any) -> str:
    place = f"{'-':>7}" * 2 if peak.x is None else f"{peak.x:7.2f}{peak.y:7.2f}"
    return f"{place}{peak.snr:8.1f}"


def _exposure(exposure: ExposureRV) -> str:
    numbers = f"{_peak(exposure)}{exposure.rv:11.2f}{exposure.error:8.2f}" if exposure.posterior else " " * 41
    flags = f"  [{', '.join(exposure.flags)}]" if exposure.flags else ""
    reason = f"  ({exposure.left_out})" if exposure.left_out else ""
    return f"{numbers}  {PurePath(exposure.name).name}{flags}{reason}"


def _summary(result: Combination) -> list[str]:
    nights = result.nights if len(result.nights) > 1 else ()
    lines = [
        f"Night {each.night}: {each.rv:.2f} +/- {each.error:.2f} km/s from {each.n_used}" for each in nights
    ]
    count = f"{result.n_used} of {len(result.exposures)} exposures"
    lines.append(f"Combined: {result.rv:.2f} +/- {result.error:.2f} km/s from {count}")
    if result.reduced_chi2 is not None:
        lines.append(
            f"Reduced chi-square {result.reduced_chi2:.2f}; errors scaled by {result.error_scale:.2f}"
        )
    if result.bayes_factor is not None:
        lines.append(f"Bayes factor for an extra nightly error: {result.bayes_factor:.3g}")
    return lines
