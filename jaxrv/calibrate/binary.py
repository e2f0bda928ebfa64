"""Whether a star's image is that of two."""

import numpy as np
from scipy.optimize import least_squares

_WIDTHS = np.array([0.25, 0.4, 0.6, 0.9, 1.5, 2.5])  # σ / FWHM of Gaussians that sum to any core and halo
_LEAST_RATIO = 0.05  # A fainter companion changes the flux scale by less than the seeing does.
_LEAST_GAIN = 6.0  # in variance. A speckle or a lobe of coma is one of several, and explains less.
_NEAREST = 0.5  # FWHM. Two stars that are closer make one elongated image, as wind shake does.


def second_star(image: np.ndarray, spaxels: np.ndarray, fwhm: float) -> tuple[float, float] | None:
    """The separation and flux ratio of a companion, if one elliptical profile fits far worse than two.

    Args:
        image: (spaxels,) brightness.
        spaxels: (spaxels, 2) positions relative to the centroid.
    """

    def profiles(offsets: np.ndarray, plus: float, cross: float) -> np.ndarray:
        u, v = offsets.T / fwhm
        square = (
            np.hypot(1, np.hypot(plus, cross)) * (u * u + v * v) + plus * (u * u - v * v) + 2 * cross * u * v
        )
        return np.exp(-0.5 * square[:, None] / _WIDTHS**2)

    def misfit(shape: np.ndarray) -> np.ndarray:
        """x, y and two ellipticities; then perhaps the second star's x, y and ratio."""
        design = profiles(spaxels - shape[:2], *shape[2:4])
        if len(shape) > 4:
            design = design + shape[6] * profiles(spaxels - shape[4:6], *shape[2:4])
        design = np.c_[design, np.ones(len(image))]
        return (image - design @ np.linalg.lstsq(design, image)[0]) / image.max()

    single = least_squares(misfit, np.zeros(4))
    # A close pair lies along the image's long axis, and a wide one shows in the residual.
    angle = np.arctan2(-single.x[3], -single.x[2]) / 2
    along, peak = fwhm / 2 * np.array([np.cos(angle), np.sin(angle)]), spaxels[image.argmax()]
    starts = [(peak, spaxels[single.fun.argmax()]), (-along / 2, along), (along / 2, -along)]
    pair = min(
        (least_squares(misfit, np.r_[first, 0, 0, second, 0.3], max_nfev=30) for first, second in starts),
        key=lambda fit: fit.cost,
    )
    separation, ratio = np.hypot(*(pair.x[4:6] - pair.x[:2])), min(pair.x[6], 1 / pair.x[6])
    is_pair = single.cost > _LEAST_GAIN * pair.cost and ratio > _LEAST_RATIO and separation > _NEAREST * fwhm
    return (float(separation), float(ratio)) if is_pair else None
