"""The links that ego receives from others."""

import numpy as np

from jaxnet.network import Network
from jaxnet.network.cells import Cells
from jaxnet.statistics.alter_indegree import AlterIndegree
from jaxnet.statistics.base import Matrix, Statistic
from jaxnet.statistics.forms.field import Field, PerCell
from jaxnet.statistics.forms.products import others_of, product
from jaxnet.statistics.forms.tables import PerType, Table


class EgoIndegree(Statistic):
    """Σ_{k≠j} G_ki / (n - 1)."""

    name = "ego_indegree"
    directed = True
    end = "ego"
    linear = True

    def __call__(self, adjacency: Matrix) -> Matrix:
        return AlterIndegree()(adjacency).T

    def mean(self, sigma: Table, counts: PerType) -> Table:
        return AlterIndegree().mean(sigma, counts).mT

    def variance(self, sigma: Table, counts: PerType) -> Table:
        return AlterIndegree().variance(sigma, counts).mT

    def sparse(self, net: Network, cells: Cells) -> Field:
        return AlterIndegree().sparse(net, cells).reversed()

    def derivative(self, cells: Cells, weights: PerCell, sigma: PerCell) -> Field:
        weights = weights / others_of(cells)[cells.ego, None]
        return product(cells, np.ones_like(sigma), weights[cells.mirror])
