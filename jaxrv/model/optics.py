"""A band's spectrograph, laid out on a fine grid."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxrv.data.units import SPEED_OF_LIGHT
from jaxrv.processing.broaden import SAMPLES_A_SIGMA, FineGrid
from jaxrv_kernels import chebyshev, splines
from jaxrv_kernels.broadening import gaussian_transfer
from jaxrv_kernels.doppler import Spectrograph

# In units of the narrowest line width: the base's blur and its step, which alias a part in a million at most.
_BASE_SIGMA, _BASE_STEP = 0.55, 0.45
_TAP_SIGMAS, _TAPS_TOGETHER = 5.0, 40  # their reach, for the same part; and what they are rounded to
_PRODUCT_STEP = 2.5  # km/s: resolves telluric lines
_FINEST_RECORDED = 3.0  # radians a σ: a recorded spectrum holds only noise beyond it
_RECORDED_WIDTHS = 12  # Chebyshev nodes, which serve line widths that differ by half


class Sizes(NamedTuple):
    """The samples of the fine grid and of the base, and the taps. Like bands round to the same."""

    fine: int
    base: int
    taps: int


def _rounded(size: float) -> int:
    """Up to 4, 5 or 6 times a power of two, which transform fast."""
    unit = 2 ** max(int(np.log2(size)) - 2, 1)
    return next(n * unit for n in (4, 5, 6, 8) if n * unit >= size)


@dataclass(frozen=True, eq=False)
class Channels:
    """What the channels see.

    Attributes:
        wavelength, sigma: (states, channels) in topocentric microns and km/s.
        narrowest: A σ that is at most a quarter above the least.
        resolved: Whether the grid must resolve telluric lines.
    """

    wavelength: np.ndarray
    sigma: np.ndarray
    narrowest: float
    resolved: bool

    def _grid(self, reach: float) -> FineGrid:
        step = min(self.narrowest / SAMPLES_A_SIGMA, _PRODUCT_STEP if self.resolved else np.inf)
        margin = reach + 8 * self.sigma.max()
        return FineGrid.around(self.wavelength.min(), self.wavelength.max(), step, margin)

    def grid(self, reach: float, sizes: Sizes) -> FineGrid:
        """It allows Doppler shifts and spins of ``reach`` km/s in all."""
        return replace(self._grid(reach), size=sizes.fine)

    def sizes(self, reach: float, fine: int = 0) -> Sizes:
        """For a fine grid of at least that many samples."""
        grid = self._grid(reach)
        fine = max(_rounded(grid.size), fine)
        base = min(_rounded(fine * grid.step / (_BASE_STEP * self.narrowest)), fine)
        return Sizes(fine, base, self.taps(grid.step * fine / base))

    def taps(self, step: float) -> int:
        """For a base whose samples are ``step`` km/s apart."""
        spread = SPEED_OF_LIGHT * np.ptp(np.log(self.wavelength), axis=0).max()
        rest = np.sqrt(self.sigma.max() ** 2 - (_BASE_SIGMA * self.narrowest) ** 2)
        return _TAPS_TOGETHER * int(np.ceil((2 * _TAP_SIGMAS * rest + spread) / step / _TAPS_TOGETHER))

    def spectrograph(self, grid: FineGrid, sizes: Sizes, transmission: np.ndarray | None) -> Spectrograph:
        thinning, blurred = sizes.fine / sizes.base, _BASE_SIGMA * self.narrowest
        position, step = grid.position(self.wavelength).T / thinning, grid.step * thinning
        first = np.rint((position.min(axis=1) + position.max(axis=1) + 1 - sizes.taps) / 2).astype(np.int32)
        index = first[:, None] + np.arange(sizes.taps, dtype=np.int32)
        # Averaging a spectrum over the grid's cells has already blurred it a little.
        rest = np.sqrt(self.sigma.T**2 - blurred**2 - grid.step**2 / 12)[..., None] / step
        taps = np.exp(-0.5 * ((index[:, None] - position[..., None]) / rest) ** 2)
        spectrograph = Spectrograph(
            blur=gaussian_transfer(grid.frequency[: sizes.base // 2 + 1], blurred) / thinning,
            index=index % sizes.base,
            taps=taps / taps.sum(axis=2, keepdims=True),
            position=position[:, 0] * thinning,
            sigma=np.median(self.sigma[0]),
            step=np.float64(grid.step),
            transmission=None,
            absorbed=None,
            size=grid.size,
        )
        return spectrograph.absorbing(transmission)

    def rebroadened(self, grid: FineGrid, flux: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """In the states, of a spectrum on the grid that already has lines of this (channels,) width."""
        usual, added = np.median(self.sigma[0]), self.sigma**2 - sigma**2
        centre, half = (added.max() + added.min()) / 2, np.ptp(added) / 2
        count = _RECORDED_WIDTHS if half else 1
        frequency = np.minimum(grid.frequency, _FINEST_RECORDED / usual)
        blur = np.exp(-0.5 * frequency**2 * (centre + half * chebyshev.nodes(count))[:, None])
        coefficients = np.fft.irfft(np.fft.rfft(flux) * blur * splines.prefilter(grid.frequency * grid.step))
        weights = chebyshev.polynomials((added - centre) / (half or 1), count) @ chebyshev.analysis(count).T
        return (splines.sample(coefficients.T.copy(), grid.position(self.wavelength)) * weights).sum(axis=2)


@dataclass(frozen=True, eq=False)
class Optics:
    """The spectrograph on a fine grid, and the weights that give a spectrum's band mean there."""

    grid: FineGrid
    spectrograph: Spectrograph
    mean_weights: np.ndarray
