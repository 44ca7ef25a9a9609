"""Values on all ordered pairs of a network, held without an n x n array."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxnet.network.cells import Cells, Types
from jaxnet.network.pairs import Positions, find_keys, first_of_runs, pair_keys, split_keys
from jaxnet.numerics.grouped import sum_by

# Entry [u, t] goes with node u when the other end of the pair has type t. One column serves all types.
ByNode = Float[np.ndarray, "n types q"]
PerCell = Float[np.ndarray, "cells q"]


class Part(NamedTuple):
    """A vector at one end of a pair, times a number at the other end."""

    vector: ByNode
    factor: ByNode | None = None


class Entries(NamedTuple):
    """Additions to single pairs, which may repeat."""

    ego: Positions
    alter: Positions
    values: Float[np.ndarray, "pairs q"]


@dataclass(frozen=True, eq=False)
class Field:
    """A vector of length q for each pair: a background made of parts at either end, plus sparse entries.

    Alter's degree without ego is one: the degree is a part at alter, and ego's link is an entry.
    """

    cells: Cells
    at_ego: list[Part] = field(default_factory=list)
    at_alter: list[Part] = field(default_factory=list)
    entries: list[Entries] = field(default_factory=list)

    @classmethod
    def constant(cls, cells: Cells, values: PerCell) -> "Field":
        """One value for each cell."""
        background = cls(cells, [Part(by_node(cells.types, common_table(cells, values)))])
        return background._exact_at(cells.special_keys, values[cells.special_cell])

    def __add__(self, other: "Field") -> "Field":
        at_ego, at_alter = _merged(self.at_ego + other.at_ego), _merged(self.at_alter + other.at_alter)
        return Field(self.cells, at_ego, at_alter, self.entries + other.entries)

    def reversed(self) -> "Field":
        """The transpose."""
        entries = [Entries(alter, ego, values) for ego, alter, values in self.entries]
        return Field(self.cells, self.at_alter, self.at_ego, entries)

    def times(self, values: PerCell) -> "Field":
        """The product with one value for each cell."""
        types, table = self.cells.types, common_table(self.cells, values)
        scaled = Field(
            self.cells,
            [Part(vector * by_node(types, table), factor) for vector, factor in self.at_ego],
            [Part(vector * by_node(types, table.swapaxes(1, 2)), factor) for vector, factor in self.at_alter],
        )
        keys = self._exceptions()
        return scaled._exact_at(keys, self._at(keys) * values[self.cells.locate(*split_keys(keys))])

    @staticmethod
    def map(function: Callable[..., np.ndarray], fields: Sequence["Field"]) -> "Field":
        """A function of fields whose backgrounds are single parts at alter."""
        backgrounds = [each.at_alter[0].vector if each.at_alter else np.zeros((1, 1, 1)) for each in fields]
        background = function(*backgrounds)
        shape = (len(fields[0].cells.types.kind), *background.shape[1:])
        mapped = Field(fields[0].cells, at_alter=[Part(np.broadcast_to(background, shape))])
        keys = replace(mapped, entries=[entries for each in fields for entries in each.entries])._exceptions()
        return mapped._exact_at(keys, function(*(each._at(keys) for each in fields)))

    def at(self, ego: Positions, alter: Positions) -> Float[np.ndarray, "pairs q"]:
        """The values on these pairs."""
        keys, asked = self._exceptions(), pair_keys(ego, alter)
        values, place = self._background(ego, alter), find_keys(keys, asked)
        values[place >= 0] = self._at(keys)[place[place >= 0]]
        return values

    def cell_sums(self) -> Float[np.ndarray, " cells"]:
        """The sum over each cell's pairs, for a field of numbers whose parts have no factor."""
        cells, types = self.cells, self.cells.types
        partners = types.counts[:, None, :] - np.eye(types.counts.shape[1])
        table = np.zeros(partners.shape)
        for part in self.at_ego:
            table += types.totals(part.vector[..., 0]) * partners
        for part in self.at_alter:
            table += (types.totals(part.vector[..., 0]) * partners).swapaxes(1, 2)

        special = split_keys(cells.special_keys)
        background = self._background(*special)[:, 0]
        common = table.ravel() - sum_by(types.slot(*special), background, table.size)
        sums = sum_by(cells.special_cell, background, len(cells))
        sums[cells.common[cells.common >= 0]] += common[cells.common >= 0]
        for ego, alter, values in self.entries:
            sums += sum_by(cells.locate(ego, alter), values[:, 0], len(cells))
        return sums

    def gram(self, weights: Float[np.ndarray, " cells"]) -> Float[np.ndarray, "q q"]:
        """The sum over pairs of weight x value x value', given a weight for each cell."""
        types = self.cells.types
        table = common_table(self.cells, weights[:, None])[..., 0]
        cross = sum(_across(types, table, ego, alter) for ego in self.at_ego for alter in self.at_alter)
        total = _along(types, table, self.at_ego) + _along(types, table.swapaxes(1, 2), self.at_alter)

        # That took the background for every pair, and each node as its own partner. Put those right.
        keys, nodes = self._exceptions(), np.arange(len(types.kind))
        ego, alter = split_keys(keys)
        total += _weighted_square(self._at(keys), weights[self.cells.locate(ego, alter)])
        for ends in [(ego, alter), (nodes, nodes)]:
            total -= _weighted_square(self._background(*ends), table.ravel()[types.slot(*ends)])
        return total + cross + np.transpose(cross)

    def _background(self, ego: Positions, alter: Positions) -> Float[np.ndarray, "pairs q"]:
        kind = self.cells.types.kind

        def pick(values: ByNode, node: Positions, other: Positions) -> np.ndarray:
            return values[node, kind[other] if values.shape[1] > 1 else 0]

        total = np.zeros((len(ego), 1))
        for parts, near, far in [(self.at_ego, ego, alter), (self.at_alter, alter, ego)]:
            for vector, factor in parts:
                total = total + pick(vector, near, far) * (1 if factor is None else pick(factor, far, near))
        return total

    def _exceptions(self) -> Positions:
        """Sorted keys of the pairs that have an entry or are special."""
        keys = [pair_keys(ego, alter) for ego, alter, _ in self.entries]
        merged = np.sort(np.concatenate([self.cells.special_keys, *keys]))
        return merged[first_of_runs(merged)]

    def _at(self, keys: Positions) -> Float[np.ndarray, "pairs q"]:
        """The values at sorted keys that include every entry."""
        total = self._background(*split_keys(keys))
        for ego, alter, values in self.entries:
            total = total + sum_by(find_keys(keys, pair_keys(ego, alter)), values, len(keys))
        return total

    def _exact_at(self, keys: Positions, values: np.ndarray) -> "Field":
        """This background, with entries that give these pairs these values."""
        ends = split_keys(keys)
        return replace(self, entries=[Entries(*ends, values - self._background(*ends))])


