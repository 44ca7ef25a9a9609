"""A user's own statistic of a whole network."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxnet.statistics.base import Statistic


class OwnStatistic(eqx.Module):
    """The model's statistic number `column`: the sum of the `parts` that a `Parts` gives."""

    parts: Statistic
    column: int = eqx.field(static=True)

    def __call__(self, links: Float[Array, "w w"], members: Int[Array, " w"]) -> Float[Array, ""]:
        """Its value on the links among these nodes."""
        return jnp.sum(jax.tree.map(jnp.asarray, self.parts).among(members)(links))


@dataclass(frozen=True)
class Parts:
    """A user's function as a matrix that sums to the statistic. It gives that number, or a worth for each link."""

    function: Callable[..., Array]
    directed: bool

    def __call__(self, links: Array, *arguments: Any, **options: Any) -> Array:
        value = jnp.asarray(self.function(links, *arguments, **options), links.dtype)
        if value.ndim == 0:
            return jnp.zeros_like(links).at[0, 0].set(value)
        return value * links / (1 if self.directed else 2) if value.shape == links.shape else value
