import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxnet.numerics.shocks import cdf, log_pdf, log_tails, normal_tail

POINTS = np.array([-300, -36, -34, -13, -11, -6, -1, 0, 0.5, 6, 11, 30])


@pytest.mark.parametrize(("shocks", "reference"), [("normal", stats.norm), ("logistic", stats.logistic)])
def test_tails_keep_relative_accuracy(shocks, reference):
    x = jnp.asarray(POINTS)
    lower, upper = log_tails(x, shocks)
    np.testing.assert_allclose(lower, reference.logcdf(POINTS), rtol=1e-12)
    np.testing.assert_allclose(upper, reference.logsf(POINTS), rtol=1e-12)
    np.testing.assert_allclose(cdf(x, shocks), reference.cdf(POINTS), rtol=1e-12)
    np.testing.assert_allclose(log_pdf(x, shocks), reference.logpdf(POINTS), rtol=1e-12)
    slope = jax.vmap(jax.grad(lambda x: log_tails(x, shocks)[0]))(x)
    np.testing.assert_allclose(slope, np.exp(reference.logpdf(POINTS) - reference.logcdf(POINTS)), rtol=1e-9)


def test_float32_does_not_underflow():
    lower, _ = log_tails(jnp.asarray(POINTS[:-1], jnp.float32), "normal")
    np.testing.assert_allclose(lower, stats.norm.logcdf(POINTS[:-1]), rtol=1e-4)


@pytest.mark.parametrize(("dtype", "edge", "rtol"), [(np.float64, 30, 1e-12), (np.float32, 12, 2e-5)])
def test_the_polynomial_tail_is_scipys(dtype, edge, rtol):
    x = np.linspace(0, edge, 3001, dtype=dtype)
    with jax.enable_x64(True):
        tail, density = normal_tail(jnp.asarray(x))
        slope = jax.grad(lambda x: normal_tail(x)[0].sum())(jnp.asarray(x))
    assert tail.dtype == dtype
    np.testing.assert_allclose(tail, stats.norm.sf(x.astype(float)), rtol=rtol)
    np.testing.assert_allclose(density, stats.norm.pdf(x.astype(float)), rtol=rtol)
    np.testing.assert_allclose(slope, -np.asarray(density), rtol=10 * rtol)
