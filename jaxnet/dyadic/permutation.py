"""The quadratic assignment procedure (QAP), for any model of links.

A regressor is tested by relabelling its nodes, rows and columns alike, which keeps the dependence among its
pairs and breaks its tie to the links (Comola 2016, appendix A.2). The model supplies the refits.
"""

from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxnet.errors import ConvergenceError, listing, warn
from jaxnet.network import Network
from jaxnet.numerics.precision import matmul
from jaxnet.numerics.sandwich import solve_information

Permute = Literal["residual", "regressor"]
PERMUTE: tuple[Permute, ...] = ("residual", "regressor")
Alternative = Literal["two-sided", "greater", "less"]
ALTERNATIVES: tuple[Alternative, ...] = ("two-sided", "greater", "less")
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

    @classmethod
    def of(cls, net: Network) -> "PairRows":
        """The rows of `net._all_pairs()`, which are also the cells of `make_cells(net, None)`."""
        sizes, nodes = net._group_sizes, np.concatenate(net._members)
        others = np.repeat(sizes - 1, sizes)
        start, rank = np.empty((2, net.n_nodes), dtype=np.int64)
        start[nodes] = np.cumsum(others) - others
        rank[nodes] = np.arange(net.n_nodes) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return cls(start, rank)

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


def permutation_table(
    estimate: pd.Series,
    observed: Float[np.ndarray, "*draws terms"],
    permuted: Float[np.ndarray, "*draws permutations terms"],
    alternative: Alternative = "two-sided",
) -> tuple[pd.DataFrame, list[str]]:
    """Each term's `estimate`, `p_value` and number of `permutations`, with notes on those left out.

    `permuted` holds the statistics of the refits, and NaN for any that failed. With leading axes, each is
    compared with the `observed` statistic of its own draw. A one-sided p-value is (1 + b) / (1 + m), with b
    of m refits at least as extreme; the two-sided one doubles the smaller, so the null need not be centred.
    """
    observed = np.asarray(observed)[..., None, :]
    gap = (np.asarray(permuted) - observed).reshape(-1, len(estimate))
    tie = np.broadcast_to(1e-7 * np.abs(observed), np.shape(permuted)).reshape(gap.shape)
    count = np.sum(~np.isnan(gap), axis=0)
    if not count.all():
        raise ConvergenceError(
            f"No refit with {listing(estimate.index[count == 0])} permuted converged. Simplify the formula."
        )
    greater, less = ((1 + np.sum(beyond, axis=0)) / (1 + count) for beyond in (gap >= -tie, gap <= tie))
    p_value = {"greater": greater, "less": less, "two-sided": np.minimum(2 * np.minimum(greater, less), 1)}
    table = pd.DataFrame({"estimate": estimate, "p_value": p_value[alternative], "permutations": count})
    if failed := int(np.isnan(gap).sum()):
        terms = listing(estimate.index[count < len(gap)])
        return table, [warn(f"Left out {failed:,} permutations of {terms} whose refits did not converge.")]
    return table, []
