"""The network statistics of a stability model: their values, and how far they can range."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxnet.numerics.precision import matmul
from jaxnet.stability.geodesic import geodesic_gain
from jaxnet.terms.common_friends import common_friends

Adjacency = Bool[Array, "n n"]
Node = Int[Array, ""]


class GeodesicGain(eqx.Module):
    """The statistic `geodesic_gain(values, step)`."""

    values: Float[Array, " n"]
    step: int = eqx.field(static=True)

    def __call__(self, adjacency: Adjacency) -> Float[Array, "n n"]:
        """Its value for every ordered pair."""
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


class CommonFriends(eqx.Module):
    """The statistic `common_friends()`."""

    def __call__(self, adjacency: Adjacency) -> Float[Array, "n n"]:
        """Its value for every ordered pair."""
        return common_friends(jnp.asarray(adjacency, float))

    def limits(self, sure: Adjacency, possible: Adjacency, i: Node, j: Node) -> Float[Array, " 2"]:
        """Its least and greatest value for the pair (i, j), over the networks between `sure` and `possible`."""
        return jnp.stack([jnp.sum(links[i] & links[j], dtype=float) for links in (sure, possible)])


Statistic = GeodesicGain | CommonFriends


def _distances_without_link(adjacency: Adjacency, i: Node, j: Node, depth: int) -> Int[Array, "2 n"]:
    """Distances from i and from j once their link is cut, with `depth + 1` for all that are longer."""
    links = adjacency.at[i, j].set(False).at[j, i].set(False).astype(float)

    def spread(reached: Array, _: None) -> tuple[Array, Array]:
        return reached | (matmul(reached.astype(float), links) > 0), reached

    start = jnp.stack([i, j])[:, None] == jnp.arange(len(links))[None, :]
    return jnp.sum(~jax.lax.scan(spread, start, length=depth + 1)[1], axis=0)
