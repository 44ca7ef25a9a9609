"""Alter's diffusion centrality."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp

from jaxnet.errors import FormulaError
from jaxnet.network import Network
from jaxnet.statistics.base import Matrix, Statistic
from jaxnet.statistics.forms.tables import PerType, Table, column_sums, others, through_others


class AlterDiffusion(Statistic):
    """Σ_{t=1..steps} q^t (walks of length t from j that avoid i) / (n - 1).

    Comola and Dekel, Remark 3. A walk that uses a link twice needs it only once. The mean allows for that
    exactly up to three steps, and beyond that for walks that turn straight back.
    """

    name = "alter_diffusion"
    end = "alter"

    q: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    one_way: bool = eqx.field(static=True)

    @classmethod
    def of(cls, net: Network, q: float, steps: int) -> Self:  # type: ignore[override]
        if isinstance(q, str) or not isinstance(steps, int) or not 0 < q <= 1 or steps < 1:
            raise FormulaError("alter_diffusion(q, steps) takes a probability and a whole number of steps.")
        return cls(q, steps, net.directed)

    def __call__(self, adjacency: Matrix) -> Matrix:
        return self.mean(adjacency[None], jnp.ones_like(adjacency[:1]))[0]

    def mean(self, sigma: Table, counts: PerType) -> Table:
        noise = sigma * (1 - sigma)
        there_and_back = 0 if self.one_way else column_sums(noise, counts)
        same_link_thrice = column_sums(noise.mT * (sigma if self.one_way else 1 - sigma), counts)
        earlier, walks = jnp.ones_like(sigma), column_sums(sigma.mT, counts)
        total = self.q * walks
        for length in range(2, self.steps + 1):
            earlier, walks = walks, through_others(walks, sigma.mT, counts) + there_and_back * earlier
            if length == 3:
                walks += same_link_thrice
            total += self.q**length * walks
        return total / others(counts)
