"""A cube's celestial WCS, and the star's place in it."""

import threading
import warnings
from contextlib import suppress

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from jaxrv.data.observation import degrees_apart
from jaxrv.data.sky import MAS_A_DEGREE, SkyFrame, tangent_offsets
from jaxrv.io.headers import Cards, positions
from jaxrv.io.wcs import step_size

DEGREES = {
    "deg": 1.0,
    "degree": 1.0,
    "degrees": 1.0,
    "arcmin": 1 / 60,
    "arcsec": 1 / 3600,
    "mas": 1 / MAS_A_DEGREE,
}
_TARGET_KEYS = ("TARGRA", "TARGDEC"), ("TARG_RA", "TARG_DEC"), ("RA_TARG", "DEC_TARG"), ("OBJRA", "OBJDEC")
_FARTHEST_STAR = 1 / 60  # degrees; a target beyond it is not this field's star
_USUAL_POINTING_ERROR = 100.0  # mas

_FILTERS = threading.Lock()  # those of warnings are the whole process's


def sky_frame(
    header: fits.Header,
    primary: fits.Header,
    axes: tuple[int, int],
    *,
    stretch: float = 1.0,
    pointing_error: float = _USUAL_POINTING_ERROR,
) -> SkyFrame | None:
    """None without a whole and valid WCS in RA and Dec. The star is taken to be the header's target.

    Args:
        axes: The FITS numbers of x and y.
        stretch: The true plate scale over the header's.
    """
    cards = Cards(header)
    kinds = [(cards.text(f"CTYPE{axis}") or "").upper()[:8] for axis in axes]
    if sorted(kind[:4] for kind in kinds) != ["DEC-", "RA--"]:
        return None
    from astropy.wcs import WCS

    # Built apart from the header, whose spectral axis is often not valid by the standard.
    wcs = WCS(naxis=2)
    with (
        suppress(ValueError, KeyError, TypeError),
        _FILTERS,
        warnings.catch_warnings(action="ignore", category=AstropyWarning),
    ):
        units = np.array([DEGREES[(cards.text(f"CUNIT{axis}") or "deg").lower()] for axis in axes])
        reference = np.array([cards.number(f"CRPIX{axis}") for axis in axes]) - 1.0
        wcs.wcs.ctype, wcs.wcs.crpix = kinds, reference + 1
        wcs.wcs.crval = units * [cards.number(f"CRVAL{axis}") for axis in axes]
        wcs.wcs.cd = units[:, None] * _steps(header, axes, latitude=int(kinds[1].startswith("DEC")))
        wcs.wcs.lonpole = np.nan if cards.number("LONPOLE") is None else cards.number("LONPOLE")
        middle = (np.array([header[f"NAXIS{axis}"] for axis in axes]) - 1) / 2
        world = wcs.wcs_pix2world(middle + np.array([[0, 0], [10, 0], [0, 10]]), 0)
        centre, *others = world[:, [wcs.wcs.lng, wcs.wcs.lat]]
        matrix = np.transpose([tangent_offsets(centre, each) for each in others]) / 10
        target = next(iter(positions(Cards(header, primary), _TARGET_KEYS).values()), None)
        corner = wcs.wcs_pix2world([reference - stretch * reference], 0)[0, [wcs.wcs.lng, wcs.wcs.lat]]
        frame = SkyFrame(
            matrix=(stretch * matrix).tolist(), star_error=pointing_error, coordinates=tuple(corner)
        )
        return (
            frame.with_star_on_sky(*target)
            if target and degrees_apart(centre, target) < _FARTHEST_STAR
            else frame
        )
    return None


def _steps(header: fits.Header, axes: tuple[int, int], latitude: int) -> np.ndarray:
    """The CD matrix, whichever of CD, PC and the older CROTA the header uses."""
    steps = np.array([[step_size(header, world, pixel) or 0 for pixel in axes] for world in axes])
    has_matrix = any(f"{kind}{i}_{j}" in header for kind in ("CD", "PC") for i in axes for j in axes)
    angle = 0 if has_matrix else np.radians(Cards(header).number(f"CROTA{axes[latitude]}") or 0)
    sine = np.sin(angle) if latitude else -np.sin(angle)
    return np.array([[np.cos(angle), -sine], [sine, np.cos(angle)]]) @ steps
