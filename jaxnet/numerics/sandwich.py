"""Linear algebra on an information matrix, in any units, in NumPy or JAX."""

from typing import Any

import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxnet.numerics.arrays import dot, library, or_nan

Matrix = Float[Array | np.ndarray, "p p"]


def solve_information(information: Matrix, right: Float[Array | np.ndarray, "p *k"]) -> Any:
    """information⁻¹ right, for a symmetric matrix.

    A ridge at the level of rounding keeps the answer finite for a singular matrix. Fronts detect that case
    with `diagnosis.check_maximum`.
    """
    xp = library(information, right)
    unit, scale = _with_unit_diagonal(xp.asarray(information), ridge=True)
    factor, rows = or_nan(xp.linalg.cholesky, unit), scale.reshape(-1, *(1,) * (right.ndim - 1))
    if xp is np and right.size:  # SciPy's checks would take longer than a small solve
        return (
            rows
            * scipy.linalg.get_lapack_funcs("potrs", (factor, right))(factor, rows * right, lower=True)[0]
        )
    return rows * _linalg(xp).cho_solve((factor, True), rows * right, check_finite=False)


def inverse(matrix: Matrix) -> Any:
    """The inverse of any matrix, with the same ridge."""
    xp = library(matrix)
    unit, scale = _with_unit_diagonal(matrix, ridge=True)
    return or_nan(xp.linalg.inv, unit) * xp.outer(scale, scale)


def inverse_root(information: Matrix) -> Any:
    """The triangular R for which R' information R is the identity, with the same ridge."""
    xp = library(information)
    unit, scale = _with_unit_diagonal(information, ridge=True)
    factor = or_nan(xp.linalg.cholesky, unit)
    return _linalg(xp).solve_triangular(factor, xp.diag(scale), lower=True, check_finite=False).T


def sandwich(bread: Matrix, meat: Matrix) -> Any:
    """The variance bread⁻¹ meat bread⁻ᵀ of an estimator whose estimating equations have variance `meat`.

    `bread` is minus their Jacobian, and need not be symmetric. `sandwich(H, H)` is H⁻¹.
    """
    xp = library(bread, meat)
    unit, scale = _with_unit_diagonal(xp.asarray(bread), ridge=False)
    undo, units = or_nan(xp.linalg.inv, unit), xp.outer(scale, scale)
    variance = dot(dot(undo, meat * units), undo.T) * units
    return (variance + variance.T) / 2


def _with_unit_diagonal(matrix: Any, ridge: bool) -> tuple[Any, Any]:
    xp = library(matrix)
    size = xp.abs(matrix.diagonal())
    scale = xp.where(size > 0, size, 1) ** -0.5
    unit = matrix * (scale[:, None] * scale[None])
    if ridge:
        unit += 32 * xp.finfo(unit.dtype).eps * xp.eye(len(unit), dtype=unit.dtype)
    return unit, scale


def _linalg(xp: Any) -> Any:
    return scipy.linalg if xp is np else jax.scipy.linalg
