"""The stamp around one spaxel, for fits between the spaxels and between the RVs."""

from collections.abc import Callable

import jax
import numpy as np

from jaxrv.model.band import Optics
from jaxrv.model.patch import Patch
from jaxrv.model.sources import Templates
from jaxrv.model.starlight import solve_starlight
from jaxrv.search.engine import Engine
from jaxrv.search.evidence import Evidence
from jaxrv.search.segments import Plan
from jaxrv_kernels.arrays import Array, compiled, padded_to
from jaxrv_kernels.direct import SolvedStamp, Stamp
from jaxrv_kernels.explicit import written_at_nodes
from jaxrv_kernels.grid import Moments, every_term
from jaxrv_kernels.planet import column_pairs

# At once; fixed, so that every grid shares one compiled kernel.
_CUBE_RVS, _SPECTRUM_RVS, _EXPLICIT_RVS = 16, 64, 11
_CUBE_PIXELS = 2**15  # RVs times channels, beyond which a stamp overflows the cache
_SHARE = 0.1  # of the tolerance, below which a term of the PSF is dropped

_moments, _written = compiled(Stamp.moments), compiled(written_at_nodes)


def _chunks(shifts: np.ndarray, count: int) -> np.ndarray:
    return np.pad(shifts, (0, -shifts.size % count), mode="edge").reshape(-1, count)


