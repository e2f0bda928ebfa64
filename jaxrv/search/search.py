"""The steps of a search, on one exposure and one RV grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrv.data.detection import Candidate
from jaxrv.data.limits import check_map, check_rv_grid
from jaxrv.data.posterior import RVPosterior
from jaxrv.data.units import SPEED_OF_LIGHT, in_unit
from jaxrv.errors import InputError
from jaxrv.model.coverage import check_template
from jaxrv.model.prepare import Exposure
from jaxrv.model.starlight import starlight_families
from jaxrv.search.cutout import Cutout
from jaxrv.search.engine import Engine
from jaxrv.search.layout import choose_layout
from jaxrv.search.maps import Families, Maps, map_exposure
from jaxrv.search.refine import Solution, locate, mean_flux
from jaxrv.search.terms import Columns

_FASTEST = 0.2 * SPEED_OF_LIGHT


def rv_grid(rv: Any) -> np.ndarray:
    """A checked grid in km/s; by default -100 to 100 in steps of 0.5."""
    if rv is None:
        return np.linspace(-100, 100, 401)
    check_rv_grid(np.size(rv))
    rv = np.array(in_unit(rv, "km/s", "RV grid"), float)
    if rv.ndim != 1 or rv.size < 3 or not np.all(np.diff(rv) > 0) or not np.abs(rv).max() < _FASTEST:
        raise InputError(
            f"the RV grid must be three or more ascending velocities within ±{_FASTEST:.0f} km/s"
        )
    return rv


@dataclass(frozen=True, eq=False)
class Measurement:
    """One peak, refined."""

    candidate: Candidate
    posterior: RVPosterior
    solutions: list[Solution]


class Search:
    """One exposure with its starlight set up, on one RV grid. Use it inside the engine's scope."""

    def __init__(
        self, exposure: Exposure, templates: Sequence[Columns], rv: np.ndarray, engine: Engine
    ) -> None:
        self.exposure, self.templates, self.rv, self.engine = exposure, templates, rv, engine
        check_map((*exposure.patches[0].live.shape, rv.size, len(templates)), exposure.observation.name)
        for patch in exposure.patches:
            for template in {template for columns in templates for template in columns}:
                check_template(template, patch, rv, exposure.correction)
        self.starlight = self._starlight(None)
        if exposure.model.components:
            strongest = max(self.maps(), key=lambda maps: maps.snr.max())
            self.starlight = self._starlight(strongest.peaks(1, np.inf)[0][:2])

    def _starlight(self, planet: tuple[int, int] | None) -> list[Families]:
        exposure = self.exposure
        return [
            starlight_families(patch, exposure.correction, self.engine, planet) for patch in exposure.patches
        ]

    def maps(self) -> list[Maps]:
        exposure = self.exposure
        return map_exposure(
            exposure.patches, self.starlight, self.templates, self.rv, exposure.correction, self.engine
        )

    def measure(
        self,
        columns: Columns,
        spaxel: tuple[int, int],
        *,
        subspaxel: bool,
        scale: float = 1.0,
        rv_scale: float = 1.0,
    ) -> Measurement:
        """Refine the peak at this spaxel, with the flux's and the RV's errors multiplied by these scales."""
        exposure, cutouts, plans = self.exposure, [], []
        for patch, families in zip(exposure.patches, self.starlight, strict=True):
            cutouts.append(Cutout(patch, families, spaxel, exposure.correction, self.engine))
            plans.append(
                choose_layout(patch, families, self.templates, self.rv, exposure.correction, self.engine).plan
            )
        subspaxel = subspaxel and exposure.patches[0].band.psf.stamp > 1
        x, y, posterior = locate(cutouts, columns, plans, self.rv, subspaxel=subspaxel, scale=rv_scale)
        solutions = [
            Solution.at(c, columns, plan, posterior.mode, x, y)
            for c, plan in zip(cutouts, plans, strict=True)
        ]
        flux, error = mean_flux([s.fit.flux for s in solutions], [s.fit.flux_error for s in solutions])
        return Measurement(
            self.candidate(x, y, posterior.mode, float(flux), float(error) * scale), posterior, solutions
        )

    def candidate(self, x: float, y: float, rv: float, flux: float, error: float) -> Candidate:
        unit, is_cube = self.exposure.flux_unit[0], self.exposure.is_cube
        return Candidate(
            x=float(x) if is_cube else None,
            y=float(y) if is_cube else None,
            rv=float(rv),
            snr=flux / error if error > 0 else 0.0,
            flux=flux * unit,
            flux_error=error * unit,
        )
