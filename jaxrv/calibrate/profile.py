"""Each spaxel's wavelength tilt and line width, from the shapes and places of the sky's lines.

A spaxel's *profile* is three numbers: its tilt (the offset at the band's red end less that at mid-band),
the log of its line width over the nominal one at mid-band, and that log's rise from there to the red end.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dctn, idctn
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from jaxrv.calibrate.robust import highpass, locally
from jaxrv.data.spectrum import Spectrum
from jaxrv.data.units import SPEED_OF_LIGHT, across_band
from jaxrv.processing.broaden import FineGrid, known_samples, line_sigma
from jaxrv.processing.shrink import kept_share

_LOG_WIDTHS = np.linspace(-0.8, 0.8, 33)
_WIDTH_STEP = float(_LOG_WIDTHS[1] - _LOG_WIDTHS[0])
_MOST_STEPS, _LAST_STEP = 4, 0.03  # channels, or log widths; what it leaves is about its square
_SPAXELS_AT_ONCE = 64  # whose arrays stay in a CPU's cache; with fewer, threads would wait for each other
# The widths of weak priors on the offset and tilt (channels), the log width and its rise.
_PRIORS = np.array([2.0, 1.0, 0.5, 0.5])
_NEGLIGIBLE_TILT_KMS, _NEGLIGIBLE_WIDTH = 0.1, 0.01


class Emission:
    """The sky model at any wavelength and line width. It is flat beyond its ends."""

    def __init__(self, model: Spectrum, span: tuple[float, float], resolution: float) -> None:
        sigma = line_sigma(resolution)
        self._grid = FineGrid.around(*span, sigma / 16, 20 * sigma)
        flux = self._grid.average(*known_samples(model))
        table = np.array([self._grid.coefficients(flux, sigma * width) for width in np.exp(_LOG_WIDTHS)])
        table = (table / np.abs(table).max()).astype(np.float32)
        # The slopes are interpolated too, so that a fit does not jump between cells.
        wider, redder = np.gradient(table, _WIDTH_STEP, self._grid.step / SPEED_OF_LIGHT)
        self._tables = np.stack([table, redder, wider]).reshape(3, -1)

    def __call__(self, wavelength: np.ndarray) -> np.ndarray:
        nothing = np.zeros((), np.float32)
        return self._looked_up(self._tables[:1], wavelength, nothing, nothing)[0]

    def with_slopes(self, wavelength: np.ndarray, offset: np.ndarray, log_width: np.ndarray) -> np.ndarray:
        """The emission at ``wavelength - offset``, and its derivatives in wavelength and in log width.

        The offsets and widths are float32, which could not hold the wavelengths themselves.
        """
        values = self._looked_up(self._tables, wavelength, offset, log_width)
        values[1] *= (1 / wavelength).astype(np.float32)
        return values

    def _looked_up(
        self, tables: np.ndarray, wavelength: np.ndarray, offset: np.ndarray, log_width: np.ndarray
    ) -> np.ndarray:
        grid = self._grid
        fraction, whole = np.modf(grid.position(wavelength))
        part = offset * (1 / wavelength).astype(np.float32)
        logarithm = part * (1 + part * (0.5 + part / 3))  # -log(1 - part)
        across = fraction.astype(np.float32) - SPEED_OF_LIGHT / grid.step * logarithm
        down = np.clip((log_width - float(_LOG_WIDTHS[0])) / _WIDTH_STEP, 0, _LOG_WIDTHS.size - 1.01)
        column, row = np.floor(across), np.floor(down)
        across, down = across - column, down - row
        column = np.clip(column.astype(np.int32) + whole.astype(np.int32), 0, grid.size - 2)
        first = (column + grid.size * row.astype(np.int32)).astype(np.intp)
        shares = (1 - down) * (1 - across), (1 - down) * across, down * (1 - across), down * across
        values = np.zeros((len(tables), *first.shape), np.float32)
        for own, table in zip(values, tables, strict=True):
            for share, corner in zip(shares, (0, 1, grid.size, grid.size + 1), strict=True):
                own += share * table[corner:].take(first, mode="clip")
        return values


@dataclass(frozen=True, eq=False)
class LineFit:
    """The offset and profile (..., 4) of some spaxels, and their covariance (..., 4, 4)."""

    values: np.ndarray
    covariance: np.ndarray

    def given(self, profile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The offset and its error, if the profile is known to be this."""
        cross = self.covariance[..., 1:, :1]
        gain = np.linalg.solve(self.covariance[..., 1:, 1:], cross)[..., 0]
        variance = self.covariance[..., 0, 0] - (gain * cross[..., 0]).sum(axis=-1)
        offset = self.values[..., 0] + (gain * (profile - self.values[..., 1:])).sum(axis=-1)
        return offset, np.sqrt(np.abs(variance))


