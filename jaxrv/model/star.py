"""The host's spectrum, position and PSF, from a cube that holds it."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter1d
from scipy.optimize import least_squares

from jaxrv.calibrate.extract import repaired
from jaxrv.calibrate.robust import bridged
from jaxrv.data.cube import Cube
from jaxrv.data.psf import PSF
from jaxrv.data.units import across_band
from jaxrv.engine.psf import REACH
from jaxrv.errors import FileError
from jaxrv.processing.clean import robust_sigma
from jaxrv_kernels import chebyshev
from jaxrv_kernels.clean import masked_median

_SLICES = 6
_OVERSAMPLING, _WAVELENGTH_NODES = 8, 6
_GAUSS = np.sqrt(0.15) * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18
_PLATEAU_PIXELS, _PLATEAU_WIDTH = 20, 1e-4
_MOST_LOST, _LEAST_LINES = 0.3, 0.03  # of the lines' depth; and the rms depth that shows it
_SOFTNESS_PRIOR = 0.02
_LEAST_CONTRAST = 8.0
_FEWEST_SKY = 16  # spaxels, the fainter half of which give a median


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldStar:
    """A star as one band of its cube shows it.

    Attributes:
        x, y, fwhm: Its place and width at mid-band, in spaxels.
        spectrum, good: (channels,) with a maximum of one.
        flux: The band mean of the spectrum that, times ``psf``, gives the cube's flux.
        lit: The x, y and share of the light of the spaxels that gave the spectrum.
        saturated: (x, y) spaxels of its core that cannot be used.
    """

    x: float
    y: float
    fwhm: float
    spectrum: np.ndarray
    good: np.ndarray
    flux: float
    psf: PSF
    lit: tuple[np.ndarray, np.ndarray, np.ndarray]
    saturated: np.ndarray


def measure_star(cube: Cube, channels: slice, stamp: int) -> FieldStar:
    """The brightest source is the star. Its PSF is an elliptical Moffat function that changes with λ."""
    flux, good = cube.flux[..., channels], cube.good[..., channels]
    good = good & (flux != 0)
    live = good.sum(axis=2) > 0.25 * good.sum(axis=2).max()
    white = masked_median(flux, good).astype(float)
    centre, fwhm = _first_look(white, live, cube.observation.name)
    distance = np.hypot(*(np.indices(live.shape) - centre[:, None, None]))

    # A background of either sign is not the star's. Any starlight that goes with it is the fit's pedestal.
    radius = max(1.5 * fwhm, 3.0)
    far = live & (distance > 2 * radius)
    far = far if far.sum() >= _FEWEST_SKY else live
    count = np.clip(far.sum() // 2, 1, 1000 if far is not live else _FEWEST_SKY // 2)
    x, y = np.argwhere(far)[np.argsort(white[far], kind="stable")[:count]].T
    sky = masked_median(flux[x, y], good[x, y], 0)
    x, y = np.nonzero(live & (distance <= radius + 1))
    core, known = flux[x, y] - sky, good[x, y]
    usable = ~_saturated(flux[x, y], core, known)
    saturated = ~live & (distance <= 1)
    saturated[x[~usable], y[~usable]] = True
    if usable.sum() < 9:
        raise FileError(cube.observation.name, "has too few unsaturated spaxels around its star")
    x, y, core, known = x[usable], y[usable], core[usable].astype(float), known[usable]
    core, profile, _, known = repaired(core, known, masked_median(core, known))
    seen = (known * np.abs(profile)).sum(axis=0) > 0.25 * np.abs(profile).sum(axis=0)
    spectrum = bridged(core.sum(axis=0), seen)

    place = across_band(cube.wavelength[channels])
    parts = np.array_split(np.flatnonzero(seen), _SLICES)
    images = np.array([core[:, part].sum(axis=1) / spectrum[part].sum() for part in parts])
    places = np.array([place[part].mean() for part in parts])
    shape, shares = _fit_moffat(images, places, x - centre[0], y - centre[1], fwhm)
    # The spaxels hold a share of the light that changes with wavelength.
    spectrum *= np.polyval(np.polyfit(places, shares, 2), place)
    half = (stamp // 2 + REACH + 2) * _OVERSAMPLING
    axis, nodes = np.arange(-half, half + 1) / _OVERSAMPLING, chebyshev.nodes(_WAVELENGTH_NODES)
    samples = _moffat(shape, nodes[:, None, None], axis[:, None] + shape[0], axis + shape[1])
    return FieldStar(
        x=float(centre[0] + shape[0]),
        y=float(centre[1] + shape[1]),
        fwhm=float(np.exp(shape[4])),
        spectrum=spectrum / spectrum.max(),
        good=seen,
        flux=float(spectrum.mean()),
        psf=PSF(samples, chebyshev.interpolation(_WAVELENGTH_NODES, place), _OVERSAMPLING),
        lit=(x, y, core.sum(axis=1) / core.sum()),
        saturated=saturated,
    )


def _first_look(white: np.ndarray, live: np.ndarray, name: str) -> tuple[np.ndarray, float]:
    """The middle of the brightest region, which may have a hole, and its width."""
    image = np.where(live, white - np.median(white[live]), 0)
    smooth = gaussian_filter(image, 1.0) / np.maximum(gaussian_filter(live * 1.0, 1.0), 0.3)
    steps = np.diff(image, axis=1)[live[:, 1:] & live[:, :-1]]
    if live.sum() < 9 or not smooth.max() > _LEAST_CONTRAST * robust_sigma(steps):
        raise FileError(name, "no star stands out in its field; give the star's spectrum and a PSF instead")
    places = np.indices(image.shape)
    centre = np.array(np.unravel_index(smooth.argmax(), image.shape), float)
    fwhm = 2.0
    for _ in range(4):
        near = np.hypot(*(places - centre[:, None, None])) <= 1.5 * fwhm + 1
        bright = near & (image > image[near].max() / 2)
        centre = places[:, bright].mean(axis=1)
        fwhm = float(np.sqrt(8 * (places[:, bright].var(axis=1).sum() + 1 / 6)))
    return centre, fwhm


def _saturated(flux: np.ndarray, starlight: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Bright spaxels whose flux sits on a plateau, or whose starlight has weaker lines than the fainter's."""
    brightness = masked_median(starlight, good)
    top = np.sort(flux[good])[-_PLATEAU_PIXELS:][0]
    plateau = good & (np.abs(flux - top) <= _PLATEAU_WIDTH * abs(top))
    flat = plateau.any(axis=1) & (plateau.sum() >= _PLATEAU_PIXELS)
    bright = brightness > 0.3 * brightness.max()
    if (~bright).sum() < 4:
        return flat

    def lines(spectra: np.ndarray, known: np.ndarray) -> np.ndarray:
        smooth = uniform_filter1d(spectra * known, 25) / np.maximum(uniform_filter1d(known * 1.0, 25), 0.1)
        return np.where(known & (smooth > 0), spectra / np.where(smooth > 0, smooth, 1) - 1, 0).clip(-1, 1)

    # The ring's noise dilutes its lines, so one half of it measures them and the other finds them.
    ring = np.argsort(-np.where(bright, -np.inf, brightness), kind="stable")[: min((~bright).sum(), 12)]
    one, other = (
        masked_median(lines(starlight[half], good[half]), good[half], 0) for half in (ring[::2], ring[1::2])
    )
    missing = one * good - lines(starlight, good)
    error = np.sqrt(missing**2 @ other**2)
    lost = missing @ other
    deep = one @ other > _LEAST_LINES**2 * one.size
    return flat | (bright & deep & (lost > _MOST_LOST * (one @ other)) & (lost > 6 * error))


