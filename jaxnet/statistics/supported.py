"""The others who link to both ego and alter."""

import numpy as np

from jaxnet.network import Network
from jaxnet.network.cells import Cells
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.precision import matmul
from jaxnet.statistics.base import Matrix, Statistic
from jaxnet.statistics.forms.field import Entries, Field, PerCell
from jaxnet.statistics.forms.products import others_of, product
from jaxnet.statistics.forms.tables import PerType, Table, others, through_others


class Supported(Statistic):
    """Σ_k G_ki G_kj / (n - 1).

    Leung, section 5.
    """

    name = "supported"
    directed = True

    def __call__(self, adjacency: Matrix) -> Matrix:
        return matmul(adjacency.T, adjacency) / (len(adjacency) - 1)

    def mean(self, sigma: Table, counts: PerType) -> Table:
        return through_others(sigma.mT, sigma, counts) / others(counts)

    def variance(self, sigma: Table, counts: PerType) -> Table:
        return (self.mean(sigma, counts) - self.mean(sigma**2, counts)) / others(counts)

    def sparse(self, net: Network, cells: Cells) -> Field:
        adjacency = net.sparse_adjacency()
        forks = min(np.sum(np.diff(adjacency.indptr).astype(float) ** 2), net.n_pairs)
        require_memory(64 * forks, "Listing the pairs that share a supporter", "Use first_stage='plug-in'.")
        shared = (adjacency.T @ adjacency).tocoo()
        ego, alter, count = (
            array[shared.row != shared.col] for array in (shared.row, shared.col, shared.data)
        )
        return Field(cells, entries=[Entries(ego, alter, (count / others_of(cells)[ego])[:, None])])

    def derivative(self, cells: Cells, weights: PerCell, sigma: PerCell) -> Field:
        weights = weights / others_of(cells)[cells.ego, None]
        return product(cells, sigma, weights + weights[cells.mirror])
