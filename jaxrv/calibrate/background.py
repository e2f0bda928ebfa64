"""Finding the standard star in each frame, and removing the sky from under it (paper, appendix C)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import median_filter, uniform_filter

from jaxrv.calibrate.robust import bridged
from jaxrv.data.cube import Cube
from jaxrv.errors import FileError, warn
from jaxrv_kernels.clean import masked_median

# Distances from the star, in aperture radii, at which its light is negligible and at which it is small.
_CLEAR, _APART = 4.0, 2.4


@dataclass(frozen=True, eq=False, kw_only=True)
class Sighting:
    """A first look at a frame.

    Attributes:
        faintest: (x, y) the darkest quarter of the live spaxels.
        peak, fwhm: The star's brightest spaxel and its width.
        subtracted: It holds a negative star, so it has been pair-subtracted already.
    """

    cube: Cube
    faintest: np.ndarray
    peak: np.ndarray
    fwhm: float
    closed_loop: bool
    subtracted: bool

    def distance(self) -> np.ndarray:
        """(x, y) spaxels from the peak."""
        return np.hypot(*(np.indices(self.cube.flux.shape[:2]) - self.peak[:, None, None]))


def find_star(cube: Cube, aperture: float, open_loop: bool) -> Sighting:
    """A frame is open-loop if the caller or its header says so, or if the star overflows the aperture."""
    live = cube.good.mean(axis=-1) > 0.25
    if live.sum() < 9:
        raise FileError(cube.observation.name, "has too few live spaxels to hold a star")
    white = masked_median(cube.flux, cube.good, -1)
    rank = np.where(live, white, np.inf).argsort(axis=None).argsort().reshape(live.shape)
    level = np.median(white[live])
    image = np.where(live, white - level, 0)
    # The median drops a lone hot spaxel, and the mean breaks the ties that it leaves.
    smooth = uniform_filter(median_filter(image, 3), 3)
    x, y = np.unravel_index(smooth.argmax(), smooth.shape)
    corner = np.maximum([x - 1, y - 1], 0)
    around = image[corner[0] : x + 2, corner[1] : y + 2]
    fwhm = 2 * np.sqrt(max((image > around.max() / 2).sum(), 1) / np.pi)
    closed_loop = not open_loop and cube.observation.closed_loop is not False
    if closed_loop and fwhm > 1.2 * aperture:
        closed_loop = False
        warn(
            f"the star is {fwhm:.0f} spaxels wide, too wide for an aperture of "
            f"radius {aperture:g}, so the frame is taken as open-loop",
            file=cube.observation.name,
        )
    return Sighting(
        cube=cube,
        faintest=rank < live.sum() // 4,
        peak=corner + np.unravel_index(around.argmax(), around.shape),
        fwhm=fwhm,
        closed_loop=closed_loop,
        subtracted=smooth.min() + level < -0.25 * smooth.max(),
    )


def subtract_background(
    frame: Sighting, frames: Sequence[Sighting], aperture: float, offset: np.ndarray
) -> tuple[np.ndarray, np.ndarray, str]:
    """A frame's flux and mask without sky and dark current, and what was subtracted.

    In closed loop that is the dither nearest in time whose star is well away; failing that, the median
    spectrum far from the star.
    """
    flux, good = frame.cube.flux, frame.cube.good
    if not frame.closed_loop:
        return *_less_median(frame.cube, frame.faintest, offset), "the faintest quarter of the field"
    if frame.subtracted:
        return flux, good, "nothing: already pair-subtracted"

    def apart(other: Sighting) -> float:
        return float(np.hypot(*(other.peak - frame.peak)) / aperture)

    def preference(other: Sighting) -> tuple[float, float]:
        delay = abs((other.cube.observation.mjd or 0) - (frame.cube.observation.mjd or 0))
        return -min(apart(other), _CLEAR), delay

    dithers = [
        other for other in frames if other.closed_loop and not other.subtracted and apart(other) >= _APART
    ]
    if dithers:
        partner = min(dithers, key=preference).cube
        return flux - partner.flux, good & partner.good, partner.observation.name
    far = (frame.distance() >= _APART * aperture) & good.any(axis=-1)
    if far.sum() < 10:
        return flux, good, "nothing: the field is too small"
    return *_less_median(frame.cube, far, offset), "the median far from the star"


def _less_median(cube: Cube, spaxels: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flux less the median spectrum of some spaxels, moved to each spaxel's own offset; and its mask."""
    known = cube.good[spaxels].sum(axis=0) > 0
    median = bridged(masked_median(cube.flux[spaxels], cube.good[spaxels], 0), known)
    slope = make_interp_spline(cube.wavelength, median, 7)(cube.wavelength, 1)
    return cube.flux - median + (offset - np.median(offset[spaxels]))[..., None] * slope, cube.good & known
