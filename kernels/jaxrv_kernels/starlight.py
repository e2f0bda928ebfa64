"""Fit and remove the starlight, once for each spaxel.

Each starlight column of the paper's matrix M lives in one spaxel, so its amplitude can be solved
there, whatever the planet's position and RV. With ⟨x, y⟩ = xᵀQy for the noise's precision Q, orthonormal
starlight columns q and the residual r of the data, a planet column m then enters the fit only through

    b = ⟨m, r⟩    and    a = ⟨m, m⟩ - Σ_q ⟨m, q⟩².
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxrv_kernels.arrays import Array
from jaxrv_kernels.linalg import einsum, matmul, whiten
from jaxrv_kernels.noise import ahead, weigh
from jaxrv_kernels.planet import NullFit

Support = tuple[tuple[int, int], ...]

_RIDGE = 1e-6  # of a usual column's weight in the first family: just above float32's rounding


class Columns(eqx.Module):
    """A family of starlight columns: in spaxel s, column n is carrier[s] × shapes[n].

    A ``Starlight`` part returns these. Split so, the columns need never be written out for a whole field.

    Attributes:
        carrier: (spaxels, channels) the factor that differs between spaxels.
        shapes: (columns, channels), shared by all spaxels. The default is one column of ones.
        precision: Inverse variance of a zero-mean Gaussian prior on each amplitude, in units of
            the noise scale; zero for a flat prior.
        support: The channels (start, stop) outside which each shape vanishes. Stating it saves time.

    A level and a slope in each of 10 spaxels:

    >>> family = jaxrv.Columns(np.ones((10, 50)), [np.ones(50), np.linspace(-1, 1, 50)])
    >>> family.shapes.shape
    (2, 50)
    """

    carrier: Array
    shapes: Array
    precision: Array
    support: Support = eqx.field(static=True)

    def __init__(
        self, carrier: Array, shapes: Array = None, precision: Array = 0.0, support: Support | None = None
    ) -> None:
        self.carrier, channels = carrier, carrier.shape[-1]
        self.shapes = jnp.ones((1, channels), carrier.dtype) if shapes is None else jnp.asarray(shapes)
        self.shapes = self.shapes.astype(carrier.dtype)
        self.precision = jnp.asarray(precision, carrier.dtype)
        self.support = support or ((0, channels),) * len(self.shapes)

    def weighed(self, bands: Array) -> list[tuple[Array, Array]]:
        """Q times the columns, as a sum over its diagonals of one carrier times one set of shapes."""
        lags = range(bands.shape[1])
        above = [(bands[:, lag] * ahead(self.carrier, lag), ahead(self.shapes, lag)) for lag in lags]
        return above + [
            (ahead(bands[:, lag] * self.carrier, -lag), ahead(self.shapes, -lag)) for lag in lags[1:]
        ]


class Spaxels(eqx.Module):
    """Spaxels with their starlight solved.

    Attributes:
        bands: The noise's precision, as ``noise`` lays it out.
        residual: (spaxels, channels) what the starlight leaves of the data.
        whitener: (spaxels, m, m) turns products with the m starlight columns into products with
            orthonormal ones.
        null: Each spaxel's fit without a planet.
    """

    bands: Array
    residual: Array
    columns: tuple[Columns, ...]
    whitener: Array | None
    null: NullFit

    def overlaps(self, weighted: Array) -> Array:
        """(..., spaxels, m) ⟨q, x⟩ with each orthonormal starlight column, from Q x."""
        if not self.columns:
            return weighted[..., :0]
        return einsum("smn,...sn->...sm", self.whitener, _pull(self.columns, weighted))

    def amplitudes(self, spectra: Array) -> Array:
        """(..., spaxels, m) of the starlight columns that best fit (..., spaxels, channels) spectra."""
        if not self.columns:
            return spectra[..., :0]
        return _solve(self.whitener, _pull(self.columns, weigh(self.bands, spectra)))

    def fitted(self, spectra: Array) -> list[Array]:
        """What each family of columns fits of (..., spaxels, channels) spectra."""
        return _combine(self.columns, self.amplitudes(spectra)) if self.columns else []

    def remainder(self, spectra: Array) -> Array:
        """What the starlight cannot fit of (..., spaxels, channels) spectra."""
        return spectra - sum(self.fitted(spectra))


def _pull(columns: tuple[Columns, ...], weighted: Array) -> Array:
    """⟨c, x⟩ for each starlight column, from Q x."""
    return jnp.concatenate([matmul(c.carrier * weighted, c.shapes.T) for c in columns], axis=-1)


def _solve(whitener: Array, pull: Array) -> Array:
    return einsum("smn,...sm->...sn", whitener, einsum("smn,...sn->...sm", whitener, pull))


def _combine(columns: tuple[Columns, ...], amplitudes: Array) -> list[Array]:
    """Each family's sum at these amplitudes."""
    parts = jnp.split(amplitudes, np.cumsum([len(c.support) for c in columns])[:-1], axis=-1)
    # A single column is broadcast, which fuses with its neighbours where a matrix product would not.
    return [
        c.carrier * (part * c.shapes if len(c.support) == 1 else matmul(part, c.shapes))
        for c, part in zip(columns, parts, strict=True)
    ]


