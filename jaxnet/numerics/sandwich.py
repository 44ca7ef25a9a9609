"""Linear algebra on an information matrix, in any units."""

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxnet.runtime.precision import matmul


def solve_information(information: Float[Array, "p p"], right: Float[Array, "p *k"]) -> Float[Array, "p *k"]:
    """information⁻¹ right, for a symmetric matrix, after scaling it to a unit diagonal.

    A ridge at the level of rounding keeps the answer finite for a singular matrix. Fronts detect that case
    with `diagnosis.check_maximum`.
    """
    diagonal = jnp.diagonal(information)
    scale = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
    ridge = 32 * jnp.finfo(scale.dtype).eps * jnp.eye(len(scale), dtype=scale.dtype)
    factor = jnp.linalg.cholesky(information * jnp.outer(scale, scale) + ridge)
    rows = scale.reshape(-1, *(1,) * (right.ndim - 1))
    return rows * cho_solve((factor, True), rows * right)


def sandwich(bread: Float[Array, "p p"], meat: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The variance bread⁻¹ meat bread⁻ᵀ of an estimator whose estimating equations have variance `meat`.

    `bread` is minus their Jacobian, and need not be symmetric. `sandwich(H, H)` is H⁻¹.
    """
    diagonal = jnp.abs(jnp.diagonal(bread))
    scale = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
    units = jnp.outer(scale, scale)
    inverse = jnp.linalg.inv(bread * units)
    variance = matmul(matmul(inverse, meat * units), inverse.T) * units
    return (variance + variance.T) / 2
