import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnet.runtime import batching
from jaxnet.runtime.program import trace


def nested(a):
    """A solve inside a branch inside a loop."""

    def step(_, b):
        return jax.lax.cond(b.sum() > 0, lambda: jnp.linalg.solve(a, b), lambda: -b)

    return jax.lax.fori_loop(0, 2, step, a[0])


def stacks(function, side, size, monkeypatch):
    """The number of matrices in each LAPACK call of a batch, and the batch's results."""
    monkeypatch.setattr(batching, "CAN_DEADLOCK", True)
    matrices = np.random.default_rng(0).uniform(size=(size, side, side)) + side * np.eye(side)
    batch = batching.Batch(trace(function, jax.ShapeDtypeStruct((side, side), float), reuse=False), size)
    shapes = re.findall(r"= \(?f64\[([\d,]+)\].*lapack_", batch._compiled.as_text())
    return {int(shape.split(",")[0]) for shape in shapes}, batch([matrices]), matrices


@pytest.mark.parametrize("function", [jnp.linalg.cholesky, jnp.linalg.qr, jnp.linalg.eigvalsh, nested])
def test_large_stacks_become_loops_with_the_same_results(function, monkeypatch):
    counts, results, matrices = stacks(function, 50, 6, monkeypatch)
    assert counts == {1}
    for result, expected in zip(*map(jax.tree.leaves, (results, function(matrices[4]))), strict=True):
        np.testing.assert_allclose(result[4], expected, atol=1e-10)


@pytest.mark.parametrize(("side", "expected"), [(5, 512), (10, 64)])
def test_small_matrices_stay_together(side, expected, monkeypatch):
    assert stacks(jnp.linalg.inv, side, 512, monkeypatch)[0] == {expected}
