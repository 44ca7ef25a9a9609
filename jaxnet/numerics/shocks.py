"""The normal and logistic distributions, accurate in both tails, in NumPy or JAX."""

import functools
import math
from typing import Any, Literal

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxnet.numerics.arrays import library

Shocks = Literal["normal", "logistic"]
SHOCKS: tuple[Shocks, ...] = ("normal", "logistic")
_MILLS_SHIFT, _MILLS_DEGREE = 5.0, 20  # a relative error under 1e-14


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


def normal_tail(x: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """1 - Φ(x) and φ(x) for x >= 0, from one exponential: `cdf` and `log_pdf` would take one each."""
    density, shrunk = jnp.exp(log_pdf(x, "normal")), 1 / (x + _MILLS_SHIFT)
    mills = shrunk * _polynomial(_mills_coefficients(), 1 - 2 * _MILLS_SHIFT * shrunk)
    # The barrier keeps XLA from computing these again for each array that is made from them.
    return jax.lax.optimization_barrier((density * mills, density))


def _polynomial(coefficients: list, t: Array) -> Array:
    """By Estrin's scheme. In Horner's, each product waits for the one before."""
    while len(coefficients) > 1:
        paired = [low + high * t for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)]
        coefficients, t = paired + coefficients[2 * len(paired) :], t * t
    return coefficients[0]


@functools.cache
def _mills_coefficients() -> list[float]:
    """(x + a)(1 - Φ) / φ, which is smooth in t = (x - a) / (x + a) on [-1, 1], as a polynomial in t."""

    def scaled_ratio(t: Any) -> Any:
        x = _MILLS_SHIFT * (1 + t) / (1 - t)
        return (x + _MILLS_SHIFT) * math.sqrt(math.pi / 2) * scipy.special.erfcx(x / math.sqrt(2))

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled_ratio, _MILLS_DEGREE)).tolist()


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
