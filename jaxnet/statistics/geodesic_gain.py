"""What a link brings within a given number of steps."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxnet.errors import DataError, FormulaError, check_count, listing
from jaxnet.network import Network
from jaxnet.numerics.geodesic import geodesic_gain
from jaxnet.runtime.precision import matmul
from jaxnet.statistics.base import Adjacency, Matrix, Node, Statistic


class GeodesicGain(Statistic):
    """The sum of `column` over the nodes exactly `step` links from i, with the link ij less without it.

    Comola 2016, eq. 5.
    """

    name = "geodesic_gain"
    directed = False
    separable = False

    values: Any
    step: int = eqx.field(static=True)

    @classmethod
    def of(cls, net: Network, column: str, step: int) -> Self:  # type: ignore[override]
        if not isinstance(column, str):
            raise FormulaError(
                "geodesic_gain() takes a node column and a step, as in geodesic_gain(wealth, 2)."
            )
        check_count("step", step)
        values = net.attribute(column)
        if not pd.api.types.is_numeric_dtype(values):
            raise FormulaError(
                f"A geodesic gain sums numbers, and {column!r} holds categories. Code it as 0 and 1."
            )
        if not (finite := np.isfinite(values.to_numpy(float))).all():
            raise DataError(
                f"The attribute {column!r} is infinite for nodes {listing(values.index[~finite])}. Recode it."
            )
        return cls(values.to_numpy(float), int(step))

    def __call__(self, adjacency: Matrix) -> Matrix:
        return geodesic_gain(adjacency, self.values, self.step)

    def limits(self, sure: Adjacency, possible: Adjacency, i: Node, j: Node) -> Float[Array, " 2"]:
        """A floor and a ceiling for the pair (i, j), over the networks between `sure` and `possible`.

        Each node k is taken at its worst and its best, given the range of its distances from i and j without
        their link. It arrives at `step` if d_ik > step = d_jk + 1, and leaves if d_ik = step > d_jk + 1.
        """
        step = self.step
        near_i, near_j = _distances_without_link(possible, i, j, step)
        far_i, far_j = _distances_without_link(sure, i, j, step)
        can_arrive = (far_i > step) & (near_j < step) & (far_j >= step - 1)
        must_arrive = (near_i > step) & (near_j == step - 1) & (far_j == step - 1)
        can_leave = (near_i <= step) & (far_i >= step) & (near_j < step - 1)
        must_leave = (near_i == step) & (far_i == step) & (far_j < step - 1)
        one = self.values * can_arrive - self.values * must_leave
        other = self.values * must_arrive - self.values * can_leave
        return jnp.stack([jnp.minimum(one, other).sum(), jnp.maximum(one, other).sum()])


def _distances_without_link(adjacency: Adjacency, i: Node, j: Node, depth: int) -> Int[Array, "2 n"]:
    """Distances from i and from j once their link is cut, with `depth + 1` for all that are longer."""
    links = adjacency.at[i, j].set(False).at[j, i].set(False).astype(float)

    def spread(reached: Array, _: None) -> tuple[Array, Array]:
        return reached | (matmul(reached.astype(float), links) > 0), reached

    start = jnp.stack([i, j])[:, None] == jnp.arange(len(links))[None, :]
    return jnp.sum(~jax.lax.scan(spread, start, length=depth + 1)[1], axis=0)
