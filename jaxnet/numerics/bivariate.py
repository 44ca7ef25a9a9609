"""The bivariate normal distribution."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnet.numerics.shocks import cdf, log_pdf, log_tails

LARGEST_CORRELATION = 0.99  # beyond this the quadrature gives way
_FAR = 3.0  # standard deviations into the corner, from where the tail's own rule is the better one


def normal_covariance(
    a: Float[Array, "*shape"], b: Float[Array, "*shape"], rho: Float[Array, ""], nodes: int = 20
) -> Float[Array, "*shape"]:
    """Φ₂(a, b; ρ) - Φ(a) Φ(b): the density integrated over its correlation, from 0 to ρ = sin t."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    end = jnp.arcsin(rho)
    sine = jnp.sin(end * jnp.asarray((points + 1) / 2, a.dtype))
    cross, square, scale = a * b, (a**2 + b**2) / 2, 1 / (1 - sine**2)
    terms = (float(weights[k]) * jnp.exp((cross * sine[k] - square) * scale[k]) for k in range(nodes))
    return end * sum(terms) / (4 * math.pi)


@jax.custom_jvp
def log_corner(
    a: Float[Array, "*shape"], b: Float[Array, "*shape"], rho: Float[Array, ""]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """log Φ₂(a, b; ρ) and log(1 - Φ₂(a, b; ρ)), each with its relative accuracy near zero."""
    covariance, first, tiny = normal_covariance(a, b, rho), cdf(a, "normal"), jnp.finfo(a.dtype).tiny
    inside = first * cdf(b, "normal") + covariance
    outside = cdf(-a, "normal") + first * cdf(-b, "normal") - covariance
    far, log_far = _far_corner(a, b, rho)
    rare = far | (inside < 0.5)
    small = jnp.where(far, log_far, jnp.log(jnp.maximum(jnp.where(rare, inside, outside), tiny)))
    large = jnp.log1p(-jnp.exp(small))
    return jnp.where(rare, small, large), jnp.where(rare, large, small)


def log_corner_slope(
    a: Float[Array, "*shape"], b: Float[Array, "*shape"], rho: Float[Array, ""]
) -> Float[Array, "*shape"]:
    """log ∂Φ₂/∂a = log φ(a) + log Φ((b - ρa) / √(1 - ρ²))."""
    return log_pdf(a, "normal") + log_tails((b - rho * a) / jnp.sqrt(1 - rho**2), "normal")[0]


def log_density(
    a: Float[Array, "*shape"], b: Float[Array, "*shape"], rho: Float[Array, ""]
) -> Float[Array, "*shape"]:
    """log φ₂(a, b; ρ), which is also log ∂Φ₂/∂ρ."""
    spread = jnp.sqrt(1 - rho**2)
    return log_pdf(a, "normal") + log_pdf((b - rho * a) / spread, "normal") - jnp.log(spread)


@log_corner.defjvp
def _log_corner_jvp(primals: tuple, tangents: tuple) -> tuple:
    a, b, rho = primals
    log_p, log_q = log_corner(a, b, rho)
    slopes = (log_corner_slope(a, b, rho), log_corner_slope(b, a, rho), log_density(a, b, rho))

    def relative_to(level: Array) -> Array:
        in_a, in_b, in_rho = (jnp.exp(slope - level) for slope in slopes)
        return in_a * tangents[0] + in_b * tangents[1] + in_rho * tangents[2]

    return (log_p, log_q), (relative_to(log_p), -relative_to(log_q))


def _far_corner(a: Array, b: Array, rho: Array, nodes: int = 12) -> tuple[Array, Array]:
    """Where Φ₂ is so far below Φ(a) Φ(b) that adding the covariance would cancel, and its logarithm there.

    For a + b < 0 it is the density integrated over its correlation r from -1. With s = |a + b| / 2,
    d = |a - b| / 2 and u² = (1 - r) / (1 + r), the exponent is -(z² + (s + d)²) / 2 for z = su - d/u, which
    suits a Gauss-Laguerre rule in z² / 2.
    """
    s, d, ratio = -(a + b) / 2, jnp.abs(a - b) / 2, jnp.sqrt((1 - rho) / (1 + rho))
    edge = s * ratio - d / ratio
    far = edge > _FAR
    s, edge = jnp.where(far, s, 1), jnp.where(far, edge, _FAR)
    total = jnp.zeros_like(edge)
    for point, weight in zip(*np.polynomial.laguerre.laggauss(nodes), strict=True):
        z = jnp.sqrt(edge**2 + 2 * float(point))
        root = jnp.sqrt(z**2 + 4 * s * d)
        u = (z + root) / (2 * s)
        total += float(weight) * u / ((1 + u**2) * z * root)
    return far, jnp.log(total / math.pi) - (edge**2 + (s + d) ** 2) / 2
