"""The host's spectrum, position and PSF, from a cube that holds it."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_closing, binary_fill_holes, map_coordinates
from scipy.optimize import least_squares

from jaxrv.calibrate.extract import repaired
from jaxrv.calibrate.robust import bridged
from jaxrv.calibrate.saturation import saturated
from jaxrv.data.cube import Cube
from jaxrv.data.psf import PSF
from jaxrv.data.units import across_band
from jaxrv.engine.psf import REACH
from jaxrv.errors import FileError
from jaxrv.model.halo import HostLight
from jaxrv.model.pointing import Glimpse, first_look
from jaxrv_kernels import chebyshev
from jaxrv_kernels.clean import masked_median

_SLICES = 6
_OVERSAMPLING, _WAVELENGTH_NODES = 8, 6
_GAUSS = np.sqrt(0.15) * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18
_SOFTNESS_PRIOR = 0.02
_POSITION_ERROR, _SATURATED_ERROR = 0.03, 0.15  # spaxels, by which speckles move the fit of its image
_MOST_RISE = 0.1  # of the peak, outwards: several times an Airy ring
_MOST_HIDDEN = 0.2  # of the light. One dead spaxel hides less, and the wings alone misjudge the rest.
_REMEDY = "in place of star_in_field=True, give star= and star_rv=, with calibration= or psf_fwhm="
_FEWEST_SKY = 16  # spaxels, the fainter half of which give a median


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldStar(HostLight):
    """A star as one band of its cube shows it.

    Attributes:
        x, y, fwhm: Its place and width at mid-band, in spaxels.
        flux: The band mean of the spectrum that, times ``psf``, gives the cube's flux.
        flux_error: The share of its image that is no Moffat function, and may be a halo or a neighbour's.
        aperture: (x, y) the weights with which its spectrum was summed.
        saturated: (x, y) spaxels of its core that cannot be used.
        has_flux: Whether the others hold enough of its light to give flux ratios.
    """

    x: float
    y: float
    fwhm: float
    flux: float
    flux_error: float
    psf: PSF
    aperture: np.ndarray
    saturated: np.ndarray
    has_flux: bool

    @property
    def position(self) -> tuple[float, float, float]:
        """x, y and their error."""
        return self.x, self.y, _SATURATED_ERROR if self.saturated.any() else _POSITION_ERROR


def measure_star(cube: Cube, channels: slice, stamp: int) -> FieldStar:
    """The brightest source is the star. Its PSF is an elliptical Moffat function that changes with λ."""
    flux = cube.flux[..., channels]
    good = cube.good[..., channels] & (flux != 0)
    if (look := first_look(cube, channels)) is None:
        raise FileError(cube.observation.name, f"no star stands out in its field; {_REMEDY}")
    white, live, centre, fwhm = look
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
    usable = ~saturated(flux[x, y], known)
    hidden = ~live & (distance <= 1)
    hidden[x[~usable], y[~usable]] = True
    if usable.sum() < 9:
        raise FileError(cube.observation.name, "has too few unsaturated spaxels around its star")
    x, y, core, known = x[usable], y[usable], core[usable].astype(float), known[usable]
    core, profile, _, known = repaired(core, known, masked_median(core, known))
    seen = (known * np.abs(profile)).sum(axis=0) > 0.25 * np.abs(profile).sum(axis=0)
    # Light at the level of the core's rim may be any source's, so a spaxel counts as it stands above that.
    light, aperture = masked_median(core, known), np.zeros(live.shape, np.float32)
    rim = max(np.median(light[distance[x, y] > distance[x, y].max() - 1]), 0)
    weights = aperture[x, y] = (1 - rim / np.maximum(light, rim + 1e-30)) ** 2
    spectrum = bridged(weights @ core, seen)

    place = across_band(cube.wavelength[channels])
    parts = np.array_split(np.flatnonzero(seen), _SLICES)
    images = np.array([core[:, part].sum(axis=1) / spectrum[part].sum() for part in parts])
    places = np.array([place[part].mean() for part in parts])
    shape, shares = _fit_moffat(images, places, x - centre[0], y - centre[1], fwhm)
    _check_image(look, centre + shape[:2], float(np.exp(shape[4])), hidden, cube.observation.name)
    lost = _moffat(shape, np.zeros(1), *(np.argwhere(~live | hidden) - centre).T)
    # The spaxels hold a share of the light that changes with wavelength.
    spectrum *= np.polyval(np.polyfit(places, shares, 2), place)
    half = (stamp // 2 + REACH + 2) * _OVERSAMPLING
    axis, nodes = np.arange(-half, half + 1) / _OVERSAMPLING, chebyshev.nodes(_WAVELENGTH_NODES)
    # A companion has the star's wings too, down to the level of that rim. A ring's median holds no neighbour.
    fitted = _moffat(shape, places[:, None], x - centre[0], y - centre[1]).mean(axis=0)
    rest = (images / shares[:, None]).mean(axis=0) - fitted
    apart = np.hypot(x - centre[0] - shape[0], y - centre[1] - shape[1])
    rings = np.rint(apart) == np.unique(np.rint(apart))[:, None]
    radii, profile = masked_median(apart, rings), masked_median(rest, rings)
    wings = np.interp(np.hypot(axis[:, None], axis), radii, profile - profile[-1])
    samples = _moffat(shape, nodes[:, None, None], axis[:, None] + shape[0], axis + shape[1]) + wings
    return FieldStar(
        x=float(centre[0] + shape[0]),
        y=float(centre[1] + shape[1]),
        fwhm=float(np.exp(shape[4])),
        spectrum=spectrum / spectrum.max(),
        good=seen,
        flux=float(spectrum.mean()),
        flux_error=float(abs(rest @ fitted) / (fitted @ fitted)),
        psf=PSF(samples, chebyshev.interpolation(_WAVELENGTH_NODES, place), _OVERSAMPLING),
        lit=(x, y, weights * light / (weights @ light)),
        aperture=aperture,
        saturated=hidden,
        has_flux=bool(lost.sum() < _MOST_HIDDEN),
    )


def _check_image(look: Glimpse, centre: np.ndarray, fwhm: float, hidden: np.ndarray, name: str) -> None:
    """Refuse a star whose light is not seen to fall on every side. ``hidden`` spaxels are saturated."""
    seen = look.live & ~hidden
    for middle in (look.centre, centre):
        ring = np.rint(np.hypot(*(np.argwhere(seen) - middle).T))
        profile = [np.median(look.white[seen][ring == k]) for k in np.unique(ring[ring < 3 * look.fwhm + 3])]
        if (profile - np.minimum.accumulate(profile)).max() > _MOST_RISE * np.ptp(profile):
            raise FileError(
                name, f"its star is dark in the middle, so it is behind a coronagraph, or double; {_REMEDY}"
            )
    field = binary_fill_holes(binary_closing(np.pad(look.live, 2)))
    sides = centre[:, None] + 2 + max(fwhm / 2, 1) * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
    if not map_coordinates(field, sides, order=0).all():
        raise FileError(name, f"its star lies on or past the edge of the field; {_REMEDY}")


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