def common_table(cells: Cells, values: PerCell) -> Float[np.ndarray, "groups types types q"]:
    """The common cells' values as a table of types, with zeros where there is no such cell."""
    table = np.where(cells.common[:, None] >= 0, values[cells.common], 0)
    return table.reshape(*cells.types.counts.shape, -1, values.shape[1])


def by_node(types: Types, table: np.ndarray) -> np.ndarray:
    """Each node's row of a table of types."""
    return table[types.group, types.kind]


def _merged(parts: list[Part]) -> list[Part]:
    plain = [part.vector for part in parts if part.factor is None]
    products = [part for part in parts if part.factor is not None]
    return [Part(sum(plain[1:], plain[0])), *products] if plain else products


def _weighted_square(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return values.T @ (weights[:, None] * values)


def _spread(types: Types, *factors: ByNode | None) -> ByNode:
    """The product of the factors that are there, with a column for every type."""
    product = np.ones((len(types.kind), types.counts.shape[1], 1))
    for factor in factors:
        product = product if factor is None else product * factor
    return product


def _along(types: Types, weights: np.ndarray, parts: list[Part]) -> np.ndarray:
    """The background's sum of squares, from products of two parts at the same end."""
    total = np.zeros(())
    for first in parts:
        for second in parts:
            far_end = types.totals(_spread(types, first.factor, second.factor)[..., 0]).swapaxes(1, 2)
            left = by_node(types, weights * far_end)[..., None] * first.vector
            total = total + np.tensordot(left, np.broadcast_to(second.vector, left.shape), ([0, 1], [0, 1]))
    return total


def _across(types: Types, weights: np.ndarray, ego: Part, alter: Part) -> np.ndarray:
    """The same, from a part at ego times one at alter: within a block of types, a product of two sums."""
    left = types.totals(_spread(types, ego.vector, alter.factor))
    right = types.totals(_spread(types, alter.vector, ego.factor)).swapaxes(1, 2)
    return np.tensordot(weights[..., None] * left, right, ([0, 1, 2], [0, 1, 2]))
