import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxrv.orbit.target import Target, wrap

from jaxrv.orbit import charts

ANCHOR = np.array([[-3000.0], [-2500.0]])
CASES = [(coplanar, k) for coplanar in (False, True) for k in range(len(charts.charts(coplanar)))]


@pytest.mark.parametrize(("coplanar", "chart"), CASES)
def test_chart_inverts_and_its_jacobian_is_the_autodiff_one(coplanar, chart):
    own = 4 if coplanar else 6
    target = Target(None, (), ANCHOR, np.float64(65), coplanar)
    rng = np.random.default_rng(chart)
    ranges = [(5, 80), (0.01, 0.97), (0, 360), (0, 1), (1, 179), (0, 360), (0.5, 2), (10, 60), (-5, 5)]
    orbits = np.array([rng.uniform(low, high, (2, 12)) for low, high in ranges])
    orbits[own:] = orbits[own:, :1]
    sense = np.sign(90 - orbits[4])

    def distinct(array):
        return jnp.concatenate([array[:own].reshape(2 * own, -1), array[own:, 0]])

    def decode(vectors):
        parts = vectors[: 2 * own].reshape(own, 2, -1), jnp.repeat(vectors[2 * own :, None], 2, axis=1)
        return charts.decode(chart, jnp.concatenate(parts), sense, target)

    @jax.jit
    def there_and_back(orbits):
        vectors = distinct(charts.encode(chart, orbits, target))
        jacobian = jax.jacfwd(lambda nudge: distinct(decode(vectors + nudge[:, None])[0]))(
            jnp.zeros(len(vectors))
        )
        return *decode(vectors), jacobian

    decoded, log_volume, jacobian = map(np.asarray, there_and_back(orbits))
    np.testing.assert_allclose(wrap(decoded), orbits, rtol=1e-8)
    assert np.ptp(np.linalg.slogdet(jacobian.transpose(1, 0, 2))[1] - log_volume.sum(0)) < 1e-7
