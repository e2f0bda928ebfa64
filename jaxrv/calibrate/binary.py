"""Whether a star's image is that of two."""

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

_WIDTHS = np.array([0.25, 0.4, 0.6, 0.9, 1.5, 2.5])  # σ / FWHM of Gaussians that sum to any core and halo
_LEAST_RATIO = 0.05  # A fainter companion changes the flux scale by less than the seeing does.
_LEAST_GAIN = 6.0  # in variance. A speckle or a lobe of coma is one of several, and explains less.
_STEP = 1e-6  # of a finite difference
_NEAREST = 0.5  # FWHM. Two stars that are closer make one elongated image, as wind shake does.


def second_star(image: np.ndarray, spaxels: np.ndarray, fwhm: float) -> tuple[float, float] | None:
    """The separation and flux ratio of a companion, if one elliptical profile fits far worse than two.

    Args:
        image: (spaxels,) brightness.
        spaxels: (spaxels, 2) positions relative to the centroid.
    """

    def profiles(centres: np.ndarray, plus: np.ndarray, cross: np.ndarray) -> np.ndarray:
        u, v = (spaxels.T[:, None] - centres) / fwhm
        square = (
            np.hypot(1, np.hypot(plus, cross)) * (u * u + v * v) + plus * (u * u - v * v) + 2 * cross * u * v
        )
        return np.exp(-0.5 * square[:, None] / _WIDTHS[:, None] ** 2)

    def designs(shapes: np.ndarray) -> np.ndarray:
        """For rows of x, y and two ellipticities; then perhaps the second star's x, y and ratio."""
        shape = shapes.T[..., None]
        design = profiles(shape[:2], *shape[2:4])
        if len(shape) > 4:
            design += shape[6, :, None] * profiles(shape[4:6], *shape[2:4])
        return np.concatenate([design, np.ones_like(design[:, :1])], axis=1).mT

    def left(design: np.ndarray, values: np.ndarray) -> np.ndarray:
        return (values - design @ np.linalg.lstsq(design, values)[0]) / image.max()

    def slopes(shape: np.ndarray) -> np.ndarray:
        """Of the residual, at fixed amplitudes (Kaufman 1975)."""
        design = designs(shape + _STEP * np.eye(len(shape) + 1, len(shape), -1))
        models = design @ np.linalg.lstsq(design[0], image)[0]
        return left(design[0], (models[0] - models[1:]).T / _STEP)

    def fit(start: np.ndarray, **limits: int) -> OptimizeResult:
        return least_squares(lambda shape: left(designs(shape[None])[0], image), start, slopes, **limits)

    single = fit(np.zeros(4))
    # A close pair lies along the image's long axis, and a wide one shows in the residual.
    angle = np.arctan2(-single.x[3], -single.x[2]) / 2
    along, peak = fwhm / 2 * np.array([np.cos(angle), np.sin(angle)]), spaxels[image.argmax()]
    starts = [(peak, spaxels[single.fun.argmax()]), (-along / 2, along), (along / 2, -along)]
    pairs = (fit(np.r_[first, 0, 0, second, 0.3], max_nfev=30) for first, second in starts)
    pair = min(pairs, key=lambda found: found.cost)
    separation, ratio = np.hypot(*(pair.x[4:6] - pair.x[:2])), min(pair.x[6], 1 / pair.x[6])
    is_pair = single.cost > _LEAST_GAIN * pair.cost and ratio > _LEAST_RATIO and separation > _NEAREST * fwhm
    return (float(separation), float(ratio)) if is_pair else None
