"""Rows of ordered pairs as each group's matrix, and back, under `jit`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxnet.formula.expression import Feature
from jaxnet.stability.kernels.dynamics import walk
from jaxnet.stability.kernels.preferences import Preferences
from jaxnet.statistics.base import Statistic


class GroupBlocks(eqx.Module):
    """For each padded size of group: the row of each entry, past the last where there is none, and the statistics."""

    rows: tuple[Int[ArrayLike, "groups n n"], ...]
    statistics: tuple[tuple[Statistic, ...], ...]
    features: tuple[Feature, ...] = eqx.field(static=True)

    def features_of(self, links: Bool[Array, " pairs"]) -> Float[Array, "pairs f"]:
        """The formula's features on one network."""

        def of_group(rows: Array, statistics: tuple[Statistic, ...]) -> Array:
            values = [statistic(_matrix(links, rows, False)) for statistic in statistics]
            return jnp.stack([feature.evaluate(values, jnp) for feature in self.features], axis=-1)

        blank = jnp.zeros((len(links), len(self.features)))
        return self._by_group(of_group, blank) if self.features else blank

    def stable_links(
        self, key: PRNGKeyArray, base: Float[Array, " pairs"], slopes: Float[Array, "features pairs"]
    ) -> Float[Array, " pairs"]:
        """The end of an improving path in each group, given these `Preferences`. NaN where it is not stable."""

        def of_group(rows: Array, statistics: tuple[Statistic, ...]) -> Array:
            by_pair = jax.vmap(_matrix, (0, None, None))(slopes, rows, 0)
            preferences = Preferences(_matrix(base, rows, -jnp.inf), by_pair, statistics, self.features)
            empty, own_key = jnp.zeros(rows.shape, bool), jax.random.fold_in(key, rows[0, 1])
            path = walk(own_key, preferences, 0.0, empty, True, False, 100 + rows.size)
            return jnp.where(path.stable, path.adjacency, jnp.nan)

        return self._by_group(of_group, jnp.zeros_like(base))

    def _by_group(self, function: Callable[..., Array], result: Array) -> Array:
        for rows, statistics in zip(self.rows, self.statistics, strict=True):
            found = jax.lax.map(lambda group: function(*group), (rows, statistics))
            result = result.at[rows].set(found, mode="drop")
        return result


def _matrix(values: Array, rows: Array, fill: Any) -> Array:
    return values.at[rows].get(mode="fill", fill_value=fill)