def _overlaps(bands: Array, left: Columns, right: Columns, m: np.ndarray, n: np.ndarray) -> Array:
    """(spaxels, pairs) ⟨c_m, c_n⟩ for these columns of two families."""
    first, second, total = left.shapes[m], right.shapes[n], jnp.zeros((), bands.dtype)
    for lag in range(bands.shape[1]):
        forward = bands[:, lag] * left.carrier * ahead(right.carrier, lag), first * ahead(second, lag)
        backward = bands[:, lag] * ahead(left.carrier, lag) * right.carrier, ahead(first, lag) * second
        if lag and left is right:
            forward = forward[0], forward[1] + backward[1]
        elif lag:
            total += matmul(backward[0], backward[1].T)
        total += matmul(forward[0], forward[1].T)
    return total


def all_overlaps(bands: Array, left: Columns, right: Columns) -> Array:
    """(spaxels, m, n) ⟨c_m, c_n⟩ for every column of one family and of another."""
    m, n = np.indices((len(left.shapes), len(right.shapes)))
    return _overlaps(bands, left, right, m.ravel(), n.ravel()).reshape(-1, *m.shape)


def _gram(bands: Array, columns: tuple[Columns, ...]) -> tuple[Array, int]:
    """⟨c_m, c_n⟩ in each spaxel, for the pairs whose supports meet; and how far apart such columns are."""
    first, lags = np.cumsum([0] + [len(family.support) for family in columns]), bands.shape[1] - 1
    source = np.zeros((first[-1], first[-1]), np.int32)
    products, used = [jnp.zeros_like(bands[:, 0, :1])], 1
    for i, left in enumerate(columns):
        for j, right in enumerate(columns[i:], i):
            m, n = np.array([
                (m, n)
                for m, (start, stop) in enumerate(left.support)
                for n, (other_start, other_stop) in enumerate(right.support)
                if start < other_stop + lags and other_start < stop + lags and (i < j or m <= n)
            ], int).reshape(-1, 2).T  # fmt: skip
            products.append(_overlaps(bands, left, right, m, n))
            source[first[i] + m, first[j] + n] = source[first[j] + n, first[i] + m] = used + np.arange(m.size)
            used += m.size
    return jnp.concatenate(products, axis=1)[:, source], int(np.subtract(*np.nonzero(source)).max())


def damped(bands: Array, columns: tuple[Columns, ...]) -> Spaxels:
    """The columns alone, ready for ``fitted``. A slight ridge holds those that a mask leaves nearly free."""
    gram, reach = _gram(bands, columns)
    diagonal, first = jnp.diagonal(gram, axis1=1, axis2=2), len(columns[0].support)
    usual = diagonal[:, :first].mean(axis=1, keepdims=True) * (np.arange(diagonal.shape[1]) < first)
    ridge = (_RIDGE * usual)[:, None] * jnp.eye(diagonal.shape[1], dtype=gram.dtype)
    return Spaxels(bands, None, columns, whiten(gram + ridge, reach)[0], None)  # type: ignore[arg-type]


def eliminate(data: Array, bands: Array, columns: tuple[Columns, ...], filtered: Array = 0.0) -> Spaxels:
    """Solve the starlight in (spaxels, channels) data.

    Dead spaxels, and columns that the mask leaves undetermined, drop out of the counts. A Gaussian
    prior counts as one more pixel. ``filtered`` is the share of the data's modes that a filter has
    removed, which count as fitted.
    """
    pixels = (bands[:, 0] > 0).sum(axis=1, dtype=data.dtype)
    if not columns:
        null = NullFit((data * weigh(bands, data)).sum(axis=1), pixels, filtered * pixels, 0 * pixels)
        return Spaxels(bands, data, (), None, null)

    precision = jnp.concatenate([jnp.full(len(c.support), c.precision, data.dtype) for c in columns])
    precision = precision * (pixels > 0)[:, None]
    size = precision.shape[1]
    gram, reach = _gram(bands, columns)
    whitener, log_det, parameters = whiten(gram + precision[:, None] * jnp.eye(size, dtype=data.dtype), reach)
    residual, amplitudes = data, jnp.zeros_like(precision)
    # In float32 the normal equations leave starlight behind; a second pass removes it.
    for _ in range(2 if data.dtype == jnp.float32 else 1):
        change = _solve(whitener, _pull(columns, weigh(bands, residual)) - precision * amplitudes)
        residual, amplitudes = residual - sum(_combine(columns, change)), amplitudes + change
    chi2 = (residual * weigh(bands, residual)).sum(axis=1) + (precision * amplitudes**2).sum(axis=1)
    priors = (precision > 0).sum(axis=1, dtype=data.dtype)
    null = NullFit(chi2, pixels + priors, parameters + filtered * pixels, log_det)
    return Spaxels(bands, residual, columns, whitener, null)
