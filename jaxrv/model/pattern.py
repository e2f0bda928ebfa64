"""Each pixel's fixed error of gain and of level, learnt from the other exposures of a sequence.

A planet that stays on the same pixels would be learnt too, and subtracted. So an exposure is corrected only
from those in which the sky is known to lie elsewhere on the detector.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from jaxrv.compute import MOST_THREADS, cores, in_order
from jaxrv.data.combination import night_of
from jaxrv.data.sky import MAS_A_DEGREE
from jaxrv.model.field import Sheet
from jaxrv.model.patch import outside, sheets, unmodelled
from jaxrv.model.prepare import Exposure, Groundwork
from jaxrv.model.sources import SURE_SNR, Source

FEWEST_EXPOSURES = 5
"""With fewer, the correction is too noisy to be worth a second pass."""

_APART = 0.7  # stamps
_SAMPLE_PIXELS, _NUMBERS_IN_MEMORY = 20_000, 2**23
# Variances to try, over that of a usual pixel's noise.
_TRIALS = np.array([0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10])
_WORTHWHILE = 0.005  # of the variance


@dataclass(frozen=True, eq=False, kw_only=True)
class Imprint:
    """What one exposure's fit has left in each pixel.

    Attributes:
        setup: Exposures share a night and a detector if this is equal.
        values: (3, x, y, channels) the residual and the fitted light in the data's unit, and one over
            their noise, which is zero where a pixel is masked or holds a source.
        places: By kind, the places of things on the sky, in units within which two are the same.
            Under "sky" is the (2, x, y) place that each spaxel sees.
    """

    setup: str
    values: np.ndarray
    places: dict[str, np.ndarray]
    groundwork: Groundwork | None = None

    @classmethod
    def of(cls, exposure: Exposure, fit: Sheet, sources: Sequence[Source]) -> "Imprint":
        """From a cube's field and sources, as fitted together."""
        patch, seen, scale = exposure.patches[0], exposure.observation, np.float32(exposure.scale)
        channels, shape = patch.band.channels, (*patch.live.shape, patch.band.states.wavelength.size)
        values = np.zeros((3, *shape), np.float32)
        for sheet in sheets(fit, sources):
            at = sheet.x, sheet.y, channels
            residual, light, variance = map(sheet.host, (sheet.residual, sheet.light, sheet.variance))
            good = sheet.kept(unmodelled(sources)) & outside(sources, sheet)[:, None]
            values[0, *at], values[1, *at] = residual * scale, light * scale
            values[2, *at] = good / (np.sqrt(variance) * scale)
        places = {"companions": [(each.x, each.y) for each in sources if each.snr >= SURE_SNR]}
        reach, sky = _APART * max(patch.psf.stamp, 5), {}
        if seen.sky and seen.sky.star:
            # Two exposures may each be a pointing error off.
            apart = reach * seen.sky.scale + np.sqrt(2) * seen.sky.star_error
            sky["sky"] = seen.sky.offsets(*np.indices(patch.live.shape)) / apart
        elif exposure.star:
            places["star"] = [(exposure.star.x, exposure.star.y)]
        if not sky and seen.ra is not None and seen.dec is not None and seen.plate_scale:
            ra, dec = np.radians([seen.ra, seen.dec])
            pointing = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
            places["pointing"] = [np.degrees(pointing) * MAS_A_DEGREE / seen.plate_scale]
        return cls(
            setup=repr(
                (
                    seen.instrument,
                    seen.band,
                    seen.plate_scale,
                    shape,
                    patch.band.wavelength[0],
                    night_of(seen),
                )
            ),
            values=values,
            groundwork=Groundwork.of(fit, sources),
            places={kind: np.array(own) / reach for kind, own in places.items() if own} | sky,
        )


def _apart(one: dict[str, np.ndarray], other: dict[str, np.ndarray]) -> np.ndarray:
    """For the whole field, or (x, y): a rotation leaves the sky in place around its centre."""
    kinds = one.keys() & other.keys()
    if any(np.linalg.norm(one[k][:, None] - other[k], axis=2).min() > 1 for k in kinds - {"sky"}):
        return np.array(True)
    return np.hypot(*(one["sky"] - other["sky"])) > 1 if "sky" in kinds else np.array(False)


def _sums(values: np.ndarray | tuple[np.ndarray, ...]) -> np.ndarray:
    """The normal equations of gain and level."""
    residual, light, unit = values
    return np.stack([light * residual, unit * residual, light * light, light * unit, unit * unit])


