"""The stamp around a companion, on the host, for fits of more than its RV."""

from dataclasses import dataclass

import numpy as np

from jaxrv.compute import Compute
from jaxrv.engine.reduce import stamp_at
from jaxrv.model.band import Band
from jaxrv.search.batches import run
from jaxrv.search.search import FittedQuery
from jaxrv_kernels.direct import SolvedStamp, Stamp


@dataclass(frozen=True, eq=False)
class Cutout:
    """One band's stamp, less every source but the one that is measured there.

    Its PSF holds only the share of a faint planet that the field's fit has left.

    Attributes:
        x, y: Its spaxels. Dead ones take a live one's, so that their states widen no range.
        slip: km/s by which the exposure's spectrum has moved to the red.
        response: (states, channels) what multiplies the planet's spectrum.
    """

    band: Band
    order: int
    throughput: float
    x: np.ndarray
    y: np.ndarray
    solved: SolvedStamp
    response: np.ndarray
    slip: np.ndarray

    @property
    def blend(self) -> np.ndarray:
        """(spaxels, states) interpolates from the states to these spaxels."""
        return self.band.states.series[self.x, self.y] @ self.band.states.to_series

    def stamp(self) -> Stamp:
        return Stamp(**vars(self.solved), blend=self.blend, response=self.response)


def cutouts(fit: FittedQuery, centre: tuple[int, int], compute: Compute) -> list[Cutout]:
    """For each band. Positions count from the field's origin."""
    exposure, fitted, cut = fit.query.exposure, fit.field.fitted, []
    (stamps,) = run(stamp_at, [(*fit.arguments(0, compute), np.array(centre, float))], 1, compute.budget())
    wanted = stamps, fitted.response, fitted.stretch, fitted.shift.of_planet, fitted.throughput
    row = np.ravel_multi_index(centre, exposure.live.shape, mode="clip")
    for n, (stamp, response, stretch, slip, left) in enumerate(fit.query.by_band(wanted)):
        band, live = exposure.bands[n], stamp.spaxels.null.pixels > 0
        x, y = np.divmod(np.where(live, stamp.rows, stamp.rows[live.argmax()]), exposure.live.shape[1])
        psf = band.psf
        image = psf.coefficients * left[row] / stretch**2, psf.oversampling / stretch, psf.basis
        modes, correction = band.modes if band.model.highpass else None, np.float64(exposure.correction)
        solved = SolvedStamp(stamp.spaxels, 1.0 * x, 1.0 * y, *image, modes, correction)
        cut.append(Cutout(band, exposure.orders[n], exposure.throughput[n], x, y, solved, response, slip))
    return cut
