"""Choose the nodes and coefficients that a grid needs, by measuring the spectra.

The choice depends on the model and the RV range alone. It ignores masks, so the exposures of one model share
their compiled kernels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import jax
import numpy as np

from jaxrv.data.spectrum import Spectrum
from jaxrv.errors import FileError
from jaxrv.model.band import Band, Optics
from jaxrv.model.sources import Templates
from jaxrv.model.splines import star_times
from jaxrv_kernels import chebyshev
from jaxrv_kernels.doppler import log_shift
from jaxrv_kernels.grid import Component, Terms

# Each dropped coefficient stays below this share of the tolerance, as several add up; more so in a
# series in RV.
_SHARE, _SHARE_IN_RV = 0.25, 0.08
# A coefficient that oscillates in wavelength mostly cancels against the smooth weights. So do the spectra's
# own orders in the state, which are derivatives, against the residual and the starlight.
_INCOHERENT, _OF_A_DERIVATIVE = 0.05, 0.3
_FIRST_STATES = 12
_PSF_TERMS = 4  # the fewest that are written out, so that nights share their kernels
_NODES, _NODES_A_SIGMA = 9, 4.2  # in RV: enough for lines as sharp as the instrument's
_ROUNDING = 1.5e-7  # of float32's sums, relative to the squared spectrum


@dataclass(frozen=True)
class Explicit:
    """How the planet is written out in each spaxel.

    Attributes:
        orders: Of the states' series.
        cubic: Whether float32 errs less if a cubic times the star is taken out of it.
        single: Whether float32 then holds the sums over wavelength to within the tolerance.
    """

    orders: int
    psf_terms: int
    cubic: bool
    single: bool


def _lines(band: Band, column: Spectrum, whole: np.ndarray) -> tuple[np.ndarray, float]:
    """The high-passed spectra, and their rms."""
    lines = whole - whole @ band.modes.T @ band.modes
    strength = float(np.sqrt(np.mean(lines[..., band.usable] ** 2)))
    if strength < 1e-9:
        raise FileError(column.observation.name, "has no lines in the data's band")
    return lines, strength


def _sizes(band: Band, spectra: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Sizes of the coefficients of (states, RVs, channels) spectra, by (order in state, order in RV).

    One array is for the spectra and one for their products; each is the largest over the columns.
    """
    states, rvs, _ = spectra[0].shape

    def coefficients(values: np.ndarray) -> np.ndarray:
        return np.tensordot(band.states.to_series[:states, :states], chebyshev.analysis(rvs).T @ values, 1)

    def product_size(values: np.ndarray) -> np.ndarray:
        rms = np.sqrt(np.mean(values**2, axis=2))
        size = np.abs(values.mean(axis=2)) + _INCOHERENT * rms
        size[0, 0] = rms[0, 0]
        return size

    linear = [np.sqrt(np.mean(coefficients(spectrum) ** 2, axis=2)) for spectrum in spectra]
    square = [product_size(coefficients(a * b)) for n, a in enumerate(spectra) for b in spectra[n:]]
    shares = np.r_[1, np.full(states - 1, _OF_A_DERIVATIVE)][:, None]
    return np.max(linear, axis=0) * shares, np.max(square, axis=0)


def _filtered(
    band: Band, optics: Optics, columns: Templates, rv: np.ndarray, states: int
) -> list[np.ndarray]:
    """As the structured grid takes them, over the rms of their lines."""
    views, spectra = band.views.responding(band.transmission / optics.absorbed).first(states), []
    for column, transform in zip(columns, band.planet(columns, optics), strict=True):
        whole = optics.spectrograph.observe(transform, log_shift(rv, 0.0), views)
        lines, strength = _lines(band, column, whole)
        spectra.append((lines if band.highpass else whole)[..., band.usable] / strength)
    return spectra