class Cutout:
    """The pixels stay the same wherever the planet is put, so fits at different positions compare.

    Attributes:
        x, y: Its live spaxels. Arrays over spaxels have dead ones after these, up to the whole stamp.
    """

    def __init__(self, patch: Patch, centre: tuple[int, int], correction: float, engine: Engine) -> None:
        self.patch, self.centre, self.correction, self.engine = patch, centre, correction, engine
        x, y = np.nonzero(patch.live)
        inside = np.maximum(np.abs(x - centre[0]), np.abs(y - centre[1])) <= patch.psf.stamp // 2
        self.x, self.y = x[inside], y[inside]
        self.pixels = patch.pixels(self.x, self.y, patch.psf.stamp**2)
        self.spaxels = engine.exactly(solve_starlight, self.pixels, patch.spectra, patch.starlight)
        self._views = patch.band.views_at(self.pixels.x, self.pixels.y)

    def evidence(self, rv: np.ndarray, a: np.ndarray, b: np.ndarray) -> Evidence:
        """From (..., positions, RVs) sums. The positions lie along x."""
        totals = {
            name: np.full((1, 1), values.sum(dtype=float)) for name, values in vars(self.spaxels.null).items()
        }
        totals["noise_log_det"] = np.full((1, 1), self.patch.noise_log_det[self.x, self.y].sum())
        return Evidence(rv=rv, a=a[:, :, None], b=b[:, :, None], covered=np.ones((1, 1), bool), **totals)

    def _filtered_moments(self, columns: Templates, plan: Plan, shifts: np.ndarray) -> tuple[np.ndarray, ...]:
        """a and b before the PSF's images: (column pairs, spaxels, terms, terms, RVs) and the like."""
        band = self.patch.band
        terms = int(np.flatnonzero(band.psf.strengths > _SHARE * band.model.tolerance)[-1]) + 1
        count = int(np.clip(_CUBE_PIXELS // band.length, 1, _CUBE_RVS)) if band.is_cube else _SPECTRUM_RVS
        chunks = _chunks(shifts, count)
        parts = self.engine.exactly(
            lambda *own: [_moments(*own, each, terms) for each in chunks],
            self.stamp(plan.optics),
            band.planet(columns, plan.optics),
        )
        square, linear = (np.concatenate(own, axis=-1, dtype=float) for own in zip(*parts, strict=True))
        return np.array([square[:, i, :, j] for i, j in column_pairs(len(columns))]), linear.swapaxes(0, 1)

    def _explicit_moments(self, columns: Templates, plan: Plan, shifts: np.ndarray) -> tuple[np.ndarray, ...]:
        """The same from the explicit kernel, with the spectra that the maps and other exposures have used."""
        band, how, count = self.patch.band, plan.explicit, len(columns)
        assert how is not None
        weights = band.states.series[self.pixels.x, self.pixels.y, : how.orders]
        weights = weights @ band.states.to_series[: how.orders, : how.orders]
        inputs = (
            padded_to(weights.T, how.orders).T,
            padded_to(self.patch.response / plan.optics.absorbed, how.orders),
        )

        def every_chunk(*own: Array) -> list[Moments]:
            chunks = _chunks(shifts, _EXPLICIT_RVS)
            return [
                _written(band.planet_at_nodes(columns, plan.optics, each, how.orders), *own)
                for each in chunks
            ]

        parts = self.engine.exactly(
            every_chunk, self.spaxels, *inputs, padded_to(band.psf.basis, how.psf_terms)
        )
        linear, listed = (
            np.concatenate(own, axis=-1) for own in zip(*map(jax.tree.leaves, parts), strict=True)
        )
        square = np.empty((count, how.psf_terms, count, how.psf_terms, *listed.shape[1:]))
        for (left, right), own in zip(every_term(count, how.psf_terms).pairs, listed, strict=True):
            square[*left, *right] = square[*right, *left] = own
        square = np.array([square[i, :, j] for i, j in column_pairs(count)])
        return np.moveaxis(square, 3, 1), linear.reshape(count, -1, *linear.shape[1:]).swapaxes(1, 2)

    def grid(
        self, columns: Templates, plan: Plan, rv: np.ndarray
    ) -> Callable[[np.ndarray, np.ndarray], Evidence]:
        """A function from offsets dx, dy from the centre to the evidence there, at the plan's RVs."""
        psf, segments = self.patch.psf, plan.segments
        moments = self._explicit_moments if plan.explicit else self._filtered_moments
        square, linear = moments(columns, plan, np.concatenate([segment.shifts for segment in segments]))
        terms = linear.shape[2]
        square, linear = (own.reshape(len(own), -1, own.shape[-1]) for own in (square, linear))

        def on_grid(values: np.ndarray) -> np.ndarray:
            whole, start = np.empty((*values.shape[:-1], rv.size)), 0
            for segment in segments:
                whole[..., segment.where] = segment.to_grid(values[..., start : start + segment.shifts.size])
                start += segment.shifts.size
            return whole

        def at(dx: np.ndarray, dy: np.ndarray) -> Evidence:
            x, y = self.pixels.x - self.centre[0] - dx[:, None], self.pixels.y - self.centre[1] - dy[:, None]
            images = padded_to(psf.images(x, y).T, terms).T
            pairs = (images[..., None] * images[..., None, :]).reshape(dx.size, -1)
            return self.evidence(rv, on_grid(pairs @ square), on_grid(images.reshape(dx.size, -1) @ linear))

        return at

    def at_spaxels(self, at_nodes: np.ndarray) -> np.ndarray:
        """A spectrum as each spaxel sees it."""
        states = self.patch.band.states
        return states.series[self.pixels.x, self.pixels.y] @ (states.to_series @ at_nodes)

    def solved(self) -> SolvedStamp:
        """As arrays on the host. Positions count from the field's origin."""
        psf, band = self.patch.psf, self.patch.band
        return SolvedStamp(
            spaxels=self.spaxels,
            x=self.pixels.x.astype(float),
            y=self.pixels.y.astype(float),
            psf=psf.coefficients,
            oversampling=np.float64(psf.oversampling),
            psf_basis=psf.basis,
            modes=band.modes if band.highpass else None,
            correction=np.float64(self.correction),
        )

    def stamp(self, optics: Optics) -> Stamp:
        """The same for the direct kernel."""
        views = self._views.responding(self.at_spaxels(self.patch.response / optics.absorbed))
        return Stamp(**vars(self.solved()), spectrograph=optics.spectrograph, views=views)
