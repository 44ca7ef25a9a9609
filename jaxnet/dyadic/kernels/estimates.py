"""Coefficients together with what turns them into marginal effects."""

from typing import Any, NamedTuple

import numpy as np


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
        """For the regressors X, if these are for X times `basis`. Any offset's column in it is ignored."""
        back, p = np.eye(len(self.value)), len(self.value) - 1
        back[:p, :p] = basis[:p, :p]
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
