"""Cells for a continuous pair regressor, such as a distance: pairs of coarse types, split on a fine grid of its values.

The pairs are counted a tile at a time, so nothing is n x n. The grid is finest where the links are, and it depends on
neither the order of the nodes nor the units.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, UInt64

from jaxnet.formula.pair_formula import Design, PairFormula
from jaxnet.network import Network
from jaxnet.network.cells import Cells
from jaxnet.network.pair_list import PairList
from jaxnet.network.pairs import Positions, find_keys
from jaxnet.numerics.arrays import ratio

_STEPS = 64  # to a standard deviation, at the centre; farther out they grow with the distance from it
ERROR = (2 / 12) ** 0.5 / _STEPS  # at most, in root mean square over the links' standard deviation
_LEAST_RUNS, _RUNS_OF_NODE = 4, 256  # in a whole cell, and in all of those of which a node is the ego

Keys = UInt64[np.ndarray, " pairs"]


@dataclass(frozen=True, eq=False)
class RegressorGrid:
    """The columns of a design that take many values, with their mean and standard deviation over the links."""

    formula: PairFormula
    net: Network
    like: Design
    continuous: Bool[np.ndarray, " columns"]
    centre: Float[np.ndarray, " continuous"]
    spread: Float[np.ndarray, " continuous"]

    @classmethod
    def of(cls, formula: PairFormula, net: Network, examples: Cells) -> "RegressorGrid":
        """The `examples` hold every category of the nodes."""
        links = net.present_links if net.directed else net.present_links.both_ways()
        design = formula.design(net, np.r_[links.source, examples.ego], np.r_[links.target, examples.alter])
        values = _columns(design)[: len(links.source)]
        continuous = np.array([len(pd.unique(column)) > 4 * _STEPS for column in values.T])
        return cls(
            formula,
            net,
            design,
            continuous,
            *(take(values[:, continuous], axis=0) for take in (np.mean, np.std)),
        )

    def snapped(self, design: Design) -> Design:
        """The design with each value at its nearest point of the grid."""
        values = _columns(design).copy()
        values[:, self.continuous] = self.centre + self.spread * np.sinh(self._steps(values) / _STEPS)
        if design.offset is None:
            return replace(design, matrix=values)
        return replace(design, matrix=values[:, :-1], offset=values[:, -1])

    def keys(self, whole: Cells, ego: Positions, alter: Positions) -> tuple[Keys, Keys]:
        """Hashes that pairs share if their types and regressors agree both ways; and those of the reversed pairs."""
        out, back = self._one_way(whole, ego, alter), self._one_way(whole, alter, ego)
        return pd.util.hash_array(out) ^ back, pd.util.hash_array(back) ^ out

    def _one_way(self, whole: Cells, ego: Positions, alter: Positions) -> Keys:
        values = _columns(self.formula.design(self.net, ego, alter, self.like))
        key = pd.util.hash_array(whole.types.slot(ego, alter))
        for column in (*values.T[~self.continuous], *self._steps(values).T):
            # Single precision hides the last digits, which can vary between evaluations. The sum turns -0 into 0.
            key = pd.util.hash_array(key ^ (column.astype(np.float32) + 0).view(np.uint32))
        return key

    def _steps(self, values: np.ndarray) -> np.ndarray:
        return np.rint(_STEPS * np.arcsinh((values[:, self.continuous] - self.centre) / self.spread))


@dataclass(frozen=True, eq=False)
class GridCells(Cells):
    """The `whole` cells of some types, each split by the grid. `parent` is the one that a cell comes from."""

    grid: RegressorGrid
    whole: Cells
    parent: Int[np.ndarray, " cells"]
    keys: Keys

    @classmethod
    def of(cls, grid: RegressorGrid, whole: Cells, most: int) -> "GridCells | None":
        """None if there would be more than `most`."""
        pairs = PairList(grid.net)
        keys, table = np.empty(0, np.uint64), np.empty((0, 3), np.int64)  # each cell's example, and its pairs
        for first, second, _ in map(pairs.tile, range(pairs.n_tiles)):
            code, distinct = pd.factorize(np.concatenate(grid.keys(whole, first, second)), sort=True)
            found = np.zeros((len(distinct), 3), np.int64)
            found[code, 0], found[code, 1] = np.r_[first, second], np.r_[second, first]
            new = find_keys(keys, distinct) < 0
            places = np.searchsorted(keys, distinct[new])
            keys, table = np.insert(keys, places, distinct[new]), np.insert(table, places, found[new], axis=0)
            table[np.searchsorted(keys, distinct), 2] += np.bincount(code)
            if len(keys) > most:
                return None
        ego, alter, count = table.T.copy()
        mirror, parent = np.searchsorted(keys, grid.keys(whole, ego, alter)[1]), whole.locate(ego, alter)
        split = {
            "ego": ego,
            "alter": alter,
            "slot": whole.slot[parent],
            "pairs": count.astype(float),
            "mirror": mirror,
        }
        kept = {
            name: getattr(whole, name)
            for name in ("types", "common", "special_keys", "special_cell", "links")
        }
        return cls(**kept, **split, grid=grid, whole=whole, parent=parent, keys=keys)

    def shared_out(self, totals: Float[np.ndarray, "whole k"]) -> Float[np.ndarray, "cells k"]:
        """Totals over the whole cells, divided among their parts by the number of pairs."""
        return totals[self.parent] * (self.pairs / self.whole.pairs[self.parent])[:, None]

    def expected_links(
        self, sigma: Float[np.ndarray, " cells"]
    ) -> Iterator[tuple[Positions, Positions, np.ndarray]]:
        """Nodes, cells of which they are the ego, and the links that they expect: to send, then to receive if directed.

        Members of a type differ in these, as in where they live. Each whole cell is cut into a few runs that expect
        equally many links, and a run's middle cell stands for it.
        """
        net, width = self.grid.net, self.types.counts.shape[1]
        pairs, sides = PairList(net), [sigma, sigma[self.mirror]][: 1 + net.directed]
        count = max(_LEAST_RUNS, _RUNS_OF_NODE // width)
        runs = [self._runs(each, count) for each in sides]
        totals = np.zeros((len(sides), net.n_nodes * width * count))
        for first, second, _ in map(pairs.tile, range(pairs.n_tiles)):
            cell = self.look_up(first, second)
            for ego, alter, own in [(first, second, cell), (second, first, self.mirror[cell])]:
                place = (ego * width + self.types.kind[alter]) * count
                for total, chance, (run, _) in zip(totals, sides, runs, strict=True):
                    np.add.at(total, place + run[own], chance[own])
        for total, (_, middle) in zip(totals, runs, strict=True):
            (place,) = total.nonzero()
            node, rest = np.divmod(place, width * count)
            yield node, middle[self.types.flat[node] * width * count + rest], total[place]

    def _runs(self, sigma: Float[np.ndarray, " cells"], count: int) -> tuple[Positions, Positions]:
        """Each cell's run within its slot, by rising probability; and the middle cell of each slot's runs."""
        order, mass = np.lexsort((sigma, self.slot)), sigma * self.pairs
        slot, share = self.slot[order], ratio(mass, np.bincount(self.slot, mass)[self.slot])[order]
        reached = pd.Series(share).groupby(slot).cumsum().to_numpy() - share / 2
        run, place = np.empty(len(order), np.int64), np.minimum(count * reached, count - 1e-9)
        run[order] = place
        middle, outside_in = np.zeros((slot[-1] + 1) * count, np.int64), np.argsort(-abs(place % 1 - 0.5))
        middle[(slot * count + run[order])[outside_in]] = order[outside_in]
        return run, middle

    def look_up(self, ego: Positions, alter: Positions) -> Positions:
        if not len(ego):
            return np.empty(0, np.int64)
        return np.searchsorted(self.keys, self.grid.keys(self.whole, ego, alter)[0])


def _columns(design: Design) -> Float[np.ndarray, "pairs columns"]:
    return design.matrix if design.offset is None else np.c_[design.matrix, design.offset]
