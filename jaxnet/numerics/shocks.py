"""The normal and logistic distributions, accurate in both tails, in NumPy or JAX."""

import math
from typing import Literal

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jaxnet.numerics.arrays import library

Shocks = Literal["normal", "logistic"]
SHOCKS: tuple[Shocks, ...] = ("normal", "logistic")


def cdf(x: Float[Array, "*shape"], shocks: Shocks) -> Float[Array, "*shape"]:
    """F(x)."""
    special = scipy.special if library(x) is np else jax.scipy.special
    return 0.5 * special.erfc(-x / math.sqrt(2)) if shocks == "normal" else special.expit(x)


def quantile(p: Float[Array, "*shape"], shocks: Shocks) -> Float[Array, "*shape"]:
    """The inverse of F."""
    special = scipy.special if library(p) is np else jax.scipy.special
    return special.ndtri(p) if shocks == "normal" else special.logit(p)


def log_pdf(x: Float[Array, "*shape"], shocks: Shocks) -> Float[Array, "*shape"]:
    """log F'(x)."""
    if shocks == "normal":
        return -0.5 * (x**2 + math.log(2 * math.pi))
    yes, no = log_tails(x, shocks)
    return yes + no


def log_tails(
    x: Float[Array, "*shape"], shocks: Shocks
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """log F(x) and log(1 - F(x)).

    Both keep their relative accuracy near zero, which matters when 10^12 absent links multiply one of them.
    """
    xp = library(x)
    if shocks == "logistic":
        return -xp.logaddexp(-x, 0), -xp.logaddexp(x, 0)
    upper = x > 0
    small = scipy.special.log_ndtr(-abs(x)) if xp is np else _log_normal_tail(jnp.where(upper, x, -x))
    large = xp.log1p(-xp.exp(small))
    return xp.where(upper, large, small), xp.where(upper, small, large)


def _log_normal_tail(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 - Φ(x)) for x >= 0. It compiles and runs faster than `log_ndtr`, which covers both signs."""
    edge = 35.0 if x.dtype == jnp.float64 else 12.0  # erfc underflows just beyond
    beyond = x > edge
    near, far = jnp.where(beyond, edge, x), jnp.where(beyond, x, edge)
    u = 1 / far**2
    mills_series = log_pdf(far, "normal") - jnp.log(far) - u * (1 - u * (2.5 - u * (37 / 3 - u * 353 / 4)))
    return jnp.where(beyond, mills_series, jnp.log(cdf(-near, "normal")))
