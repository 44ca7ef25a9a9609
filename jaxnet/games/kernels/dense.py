"""The mean of a statistic that declares only its value."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxnet.statistics.base import Matrix, Statistic
from jaxnet.statistics.forms.tables import PerType, Table


class AtProbabilities(Statistic):
    """The value at link probabilities, which is the mean unless a link enters twice. Each node is its own type."""

    statistic: Statistic
    sizes: tuple[int, ...] = eqx.field(static=True)
    flat: bool = eqx.field(static=True)  # no derivative, as with a threshold

    def __call__(self, adjacency: Matrix) -> Matrix:
        return self.statistic(adjacency)

    def mean(self, sigma: Table, counts: PerType) -> Table:
        table = jnp.zeros_like(sigma)
        for size in sorted(set(self.sizes)):  # the statistic must not see the padding
            groups = jnp.array([group for group, length in enumerate(self.sizes) if length == size])
            parts = jax.tree.map(lambda values, rows=groups, size=size: values[rows, :size], self.statistic)
            values = jax.vmap(lambda part, links: part(links))(parts, sigma[groups, :size, :size])
            table = table.at[groups, :size, :size].set(values)
        return table
