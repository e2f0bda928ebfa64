"""What each spaxel truly sees: its wavelengths, its line width and the PSF."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import qr, solve_triangular

from jaxrv.data.calibration import MAPS, Calibration
from jaxrv.data.psf import PSF
from jaxrv.data.units import SPEED_OF_LIGHT
from jaxrv.errors import InputError

_SAMPLE_CHANNELS, _SAMPLE_SPAXELS = 9, 512  # which show what is smooth in wavelength, and the mean
# Of a line's depth: far under the noise's floor; and that to which states are added while there is room.
_NEEDED, _PRECISION = 1e-4, 1e-6
_COUNTS = 1, 12, 24, 48, 96, 200  # of states, rounded up: none vary, offsets do, widths and tilts too
# Waves that stand for every spectrum and product of spectra, as (frequency, damping) in units of 1 / σ.
_WAVES = np.array([(k, (k * k + j * j) / 4) for k in (0, 0.5, 1, 1.5, 2, 3, 4) for j in (0, k, 2.5)]).T


class Instrument:
    """A spectrograph with no faults. Subclass it to describe your own, and pass it to ``Model``.

    That serves where the wavelengths or line widths are known from arcs or optics, and not from skies.

    Each method gets the (channels,) nominal vacuum microns of the whole cube, and (spaxels,) indices, which
    are zero for a spectrum. It returns anything that broadcasts to (spaxels, channels), and that is smooth
    in wavelength.

    >>> from dataclasses import replace
    >>> class Smile(jaxrv.Instrument):
    ...     def offset(self, wavelength, x, y):
    ...         return 2e-8 * (y[:, None] - 32) ** 2
    >>> own = replace(model, instrument=Smile())
    """

    def offset(self, wavelength: np.ndarray, x: np.ndarray, y: np.ndarray) -> Any:
        """Microns. A channel truly sees its wavelength less this."""
        return 0.0

    def line_width(self, wavelength: np.ndarray, x: np.ndarray, y: np.ndarray) -> Any:
        """The Gaussian line-spread function's width, over what the resolution implies."""
        return 1.0

    def psf(self, wavelength: np.ndarray) -> PSF | None:
        """None leaves it to the model's other settings."""
        return None


class Calibrated(Instrument):
    """As a night's skies measured it. A map of another shape than the ``field`` gives its mean."""

    def __init__(self, calibration: Calibration, field: tuple[int, ...], offsets_only: bool) -> None:
        maps: dict[str, Any] = {name: getattr(calibration, name) for name in MAPS}
        for name, image in maps.items():
            if offsets_only and name != "offset":
                maps[name] = None
            elif image is not None and image.shape != field:
                maps[name] = np.full(field, image.mean())
        self._calibration = replace(calibration, **maps)

    def offset(self, wavelength: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._calibration.offset_at(x, y)

    def line_width(self, wavelength: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._calibration.width_at(x, y)


@dataclass(frozen=True, eq=False)
class States:
    """A spaxel's *state* is its offset and line width in every channel.

    Whatever a spaxel records is a smooth function of its state. So it can be interpolated from a few
    *nodes*: the field's mean state, and then one spaxel after another, each the worst served by those before
    it. This is the empirical interpolation method (Barrault et al. 2004). It gives a series whose first n
    orders need only the first n nodes. Orders of zero make their number up, so that nights share a program.

    Attributes:
        channels: The instrument's channel for each of the band's.
        nominal: (channels,) σ in km/s for a relative line width of one.
    """

    instrument: Instrument
    wavelength: np.ndarray
    channels: np.ndarray
    nominal: np.ndarray
    field: tuple[int, ...]

    def _given(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        shape = len(x), self.wavelength.size
        offset, width = (
            np.broadcast_to(method(self.wavelength, x, y), shape)[:, self.channels]
            for method in (self.instrument.offset, self.instrument.line_width)
        )
        if not (np.isfinite(offset).all() and np.all((width > 0.1) & (width < 10))):
            raise InputError("the instrument must give finite offsets, and line widths of 0.1 to 10")
        return np.stack([offset, width * self.nominal])

    @cached_property
    def mean(self) -> np.ndarray:
        """(2, channels) the field's mean offset in microns, and its mean σ in km/s."""
        x, y = np.indices(self.field).reshape(2, -1)[:, :: -(-np.prod(self.field) // _SAMPLE_SPAXELS)]
        states = self._given(x, y)
        return states[:, 0] + (states - states[:, :1]).mean(axis=1)

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(2, spaxels, channels) offsets from the mean one, and σ."""
        return self._given(x, y) - self.mean[:, None] * [[[1]], [[0]]]

    @cached_property
    def _interpolation(self) -> tuple[np.ndarray, np.ndarray]:
        """The spaxels that are nodes, and the (spaxels, orders) series."""
        x, y = np.indices(self.field).reshape(2, -1)
        some = np.linspace(0, self.channels.size - 1, _SAMPLE_CHANNELS).astype(int)
        sample = replace(self, channels=self.channels[some], nominal=self.nominal[some])
        chunks = np.array_split(np.arange(x.size), -(-x.size // _SAMPLE_SPAXELS))
        offset, sigma = np.concatenate([sample.at(x[rows], y[rows]) for rows in chunks], axis=1)
        moved = offset * SPEED_OF_LIGHT / self.wavelength[sample.channels] / sample.mean[1]
        widened = (sigma / sample.mean[1]) ** 2
        if max(np.abs(moved).max(), np.abs(widened - 1).max()) < _PRECISION:
            return np.empty(0, int), np.ones((x.size, 1))
        frequency, damping = _WAVES
        waves = np.exp(1j * frequency * moved[..., None] - damping * widened[..., None]) - np.exp(-damping)
        triangle, order = qr(waves.reshape(x.size, -1).view(float).T, mode="r", pivoting=True)
        sizes = np.diagonal(triangle)
        needed, count = (np.abs(sizes) > np.c_[[_NEEDED, _PRECISION]] * np.sqrt(waves[0].size)).sum(axis=1)
        if needed >= _COUNTS[-1]:
            raise InputError("the wavelength offsets differ between spaxels by many line widths")
        count = min(count, next(room for room in _COUNTS[1:] if room > needed) - 1)
        series = np.ones((x.size, count + 1))
        series[order, 1:] = (triangle[:count] / sizes[:count, None]).T
        return order[:count], series

    @cached_property
    def _padding(self) -> int:
        orders = self._interpolation[1].shape[1]
        return next(count for count in _COUNTS if count >= orders) - orders

    @cached_property
    def series(self) -> np.ndarray:
        """(x, y, orders) the value of each order in each spaxel, from -1 to 1."""
        return np.pad(self._interpolation[1], [(0, 0), (0, self._padding)]).reshape(*self.field, -1)

    @cached_property
    def nodes(self) -> np.ndarray:
        """(2, nodes, channels), as ``at`` gives them."""
        centre = self.mean[:, None] * [[[0]], [[1]]]
        spaxels = np.unravel_index(self._interpolation[0], self.field)
        return np.concatenate([centre, self.at(*spaxels), *[centre] * self._padding], axis=1)

    @cached_property
    def to_series(self) -> np.ndarray:
        """(orders, nodes) turns values at the nodes into coefficients."""
        spaxels, series = self._interpolation
        at_nodes = np.vstack([np.eye(1, spaxels.size + 1), series[spaxels]])
        return np.pad(solve_triangular(at_nodes, np.eye(len(at_nodes)), lower=True), (0, self._padding))

    @property
    def reach(self) -> float:
        """The largest offset from the mean, microns."""
        return float(np.abs(self.nodes[0]).max())
