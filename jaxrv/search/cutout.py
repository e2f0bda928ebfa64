"""The stamp around one spaxel, for fits between the spaxels and between the RVs."""

from collections.abc import Callable

import jax
import numpy as np

from jaxrv.model.band import Optics
from jaxrv.model.patch import Patch
from jaxrv.model.sources import Templates
from jaxrv.search.engine import Engine
from jaxrv.search.evidence import Evidence
from jaxrv.search.segments import Plan
from jaxrv.search.tile import Tile
from jaxrv_kernels.direct import Stamp
from jaxrv_kernels.stamps import stamp_weights


class Cutout:
    """The pixels stay the same wherever the planet is put, so fits at different positions compare."""

    def __init__(self, patch: Patch, centre: tuple[int, int], correction: float, engine: Engine) -> None:
        self.patch, self.centre, self.correction, self.engine = patch, centre, correction, engine.single()
        size = patch.psf.stamp
        xs, ys = (range(middle - size // 2, middle + size // 2 + 1) for middle in centre)
        self.tile = Tile(patch, xs, ys, self.engine, block=size * size, keep=True)
        self.spaxels = jax.tree.map(np.asarray, self.tile.kept[0][0])

    def evidence(self, rv: np.ndarray, a: np.ndarray, b: np.ndarray) -> Evidence:
        """From (..., positions, RVs) sums. The positions lie along x."""
        totals = {
            name: np.full((1, 1), values.sum(dtype=float)) for name, values in vars(self.spaxels.null).items()
        }
        totals["noise_log_det"] = np.full((1, 1), self.patch.noise_log_det[self.tile.x, self.tile.y].sum())
        return Evidence(rv=rv, a=a[:, :, None], b=b[:, :, None], covered=np.ones((1, 1), bool), **totals)

    def grid(
        self, columns: Templates, plan: Plan, rv: np.ndarray
    ) -> Callable[[np.ndarray, np.ndarray], Evidence]:
        """A function from offsets dx, dy from the centre to the evidence there."""
        moments = [
            jax.tree.map(
                lambda values: np.asarray(values, float).transpose(1, 2, 0, 3).reshape(-1, values.shape[-1]),
                self.tile.moments(columns, plan, segment, self.correction)[0],
            )
            for segment in plan.segments
        ]
        order = np.argsort(np.concatenate([segment.where for segment in plan.segments]))

        def at(dx: np.ndarray, dy: np.ndarray) -> Evidence:
            images = self.patch.psf.over_stamp(dx, dy)
            a, b = [], []
            for segment, moment in zip(plan.segments, moments, strict=True):
                weights = stamp_weights(images, segment.terms)
                a.append(
                    segment.to_grid(weights.square.reshape(-1, dx.size, len(moment.square)) @ moment.square)
                )
                b.append(
                    segment.to_grid(weights.linear.reshape(-1, dx.size, len(moment.linear)) @ moment.linear)
                )
            return self.evidence(
                rv, np.concatenate(a, axis=-1)[..., order], np.concatenate(b, axis=-1)[..., order]
            )

        return at

    def stamp(self, optics: Optics) -> Stamp:
        """For the direct kernel, as arrays on the host. Positions count from the field's origin."""
        patch, band, tile = self.patch, self.patch.band, self.tile
        x, y = (np.pad(index, (0, patch.psf.stamp**2 - index.size)) for index in (tile.x, tile.y))
        return Stamp(
            spaxels=self.spaxels,
            spectrograph=optics.spectrograph,
            x=x.astype(float),
            y=y.astype(float),
            views=band.views_at(x, y, patch.response),
            psf=patch.psf.coefficients,
            oversampling=np.float64(patch.psf.oversampling),
            psf_basis=patch.psf.basis,
            modes=band.modes if band.highpass else None,
            correction=np.float64(self.correction),
        )