class _Linearised:
    """The fit of (spaxels, channels) skies about one set of profiles and levels, in float32.

    Its six unknowns are the offset, the log width and the level, each with its rise across the band.

    Attributes:
        shapes: (3, spaxels, channels) the model's derivatives in those three.
    """

    def __init__(self, data: np.ndarray, good: np.ndarray, shapes: np.ndarray, level: np.ndarray) -> None:
        # The sky's bands vary apart, so the field gives each stretch its own strength.
        own = good * level * shapes[2]
        overlap, power = (gaussian_filter1d(np.einsum("sc,sc->c", own, each), 12.0) for each in (data, own))
        shapes *= overlap / np.maximum(power, np.finfo(np.float32).tiny)
        shapes[:2] *= level
        self.shapes, self.good, self.residual = shapes, good, good * (data - level * shapes[2])
        # Stretches that the model describes badly count for less: the whole field shares that misfit.
        misfit = np.mean(self.residual**2, axis=0) + 4 * np.mean(self.residual, axis=0) ** 2
        self.weight = good / (locally(misfit) + 1e-8).astype(np.float32)

    def gram(self, weight: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """(spaxels, 6, 6), given the (channels, 3) powers of the place in the band."""
        gram = np.empty((len(weight), 3, 2, 3, 2))
        for rows in _blocks(len(weight)):
            for i in range(3):
                sums = (weight[rows] * self.shapes[i, rows] * self.shapes[i:, rows]) @ powers
                gram[rows, i, :, i:] = sums[..., [[0, 1], [1, 2]]].transpose(1, 2, 0, 3)
                gram[rows, i:, :, i] = gram[rows, i, :, i:].transpose(0, 2, 3, 1)
        return gram.reshape(-1, 6, 6)

    def pull(self, powers: np.ndarray) -> np.ndarray:
        weighted = self.weight * self.residual
        sums = [(weighted[rows] * self.shapes[:, rows]) @ powers for rows in _blocks(len(weighted))]
        return np.concatenate(sums, axis=1)[..., :2].swapaxes(0, 1).reshape(-1, 6)

    def spread(self, step: np.ndarray, inverse: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """The covariance of ``pull``, from what this last step leaves."""
        left, good, weight = np.empty_like(self.residual), self.good, self.weight
        for rows in _blocks(len(left)):
            slopes = (self.shapes[:, rows].swapaxes(0, 1)[:, :, None] * powers.T[:2]).reshape(
                -1, 6, len(powers)
            )
            fitted = (step[rows, None].astype(np.float32) @ slopes)[:, 0]
            # With few lines, the fit takes up much of their noise.
            taken = weight[rows] * np.einsum("skc,skc->sc", inverse[rows].astype(np.float32) @ slopes, slopes)
            left[rows] = (self.residual[rows] - good[rows] * fitted) / np.maximum(1 - taken, 0.2)
        # The noise is far larger on the lines than between them, which the errors must follow.
        variance = (left**2).sum(axis=0) / np.maximum(good.sum(axis=0), 1, dtype=np.float32)
        own = (weight * left**2).sum(axis=1) / np.maximum(weight @ variance, 1e-30)
        return self.gram(weight**2 * np.maximum(own, 1)[:, None] * variance, powers)


def _blocks(spaxels: int) -> list[slice]:
    return [slice(at, at + _SPAXELS_AT_ONCE) for at in range(0, spaxels, _SPAXELS_AT_ONCE)]


def fit_lines(
    data: np.ndarray, good: np.ndarray, wavelength: np.ndarray, offset: np.ndarray, emission: Emission
) -> LineFit:
    """Gauss-Newton steps on high-passed (spaxels, channels) skies, from a first ``offset``."""
    data = (data / data.std(dtype=float)).astype(np.float32)
    place = across_band(wavelength).astype(np.float32)
    channel, powers = float(np.diff(wavelength).mean()), np.stack([place**0, place, place**2]).T
    start = np.pad(offset[:, None] / channel, [(0, 0), (0, 3)])
    values, level = start.copy(), np.ones((len(data), 1), np.float32)
    prior, shapes = np.diag(np.r_[_PRIORS, 10, 10] ** -2.0), np.empty((3, *data.shape), np.float32)

    def across(pairs: np.ndarray) -> np.ndarray:
        middle, rise = pairs.astype(np.float32).T[..., None]
        return middle + rise * place

    for _ in range(_MOST_STEPS):
        for rows in _blocks(len(data)):
            seen = emission.with_slopes(
                wavelength, across(channel * values[rows, :2]), across(values[rows, 2:])
            )
            seen[1] *= -channel
            shapes[[2, 0, 1], rows] = highpass(seen)
        fit = _Linearised(data, good, shapes, level)
        inverse = np.linalg.inv(fit.gram(fit.weight, powers) + prior)
        step = (inverse @ (fit.pull(powers) - (values - start) @ prior[:4])[..., None])[..., 0]
        values += np.clip(step[:, :4], -0.4, 0.4)
        level = level + across(step[:, 4:])
        if np.abs(step).max() < _LAST_STEP:
            break
    covariance = inverse @ (fit.spread(step, inverse, powers) + prior) @ inverse
    units = np.array([channel, channel, 1, 1])
    return LineFit(values * units, covariance[:, :4, :4] * units * units[:, None])


def smooth_profiles(fits: LineFit, good: np.ndarray, wavelength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sky's (skies, x, y, 3) profiles with their noise filtered out, and their mean.

    The skies share the maps, but for their means. What is too small to matter is zero.
    """
    values = fits.values[..., 1:]
    weight = good[..., None] / np.diagonal(fits.covariance, axis1=-2, axis2=-1)[..., 1:]
    levels = np.array([np.median(own[kept], axis=0) for own, kept in zip(values, good, strict=True)])
    total, known = weight.sum(axis=0), good.sum(axis=0) > 0
    mean = (weight * (values - levels[:, None, None])).sum(axis=0) / np.where(total > 0, total, 1)
    # Fixed errors of the pixels do not average down, so the error is one sky's.
    errors = np.median(weight[good], axis=0) ** -0.5
    maps = np.stack([_filtered(mean[..., k], known, errors[k]) for k in range(3)], axis=-1)
    each, night = maps + levels[:, None, None], maps + levels.mean(axis=0)
    tilt_floor = max(_NEGLIGIBLE_TILT_KMS * wavelength.mean() / SPEED_OF_LIGHT, 0.1 * errors[0])
    matters = night[known].std(axis=0) + np.abs(night[known].mean(axis=0)) > np.maximum(
        [tilt_floor, _NEGLIGIBLE_WIDTH, _NEGLIGIBLE_WIDTH], 3 * errors / np.sqrt(known.sum())
    )
    return each * matters, night * matters


def _filtered(image: np.ndarray, known: np.ndarray, error: float) -> np.ndarray:
    """The map with those cosine modes alone that stand out of its noise."""
    filled, trend = image * known, np.zeros(image.shape)
    for width in (16.0, 4.0, 2.0):
        cover = gaussian_filter(known * 1.0, width)
        trend += gaussian_filter((filled - trend) * known, width) / np.maximum(cover, 0.05)
    modes = dctn(np.where(known, image, trend), norm="ortho")
    return idctn(modes * kept_share(modes / error / 1.3, (1.0, 4.0)), norm="ortho")
