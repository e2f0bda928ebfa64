"""The super-sampled chromatic PSF, from dithered frames of the standard (paper, appendix C).

Each spaxel's share of the light is a low-order polynomial in wavelength. Each coefficient is then a
smooth image, sampled wherever a spaxel of any frame fell relative to that frame's one centre, so the
drift with wavelength stays in the PSF.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxrv.calibrate.extract import MARGIN, StandardExposure
from jaxrv.calibrate.robust import fit_rows, polynomials
from jaxrv.data.psf import PSF

_OVERSAMPLING = 5


@dataclass(frozen=True, eq=False)
class PSFFit:
    """The PSF, normalised to one inside the aperture at every wavelength.

    Attributes:
        captured: (frames, channels) the share of it in each frame's aperture, which an edge or a dead
            spaxel makes less than one.
        held: The share of the standard's light in the aperture that it holds, which should be one.
        residual: The rms of the frames about it inside the aperture, as a share of its peak.
    """

    psf: PSF
    captured: np.ndarray
    held: float
    residual: float


def fit_psf(frames: Sequence[StandardExposure], aperture: float) -> PSFFit:
    travel = max(np.hypot(*np.percentile(np.abs(frame.drift[frame.centred]), 90, axis=0)) for frame in frames)
    basis = polynomials(frames[0].flux.size, 4 if travel < 0.5 else 5)
    shares = [
        fit_rows(frame.stamp, np.broadcast_to(frame.good, frame.stamp.shape), frame.flux * basis) @ basis
        for frame in frames
    ]
    spaxels = np.concatenate([frame.spaxels for frame in frames])
    summed = np.concatenate([frame.summed for frame in frames])
    owner = np.repeat(np.arange(len(frames)), [len(frame.spaxels) for frame in frames])
    half = int(np.ceil(aperture)) + MARGIN - 1
    axis = np.arange(-half * _OVERSAMPLING, half * _OVERSAMPLING + 1) / _OVERSAMPLING
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    in_aperture = (np.hypot(*grid.T) <= aperture) / _OVERSAMPLING**2
    surface = _Surface(spaxels, grid, float(np.median([frame.fwhm for frame in frames])))

    captured = np.ones((len(frames), basis.shape[1]))
    to_terms = np.linalg.pinv(basis)
    for _ in range(8):
        samples = np.concatenate(
            [share * part @ to_terms for share, part in zip(shares, captured, strict=True)]
        )
        fitted, images = surface.fit(samples)
        held = np.array([summed[owner == k] @ fitted[owner == k] for k in range(len(frames))])
        captured = (held @ basis) / (in_aperture @ images @ basis)
    residual = (samples - fitted)[summed > 0, 0].std() / images[:, 0].max()
    psf = PSF(images.T.reshape(-1, axis.size, axis.size), basis, _OVERSAMPLING)
    return PSFFit(psf, captured, float((in_aperture @ images @ basis).mean()), float(residual))


class _Surface:
    """Smooth interpolation of scattered samples: Gaussian bumps under a falling envelope.

    The ridge penalty is the one of highest evidence, so frames that disagree, as they do when the
    correction varies, are averaged and not threaded.
    """

    def __init__(self, spaxels: np.ndarray, grid: np.ndarray, fwhm: float) -> None:
        reach = np.abs(grid).max() + 2
        width = max(0.3 * fwhm, reach / 16)
        knots = width * np.arange(-int(reach / width), int(reach / width) + 1)

        def bumps(points: np.ndarray) -> np.ndarray:
            across, along = np.exp(-0.5 * ((points.T[..., None] - knots) / width) ** 2)
            return (across[:, :, None] * along[:, None]).reshape(len(points), -1)

        def envelope(points: np.ndarray) -> np.ndarray:
            return (1 + (points**2).sum(axis=1, keepdims=True) / fwhm**2) ** -1.5

        self._envelope = envelope(spaxels)
        self._left, self._singular, right = np.linalg.svd(bumps(spaxels), full_matrices=False)
        self._on_grid = envelope(grid) * bumps(grid) @ right.T

    def fit(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The surfaces through (samples, terms), at the samples and on the grid."""
        scaled = samples / self._envelope
        projection = self._left.T @ scaled
        power = self._singular**2
        ridges = np.logspace(-4, 0.5, 19)[:, None]
        misfit = (scaled[:, 0] ** 2).sum() - power / (power + ridges) @ projection[:, 0] ** 2
        ridge = ridges[np.argmin(len(scaled) * np.log(misfit) + np.log1p(power / ridges).sum(axis=1))]
        weights = (self._singular / (power + ridge))[:, None] * projection
        return self._envelope * (self._left * self._singular @ weights), self._on_grid @ weights
