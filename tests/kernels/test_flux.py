"""One flux for many exposures, against its integral done by brute force."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from jaxrv_kernels.flux import SCATTER, TYPICAL_SNR, shared_flux
from jaxrv_kernels.planet import NullFit

PIXELS = 1e7  # so many that the noise scale is as good as known


def evidence(a, b, members=None):
    null = NullFit(*np.array([[PIXELS], [PIXELS], [0], [0]]) * np.ones(a.size))
    return jax.jit(shared_flux)(
        a, b, null, np.ones(a.size), np.ones((1, a.size)) if members is None else members
    )


def exposures(snr, seed):
    rng = np.random.default_rng(seed)
    a = rng.uniform(0.5, 2, 12)
    return a, a * snr * rng.normal(1, 0.15, 12) + np.sqrt(a) * rng.normal(size=12)


@pytest.mark.parametrize("snr", [0, 1, 20])
def test_it_is_the_integral_over_every_flux(snr):
    a, b = exposures(snr, 0)
    flux = np.linspace(0, 2 * snr + 3, 20001)[:, None]
    each = stats.norm.logpdf(b / a, flux, np.hypot(a**-0.5, SCATTER * flux)) - stats.norm.logpdf(
        b / a, 0, a**-0.5
    )
    prior = stats.halfcauchy.logpdf(flux[:, 0], 0, TYPICAL_SNR / np.sqrt(a.sum()))
    # The scatter is taken at the estimated flux, which costs some tenths out of thousands.
    expected = logsumexp(each.sum(axis=1) + prior) + np.log(flux[1, 0])
    assert evidence(a, b).log_ratio == pytest.approx(expected, abs=0.6 if snr else 0.1)


def test_weaker_lines_earn_nothing_and_families_are_apart():
    a, b = exposures(0, 1)
    assert evidence(a / 100, b / 10).log_ratio == pytest.approx(float(evidence(a, b).log_ratio), abs=1e-9)
    a, b = exposures(20, 1)
    members, unit = np.repeat(np.eye(2), 6, axis=1), np.repeat([1, 1e-3], 6)
    both, other = evidence(a, b, members), evidence(a / unit**2, b / unit, members)
    assert other.log_ratio == pytest.approx(float(both.log_ratio))
    np.testing.assert_allclose(other.flux, (members @ b) / (members @ a) * [1, 1e-3], rtol=1e-4)
