"""Alter's other links."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxnet.errors import FormulaError
from jaxnet.network import Network
from jaxnet.network.cells import Cells
from jaxnet.numerics.grouped import sum_by
from jaxnet.runtime.precision import matmul
from jaxnet.statistics.base import Matrix, Statistic
from jaxnet.statistics.forms.field import Entries, Field, Part, PerCell, by_node
from jaxnet.statistics.forms.products import link_field, others_of, product
from jaxnet.statistics.forms.tables import PerType, Table, column_sums, others, through_others


class AlterDegree(Statistic):
    """Σ_{k≠i} G_jk / (n - 1), with each k counted `weight` times, and only if it has i's value of `same`.

    Comola and Dekel, eq. 21.
    """

    name = "alter_degree"
    directed: ClassVar[bool] = False
    end = "alter"
    linear = True
    incoming: ClassVar[bool] = False

    weight: Any = None
    same: Any = None

    @classmethod
    def of(cls, net: Network, *, weight: str | None = None, same: str | None = None) -> Self:
        if weight is not None and not pd.api.types.is_numeric_dtype(net.attribute(weight)):
            raise FormulaError(f"weight={weight} in {cls.name}() holds categories. Use same= for those.")
        return cls(
            None if weight is None else net.attribute(weight).to_numpy(dtype=float),
            None if same is None else pd.factorize(net.attribute(same))[0],
        )

    def __call__(self, adjacency: Matrix) -> Matrix:
        counted = 1 - jnp.eye(len(adjacency), dtype=adjacency.dtype)
        counted *= 1 if self.weight is None else self.weight[None, :]
        counted *= 1 if self.same is None else self.same[:, None] == self.same[None, :]
        return matmul(counted, adjacency if self.incoming else adjacency.T) / (len(adjacency) - 1)

    def mean(self, sigma: Table, counts: PerType) -> Table:
        return self._total(sigma, counts, power=1) / others(counts)

    def variance(self, sigma: Table, counts: PerType) -> Table:
        return self._total(sigma * (1 - sigma), counts, power=2) / others(counts) ** 2

    def sparse(self, net: Network, cells: Cells) -> Field:
        types, links = cells.types, link_field(net, cells)
        worth = -1 / others_of(cells)  # where the partner is ego, the link does not count
        if self.weight is not None:
            worth *= by_node(types, np.asarray(self.weight))
        width = 1 if self.same is None else types.counts.shape[1]

        degree, entries = np.zeros((net.n_nodes, width)), []
        for partner, alter, values in (links if self.incoming else links.reversed()).entries:
            own = values * (worth.take(partner)[:, None] if np.ptp(worth) else worth[0])
            slot = alter if width == 1 else alter * width + types.kind[partner]
            degree -= sum_by(slot, own[:, 0], degree.size).reshape(degree.shape)
            entries.append(Entries(partner, alter, own))
        if self.same is not None:
            for members, codes in zip(net.group_members, np.asarray(self.same)[:, :width], strict=True):
                degree[members] = degree[members] @ (codes[:, None] == codes)
        return Field(cells, at_alter=[Part(degree[..., None])], entries=entries)

    def derivative(self, cells: Cells, weights: PerCell, sigma: PerCell) -> Field:
        added = np.ones(
            len(cells)
        )  # for the pair (i, k), what a link to k adds to the degree that i looks at
        if self.weight is not None:
            added *= by_node(cells.types, np.asarray(self.weight))[cells.alter]
        if self.same is not None:
            codes = by_node(cells.types, np.asarray(self.same))
            added *= codes[cells.ego] == codes[cells.alter]
        weights = weights / others_of(cells)[cells.ego, None]
        outgoing = product(cells, weights[cells.mirror], added[:, None])
        return outgoing.reversed() if self.incoming else outgoing

    def _total(self, links: Table, counts: PerType, power: int) -> Table:
        into_alter = links if self.incoming else links.mT
        if self.weight is not None:
            into_alter = into_alter * self.weight[:, :, None] ** power
        if self.same is None:
            return column_sums(into_alter, counts)
        alike = (self.same[:, :, None] == self.same[:, None, :]).astype(links.dtype)
        return through_others(alike, into_alter, counts)
