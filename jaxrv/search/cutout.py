"""The stamp around one spaxel, for fits between the spaxels and between the RVs."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxrv.model.band import Optics
from jaxrv.model.patch import Patch
from jaxrv.model.sources import Templates
from jaxrv.model.starlight import solve_starlight
from jaxrv.search.engine import Engine
from jaxrv.search.evidence import Evidence
from jaxrv.search.segments import Segment
from jaxrv_kernels.arrays import compiled
from jaxrv_kernels.direct import SolvedStamp, Stamp
from jaxrv_kernels.planet import column_pairs

_CUBE_RVS, _SPECTRUM_RVS = 16, 64  # at once; fixed, so that every grid shares one compiled kernel
_SHARE = 0.1  # of the tolerance, below which a term of the PSF is dropped

_moments = compiled(Stamp.moments)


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

    def grid(
        self, columns: Templates, optics: Optics, rv: np.ndarray, segments: Sequence[Segment] = ()
    ) -> Callable[[np.ndarray, np.ndarray], Evidence]:
        """A function from offsets dx, dy from the centre to the evidence there.

        Each RV is evaluated directly, unless the ``segments`` of a plan interpolate it.
        """
        psf, band = self.patch.psf, self.patch.band
        terms = int(np.flatnonzero(band.psf.strengths > _SHARE * band.model.tolerance)[-1]) + 1
        stamp, transforms = self.stamp(optics), band.planet(columns, optics)
        nodes = np.concatenate([segment.nodes for segment in segments]) if segments else rv
        count = _CUBE_RVS if band.is_cube else _SPECTRUM_RVS
        chunks = np.pad(nodes, (0, -nodes.size % count), mode="edge").reshape(-1, count)
        parts = self.engine.exactly(
            lambda *own: [_moments(*own, each, terms) for each in chunks], stamp, transforms
        )
        square, linear = (np.concatenate(own, axis=-1, dtype=float) for own in zip(*parts, strict=True))
        square = np.array([square[:, i, :, j] for i, j in column_pairs(len(columns))])
        square, linear = (
            square.reshape(len(square), -1, chunks.size),
            linear.swapaxes(0, 1).reshape(len(columns), -1, chunks.size),
        )

        def on_grid(values: np.ndarray) -> np.ndarray:
            if not segments:
                return values[..., : rv.size]
            whole, start = np.empty((*values.shape[:-1], rv.size)), 0
            for segment in segments:
                whole[..., segment.where] = segment.to_grid(values[..., start : start + segment.nodes.size])
                start += segment.nodes.size
            return whole

        def at(dx: np.ndarray, dy: np.ndarray) -> Evidence:
            x, y = self.pixels.x - self.centre[0] - dx[:, None], self.pixels.y - self.centre[1] - dy[:, None]
            images = psf.images(x, y)[..., :terms]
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
