"""The others to whom both ego and alter link."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnet.network import Network
from jaxnet.network.pairs import Positions
from jaxnet.runtime.precision import matmul
from jaxnet.statistics.base import Adjacency, Matrix, Node, Statistic


class CommonFriends(Statistic):
    """Σ_k G_ik G_jk."""

    name = "common_friends"
    separable = False
    overlap: ClassVar = (
        "out",
        "out",
    )  # the links of ego and of alter whose ends it matches, for Gibbs sampling

    def __call__(self, adjacency: Matrix) -> Matrix:
        links = jnp.asarray(adjacency, float) if adjacency.dtype == bool else adjacency
        return matmul(links, links.T)

    def on_pairs(self, net: Network, ego: Positions, alter: Positions) -> Float[np.ndarray, " pairs"]:
        links, (rows, row) = net.sparse_adjacency(), np.unique(ego, return_inverse=True)
        return (links[rows] @ links.T).sorted_indices()[row, alter]

    def limits(self, sure: Adjacency, possible: Adjacency, i: Node, j: Node) -> Float[Array, " 2"]:
        return jnp.stack([jnp.sum(links[i] & links[j], dtype=float) for links in (sure, possible)])
