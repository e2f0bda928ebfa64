"""The stamp around one spaxel, for fits between the spaxels and between the RVs."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxrv.model.band import Optics
from jaxrv.model.prepare import Patch
from jaxrv.search.engine import Engine
from jaxrv.search.segments import Plan
from jaxrv.search.terms import Columns
from jaxrv.search.tile import Tile
from jaxrv_kernels import chebyshev
from jaxrv_kernels.direct import Stamp
from jaxrv_kernels.planet import PlanetFit, fit_planet
from jaxrv_kernels.stamps import stamp_weights
from jaxrv_kernels.starlight import Starlight


class Cutout:
    """The pixels stay the same wherever the planet is put, so fits at different positions compare."""

    def __init__(
        self,
        patch: Patch,
        starlight: Sequence[Starlight],
        centre: tuple[int, int],
        correction: float,
        engine: Engine,
    ) -> None:
        self.patch, self.centre, self.correction, self.engine = patch, centre, correction, engine.single()
        size = patch.band.psf.stamp
        xs, ys = (range(middle - size // 2, middle + size // 2 + 1) for middle in centre)
        self.tile = Tile(patch, tuple(starlight), xs, ys, self.engine, block=size * size, keep=True)
        self.spaxels = jax.tree.map(np.asarray, self.tile.kept[0][0])

    def grid(self, columns: Columns, plan: Plan) -> Callable[[np.ndarray, np.ndarray], PlanetFit]:
        """A function from offsets dx, dy from the centre to the (positions, RVs) fit."""
        null = jax.tree.map(lambda values: np.asarray(values, float).sum(), self.spaxels.null)
        moments = [
            jax.tree.map(
                lambda values: np.asarray(values, float).transpose(1, 2, 0, 3).reshape(-1, values.shape[-1]),
                self.tile.moments(columns, plan, segment, self.correction)[0],
            )
            for segment in plan.segments
        ]
        order = np.argsort(np.concatenate([segment.where for segment in plan.segments]))

        def fit(dx: np.ndarray, dy: np.ndarray) -> PlanetFit:
            images = self.patch.band.psf.over_stamp(dx, dy)
            a, b = [], []
            for segment, moment in zip(plan.segments, moments, strict=True):
                weights = stamp_weights(images, segment.terms)
                a.append(
                    segment.to_grid(weights.square.reshape(-1, dx.size, len(moment.square)) @ moment.square)
                )
                b.append(
                    segment.to_grid(weights.linear.reshape(-1, dx.size, len(moment.linear)) @ moment.linear)
                )
            return fit_planet(
                np.concatenate(a, axis=-1)[..., order], np.concatenate(b, axis=-1)[..., order], null
            )

        return fit

    def stamp(self, optics: Optics) -> Stamp:
        """For the direct kernel, as arrays on the host. Positions count from the field's origin."""
        band, tile = self.patch.band, self.tile
        x, y = (np.pad(index, (0, band.psf.stamp**2 - index.size)) for index in (tile.x, tile.y))
        nodes = band.offset_nodes()
        return Stamp(
            spaxels=self.spaxels,
            spectrograph=optics.spectrograph,
            x=x.astype(float),
            y=y.astype(float),
            offsets=nodes,
            from_offsets=chebyshev.interpolation(nodes.size, band.offset[x, y]).T,
            psf=band.psf.coefficients,
            oversampling=np.float64(band.psf.oversampling),
            psf_basis=band.psf.basis,
            modes=band.modes if band.highpass else None,
            correction=np.float64(self.correction),
        )
