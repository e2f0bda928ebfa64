"""The S/N's scatter where there is no planet. It is one for independent noise, and more for real noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxrv.data.spectrum import Spectrum
from jaxrv.errors import InputError
from jaxrv.model.prepare import prepare
from jaxrv.search.maps import Maps, map_exposure
from jaxrv.search.search import Measurement, Search
from jaxrv.search.terms import Columns

# In line widths:
_NEAREST_FAR_RV = 6.0
_FAR_STEP = 1.5
_NEAR_RV = 1.0

_FAR_RVS_OF_A_CUBE, _FAR_RVS_OF_A_SPECTRUM = 50, 400
_FARTHEST_RV = 15000.0
_LEAST_PEAK = 4.0  # S/N


@dataclass(frozen=True, eq=False)
class Scatter:
    """How much wider than for independent noise the errors are.

    Leftover starlight that shares the planet's molecules raises the scatter near the star's RV alone.
    So the scatter at the planet's RV replaces ``far`` where it is larger by two standard errors.

    Attributes:
        far: The rms S/N far from the planet in RV and, as far as the field allows, in position.
        elsewhere: (positions, RVs) S/N away from the planet, worth about ``independent`` positions.
    """

    far: float
    rv: np.ndarray
    line_width: float
    elsewhere: np.ndarray
    independent: float

    def _near(self, values: np.ndarray, rv: float) -> float:
        if not self.independent:
            return self.far
        distance = np.abs(self.rv - rv)
        near = float(
            np.sqrt(np.mean(values[:, distance <= max(_NEAR_RV * self.line_width, distance.min())] ** 2))
        )
        return near if near > self.far * (1 + np.sqrt(2 / self.independent)) else self.far

    def of_flux(self, rv: float) -> float:
        return self._near(self.elsewhere, rv)

    def of_rv(self, found: Measurement) -> float:
        """A peak moves with the slope of the noise, whose rms would be 1 / (S/N × RV error)."""
        if found.candidate.snr < _LEAST_PEAK:
            return self.far
        slopes = np.gradient(self.elsewhere, self.rv, axis=1)
        return self._near(slopes * found.candidate.snr * found.posterior.peak_width, found.candidate.rv)

    def applied(
        self, search: Search, columns: Columns, found: Measurement, subspaxel: bool
    ) -> tuple[Measurement, float]:
        """The same peak measured with wider errors, and the factor on its flux error."""
        scale, spaxel = self.of_flux(found.candidate.rv), found.solutions[0].cutout.centre
        return search.measure(
            columns, spaxel, subspaxel=subspaxel, scale=scale, rv_scale=self.of_rv(found)
        ), scale


def _far(search: Search, columns: Columns, found: Measurement, where: np.ndarray) -> float:
    """With the planet subtracted. The template need not cover these RVs: they only probe the noise."""
    patches = [solution.without_planet() for solution in found.solutions]
    band = patches[0].band
    count = _FAR_RVS_OF_A_CUBE if band.is_cube else _FAR_RVS_OF_A_SPECTRUM
    # The RVs are fixed, and those near the planet's dropped afterwards, so all exposures share one plan.
    far = band.line_width * _FAR_STEP * (1 + band.is_cube) * (np.arange(count) - (count - 1) / 2)
    far = far[np.abs(far) < _FARTHEST_RV]
    away = np.abs(far - found.candidate.rv) > _NEAREST_FAR_RV * band.line_width
    if away.sum() < 10:
        raise InputError("the lines are too wide to measure the S/N's scatter far from the planet's RV")
    (maps,) = map_exposure(
        patches, search.starlight, [columns], far, search.exposure.correction, search.engine
    )
    return float(np.sqrt(np.mean(maps.snr[where][:, away].astype(float) ** 2)))


def _speckle_snr(search: Search, columns: Columns) -> np.ndarray:
    """(speckle spectra, RVs)."""
    model, method = search.exposure.model, search.exposure.barycentric

    def one(speckle: Spectrum) -> np.ndarray:
        own = Search(prepare(speckle, model, barycentric=method), [columns], search.rv, search.engine)
        return own.maps()[0].snr[0, 0]

    key = columns, search.rv.tobytes(), method
    return model._speckle_snr.get(key, lambda: np.array([one(each) for each in model.speckles]))


def measure_scatter(
    search: Search,
    columns: Columns,
    maps: Maps,
    found: Measurement,
    planets: Sequence[tuple[int, int, int]],
    flux: np.ndarray | None = None,
) -> Scatter:
    """``found`` is the highest of the ``planets``. A speckle spectrum with this ``flux`` is left out."""
    exposure, band = search.exposure, search.exposure.patches[0].band
    x, y = np.indices(maps.covered.shape)
    clear = maps.covered.copy()
    for planet in planets:
        clear &= np.maximum(np.abs(x - planet[0]), np.abs(y - planet[1])) > band.psf.stamp
    if exposure.model.speckles:
        others = [flux is None or not np.array_equal(each.flux, flux) for each in exposure.model.speckles]
        snr, independent = _speckle_snr(search, columns)[others], float(sum(others))
    else:
        power = (band.psf.centred**2).sum(axis=2)
        # Neighbouring positions share their pixels over about twice the area of the squared PSF.
        snr, independent = maps.snr[clear], float(clear.sum() * power.max() / power.sum() / 2)
    far = _far(search, columns, found, clear if clear.any() else maps.covered)
    return Scatter(far, search.rv, band.line_width, snr, independent)
