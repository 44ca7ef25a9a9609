import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnet.numerics.fixed_point import fixed_point, magnification
from jaxnet.runtime.precision import matmul
from tests.helpers import assert_lowers_for_cuda, finite_differences

MATRIX = np.random.default_rng(0).normal(size=(30, 30)) / 10


def total(theta):
    solution = fixed_point(lambda x: jnp.tanh(theta[0] * matmul(MATRIX, x) + theta[1]), jnp.zeros(30))
    return jnp.sum(solution.value**2)


def test_derivatives_match_finite_differences():
    theta, gradient = jnp.array([1.2, 0.3]), jax.jit(jax.grad(total))
    np.testing.assert_allclose(gradient(theta), finite_differences(jax.jit(total), theta), rtol=1e-6)
    np.testing.assert_allclose(jax.jacfwd(total)(theta), gradient(theta), rtol=1e-9)
    np.testing.assert_allclose(jax.hessian(total)(theta), finite_differences(gradient, theta), rtol=1e-6)
    assert_lowers_for_cuda(gradient, theta)


def test_newton_finds_what_iteration_cannot():
    def update(x):
        return jax.nn.sigmoid(2 - 9 * x)

    assert not fixed_point(update, jnp.zeros(1)).converged
    found = fixed_point(update, jnp.zeros(1), iterations=20, newton_steps=30)
    assert found.converged
    np.testing.assert_allclose(update(found.value), found.value, atol=1e-12)
    assert magnification(jax.linearize(update, found.value)[1], found.value) == pytest.approx(
        9 * found.value[0] * (1 - found.value[0])
    )


def test_magnification_matches_eigenvalues():
    radius = magnification(lambda x: MATRIX @ x, jnp.zeros(30))
    assert radius == pytest.approx(np.abs(np.linalg.eigvals(MATRIX)).max(), rel=0.02)
