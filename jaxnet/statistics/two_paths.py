"""The others to whom ego links, and who link to alter."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxnet.network import Network
from jaxnet.network.pairs import Positions
from jaxnet.runtime.precision import matmul
from jaxnet.statistics.base import Matrix, Statistic


class TwoPaths(Statistic):
    """Σ_k G_ik G_kj."""

    name = "two_paths"
    directed = True
    separable = False
    overlap: ClassVar = (
        "out",
        "in",
    )  # the links of ego and of alter whose ends it matches, for Gibbs sampling

    def __call__(self, adjacency: Matrix) -> Matrix:
        links = jnp.asarray(adjacency, float) if adjacency.dtype == bool else adjacency
        return matmul(links, links)

    def on_pairs(self, net: Network, ego: Positions, alter: Positions) -> Float[np.ndarray, " pairs"]:
        links, (rows, row) = net.sparse_adjacency(), np.unique(ego, return_inverse=True)
        return (links[rows] @ links).sorted_indices()[row, alter]
