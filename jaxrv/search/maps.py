"""The detection maps of an exposure, and their peaks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate, maximum_filter

from jaxrv.model.prepare import Patch
from jaxrv.search.engine import Engine
from jaxrv.search.refine import mean_flux
from jaxrv.search.scan import scan
from jaxrv.search.terms import Columns
from jaxrv_kernels.linalg import Array
from jaxrv_kernels.planet import PlanetFit
from jaxrv_kernels.starlight import Starlight

Families = tuple[Starlight, ...]

_LEAST_COVER = 0.1  # of the squared PSF


@dataclass(frozen=True, eq=False)
class Maps:
    """(x, y, RVs) float32, with flux in the exposure's own scale; zero where not ``covered``."""

    log_likelihood_ratio: np.ndarray
    flux: np.ndarray
    flux_error: np.ndarray
    snr: np.ndarray
    covered: np.ndarray

    def peaks(self, width: int, least: float) -> list[tuple[int, int, int]]:
        """Indices of the highest S/N, and of other maxima above ``least`` within ``width`` spaxels."""
        best = np.where(self.covered, self.snr.max(axis=2), -np.inf)
        x, y = np.nonzero(
            (best == maximum_filter(best, max(width, 3))) & ((best >= least) | (best == best.max()))
        )
        order = np.argsort(-best[x, y], kind="stable")
        return [(int(x[n]), int(y[n]), int(self.snr[x[n], y[n]].argmax())) for n in order]


def summary(fit: PlanetFit) -> tuple[Array, ...]:
    return tuple(part.astype(np.float32) for part in (fit.log_likelihood_ratio, fit.flux, fit.flux_error))


def _covered(patch: Patch) -> np.ndarray:
    power = (patch.band.psf.centred**2).sum(axis=2)
    return correlate(patch.live.astype(float), power / power.sum(), mode="constant") > _LEAST_COVER


def map_exposure(
    patches: Sequence[Patch],
    starlight: Sequence[Families],
    templates: Sequence[Columns],
    rv: np.ndarray,
    correction: float,
    engine: Engine,
) -> list[Maps]:
    """Maps for each template. Orders have their own amplitudes, and their likelihoods multiply."""
    scans = [
        scan(patch, families, templates, rv, correction, engine, summary)
        for patch, families in zip(patches, starlight, strict=True)
    ]
    covered = _covered(patches[0])
    maps = []
    for orders in zip(*scans, strict=True):
        ratios, fluxes, errors = zip(*orders, strict=True)
        flux, error = (np.asarray(values, np.float32) for values in mean_flux(fluxes, errors))
        flux[~covered] = error[~covered] = 0
        snr = np.divide(flux, error, out=np.zeros_like(flux), where=error > 0)
        maps.append(Maps(np.where(flux > 0, sum(ratios[1:], ratios[0]), 0), flux, error, snr, covered))
    return maps