def _moffat(shape: np.ndarray, place: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The share of the light in the spaxels at (x, y), at these places in the band.

    ``shape`` is x, y, their drifts, the log of the FWHM, its rise, two ellipticities, and 1 / β.
    """
    x0, y0, drift_x, drift_y, log_fwhm, rise, plus, cross, softness = shape
    square = np.exp(2 * (log_fwhm + rise * place)) / 4 / (2**softness - 1)
    total = 0.0
    for across, first in zip(*_GAUSS, strict=True):
        for along, second in zip(*_GAUSS, strict=True):
            u, v = x + across - x0 - drift_x * place, y + along - y0 - drift_y * place
            radius = (
                np.sqrt(1 + plus**2 + cross**2) * (u * u + v * v) + plus * (u * u - v * v) + 2 * cross * u * v
            )
            total = total + first * second * (1 + radius / square) ** (-1 / softness)
    return total * (1 / softness - 1) / (np.pi * square)


def _fit_moffat(
    images: np.ndarray, places: np.ndarray, x: np.ndarray, y: np.ndarray, fwhm: float
) -> tuple[np.ndarray, np.ndarray]:
    """The shape that fits (slices, spaxels) images on a pedestal, and each slice's amplitude."""
    error = 0.02 * images.max() + 0.05 * np.abs(images)

    def amplitudes(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design = np.stack([_moffat(shape, places[:, None], x, y) / error, 1 / error], axis=-1)
        solution = np.linalg.solve(design.mT @ design, design.mT @ (images / error)[..., None])
        return (design @ solution)[..., 0], solution[:, 0, 0]

    def misfit(shape: np.ndarray) -> np.ndarray:
        # A prior on β, since the wings of a star without its core would allow a cusp.
        return np.r_[
            (images / error - amplitudes(shape)[0]).ravel(), (shape[-1] - start[-1]) / _SOFTNESS_PRIOR
        ]

    start = np.array([0, 0, 0, 0, np.log(fwhm), 0, 0, 0, 0.2])
    room = np.array([fwhm + 1, fwhm + 1, 3, 3, 1.5, 0.7, 1, 1, 0.19])
    shape = least_squares(misfit, start, bounds=(start - room, start + room * np.r_[[1] * 8, 2])).x
    return shape, amplitudes(shape)[1]