def _estimates(sums: np.ndarray, gain: float, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's gain and level, under Gaussian priors of these variances."""
    first, second, lights, mixed, units = sums
    lights, units = gain * lights + 1, level * units + 1
    determinant = lights * units - gain * level * mixed**2
    return (
        gain * (units * first - level * mixed * second) / determinant,
        level * (lights * second - gain * mixed * first) / determinant,
    )


def _priors(samples: np.ndarray, apart: np.ndarray) -> tuple[float, float]:
    """The variances with which the others best foresee each exposure of (3, exposures, pixels) samples."""
    others, (residual, light, unit) = apart @ _sums(samples), samples
    used = (unit > 0) & (others[-1] > 0)
    if not used.any():
        return 0.0, 0.0
    one, other = ((float(np.median(each[used] ** 2)) or 1.0) ** -0.5 for each in (light, unit))
    # As shares of a usual pixel's, which float32 can hold.
    others = (others[:, used] * np.c_[[one, other, one**2, one * other, other**2]]).astype(np.float32)
    residual, light, unit = (samples[:, used] * np.c_[[1, one, other]]).astype(np.float32)
    trials, misfits = list(product(_TRIALS.tolist(), repeat=2)), np.zeros(_TRIALS.size**2)
    for some in (slice(start, start + _SAMPLE_PIXELS) for start in range(0, residual.size, _SAMPLE_PIXELS)):
        for n, priors in enumerate(trials):
            gain, level = _estimates(others[:, some], *priors)
            left = residual[some] - gain * light[some] - level * unit[some]
            misfits[n] += left @ left
    gain, level = trials[misfits.argmin() * (misfits.min() < (1 - _WORTHWHILE) * misfits[0])]
    return gain * one**2, level * other**2


def fixed_patterns(load: Callable[[int], Imprint | None], count: int) -> Iterator[tuple[int, np.ndarray]]:
    """The index of each exposure that can be corrected, and what to subtract from its cube.

    That comes in parts, as (spaxels, channels) arrays for one run of the cube's spaxels after another.

    Args:
        load: Gives the imprint of each of the ``count`` exposures, so that few are in memory at once.
    """
    groups: dict[str, dict[int, tuple[dict[str, np.ndarray], np.ndarray]]] = {}
    for index in range(count):
        if imprint := load(index):
            pixels = imprint.values.reshape(3, -1)
            some = np.linspace(0, pixels.shape[1] - 1, min(_SAMPLE_PIXELS, pixels.shape[1])).astype(int)
            residual, light, unit = pixels[:, some].astype(float)
            sample = np.stack([residual * unit, light * unit, unit])
            groups.setdefault(imprint.setup, {})[index] = imprint.places, sample

    def values(index: int) -> np.ndarray:
        imprint = load(index)
        assert imprint is not None
        return imprint.values

    for group in (each for each in groups.values() if len(each) >= FEWEST_EXPOSURES):
        members, (places, samples) = np.array(list(group)), zip(*group.values(), strict=True)
        apart = [[_apart(one, other) for other in places] for one in places]
        priors = _priors(
            np.stack(samples, axis=1), np.array([[each.mean() > 0.5 for each in row] for row in apart])
        )
        if not any(priors):
            continue
        *field, channels = values(members[0]).shape[1:]
        far = np.array([[np.broadcast_to(each, field).ravel() for each in row] for row in apart])
        step, threads = (
            max(_NUMBERS_IN_MEMORY // (3 * members.size * channels), 1),
            min(cores(), MOST_THREADS),
        )
        runs = (slice(start, start + step) for start in range(0, far.shape[2], step))
        work = partial(_corrections, partial(map, values, members), far, *np.sqrt(priors).tolist())
        for corrections in in_order(work, runs, threads, threads):
            for index, own, others in zip(members.tolist(), corrections, far, strict=True):
                if others.any():
                    yield index, own


def _corrections(
    imprints: Callable[[], Iterator[np.ndarray]], far: np.ndarray, gain: float, level: float, run: slice
) -> np.ndarray:
    """(exposures, spaxels, channels) in a run of the flattened field, from the imprints' ``values``.

    ``far`` says in which (exposures, exposures, spaxels) the sky lies elsewhere. The sums are in units of the
    priors' widths, so that float32 holds the squares whatever the flux's unit.
    """
    weights = far[..., run].transpose(2, 0, 1).astype(np.float32, order="C")
    parts = [own.reshape(3, -1, own.shape[-1])[:, run].swapaxes(0, 1) for own in imprints()]
    values = np.stack(parts, axis=2)
    corrections = np.empty((len(far), len(values), values.shape[3]), np.float32)
    for spaxel, (residual, light, unit) in enumerate(values):
        lit = gain * light
        gains, levels = _estimates(weights[spaxel] @ _sums((residual * unit, lit * unit, level * unit)), 1, 1)
        corrections[:, spaxel] = gains * lit + level * levels
    return corrections
