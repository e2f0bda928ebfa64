"""Each pixel's fixed error of gain and of level, learnt from the other exposures of a sequence.

A planet that stays on the same pixels would be learnt too, and subtracted. So an exposure is corrected only
from those in which the sky is known to lie elsewhere on the detector.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from jaxrv.data.combination import night_of
from jaxrv.data.sky import MAS_A_DEGREE
from jaxrv.model.patch import outside
from jaxrv.model.prepare import Exposure

FEWEST_EXPOSURES = 5
"""With fewer, the correction is too noisy to be worth a second pass."""

_SURE_SNR = 8.0
_APART = 0.7  # stamps
_SAMPLE_PIXELS = 20_000
# Variances to try, over that of a usual pixel's noise.
_TRIALS = np.array([0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10])
_WORTHWHILE = 0.005  # of the variance


@dataclass(frozen=True, eq=False, kw_only=True)
class Imprint:
    """What one exposure's fit has left in each pixel.

    Attributes:
        setup: Exposures share a night and a detector if this is equal.
        values: (3, x, y, channels) the residual, the light and one unit of flux, each over the noise; zero
            where a pixel is masked or holds a source.
        light: (x, y, channels) the fitted light in the data's unit.
        places: By kind, the places of things on the sky, in units within which two are the same.
            Under "sky" is the (2, x, y) place that each spaxel sees.
    """

    setup: str
    values: np.ndarray
    light: np.ndarray
    places: dict[str, np.ndarray]

    @classmethod
    def of(cls, exposure: Exposure) -> "Imprint | None":
        """From an exposure whose sources have been fitted; None for a spectrum or the paper's model."""
        patch, seen = exposure.patches[0], exposure.observation
        if not exposure.is_cube or patch.sheet is None:
            return None
        channels, shape = patch.band.channels, (*patch.live.shape, patch.band.states.wavelength.size)
        values, light = np.zeros((3, *shape), np.float32), np.zeros(shape, np.float32)
        for sheet in patch.sheets():
            at = sheet.x, sheet.y, channels
            residual, own, variance = map(sheet.host, (sheet.residual, sheet.light, sheet.variance))
            root = patch.good[at[:2]] * outside(patch.sources, sheet)[:, None] / np.sqrt(variance)
            values[:, *at] = residual * root, own * root, root / np.float32(exposure.scale)
            light[at] = own * np.float32(exposure.scale)
        places = {"companions": [(each.x, each.y) for each in patch.sources if each.snr >= _SURE_SNR]}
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
            light=light,
            places={kind: np.array(own) / reach for kind, own in places.items() if own} | sky,
        )


def _apart(one: dict[str, np.ndarray], other: dict[str, np.ndarray]) -> np.ndarray:
    """For the whole field, or (x, y): a rotation leaves the sky in place around its centre."""
    kinds = one.keys() & other.keys()
    if any(np.linalg.norm(one[k][:, None] - other[k], axis=2).min() > 1 for k in kinds - {"sky"}):
        return np.array(True)
    return np.hypot(*(one["sky"] - other["sky"])) > 1 if "sky" in kinds else np.array(False)


def _sums(values: np.ndarray) -> np.ndarray:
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
    scales = [float(np.median(each[used] ** 2)) or 1.0 for each in (light, unit)]

    def misfit(priors: tuple[float, float]) -> float:
        gain, level = _estimates(others, *priors)
        return float(np.mean((residual - gain * light - level * unit)[used] ** 2))

    best = min(product(*((_TRIALS / scale).tolist() for scale in scales)), key=misfit)
    return (
        (best[0], best[1]) if misfit((best[0], best[1])) < (1 - _WORTHWHILE) * misfit((0, 0)) else (0.0, 0.0)
    )


def fixed_patterns(load: Callable[[int], Imprint | None], count: int) -> Iterator[tuple[int, np.ndarray]]:
    """The index of each exposure that can be corrected, and what to subtract from its cube.

    Args:
        load: Gives the imprint of each of the ``count`` exposures, so that few are in memory at once.
    """
    groups: dict[str, dict[int, tuple[dict[str, np.ndarray], np.ndarray]]] = {}
    for index in range(count):
        if imprint := load(index):
            pixels = imprint.values.reshape(3, -1)
            some = np.linspace(0, pixels.shape[1] - 1, min(_SAMPLE_PIXELS, pixels.shape[1])).astype(int)
            groups.setdefault(imprint.setup, {})[index] = imprint.places, pixels[:, some].astype(float)

    def loaded(index: int) -> Imprint:
        imprint = load(index)
        assert imprint is not None
        return imprint

    for group in (each for each in groups.values() if len(each) >= FEWEST_EXPOSURES):
        members, (places, samples) = np.array(list(group)), zip(*group.values(), strict=True)
        apart = [[_apart(one, other) for other in places] for one in places]
        priors = _priors(
            np.stack(samples, axis=1), np.array([[each.mean() > 0.5 for each in row] for row in apart])
        )
        if not any(priors):
            continue
        # In units of the priors, so that float32 holds the squares whatever the flux's unit.
        gain, level = np.sqrt(priors)
        units = np.array([1, gain, level], np.float32)[:, None, None, None]
        total = sum(_sums(loaded(index).values * units) for index in members)
        for index, row in zip(members.tolist(), apart, strict=True):
            if any(far.any() for far in row):
                sums = np.array(total)
                for other, far in zip(members, row, strict=True):
                    if not far.all():
                        near = ~far if far.any() else slice(None)
                        sums[:, near] -= _sums((loaded(other).values[:, near].T * units.ravel()).T)
                # Where no exposure is left, the sums hold only rounding errors.
                own = _estimates(sums * np.any(np.broadcast_arrays(*row), axis=0)[..., None], 1, 1)
                yield index, (gain * own[0] * loaded(index).light + level * own[1]).astype(np.float32)
