import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge._tracing.vectorised import Vectorised

EDGES = [0.0, 1.0, -1.0, 2.0, -2.0, 3.0, 0.5, -0.5, np.inf, np.nan]


def rewritten(function):
    return lambda *values: Vectorised().call(function, values, values)


def test_logarithms_agree_with_numpy_to_the_last_places():
    x = np.r_[np.geomspace(1e-300, 1e300, 5001), 1 + np.linspace(-0.4, 0.5, 5001), 1 + 1e-12, -np.inf, EDGES]
    with jax.enable_x64(True), np.errstate(all="ignore"):
        assert "bitcast" in str(jax.make_jaxpr(rewritten(jnp.log))(x))
        np.testing.assert_allclose(jax.jit(rewritten(jnp.log))(x), np.log(x), rtol=1e-15)


def test_powers_and_their_slopes_agree_with_the_exact_ones():
    base, exponent = (grid.ravel() for grid in np.meshgrid([*EDGES, 1e-9, 24.9], [*EDGES, -1.7]))
    with jax.enable_x64(True), np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(rewritten(jnp.power))(base, exponent), base**exponent, rtol=1e-13)
        x, y = np.array([0.3, 2.0]), np.array([1.5, -0.5])
        slopes = jax.grad(lambda x, y: rewritten(lambda x, y: x**y + jnp.log(x))(x, y).sum(), (0, 1))(x, y)
    np.testing.assert_allclose(slopes, [y * x ** (y - 1) + 1 / x, np.log(x) * x**y], rtol=1e-13)
