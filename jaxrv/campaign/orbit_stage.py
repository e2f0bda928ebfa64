"""From a campaign's nightly RVs to an orbit table and its fit."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxrv.campaign.resume import Fingerprints, read_receipt, write_receipt
from jaxrv.compute import Compute
from jaxrv.data.combination import Combination
from jaxrv.data.orbit_table import OrbitTable, RadialVelocity
from jaxrv.errors import warn
from jaxrv.io.orbit_table import as_row

if TYPE_CHECKING:
    from jaxrv.data.orbit_fit import OrbitFit

_SAME_NIGHT = 1.0  # days; published epochs are often rounded to the date


def orbit_table(
    combinations: Mapping[int, Combination], astrometry: OrbitTable | None, *, posteriors: bool, name: str
) -> OrbitTable | None:
    """One RV for each planet and dated night, after the rows of ``astrometry``; None if there is no row."""
    rows = list(astrometry.measurements if astrometry else ())
    for number, combination in combinations.items():
        for night in combination.nights:
            if night.mjd is None:
                warn(f"night {night.night} has no date, so it is not in the orbit table")
                continue
            if astrometry and any(
                row.planet == number and abs(row.epoch - night.mjd) < _SAME_NIGHT
                for row in astrometry.velocities
            ):
                message = (
                    f"{astrometry.name}: already has an RV of object {number} on {night.night}; both are used"
                )
                warn(message)
            if posteriors:
                rows.append(
                    RadialVelocity.from_posterior(night.mjd, number, night.posterior, instrument="jaxrv")
                )
            else:
                rows.append(RadialVelocity(night.mjd, number, night.rv, night.error, instrument="jaxrv"))
    return OrbitTable(rows, name=name) if rows else None


def fit_unless_stored(
    table: OrbitTable, out: Path, options: Mapping[str, Any], *, compute: Compute, plots: bool, progress: bool
) -> "OrbitFit":
    from jaxrv.campaign.orbit import run_orbit
    from jaxrv.io.results.orbit_fit import read_orbit_fit

    shapes = [(row.posterior.rv, row.posterior.log_density) for row in table.velocities if row.posterior]
    fingerprint = Fingerprints().of(
        {**options, "rows": list(map(as_row, table.measurements)), "shapes": shapes}
    )
    if read_receipt(out / "orbit.nc", fingerprint, plots):
        return read_orbit_fit(out / "orbit.nc")
    double = replace(compute, precision="float64")
    progress = progress and sys.stderr.isatty()  # its many updates would swamp a log
    fit = run_orbit(table, out, **options, compute=double, plots=plots, progress=progress)
    write_receipt(out / "orbit.nc", fingerprint, plots)
    return fit
