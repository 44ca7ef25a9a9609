"""The linear model's equations for the nodes that answered, with the others' outcomes solved out.

Split the nodes into those with an outcome (o) and those without (m), and write M = γW. Then
y_m = (I - M_mm)⁻¹ (M_mo y_o + X_m β + ε_m). Putting that into the rows of o applies T v = v_o + B v_m, with
B = M_om (I - M_mm)⁻¹, to every column of the model. The errors become ε_o + B ε_m, and no instrument is lost. Wang
and Lee (2013) likewise keep all nodes in W, and estimate on the rows that are observed.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from jaxnet.errors import ConvergenceError

# The factors of a larger network fill in, so its equations are solved by iteration.
_MOST_TO_FACTOR = 2000


class Unanswered:
    """The blocks of W by who is `known`. Unless `any` outcome is missing, the other rows are only left out."""

    def __init__(self, mean: sparse.csr_array, known: Bool[np.ndarray, " n"], missing: bool):
        self.mean, self.known, self.any = mean, known, missing
        if self.any:
            to_missing = mean[:, ~known]
            self.outer, self.inner = to_missing[known], to_missing[~known]


class Folding:
    """T, at each node's `feedback` γ. With nobody missing it is the identity."""

    def __init__(self, blocks: Unanswered, feedback: Float[np.ndarray, " n"]):
        self.blocks, self.known, self.feedback = blocks, blocks.known, feedback
        if blocks.any:
            self._outer = _scale_rows(blocks.outer, feedback[self.known])
            self._inner = _scale_rows(blocks.inner, feedback[~self.known])

    def __call__(self, values: Float[np.ndarray, "n *k"]) -> Float[np.ndarray, "o *k"]:
        """T values."""
        if not self.blocks.any:
            return values if self.known.all() else values[self.known]
        return values[self.known] + self._outer @ self._solve(values[~self.known])

    def loadings(self, weights: Float[np.ndarray, "o k"]) -> Float[np.ndarray, "m k"]:
        """B' weights: how the shocks of the missing enter weighted sums of the errors."""
        return self._solve(self._outer.T @ weights, transposed=True)

    def filled(self, outcome: Float[np.ndarray, " n"], base: Float[np.ndarray, " n"]) -> np.ndarray:
        """The outcomes, with the missing at their values without shocks, given the rest of the index."""
        filled = np.where(self.known, outcome, 0.0)
        if self.blocks.any:
            filled[~self.known] = self._solve(
                (base + self.feedback * (self.blocks.mean @ filled))[~self.known]
            )
        return filled

    @cached_property
    def inflation(self) -> Float[np.ndarray, " o"] | float:
        """An error's variance over a shock's, counting the missing who are one link away."""
        return 1 + self._outer.power(2).sum(axis=1) if self.blocks.any else 1.0

    @cached_property
    def _factors(self) -> SuperLU:
        return splu(sparse.csc_array(sparse.identity(self._inner.shape[0]) - self._inner))

    def _solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        if len(right) <= _MOST_TO_FACTOR:
            try:
                return self._factors.solve(right, "T" if transposed else "N")
            except RuntimeError:  # exactly singular
                raise ConvergenceError(_EXPLOSIVE) from None
        matrix, size = self._inner.T if transposed else self._inner, np.abs(right).max(axis=0)
        total, term = right.copy(), right
        for _ in range(2000):
            total += (term := matrix @ term)
            largest = np.abs(term).max(axis=0)
            if (largest <= 1e-13 * size).all():
                return total
            if (largest > 1e6 * size).any():
                break
        raise ConvergenceError(_EXPLOSIVE)


_EXPLOSIVE = (
    "The peer effect ran to 1 or beyond, where the outcomes that are missing have no equilibrium. The instruments "
    "are probably weak: add an attribute that explains the outcome, or leave out a contextual term."
)


def _scale_rows(matrix: sparse.csr_array, scale: np.ndarray) -> sparse.csr_array:
    data = matrix.data * np.repeat(scale, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
