"""A replicate of the usual sort: simulate a sample, iterate to the estimate, and find its standard errors."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxnet.runtime.precision import matmul

OBSERVATIONS = 500
TRUTH = np.array([-0.5, 1.0, 0.5, -1.0, 0.0])


def logit(key):
    """A logit by Newton's method."""
    for_x, for_y = jax.random.split(key)
    x = jax.random.normal(for_x, (OBSERVATIONS, len(TRUTH))).at[:, 0].set(1)
    y = jax.random.bernoulli(for_y, jax.nn.sigmoid(matmul(x, TRUTH)))

    def newton(state):
        coef, _, _, steps = state
        p = jax.nn.sigmoid(matmul(x, coef))
        vcov = jnp.linalg.inv(matmul(x.T, x * (p * (1 - p))[:, None]))
        step = matmul(vcov, matmul(y - p, x))
        return coef + step, vcov, jnp.abs(step).max(), steps + 1

    start = (jnp.zeros(len(TRUTH)), jnp.eye(len(TRUTH)), jnp.inf, 0)
    coef, vcov, change, _ = jax.lax.while_loop(
        lambda state: (state[2] > 1e-8) & (state[3] < 50), newton, start
    )
    return {"coef": coef, "se": jnp.sqrt(jnp.diagonal(vcov)), "converged": change <= 1e-8}


def at_number(number):
    """The runner's replication `number` for seed 0."""
    return logit(jax.random.fold_in(jax.random.key(0), number))
