"""Coefficients together with what turns them into marginal effects."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxnet.inference.between import GroupShifts, allow_for_groups
from jaxnet.numerics.arrays import dot, library
from jaxnet.numerics.sandwich import inverse


class Estimates(NamedTuple):
    """The p coefficients and, last, the sum of F' over pairs, with their `bias` and joint variance `vcov`.

    The arrays may be NumPy's or JAX's.
    """

    value: Any
    bias: Any
    vcov: Any

    def corrected(self) -> "Estimates":
        """With the bias taken out."""
        return Estimates(self.value - self.bias, 0 * self.bias, self.vcov)

    def out_of(self, basis: np.ndarray) -> "Estimates":
        """For the regressors X, if these are for X times `basis`."""
        back, p = np.eye(len(self.value)), len(self.value) - 1
        back[:p, :p] = basis
        return Estimates(back @ self.value, back @ self.bias, back @ self.vcov @ back.T)

    def marginal_effects(self, pairs: Any) -> tuple[Any, Any]:
        """The derivatives β F', averaged over this many pairs, and their standard errors by the delta method."""
        coef, total = self.value[:-1], self.value[-1]
        variance = (
            total**2 * self.vcov.diagonal()[:-1]
            + 2 * total * coef * self.vcov[-1, :-1]
            + coef**2 * self.vcov[-1, -1]
        )
        return coef * total / pairs, variance**0.5 / pairs


def is_positive(variance: Float[Any, "p p"]) -> Bool[Any, ""]:
    """Whether the matrix is positive definite, in any units."""
    xp, diagonal = library(variance), variance.diagonal()
    scale = xp.where(diagonal > 0, diagonal, 1) ** -0.5
    return xp.all(xp.linalg.eigvalsh(xp.nan_to_num(variance * xp.outer(scale, scale))) > 0)


def allow_between(
    vcov: Float[Any, "p p"],
    information: Float[Any, "p p"],
    totals: Float[Any, "groups p+2"],
    basis: Float[Any, "p p"],
    intercept: Bool[np.ndarray, " p"],
    clustered: bool,
) -> tuple[Float[Any, "p p"], Float[Any, " p"]]:
    """`allow_for_groups`, given each group's totals of weight times regressor, of score, and of weight.

    Those and the `information` are for the regressors times `basis`, and `vcov` is for the regressors themselves.
    """
    xp, cross, weight = library(vcov, totals), totals[:, :-2], totals[:, -1]
    shifts = GroupShifts.of(information, cross, totals[:, -2], weight)
    between = xp.sum(dot(shifts.response, basis.T) ** 2 / xp.where(weight > 0, weight, 1)[:, None], axis=0)
    share = xp.minimum(between / dot(dot(basis, inverse(information)), basis.T).diagonal(), 1)
    return allow_for_groups(vcov, shifts._replace(share=share), intercept, clustered=clustered, basis=basis)
