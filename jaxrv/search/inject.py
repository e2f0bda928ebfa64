"""Inject planets into data and recover them: RV bias, interval coverage and a contrast curve."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.ndimage import binary_erosion

from jaxrv.compute import Compute
from jaxrv.data.cube import Cube
from jaxrv.data.detection import Candidate
from jaxrv.data.flux import with_light
from jaxrv.data.posterior import RVPosterior
from jaxrv.data.recovery import Limit, Recovery, Trial
from jaxrv.data.spectrum import Spectrum
from jaxrv.engine.psf import REACH
from jaxrv.errors import FileError, InputError
from jaxrv.model.model import Model
from jaxrv.model.prepare import prepare
from jaxrv.search.candidates import best_fits, refined_peaks
from jaxrv.search.query import MOST_POSITIONS, Query, rv_grid
from jaxrv.search.search import FittedQuery, query, search_once
from jaxrv.settings.groups import InjectSettings, Method, SearchSettings
from jaxrv_kernels.doppler import log_shift

_SNR = 15.0  # where a planet is surely detected, and its RV's error is still the noise's
_RING = 2.0  # spaxels: about a PSF, so that rings are independent


def planet_light(data: Cube | Spectrum, fit: FittedQuery, planets: Sequence[Candidate]) -> np.ndarray:
    """The light that the model's planet puts on each pixel of ``data``, in the data's unit."""
    exposure, fitted = fit.query.exposure, fit.field.fitted
    light, (x, y) = np.zeros((*exposure.live.shape, data.wavelength.size)), np.indices(exposure.live.shape)
    fits = fit.query.by_band((fitted.response, fitted.stretch, fitted.shift.of_planet))
    for band, optics, share, (response, stretch, slip) in zip(
        exposure.bands, fit.query.optics[0], exposure.throughput, fits, strict=True
    ):
        transform = band.planet(exposure.model.columns(), optics).mean(axis=0)
        for planet in planets:
            shift = log_shift(np.array([planet.rv]), exposure.correction)
            seen = optics.spectrograph.slipped(slip).observe(transform, shift, product=True)[:, 0]
            spectra = band.states.to_series @ (seen * response)
            images = band.psf.images(x - (planet.x or 0), y - (planet.y or 0), stretch)
            lit, flux = images.any(axis=2), share * planet.flux / exposure.flux_unit[0] * exposure.scale
            unit = band.states.series[lit] @ spectra * (images[lit] @ band.psf.basis)
            light[lit, band.channels] += flux * unit[:, : band.length]
    return light.reshape(data.flux.shape)


class _TrialField:
    """One exposure before any injection: its noise, and where planets can go."""

    def __init__(self, data: Cube | Spectrum, asked: Query, compute: Compute) -> None:
        exposure, field = asked.exposure, asked.exposure.live.shape
        # A speckle spectrum that is injected into tells nothing new of its own noise.
        others = [not np.array_equal(speckle.flux, data.flux) for speckle in exposure.model.speckles]
        self.asked = asked = replace(asked, speckles=[snr[others] for snr in asked.speckles])
        self.data, self.compute, self.threshold = data, compute, asked.settings.threshold
        self.name, self.stamp = exposure.observation.name, exposure.bands[0].psf.stamp
        self.fit, reduction = search_once(asked, compute)
        wanted = attrgetter("scatter", "flux_error", "covered", "noise_variance", "starlight")(reduction)
        scatter, flux_error, covered, variance, starlight = asked.by_band(wanted)[0]
        if not scatter.measured:
            raise FileError(self.name, "the lines are too wide to measure the S/N's scatter")
        self.flux_error = (flux_error * scatter.by_position[0] * exposure.flux_unit[0]).reshape(field)
        self.by_rv, self.brightest = scatter.by_rv[0], divmod(int(starlight.argmax()), field[1])
        self.variance_a_photon = float(asked.by_band(self.fit.field.fitted.photon_variance)[0])
        if exposure.model.paper and exposure.model.noise is None and data.error is None:
            # A spectrum's is from one order alone, since joining orders divides each by its noise.
            order = best_fits(reduction, asked)[0].maps.fit.noise_variance
            self.variance_a_photon = float(np.median(variance[covered]) if exposure.is_cube else order)

        self.free = binary_erosion(exposure.live & covered.reshape(field), np.ones((min(self.stamp, 3),) * 2))
        x, y = np.indices(field)
        for peak in refined_peaks(reduction, asked)[1]:
            if peak.candidate.snr >= self.threshold:
                self.free &= np.maximum(np.abs(x - peak.spaxel[0]), np.abs(y - peak.spaxel[1])) > self.stamp
        if not self.free.any():
            raise FileError(
                self.name, "has no room to inject a planet away from its edges and its own sources"
            )

    def error(self, place: tuple[Any, Any], rv: float) -> Any:
        """Of a planet's flux there, rescaled."""
        return self.flux_error[place] * self.by_rv[np.abs(self.asked.rv - rv).argmin()]

    def places(self, count: int, rng: np.random.Generator) -> list[list[np.ndarray]]:
        """Random spaxels, in groups whose planets do not touch each other's stamps.

        All are drawn first. Drawn to fit a group, they would crowd at the edges, far from the starlight.
        """
        groups = list[list[np.ndarray]]()
        for place in rng.choice(np.argwhere(self.free), count):
            for group in groups:
                if (
                    len(group) < MOST_POSITIONS
                    and np.abs(group - place).max(axis=1).min() > self.stamp + 2 * REACH
                ):
                    group.append(place)
                    break
            else:
                groups.append([place])
        return groups

    def recover(self, planets: Sequence[Candidate], rng: np.random.Generator) -> Iterator[Trial]:
        """Add the planets to the raw data, and run the whole search again, cleaning included."""
        asked, exposure = self.asked, self.asked.exposure
        light = planet_light(self.data, self.fit, planets)
        light += rng.normal(size=light.shape) * np.sqrt(
            self.variance_a_photon * exposure.scale * np.abs(light)
        )
        planted = with_light(self.data, light)
        exposure = prepare(planted, exposure.model, barycentric=exposure.barycentric)
        asked = replace(asked, exposure=exposure, positions=tuple((p.x or 0, p.y or 0) for p in planets))
        for planet, found in zip(
            planets, refined_peaks(search_once(asked, self.compute)[1], asked)[0], strict=True
        ):
            unscaled = RVPosterior(found.posterior.rv, found.posterior.log_density * found.scales[1] ** 2)
            yield Trial(
                file=self.name,
                injected=planet,
                found=found.candidate,
                detected=found.candidate.snr >= self.threshold,
                snr_scale=found.scales[0],
                interval=found.posterior.interval(),
                unscaled_interval=unscaled.interval(),
            )

    def trials(self, count: int, snr: float, flux: float | None, rng: np.random.Generator) -> list[Trial]:
        rv, is_cube = self.asked.rv, self.asked.exposure.is_cube
        done: list[Trial] = []
        for group in self.places(count, rng):
            planets = []
            for place in group:
                x, y = (place + rng.uniform(-0.5, 0.5, 2)).tolist() if is_cube else (None, None)
                velocity = float(rv[0] + np.ptp(rv) * rng.uniform(0.25, 0.75))
                error = float(self.error(tuple(place), velocity))
                own = flux or snr * error
                planets.append(Candidate(x=x, y=y, rv=velocity, snr=own / error, flux=own, flux_error=error))
            done += self.recover(planets, rng)
        return done

    def limits(self, star: tuple[float, float] | None) -> Iterator[Limit]:
        exposure, middle = self.asked.exposure, self.asked.rv[[0, -1]].mean()
        limit = self.threshold * self.error((slice(None), slice(None)), middle)
        if not exposure.is_cube:
            yield Limit(file=self.name, separation=None, separation_mas=None, flux=float(limit[0, 0]))
            return
        x, y = np.nonzero(self.free)
        if star is None and exposure.star:
            star = exposure.star.x, exposure.star.y
        elif star is None:
            star = self.brightest
        distance, plate_scale = np.hypot(x - star[0], y - star[1]), exposure.observation.plate_scale
        rings = distance // _RING
        for ring in np.unique(rings):
            separation = float(distance[rings == ring].mean())
            yield Limit(
                file=self.name,
                separation=separation,
                separation_mas=plate_scale and separation * plate_scale,
                flux=float(np.median(limit[x, y][rings == ring])),
            )


