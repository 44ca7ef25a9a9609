"""Whose shocks may be correlated, and the variance of sums over nodes that follows. For NumPy and JAX alike."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxnet.numerics.arrays import add_by, dot, library, sparse_dot
from jaxnet.numerics.sandwich import inverse_root


class Dependence(eqx.Module):
    """Nodes are independent, unless they share a `cluster` or are `near` each other.

    Attributes:
        cluster: Each node's cluster.
        near: The two ends of every pair that may be correlated, in both orders, and each node with itself.
        count: The number of clusters, or of neighbourhoods that would tile the network. Without either, infinite.
    """

    cluster: Int[Any, " n"] | None = None
    near: tuple[Int[Any, " pairs"], Int[Any, " pairs"]] | None = None
    count: float = eqx.field(static=True, default=np.inf)

    @property
    def independent(self) -> bool:
        """Whether each node stands alone."""
        return self.cluster is None and self.near is None

    def covariance(self, left: Float[Any, "n a"], right: Float[Any, "n b"]) -> Float[Any, "a b"]:
        """Of the two sums over nodes. C clusters or neighbourhoods carry the factor C / (C - 1)."""
        if self.cluster is not None:
            left, right = (add_by(side, self.cluster, int(self.count)) for side in (left, right))
        elif self.near is not None:
            right = sparse_dot(*self.near, np.ones(len(self.near[0])), right)[: len(left)]
        return dot(left.T, right) / (1 - 1 / self.count)

    def variance(self, scores: Float[Any, "n p"]) -> Float[Any, "p p"]:
        """Of the scores' sum.

        A sum over overlapping neighbourhoods (Leung 2022) can be negative. So in no direction is it allowed to fall
        below the variance for independent nodes.
        """
        total = self.covariance(scores, scores)
        if self.near is None:
            return total
        xp, alone = library(scores), dot(scores.T, scores)
        root = inverse_root(alone + 1e-6 * xp.diag(alone.diagonal()))
        values, vectors = xp.linalg.eigh(dot(dot(root.T, total - alone), root))
        directions = dot(dot(alone, root), vectors)
        return alone + dot(directions * xp.maximum(values, 0)[None], directions.T)
