"""Which links may be correlated, and the variance of a regression's score if they are.

On cells that needs nothing n x n. Every pair of a cell has the same score if it is observed and unlinked. Only
links, unobserved pairs and pairs with unusual covariates depart from that, and they are few.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxnet.dyadic.kernels.expansion import Clusters
from jaxnet.inference.clusters import Square
from jaxnet.network import Network
from jaxnet.network.cells import Cells
from jaxnet.network.pairs import Positions, pair_keys, split_keys
from jaxnet.numerics.grouped import sum_by


class PairDependence(NamedTuple):
    """The `kind` of correlation that is allowed for, and each node's cluster if it has to do with clusters."""

    kind: Clusters
    codes: Int[np.ndarray, " n"] = np.zeros(0, dtype=int)

    @property
    def size(self) -> int:
        """The number of clusters."""
        return int(self.codes.max(initial=-1)) + 1


def group_meat(by_node: Float[np.ndarray, "n p"], dependence: PairDependence) -> Square:
    """Σ s s' over clusters that no pair spans, given the total score of each node's pairs."""
    totals = sum_by(dependence.codes, by_node, dependence.size) / 2
    return totals.T @ totals


@dataclass(frozen=True, eq=False)
class CellScores:
    """An ordered pair in cell c with link G has the score `slope[c] * (G - mean[c])`.

    An undirected link is two ordered pairs, each with half the slope.
    """

    net: Network
    cells: Cells
    slope: Float[np.ndarray, "cells p"]
    mean: Float[np.ndarray, " cells"]

    def by_pair(self) -> Square:
        """Σ s s' over unordered pairs, with s the sum of the scores of both directions."""
        ego, alter, change = self._departures
        before = self._unlinked[self.cells.locate(ego, alter)]
        everywhere = self._unlinked.T @ (self.cells.pairs[:, None] * self._unlinked) / 2
        return everywhere + (before + change).T @ (before + change) - before.T @ before

    def by_shared_node(self) -> Square:
        """Σ s s' over all two pairs that share a node (Fafchamps and Gubert 2007)."""
        return self.node_totals.T @ self.node_totals - self.by_pair()

    @cached_property
    def _unlinked(self) -> Float[np.ndarray, "cells p"]:
        """The score of an unordered pair with no link either way."""
        one_way = -self.slope * self.mean[:, None]
        return one_way + one_way[self.cells.mirror]

    @cached_property
    def _departures(self) -> tuple[Positions, Positions, Float[np.ndarray, "pairs p"]]:
        """The unordered pairs that are linked or unobserved, and what that adds to their score."""
        links = self.net.links
        cell = self.cells.locate(links.source, links.target)
        surprise = np.where(np.isnan(links.value), self.mean[cell], links.value)
        change = self.slope[cell] * surprise[:, None]
        if not self.net.directed:
            return links.source, links.target, 2 * change
        keys = pair_keys(np.minimum(links.source, links.target), np.maximum(links.source, links.target))
        keys, pair = np.unique(keys, return_inverse=True)
        return *split_keys(keys), sum_by(pair, change, len(keys))

    @cached_property
    def node_totals(self) -> Float[np.ndarray, "n p"]:
        """The sum of the scores of each node's pairs."""
        cells, types, n = self.cells, self.cells.types, self.net.n_nodes
        width, common = types.counts.shape[1], np.count_nonzero(cells.common >= 0)

        # First as if each pair were in the common cell of its two types.
        ego, alter = cells.ego[:common], cells.alter[:common]
        partners = types.counts.ravel()[types.flat[alter]] - (types.flat[ego] == types.flat[alter])
        by_type = sum_by(
            cells.slot[:common] // width, partners[:, None] * self._unlinked[:common], types.counts.size
        )
        totals = by_type[types.flat]

        replaced = cells.common[cells.slot[cells.special_cell]]
        unusual = self._unlinked[cells.special_cell] - (replaced >= 0)[:, None] * self._unlinked[replaced]
        totals += sum_by(split_keys(cells.special_keys)[0], unusual, n)
        ego, alter, change = self._departures
        return totals + sum_by(ego, change, n) + sum_by(alter, change, n)
