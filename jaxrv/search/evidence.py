"""What an exposure says about a planet at every position and RV. The maps are views of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from jaxrv.errors import InputError
from jaxrv_kernels.planet import NullFit, PlanetFit, fit_planet

_TOTALS = ("chi2", "pixels", "parameters", "log_det", "noise_log_det")


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """The sums of the fit in the stamp around each spaxel, neither clipped nor rescaled.

    A planet of flux f lowers χ² by 2 f b - f² a. So ``one + other`` is the evidence for one flux in both
    exposures, on the same spaxels, if they share a flux unit and a noise scale, as those of ``evaluate`` do.

    Attributes:
        rv: (RVs,) barycentric km/s.
        a, b: (column pairs, x, y, RVs) and (columns, x, y, RVs), for one or more planet columns.
        chi2, pixels, parameters: (x, y) of the fit with no planet.
        log_det, noise_log_det: (x, y) log|MᵀΣ⁻¹M| of that fit, and log|Σ|.
        covered: (x, y) positions that hold enough data; the maps are zero elsewhere.

    To pick peaks in your own way, choose from ``snr``, and then measure them with ``detect(at=)``:

    >>> evidence = jaxrv.evaluate(cube, model)
    >>> x, y, _ = np.unravel_index(evidence.snr.argmax(), evidence.snr.shape)
    >>> found = jaxrv.detect(cube, model, at=(x, y))
    """

    rv: np.ndarray
    a: np.ndarray
    b: np.ndarray
    chi2: np.ndarray
    pixels: np.ndarray
    parameters: np.ndarray
    log_det: np.ndarray
    noise_log_det: np.ndarray
    covered: np.ndarray

    def __add__(self, other: "Evidence") -> Self:
        if self.b.shape != other.b.shape or not np.array_equal(self.rv, other.rv):
            raise InputError("evidence adds only over the same spaxels, RVs and planet columns")
        sums = {name: getattr(self, name) + getattr(other, name) for name in ("a", "b", *_TOTALS)}
        return replace(self, **sums, covered=self.covered | other.covered)

    def scaled(self, *, unit: float | np.ndarray = 1.0, variance: float = 1.0) -> Self:
        """With every flux multiplied by ``unit``, and the noise's variance by ``variance``."""
        return replace(
            self,
            a=self.a / variance / unit**2,
            b=self.b / variance / unit,
            chi2=self.chi2 / variance,
            log_det=self.log_det - self.parameters * np.log(variance),
            noise_log_det=self.noise_log_det + self.pixels * np.log(variance),
        )

    @cached_property
    def fit(self) -> PlanetFit:
        """Amplitudes, errors, Δχ² and the log posterior, each over (x, y, RVs)."""
        null = (values[..., None] for values in (self.chi2, self.pixels, self.parameters, self.log_det))
        return fit_planet(self.a, self.b, NullFit(*null))

    @cached_property
    def flux(self) -> np.ndarray:
        return self.fit.flux * self.covered[..., None]

    @cached_property
    def flux_error(self) -> np.ndarray:
        return self.fit.flux_error * self.covered[..., None]

    @cached_property
    def snr(self) -> np.ndarray:
        return self.flux / np.where(self.flux_error > 0, self.flux_error, np.inf)

    @property
    def log_likelihood_ratio(self) -> np.ndarray:
        """Zero where the flux is negative."""
        return np.where(self.flux > 0, self.fit.log_likelihood_ratio, 0)
