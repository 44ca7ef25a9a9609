"""Replicates that other processes can import."""

import os
import signal
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxnet as jn
from jaxnet.runtime.random import as_generator


def sample_mean(key, centre=1.0, n=30):
    sample = centre + jax.random.normal(key, (n,))
    return {"coef": sample.mean(), "se": sample.std(ddof=1) / n**0.5}


def shifted(shift, key):
    """Has a loop whose length differs by replication, and integer, boolean and matrix outputs."""
    u = jax.random.uniform(key, (2, 2))
    halvings = jax.lax.while_loop(lambda k: u[0, 0] * 2.0**k < 1, lambda k: k + 1, 0)
    return {"value": u + shift, "halvings": halvings, "low": jnp.all(u < 0.9)}


def solved(key):
    """Independent solves, large enough for jaxlib to hand a stack of them to its thread pool."""
    x = jax.random.uniform(key, (60, 60))
    a = x + 60 * jnp.eye(60)
    return {
        "solve": jnp.linalg.solve(a, x)[0],
        "cholesky": jnp.linalg.cholesky(a)[-1],
        "inverse": jnp.linalg.inv(a + x)[0],
    }


def unlucky(key):
    """NumPy code that fails in about a quarter of the replications."""
    sample = as_generator(key).normal(size=8)
    if sample[0] > 0.67:
        raise jn.ConvergenceError("The first value is too large.")
    return {"coef": sample.mean(), "se": sample.std(ddof=1) / np.sqrt(8), "converged": True}


def die_once(marker):
    """Kill this very process, if it is the first to find the marker file."""
    try:
        Path(marker).unlink()
    except FileNotFoundError:
        return
    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))


def fatal(marker, trigger, key):
    """`shifted`, but the process that draws the value `trigger` dies on the spot, once."""
    draws = shifted(np.float64(0), key)
    jax.debug.callback(lambda value: die_once(marker) if value == trigger else None, draws["value"][0, 0])
    return draws


def assert_same_draws(run, expected, count=None):
    assert list(run.draws) == list(expected.draws)
    for name, values in expected.draws.items():
        np.testing.assert_array_equal(run.draws[name], values[:count], strict=True)
