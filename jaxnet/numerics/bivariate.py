"""The bivariate normal distribution."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

LARGEST_CORRELATION = 0.99  # beyond this the quadrature gives way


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
