"""Alter's information centrality."""

import jax
import jax.numpy as jnp

from jaxnet.statistics.base import Matrix, Node, Statistic


class AlterInformation(Statistic):
    """Σ_{k≠i,j} I_jk / (n - 1), where I_jk is the information between j and k in the network without i.

    Comola and Dekel, footnote 17. Information is conductance, with each link a resistor of one ohm: a link gives 1,
    a path of two gives 1/2, and paths side by side add up. Stephenson and Zelen take the harmonic mean over k, which
    one isolate makes zero for everybody, so this takes their sum. The work is O(n^4).
    """

    name = "alter_information"
    directed = False
    end = "alter"

    def __call__(self, adjacency: Matrix) -> Matrix:
        n, dtype = len(adjacency), adjacency.dtype
        distinct = 1 - jnp.eye(n, dtype=dtype)
        leak = float(jnp.finfo(dtype).eps) ** 0.5  # keeps the resistance between components finite

        @jax.checkpoint  # the derivative inverts again, instead of storing n inverses
        def without(ego: Node) -> jax.Array:
            kept = distinct * jnp.outer(distinct[ego], distinct[ego])
            links = adjacency * kept
            voltage = jnp.linalg.inv(jnp.diag(links.sum(axis=1) + leak) - links)
            resistance = voltage.diagonal()[:, None] + voltage.diagonal()[None, :] - voltage - voltage.T
            return jnp.sum(kept / jnp.where(kept > 0, resistance, 1), axis=1)

        return jax.lax.map(without, jnp.arange(n)) / (n - 1)
