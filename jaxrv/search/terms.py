"""Choose the nodes and coefficients that the structured grid needs, by measuring the spectra.

The choice depends on the model and the RV range alone. It ignores masks and barycentric
corrections, so the exposures of one model share their compiled kernels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from jaxrv.errors import FileError
from jaxrv.model.band import Band, Optics
from jaxrv.model.sources import Templates
from jaxrv.model.splines import star_times_splines
from jaxrv_kernels import chebyshev
from jaxrv_kernels.doppler import log_shift
from jaxrv_kernels.grid import Component, Terms
from jaxrv_kernels.planet import column_pairs

# Each dropped coefficient stays below this share of the tolerance, as several add up; more so in a
# series in RV.
_SHARE, _SHARE_IN_RV = 0.25, 0.08
# A coefficient that oscillates in wavelength mostly cancels against the smooth weights. So do the spectra's
# own orders in the state, which are derivatives, against the residual and the starlight.
_INCOHERENT, _OF_A_DERIVATIVE = 0.05, 0.3
# With its continuum gone, the planet overlaps the splines by this much, and more for each spline a channel.
_OVERLAP, _OVERLAP_A_SPLINE = 0.02, 2.5
_FIRST_STATES = 12


@dataclass(frozen=True)
class Beside:
    """The starlight that the planet is fitted beside: its splines, if any, and whether they are all of it."""

    splines: int
    alone: bool


def _sizes(
    band: Band, splines: int, optics: Optics, columns: Templates, rv: np.ndarray, states: int
) -> tuple[np.ndarray, ...]:
    """Sizes of the coefficients, relative to the lines, by (order in state, order in RV).

    One array is for the spectra and one for their products; each is the largest over the columns.
    """
    views, shifts = (
        band.views.responding(band.transmission / optics.absorbed).first(states),
        log_shift(rv, 0.0),
    )
    star, spectra = band.modelled_host(np.zeros(1)) if splines and band.model.star else band.host, []
    for column in columns:
        whole = optics.spectrograph.observe(band.transform(column, optics, band.model.vsini), shifts, views)
        lines = whole - whole @ band.modes.T @ band.modes
        strength = np.sqrt(np.mean(lines[..., band.usable] ** 2))
        if strength < 1e-9:
            raise FileError(column.observation.name, "has no lines in the data's band")
        if splines:
            whole = whole - star[:states, None] * star_times_splines(star, band.usable, splines).fitted(
                whole[0]
            )
        spectra.append((lines if band.highpass else whole)[..., band.usable] / strength)

    def coefficients(values: np.ndarray) -> np.ndarray:
        return np.tensordot(
            band.states.to_series[:states, :states], chebyshev.analysis(rv.size).T @ values, 1
        )

    def product_size(values: np.ndarray) -> np.ndarray:
        rms = np.sqrt(np.mean(values**2, axis=2))
        size = np.abs(values.mean(axis=2)) + _INCOHERENT * rms
        size[0, 0] = rms[0, 0]
        return size

    linear = [np.sqrt(np.mean(coefficients(spectrum) ** 2, axis=2)) for spectrum in spectra]
    square = [product_size(coefficients(a * b)) for n, a in enumerate(spectra) for b in spectra[n:]]
    shares = np.r_[1, np.full(states - 1, _OF_A_DERIVATIVE)][:, None]
    return np.max(linear, axis=0) * shares, np.max(square, axis=0)


def _counts(sizes: np.ndarray, threshold: float) -> list[tuple[int, int]]:
    """(order in state, orders in RV) that hold every coefficient above the threshold."""
    counts = [int(np.flatnonzero(row).max(initial=-1)) + 1 for row in sizes > threshold]
    return [(order, max(count, 1)) for order, count in enumerate(counts) if any(counts[order:])]


def leading_terms(columns: int) -> Terms:
    """The PSF's first term in the mean state: a cheap, exact fit of a planet that is a little off."""
    linear = tuple(((column, 0), 0, 1) for column in range(columns))
    return Terms(
        linear=linear,
        square=tuple((((left, 0), (right, 0)), 0, 1) for left, right in column_pairs(columns)),
        cross=linear,
        interpolated=False,
    )


def choose_terms(
    band: Band,
    beside: Beside,
    optics: Optics,
    templates: Sequence[Templates],
    centre: float,
    half_width: float,
    most_nodes: int,
) -> tuple[Terms, int] | None:
    """Terms and the number of RV nodes for a range, or None if that takes ``most_nodes`` or more.

    A ``half_width`` of zero gives the terms for direct evaluation.
    """
    threshold = (_SHARE_IN_RV if half_width else _SHARE) * band.model.tolerance
    rvs = int(10 + 5 * half_width / band.sigma) if half_width else 1
    most_states = len(band.states.to_series)
    states = min(_FIRST_STATES, most_states)
    while True:
        if half_width and rvs >= most_nodes:
            return None
        rv = centre + half_width * chebyshev.nodes(rvs)
        linear, square = np.max(
            [_sizes(band, beside.splines, optics, columns, rv, states) for columns in templates], axis=0
        )
        largest = np.maximum(linear, square)
        if states < most_states and largest[-states // 5 :].max() > threshold:
            states = min(2 * states, most_states)
        elif half_width and largest[:, -2:].max() > threshold:
            rvs = int(1.7 * rvs)
        else:
            break

    strengths = band.psf.strengths
    components = [
        (column, k)
        for column, k in product(range(len(templates[0])), range(strengths.size))
        if strengths[k] * linear.max() > threshold
    ]
    overlap = min(_OVERLAP + _OVERLAP_A_SPLINE * beside.splines / band.length, _OF_A_DERIVATIVE)
    overlap = overlap / _OF_A_DERIVATIVE if beside.splines and beside.alone else 1

    def listed(sizes: np.ndarray) -> tuple[tuple[Component, int, int], ...]:
        return tuple(
            (key, *kept)
            for key in components
            for kept in _counts(strengths[key[1]] * sizes, threshold) or [(0, 1)]
        )

    terms = Terms(
        linear=listed(linear),
        cross=listed(linear * np.r_[1, np.full(states - 1, overlap)][:, None]),
        square=tuple(
            ((left, right), *kept)
            for n, left in enumerate(components)
            for right in components[n:]
            for kept in _counts(
                strengths[left[1]] * strengths[right[1]] * square * (1 + (left != right)), threshold
            )
        ),
        interpolated=bool(half_width),
    )
    return terms, max(count for _, _, count in terms.linear + terms.square)