def _counts(sizes: np.ndarray, threshold: float) -> list[tuple[int, int]]:
    """(order in state, orders in RV) that hold every coefficient above the threshold."""
    counts = [int(np.flatnonzero(row).max(initial=-1)) + 1 for row in sizes > threshold]
    return [(order, max(count, 1)) for order, count in enumerate(counts) if any(counts[order:])]


def choose_terms(
    band: Band,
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
            [_sizes(band, _filtered(band, optics, columns, rv, states)) for columns in templates], axis=0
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

    def listed(sizes: np.ndarray) -> tuple[tuple[Component, int, int], ...]:
        return tuple(
            (key, *kept)
            for key in components
            for kept in _counts(strengths[key[1]] * sizes, threshold) or [(0, 1)]
        )

    terms = Terms(
        linear=listed(linear),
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


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def choose_explicit(band: Band, splines: int, optics: Optics, templates: Sequence[Templates]) -> Explicit:
    """For a cube whose starlight holds this many splines times the star, or none."""
    threshold, states, usable = _SHARE * band.model.tolerance, len(band.states.to_series), band.usable
    star = band.modelled_host(np.zeros(1)) if splines and band.model.star else band.host
    views, strengths = band.views.responding(band.transmission / optics.absorbed), band.psf.strengths
    orders, errors, largest = band.orders, [], 1.0
    for column in dict.fromkeys(column for columns in templates for column in columns):
        whole = optics.spectrograph.observe(band.planet((column,), optics)[0], np.zeros(1), views)
        strength = _lines(band, column, whole)[1]
        sizes = _sizes(band, [whole[..., usable] / strength])[0][:, 0]
        orders = max(orders, band.orders * (np.flatnonzero(sizes > threshold)[-1] // band.orders + 1))
        largest, plain = max(largest, sizes[0]), _ROUNDING * sizes[0] ** 2
        if not splines:
            errors.append([plain, np.inf])
            continue
        # The cubic times each of the PSF's terms is only nearly a sum of the splines.
        left = star_times(star[:1], usable, 4).removed(whole[:1])
        taken = (whole[:1] - left) * band.psf.basis * strengths[:, None]
        missed = star_times(star[:1], usable, splines).removed(taken)[..., usable] / strength
        errors.append([plain, _ROUNDING * (_rms(left[..., usable]) / strength) ** 2 + _rms(missed)])
    plain, cubic = np.max(errors, axis=0)
    single = min(plain, cubic) < 2 * threshold
    needed = int(np.flatnonzero(strengths * largest > _SHARE_IN_RV * band.model.tolerance)[-1]) + 1
    return Explicit(
        orders=int(min(orders, -(-states // band.orders) * band.orders)),
        psf_terms=needed if needed == 1 else max(needed, _PSF_TERMS),
        cubic=bool(cubic < plain),
        single=bool(single),
    )


def explicit_nodes(
    band: Band, optics: Optics, templates: Sequence[Templates], half_width: float, most_nodes: int
) -> int | None:
    """The number of RV nodes for a range this wide, or None if that takes ``most_nodes`` or more."""
    views = band.views.responding(band.transmission / optics.absorbed)
    sharpest = int(band.states.nodes[1].mean(axis=1).argmin())
    views, count = (
        jax.tree.map(lambda own: own[sharpest, None], views),
        _NODES + _NODES_A_SIGMA * half_width / band.sigma,
    )
    while (nodes := round(count)) < most_nodes:
        shifts, largest = half_width * chebyshev.nodes(nodes + 2), 0.0
        for columns in templates:
            spectra = [
                optics.spectrograph.observe(own, shifts, views) for own in band.planet(columns, optics)
            ]
            lines = [_lines(band, *pair) for pair in zip(columns, spectra, strict=True)]
            sizes = _sizes(band, [own[..., band.usable] / strength for own, strength in lines])
            largest = max(largest, np.max(sizes, axis=0)[:, nodes:].max())
        if largest < _SHARE * band.model.tolerance:
            return nodes
        count *= 1.3
    return None
