"""The steps of a search, on one exposure and one RV grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy.special import log_ndtr

from jaxrv.data.detection import SKY_OFFSETS, Candidate
from jaxrv.data.limits import check_map, check_rv_grid
from jaxrv.data.posterior import RVPosterior
from jaxrv.data.sky import SkyFrame
from jaxrv.data.spectrum import Spectrum
from jaxrv.data.units import SPEED_OF_LIGHT, in_unit
from jaxrv.errors import FileError, InputError
from jaxrv.model.coverage import check_template
from jaxrv.model.prepare import Exposure, prepare
from jaxrv.model.sources import LEAST_DIP, SAME_PLACE, WINGS, Source, Templates
from jaxrv.search.components import with_components
from jaxrv.search.cutout import Cutout
from jaxrv.search.engine import Engine
from jaxrv.search.evaluate import evaluate_exposure
from jaxrv.search.evidence import Evidence, Peak, join_orders
from jaxrv.search.layout import choose_layout
from jaxrv.search.refine import Solution, locate, solve
from jaxrv.search.rescale import Scatter, probe, spaxels_a_position
from jaxrv.search.survey import emptied, revised, survey, with_sources
from jaxrv.settings.groups import SearchSettings

_SAME_RV = 2.0  # line widths
_BRIGHTEST_PEAKS = 4
_FASTEST = 0.2 * SPEED_OF_LIGHT


def grid_points(grid: tuple[float, float, float]) -> np.ndarray:
    """From (low, high, step), with both ends: a step that does not divide the range is shortened."""
    low, high, step = grid
    return np.linspace(low, high, int(np.ceil((high - low) / step - 1e-6)) + 1)


def rv_grid(rv: Any) -> np.ndarray:
    """A checked grid in km/s; by default -100 to 100 in steps of 0.5."""
    if rv is None:
        return grid_points(SearchSettings.rv)
    check_rv_grid(np.size(rv))
    rv = np.array(in_unit(rv, "km/s", "RV grid"), float)
    if rv.ndim != 1 or rv.size < 3 or not np.all(np.diff(rv) > 0) or not np.abs(rv).max() < _FASTEST:
        raise InputError(
            f"the RV grid must be three or more ascending velocities within ±{_FASTEST:.0f} km/s"
        )
    return rv


def checked_place(exposure: Exposure, position: Any) -> tuple[float, float]:
    """An (x, y) that the user gave, which must have a live spaxel in its stamp."""
    place, name = np.array(position, float), exposure.observation.name
    if not exposure.is_cube:
        raise FileError(name, "is a spectrum, which has no position to choose")
    spaxels, half = np.argwhere(exposure.patches[0].live), exposure.model.stamp // 2
    if place.shape != (2,) or not (np.abs(spaxels - place.round()).max(axis=1) <= half).any():
        raise FileError(name, f"has no live spaxel at position {place.tolist()}")
    return float(place[0]), float(place[1])


def check_search(exposure: Exposure, templates: Sequence[Templates], rv: np.ndarray) -> None:
    check_map((*exposure.patches[0].live.shape, rv.size, len(templates)), exposure.observation.name)
    for patch in exposure.patches:
        for template in {template for columns in templates for template in columns}:
            check_template(
                template, patch.band, np.asarray(patch.good.any(axis=(0, 1))), rv, exposure.correction
            )


def _on_sky(sky: SkyFrame | None, x: float, y: float, covariance: np.ndarray) -> dict[str, float]:
    if sky is None or sky.star is None:
        return {}
    matrix = np.array(sky.matrix)
    errors = np.sqrt(np.diag(matrix @ covariance @ matrix.T) + sky.star_error**2)
    return dict(zip(SKY_OFFSETS, [*sky.offsets(x, y).tolist(), *errors.tolist()], strict=True))


@dataclass(frozen=True, eq=False)
class RefinedPeak:
    """One peak, refined. ``scales`` are the factors on its flux error and on its RV error."""

    candidate: Candidate
    posterior: RVPosterior
    solutions: list[Solution]
    evidence: Evidence
    scales: tuple[float, float]


class Search:
    """One exposure with its sources found and its field fitted. Use it inside the engine's scope.

    Args:
        templates: Each is searched for on its own. With none, only ``at`` says where a source is.
        rescale: Whether errors are to follow the S/N's measured scatter.
        at: Where a companion is known to be.
    """

    def __init__(
        self,
        exposure: Exposure,
        templates: Sequence[Templates],
        rv: np.ndarray,
        engine: Engine,
        *,
        rescale: bool,
        at: tuple[float, float] | None = None,
    ) -> None:
        self.templates, self.rv, self.engine, self.rescale = templates, rv, engine, rescale
        self.at = at
        check_search(exposure, templates, rv)
        if exposure.patches[0].sheet or rescale or exposure.model.components:
            exposure = self._with_sources(exposure)
        self.exposure = replace(
            exposure, patches=tuple(with_components(each, engine) for each in exposure.patches)
        )

    def _with_sources(self, exposure: Exposure) -> Exposure:
        """Those of an earlier pass stand, and its fit with them, unless the residuals say otherwise."""
        first = exposure.patches[0]
        found = survey(emptied(exposure), self.templates, self.rv, self.engine) if self.templates else []
        sources = revised(first.sources, found) if first.resumed else found
        if self.at and all(source.distance(*self.at) > SAME_PLACE for source in sources):
            sources.append(Source(x=self.at[0], y=self.at[1]))
        return (
            exposure if first.resumed and sources == list(first.sources) else with_sources(exposure, sources)
        )

    def evidence(self) -> list[Evidence]:
        return evaluate_exposure(self.exposure, self.templates, self.rv, self.engine)

    @cached_property
    def off_grid(self) -> list[Source]:
        """The sources whose RVs the grid does not reach."""
        return [
            source for source in self.exposure.patches[0].sources if source.templates and self._beyond(source)
        ]

    def _beyond(self, source: Source) -> bool:
        margin = _SAME_RV * self.exposure.patches[0].band.line_width
        return not self.rv[0] - margin <= source.rv <= self.rv[-1] + margin

    def scatter(
        self, columns: Templates, evidence: Evidence, own: np.ndarray | None = None
    ) -> Scatter | None:
        """None if it cannot be measured. A speckle spectrum whose flux is ``own`` is left out."""
        exposure, patch, rv = self.exposure, self.exposure.patches[0], self.rv
        if not self.rescale:
            return Scatter.none(patch.live.shape, rv.size)
        if (scatter := probe(exposure, columns, self.engine)) is None:
            return None
        if exposure.model.speckles:
            others = [own is None or not np.array_equal(each.flux, own) for each in exposure.model.speckles]
            snr, clear = self._speckle_snr(columns)[others], np.ones((1, 1), bool)
        else:
            clear, wings = self._elsewhere(evidence, scatter)
            snr = evidence.snr[clear] / np.hypot(1, wings[clear])
        if not len(snr):
            return replace(scatter, flux_by_rv=np.ones(rv.size), rv_by_rv=np.ones(rv.size))
        slopes = np.gradient(snr, rv, axis=1) / (scatter.slope * scatter.rv)[clear, None]
        independent = len(snr) / spaxels_a_position(exposure)
        return scatter.by_rv(snr / scatter.flux[clear, None], slopes, independent, rv, patch.band.line_width)

    def _elsewhere(self, evidence: Evidence, scatter: Scatter) -> tuple[np.ndarray, np.ndarray]:
        """The positions away from the brightest sources, and the S/N that their wings may have anywhere."""
        patch, (x, y) = self.exposure.patches[0], np.indices(evidence.covered.shape)
        clear, wings = evidence.covered.copy(), np.zeros((*x.shape, 1))
        size = np.abs(evidence.snr) / scatter.flux[..., None]
        places: list[tuple[float, float]] = [evidence.peaks(size, patch.psf.stamp, np.inf)[0][:2]]
        places += [(source.x, source.y) for source in patch.sources[:_BRIGHTEST_PEAKS] if abs(source.snr) > 6]
        for place in places:
            distance = np.hypot(x - place[0], y - place[1])
            clear &= distance > patch.psf.stamp
            flux = np.abs(evidence.flux[distance <= distance.min() + 1]).max()
            wings = np.maximum(
                wings, WINGS * flux * (patch.psf.stamp / np.maximum(distance, 1))[..., None] ** 2
            )
        error = evidence.flux_error.mean(axis=2, keepdims=True) * scatter.flux[..., None]
        return clear, wings / np.where(error > 0, error, 1)

    def _speckle_snr(self, columns: Templates) -> np.ndarray:
        """(speckle spectra, RVs)."""
        model, method = self.exposure.model, self.exposure.barycentric

        def one(speckle: Spectrum) -> np.ndarray:
            # It holds no planet, so there is no source to survey for.
            own = Search(prepare(speckle, model, barycentric=method), [], self.rv, self.engine, rescale=False)
            return evaluate_exposure(own.exposure, [columns], self.rv, self.engine)[0].snr[0, 0]

        key = columns, self.rv.tobytes(), method
        return model._speckle_snr.get(key, lambda: np.array([one(each) for each in model.speckles]))

    def peaks(self, evidence: Evidence, snr: np.ndarray, least: float) -> list[Peak]:
        """The highest in the rescaled ``snr``, and the others above ``least``.

        Bumps on the wing of a brighter peak are left out.
        """
        band, plain, kept = self.exposure.patches[0].band, evidence.snr, list[Peak]()

        def on_wing(peak: Peak, brighter: Peak) -> bool:
            x, y = np.linspace(peak[:2], brighter[:2], 64).round().astype(int).T
            alike = abs(self.rv[peak[2]] - self.rv[brighter[2]]) < band.line_width
            return bool(
                alike and plain[x, y, peak[2]].min() > plain[peak] * (1 - LEAST_DIP / max(snr[peak], 1))
            )

        def high(peaks: list[Peak]) -> list[Peak]:
            return [(x, y, int(snr[x, y].argmax())) for x, y, _ in peaks if snr[x, y].max() >= least]

        # Where the scatter changes from place to place, the plain S/N says better where a source is.
        peaks, rescaled = (
            high(evidence.peaks(plain, band.psf.stamp, 0)),
            evidence.peaks(snr, band.psf.stamp, least),
        )
        reach = band.psf.stamp / 2 + 1
        peaks += [
            own for own in rescaled if all(np.hypot(own[0] - x, own[1] - y) > reach for x, y, _ in peaks)
        ]
        for peak in peaks:
            if not any(on_wing(peak, each) for each in kept[:_BRIGHTEST_PEAKS]):
                kept.append(peak)
        return sorted(kept, key=lambda peak: -snr[peak])

    def cutouts(self, spaxel: tuple[int, int]) -> list[Cutout]:
        """Each patch's stamp, less every source but the one that is measured there."""
        cutouts = []
        for patch in self.exposure.patches:
            others = tuple(
                source
                for source in patch.sources
                if source.snr < 0 or source.distance(*spaxel) > SAME_PLACE or self._beyond(source)
            )
            # A spectrum's strongest feature may be a chance one of either sign, so it all stays.
            hidden = others if patch.band.is_cube else ()
            cutouts.append(
                Cutout(replace(patch, hidden=hidden), spaxel, self.exposure.correction, self.engine)
            )
        return cutouts

    def measure(
        self, columns: Templates, maps: Evidence, peak: Peak, scatter: Scatter | None, *, subspaxel: bool
    ) -> RefinedPeak:
        """Refine this peak, with errors that follow the scatter there."""
        exposure, cutouts = self.exposure, self.cutouts(peak[:2])
        scales = scatter.at(*peak) if scatter else (1.0, 1.0)
        plans = [
            choose_layout(patch, self.templates, self.rv, exposure.correction, self.engine).plan
            for patch in exposure.patches
        ]
        subspaxel = subspaxel and exposure.patches[0].psf.stamp > 1
        # The S/N itself would fall far too steeply for a planet that is most of the residual.
        ratio = jax.tree.map(lambda own: own[..., *peak[:2], :], maps.fit).log_likelihood_ratio
        height = np.sign(maps.snr[peak[:2]]) * np.sqrt(2 * np.maximum(ratio, 0)) / scales[1]
        outline = height**2 / 2 + log_ndtr(height)
        x, y, covariance, posterior = locate(
            cutouts,
            columns,
            plans,
            self.rv,
            outline,
            exposure.throughput,
            subspaxel=subspaxel,
            scale=scales[1],
        )
        solutions = solve(cutouts, columns, self.rv, posterior.mode, x, y)
        evidence = join_orders([solution.evidence for solution in solutions], exposure.throughput)
        flux, error, unit = (
            evidence.flux.item(),
            evidence.flux_error.item() * scales[0],
            exposure.flux_unit[0],
        )
        candidate = Candidate(
            x=x if exposure.is_cube else None,
            y=y if exposure.is_cube else None,
            rv=posterior.mode,
            rv_err=posterior.error,
            snr=flux / error if error > 0 else 0.0,
            flux=flux * unit,
            flux_error=error * unit,
            **_on_sky(exposure.observation.sky if exposure.is_cube else None, x, y, covariance),
        )
        return RefinedPeak(candidate, posterior, solutions, evidence, scales)
