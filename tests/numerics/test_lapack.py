import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnet.numerics.lapack import in_small_stacks


def nested(a):
    """A solve inside a branch inside a loop."""

    def step(_, b):
        return jax.lax.cond(b.sum() > 0, lambda: jnp.linalg.solve(a, b), lambda: -b)

    return jax.lax.fori_loop(0, 2, step, a[0])


def stacks(function, matrices):
    """The leading axes of the first operand of each LAPACK call."""
    text = jax.jit(function).trace(matrices).lower(lowering_platforms=("cpu",)).as_text()
    shapes = re.findall(r"custom_call @lapack.*: \(tensor<([0-9x]+)x[a-z]", text)
    return {tuple(map(int, shape.split("x")[:-2])) for shape in shapes}


@pytest.mark.parametrize(
    "function", [jnp.linalg.cholesky, jnp.linalg.qr, jnp.linalg.eigh, jnp.linalg.svd, nested]
)
def test_large_stacks_become_loops_with_the_same_results(function):
    matrices = np.random.default_rng(0).uniform(size=(2, 3, 50, 50)) + 50 * np.eye(50)
    batched = jax.vmap(jax.vmap(function))
    assert stacks(batched, matrices) == {(2, 3)}
    assert stacks(in_small_stacks(batched), matrices) == {(1,)}
    results = jax.jit(in_small_stacks(batched))(matrices)
    for result, expected in zip(
        jax.tree.leaves(results), jax.tree.leaves(function(matrices[1, 2])), strict=True
    ):
        np.testing.assert_allclose(result[1, 2], expected, atol=1e-10)


def test_small_matrices_stay_together():
    invert = in_small_stacks(jnp.linalg.inv)
    assert stacks(invert, np.ones((512, 5, 5))) == {(512,)}
    assert stacks(invert, np.ones((512, 10, 10))) == {(64,)}
