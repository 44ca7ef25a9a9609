"""Relabel the nodes of a regressor: the traceable part of a permutation test."""

from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxnet.numerics.sandwich import solve_information
from jaxnet.runtime.precision import matmul

Permute = Literal["residual", "regressor"]
PERMUTE: tuple[Permute, ...] = ("residual", "regressor")
Nodes = TypeVar("Nodes", Array, np.ndarray)


def permute_nodes(key: PRNGKeyArray, group: Int[ArrayLike, " n"]) -> Int[Array, " n"]:
    """A uniform permutation that keeps each node in its group. Give each padded node a group of its own.

    A matrix is relabelled by `matrix[order][:, order]`.
    """
    group = jnp.asarray(group)
    shuffled = jax.random.permutation(key, len(group))
    by_group = shuffled[jnp.argsort(group[shuffled], stable=True)]
    return jnp.zeros_like(by_group).at[jnp.argsort(group, stable=True)].set(by_group)


class PairRows(NamedTuple):
    """Finds a pair in the list of all ordered pairs within groups, taken group by group and row by row.

    `start` is the row of each node's first pair, and `rank` the node's place in its group.
    """

    start: Int[ArrayLike, " n"]
    rank: Int[ArrayLike, " n"]

    def find(self, ego: Nodes, alter: Nodes) -> Nodes:
        """The row of each pair. `values[rows.find(order[ego], order[alter])]` relabels a regressor."""
        xp = np if isinstance(ego, np.ndarray) else jnp
        start, rank = xp.asarray(self.start), xp.asarray(self.rank)
        return start[ego] + rank[alter] - (rank[alter] > rank[ego])


def split_regressor(
    design: Float[Array, "pairs p"],
    weight: Float[Array, " pairs"],
    column: int | Int[Array, ""],
    permute: Permute,
) -> tuple[Float[Array, " pairs"], Float[Array, " pairs"]]:
    """A regressor as the sum of a part that stays and a part to relabel. `weight` is 0 on padding.

    With `"regressor"` all of it moves. With `"residual"` only its least-squares residual on the other
    regressors does, so that its correlation with them survives the relabelling.
    """
    regressor = design[:, column]
    if permute == "regressor":
        return jnp.zeros_like(regressor), regressor
    others = design * (jnp.arange(design.shape[1]) != column)[None, :]
    weighted = weight[:, None] * others
    stays = matmul(others, solve_information(matmul(weighted.T, others), matmul(regressor, weighted)))
    return stays, regressor - stays
