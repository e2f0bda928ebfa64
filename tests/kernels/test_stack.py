import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp

from jaxrv_kernels.stack import log_likelihood_ratio, resample, soft_maximum
from lowering import assert_lowers_for_cuda

RNG = np.random.default_rng(0)
SNR, SENSITIVITY = 3 * RNG.normal(size=(5, 5, 2)), RNG.uniform(0.5, 2, (5, 5, 2))
POINTING = RNG.dirichlet(np.ones(5), 3)


def test_the_soft_maximum_is_the_sum_over_pointing_errors():
    weights, expected, snr = RNG.dirichlet(np.ones(9)).reshape(3, 3), SENSITIVITY[..., 0], 200 * SNR
    found, padded = soft_maximum(snr, expected, weights), np.pad(snr, [(1, 1), (1, 1), (0, 0)])
    for x, y, n in np.ndindex(snr.shape):
        total = logsumexp(expected[x, y] * padded[x : x + 3, y : y + 3, n], b=weights)
        assert found[x, y, n] == pytest.approx(total / expected[x, y])


def test_the_likelihood_ratio_matches_quadrature_over_throughput():
    def ratio(z, mu):
        def at(share):
            return np.exp(share * mu * z - (share * mu) ** 2 / 2) * stats.norm.pdf(share, 1, 0.2)

        return integrate.quad(at, -2, 4)[0]

    found = log_likelihood_ratio(SNR, SENSITIVITY, np.array([0.0, 1.7]), 0.2, POINTING)
    ratios = np.vectorize(ratio)(SNR[..., 1], 1.7 * SENSITIVITY[..., 1])
    np.testing.assert_allclose(found[:, :, 1, 1], np.log(POINTING @ ratios @ POINTING.T), atol=1e-7)
    np.testing.assert_allclose(found[..., 0], 0, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_they_lower_for_cuda(dtype):
    snr, sensitivity, pointing = (each.astype(dtype) for each in (SNR, SENSITIVITY, POINTING))
    spline = np.zeros((2, 7, 7), np.int32), np.eye(7, dtype=dtype), np.eye(7, dtype=dtype)
    for function, *arguments in [
        (soft_maximum, snr, sensitivity[..., 0], pointing[:, :3]),
        (resample, snr, spline, pointing[:2]),
        (log_likelihood_ratio, snr, sensitivity, pointing[0], dtype(0.2), pointing),
    ]:
        assert_lowers_for_cuda(function, *arguments, float32=dtype is np.float32)
