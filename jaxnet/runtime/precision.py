"""Floating-point precision, without touching the user's JAX settings."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp

P = ParamSpec("P")
R = TypeVar("R")

# A GPU rounds float32 products unless asked not to.
matmul = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")


def in_float64(front: Callable[P, R]) -> Callable[P, R]:
    """Run a front in double precision. It must return NumPy or pandas values: JAX's would be truncated."""

    @functools.wraps(front)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return front(*args, **kwargs)

    return wrapper
