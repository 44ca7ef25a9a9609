"""Whether alter links to ego."""

import numpy as np

from jaxnet.network import Network
from jaxnet.network.cells import Cells
from jaxnet.statistics.base import Matrix, Statistic
from jaxnet.statistics.forms.field import Field, PerCell
from jaxnet.statistics.forms.products import link_field
from jaxnet.statistics.forms.tables import PerType, Table


class Reciprocity(Statistic):
    """G_ji."""

    name = "reciprocity"
    directed = True
    end = "reverse"
    linear = True

    @staticmethod
    def per(size: np.ndarray) -> np.ndarray:
        return np.ones(len(size))

    def __call__(self, adjacency: Matrix) -> Matrix:
        return adjacency.T

    def mean(self, sigma: Table, counts: PerType) -> Table:
        return sigma.mT

    def variance(self, sigma: Table, counts: PerType) -> Table:
        return (sigma * (1 - sigma)).mT

    def sparse(self, net: Network, cells: Cells) -> Field:
        return link_field(net, cells).reversed()

    def derivative(self, cells: Cells, weights: PerCell, sigma: PerCell) -> Field:
        return Field.constant(cells, weights[cells.mirror])
