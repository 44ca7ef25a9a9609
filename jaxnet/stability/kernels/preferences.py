"""What each node gains from each link, and which links follow from those gains."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxnet.formula.expression import Feature
from jaxnet.statistics.base import Adjacency, Statistic

Gains = Float[Array, "n n"]


class Preferences(eqx.Module):
    """The gain u_i(g + ij) - u_i(g - ij) = base_ij + Σ_f slopes_f,ij feature_f,ij(g) (Comola 2016, eq. 5).

    Attributes:
        base: The part that does not depend on the network. It is -inf for pairs that can never link: the
            diagonal, and padding.
        slopes: What a unit of each feature is worth to each ordered pair.
        statistics: Functions from an adjacency matrix to an n x n matrix, whose entry ij ignores the link ij.
        features: Functions of the statistics; by default the statistics themselves.
    """

    base: Gains
    slopes: Float[Array, "features n n"]
    statistics: tuple[Statistic, ...]
    features: tuple[Feature, ...] | None = eqx.field(static=True, default=None)

    def __call__(self, adjacency: Adjacency) -> Gains:
        """Row i holds i's gain from a link with each j, with the rest of the network as it is."""
        values = [statistic(adjacency) for statistic in self.statistics]
        if self.features is not None:
            values = [feature.evaluate(values, jnp) for feature in self.features]
        gain = sum((slope * value for slope, value in zip(self.slopes, values, strict=True)), self.base)
        return jnp.where(jnp.isneginf(self.base), -jnp.inf, gain)


@functools.partial(jax.jit, static_argnames="transfers")
def deviations(adjacency: Adjacency, gain: Gains, transfers: bool = False) -> Bool[Array, "n n"]:
    """The pairs that would add or sever their link. A network with none is pairwise stable.

    Without transfers this is Comola (2016) eq. 2: one side that loses severs a link, and an absent one is
    added if one side gains and the other does not lose. With transfers it is Centeno's eq. 12: the link is
    there exactly if the two gains sum to zero or more.
    """
    surplus = gain + gain.T
    acceptable = surplus >= 0 if transfers else (gain >= 0) & (gain.T >= 0)
    wanted = acceptable if transfers else acceptable & (surplus > 0)
    return jnp.where(adjacency, ~acceptable, wanted) & ~jnp.eye(len(gain), dtype=bool)