def inject(
    data: Cube | Spectrum | Iterable[Cube | Spectrum],
    model: Model,
    rv: Any = None,
    *,
    trials: int = InjectSettings.trials,
    snr: float | None = None,
    flux: float | None = None,
    star_spaxel: tuple[float, float] | None = None,
    threshold: float = SearchSettings.threshold,
    barycentric: Method = "astropy",
    seed: int = InjectSettings.seed,
    compute: Compute | None = None,
) -> Recovery:
    """Inject the model's planet at random positions and RVs, and measure what comes back.

    Use it to see whether the errors hold on your own data, and to put a limit on a planet that is not found.

    The injected planet is the fitted one, so this tests the noise and the starlight model, but not
    the template or the PSF. S/N and errors are rescaled as by ``detect(rescale_snr=True)``.

    Args:
        rv: The search grid, as for ``detect``. Planets are drawn from its middle half.
        trials: Planets for each exposure. In one spectrum they all meet the same noise.
        snr, flux: The expected S/N of each, by default 15; or instead one flux for all, in the unit of
            ``Detection.flux``.
        star_spaxel: The (x, y) from which separations count, which may lie outside the field.
            The default is the star in the field, or else each exposure's brightest spaxel.

    >>> recovery = jaxrv.inject(night.science, model, trials=20)  # doctest: +SKIP
    >>> print(recovery.rv_bias, recovery.coverage)  # doctest: +SKIP
    """
    settings, search = InjectSettings.among(locals()), SearchSettings(threshold=threshold, rescale_snr=True)
    rv, compute, rng = rv_grid(rv), compute or Compute(), np.random.default_rng(seed)
    settings = settings if settings.flux else replace(settings, snr=settings.snr or _SNR)
    record, parts = model.settings() | settings.record() | {"threshold": search.threshold}, []
    with compute.scope():
        for one in [data] if isinstance(data, Cube | Spectrum) else data:
            exposure = prepare(one, model, barycentric=barycentric)
            site = _TrialField(one, query(exposure, [model.columns()], rv, search, compute), compute)
            done = tuple(site.trials(settings.trials, settings.snr or 0, settings.flux, rng))
            limits, unit = tuple(site.limits(settings.star_spaxel)), exposure.flux_unit[1]
            parts.append(Recovery(trials=done, limits=limits, throughput=1, flux_unit=unit, settings=record))
    if not parts:
        raise InputError("there is no exposure to inject into")
    return pooled(parts)


def pooled(parts: Sequence[Recovery]) -> Recovery:
    """The trials of several exposures as one result, with the throughput that they show together."""
    trials, threshold = tuple(each for part in parts for each in part.trials), parts[0].settings["threshold"]
    # Planets too faint to detect come back biased high, so they say nothing of the losses.
    shares = [trial.found.flux / trial.injected.flux for trial in trials if trial.injected.snr >= threshold]
    throughput = float(np.mean(shares)) if shares else 1.0
    limits = (
        replace(own, flux=own.flux * part.throughput / throughput) for part in parts for own in part.limits
    )
    return replace(parts[0], trials=trials, limits=tuple(limits), throughput=throughput)
