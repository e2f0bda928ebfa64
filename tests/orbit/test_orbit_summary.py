import numpy as np
import pytest
from scipy import signal, stats

from jaxrv.data.draws import summarise
from jaxrv.processing.convergence import diagnose


def autoregressive(rho, shape=(16, 4000)):
    noise = np.random.default_rng(0).normal(size=(shape[0], shape[1] + 200))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[:, 200:]


def test_ess_of_a_known_process():
    ess, r_hat = diagnose(np.exp(autoregressive(0.8)))
    assert ess == pytest.approx(64_000 * 0.2 / 1.8, rel=0.1)
    assert r_hat < 1.01


def test_chains_that_differ_in_place_or_width_fail():
    draws, odd = autoregressive(0.0), np.arange(16)[:, None] % 2
    assert diagnose(draws + odd)[1] > 1.05
    assert diagnose(draws * (1 + 2 * odd))[1] > 1.05


def test_angles_wrap_and_mirror_moves_hide_nothing():
    rng = np.random.default_rng(0)
    assert diagnose(5 * autoregressive(0.8) % 360, 360)[0] == pytest.approx(64_000 / 9, rel=0.1)
    frozen = (
        rng.uniform(0, 20, (16, 1)) + rng.normal(size=(16, 4000)) + 180 * rng.integers(2, size=(16, 4000))
    )
    assert diagnose(frozen % 360, 360)[1] > 2


def test_mode_and_bounds_of_skewed_draws():
    shape = stats.gamma(4)
    s = summarise(shape.rvs(200_000, random_state=0), period=None, ess=2e5, r_hat=1)
    assert (s.q16, s.median, s.q84) == pytest.approx(shape.ppf([0.16, 0.5, 0.84]), abs=0.02)
    assert s.mode == pytest.approx(3, abs=0.15)
    assert shape.cdf(s.high) - shape.cdf(s.low) == pytest.approx(0.683, abs=0.005)
    assert shape.pdf(s.low) == pytest.approx(shape.pdf(s.high), rel=0.05)


def test_mode_at_a_boundary():
    s = summarise(np.random.default_rng(0).exponential(1, 100_000), period=None, ess=1e5, r_hat=1)
    assert (s.mode, s.low, s.high) == pytest.approx((0, 0, 1.148), abs=0.03)


@pytest.mark.parametrize("centre", [2, 180, 358])
def test_an_angles_interval_may_cross_zero(centre):
    s = summarise(np.random.default_rng(0).normal(centre, 10, 100_000) % 360, period=360, ess=1e5, r_hat=1)
    expected = (centre - 10, centre, centre + 10)
    assert (s.q16, s.median, s.q84) == pytest.approx(expected, abs=0.3)
    assert (s.low, s.mode, s.high) == pytest.approx(expected, abs=1)
