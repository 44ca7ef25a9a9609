"""The triangles at alter that leave ego out."""

import numpy as np

from jaxnet.network import Network
from jaxnet.network.cells import Cells
from jaxnet.network.triangles import shared_partners
from jaxnet.numerics.grouped import sum_by
from jaxnet.runtime.precision import matmul
from jaxnet.statistics.base import Matrix, Statistic
from jaxnet.statistics.forms.field import Entries, Field, Part, PerCell, by_node
from jaxnet.statistics.forms.products import others_of, product, split
from jaxnet.statistics.forms.tables import PerType, Table, column_sums, others, through_others


class AlterTriangles(Statistic):
    """Σ_{k,l≠i} G_jk G_jl G_kl / ((n - 1)(n - 2)).

    Comola and Dekel, eq. 22.
    """

    name = "alter_triangles"
    directed = False
    end = "alter"

    @staticmethod
    def per(size: np.ndarray) -> np.ndarray:
        return (size - 1.0) * (size - 2) / 2

    def __call__(self, adjacency: Matrix) -> Matrix:
        closed, n = adjacency * matmul(adjacency, adjacency), len(adjacency)
        return (closed.sum(axis=0)[None, :] - 2 * closed) / max((n - 1) * (n - 2), 1)

    def mean(self, sigma: Table, counts: PerType) -> Table:
        closed = sigma * through_others(sigma, sigma, counts)
        return (column_sums(closed, counts) - closed) / (others(counts) * others(counts, 2))

    def variance(self, sigma: Table, counts: PerType) -> Table:
        scale = 2 / (others(counts) * others(counts, 2))
        own = scale * (self.mean(sigma, counts) - self.mean(sigma**2, counts))
        # Two triangles at j covary through the link jk that they share. The rest takes i out of the sums.
        noise, paths = sigma * (1 - sigma), through_others(sigma, sigma, counts)
        shared = (
            column_sums(noise * (paths**2 - through_others(sigma**2, sigma**2, counts)), counts)
            - 2 * sigma * through_others(sigma, noise * paths, counts)
            + 2 * sigma**2 * through_others(sigma**2, noise, counts)
        )
        return own + scale**2 * shared

    def sparse(self, net: Network, cells: Cells) -> Field:
        links = net.present_links
        closed = links.value * shared_partners(links, net.n_nodes)
        source, target, closed = (array[closed > 0] for array in (links.source, links.target, closed))
        closed /= (others_of(cells).astype(float) * others_of(cells, 2))[source]
        at_node = sum_by(source, closed, net.n_nodes) + sum_by(target, closed, net.n_nodes)
        through_ego = Field(cells, entries=[Entries(source, target, -2 * closed[:, None])])
        return Field(cells, at_alter=[Part(at_node[:, None, None])]) + through_ego + through_ego.reversed()

    def derivative(self, cells: Cells, weights: PerCell, sigma: PerCell) -> Field:
        """The triangle uvl is worth the weights on its three corners, less those of egos inside it."""
        weights = weights / (others_of(cells).astype(float) * others_of(cells, 2))[cells.ego, None]
        n, kind = len(cells.types.kind), cells.types.kind
        inside = weights + weights[cells.mirror]
        table, (ego, alter, extra) = split(cells, weights)
        corner = by_node(cells.types, np.einsum("gs,gstq->gtq", cells.types.counts, table)) + sum_by(
            alter, extra, n
        )

        paths = product(cells, sigma, sigma)
        [(from_ego, _)], [(from_alter, _)], [(ego, alter, extra)] = (
            paths.at_ego,
            paths.at_alter,
            paths.entries,
        )
        twice = 2 * corner.reshape(len(kind), 1, -1)
        at_ends = Field(
            cells,
            [Part(twice * from_ego), Part(twice, from_alter)],
            [],
            [Entries(ego, alter, twice[ego, 0] * extra)],
        )
        at_middle = product(cells, sigma, sigma, middle=corner)
        return at_ends + at_middle + paths.times(-inside) + product(cells, -2 * inside * sigma, sigma)
