"""Cells: sets of ordered pairs that a model cannot tell apart.

A node's type is its group and its values of some columns. A cell holds the pairs with one type of ego, one
type of alter and the same pair covariates in both directions. Pairs with the usual value of every pair
covariate fill the *common* cells, one for each two types, and are counted by subtraction. Only the *special*
pairs are ever listed, so nothing is n x n unless every node is its own type.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnet.network.data import Links, NetworkData
from jaxnet.network.pairs import Positions, find_keys, pair_keys, split_keys
from jaxnet.numerics.grouped import sum_by
from jaxnet.runtime.chunks import by_chunks
from jaxnet.runtime.limits import require_memory

PerCell = Int[np.ndarray, " cells"]


@dataclass(frozen=True, eq=False)
class Types:
    """Each node's group, and its type number within that group, by these `columns`."""

    group: Int[np.ndarray, " n"]
    kind: Int[np.ndarray, " n"]
    columns: tuple[str, ...] | None

    @classmethod
    def of(cls, net: NetworkData, columns: Sequence[str] | None) -> "Types":
        """Types by these columns; with None, every node is a type of its own."""
        group = net.group_codes
        values = [np.arange(net.n_nodes)] if columns is None else [net.attribute(name) for name in columns]
        code = combined_codes([group, *values])
        first = np.full(len(net.group_sizes), net.n_nodes)
        np.minimum.at(first, group, code)
        return cls(group, code - first[group], None if columns is None else tuple(columns))

    @cached_property
    def counts(self) -> Int[np.ndarray, "groups types"]:
        """The number of nodes of each type, with zeros where a group has fewer types than others."""
        groups, types = self.group.max() + 1, self.kind.max() + 1
        return np.bincount(self.group * types + self.kind, minlength=groups * types).reshape(groups, types)

    @property
    def n_slots(self) -> float:
        """The number of pairs of types that both have nodes in one group."""
        return float(np.sum(np.count_nonzero(self.counts, axis=1).astype(float) ** 2))

    @cached_property
    def flat(self) -> Int[np.ndarray, " n"]:
        """Each node's position in `counts.ravel()`."""
        return self.group * self.counts.shape[1] + self.kind

    @cached_property
    def order(self) -> Int[np.ndarray, " n"]:
        """The nodes, sorted by group and type."""
        return np.argsort(self._narrow[0], kind="stable")

    def member(self, flat: np.ndarray, rank: np.ndarray | int) -> np.ndarray:
        """The node that comes at `rank` among those of the type at position `flat`."""
        counts = self.counts.ravel()
        return self.order[(np.cumsum(counts) - counts)[flat] + rank]

    def slot(self, ego: Positions, alter: Positions) -> Positions:
        """The position of each pair in a flattened table of groups x ego types x alter types."""
        flat, kind = self._narrow
        slot = np.multiply(flat.take(ego), self.counts.shape[1], dtype=np.int64)
        slot += kind.take(alter)
        return slot

    @cached_property
    def _narrow(self) -> tuple[np.ndarray, np.ndarray]:
        """`flat` and `kind` in few bytes, which sort faster and stay in the cache."""
        flat, kind = self.counts.size, self.counts.shape[1]
        return self.flat.astype(np.min_scalar_type(flat)), self.kind.astype(np.min_scalar_type(kind))

    def totals(self, values: Float[np.ndarray, "n *rest"]) -> Float[np.ndarray, "groups types *rest"]:
        """Sums over the nodes of each type."""
        return sum_by(self.flat, values, self.counts.size).reshape(*self.counts.shape, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class Cells:
    """The non-empty cells of a network: the common ones, then the special ones.

    Attributes:
        ego, alter: The nodes of one pair in each cell, on which to evaluate a formula.
        slot: Each cell's position in the table of types.
        pairs: The number of ordered pairs in each cell.
        mirror: The cell of the reversed pairs.
        common: The common cell at each position of the table of types, or -1.
        special_keys, special_cell: The special pairs, sorted, and the cell of each.
        links: The network's. A fit asks for their cells several times, so those are looked up once.
    """

    types: Types
    ego: PerCell
    alter: PerCell
    slot: PerCell
    pairs: Float[np.ndarray, " cells"]
    mirror: PerCell
    common: Int[np.ndarray, " slots"]
    special_keys: Positions
    special_cell: Positions
    links: Links

    def __len__(self) -> int:
        return len(self.pairs)

    def locate(self, ego: Positions, alter: Positions) -> Positions:
        """The cell of each ordered pair of distinct nodes in one group."""
        if ego is self.links.source and alter is self.links.target:
            return self._of_links
        if ego is self.links.target and alter is self.links.source:
            return self.mirror.take(self._of_links)
        return self.look_up(ego, alter)

    @cached_property
    def _of_links(self) -> Positions:
        return self.look_up(self.links.source, self.links.target)

    def look_up(self, ego: Positions, alter: Positions) -> Positions:
        """`locate`, without its memory of the links."""
        cell = by_chunks(lambda *ends: self.common.take(self.types.slot(*ends)), ego, alter)
        if len(self.special_keys):
            row = find_keys(self.special_keys, pair_keys(ego, alter))
            cell[row >= 0] = self.special_cell[row[row >= 0]]
        return cell

    def count(self, links: Links, directed: bool, weighted: bool = True) -> Float[np.ndarray, " cells"]:
        """The links in each cell. An undirected link counts in the cells of both its ordered pairs."""
        total = np.bincount(
            self.locate(links.source, links.target), links.value if weighted else None, len(self)
        ).astype(float)
        return total if directed else total + total[self.mirror]

    def observed(self, net: NetworkData) -> Float[np.ndarray, " cells"]:
        """The ordered pairs in each cell whose link is observed."""
        return self.pairs - self.count(net.unobserved_links, net.directed, weighted=False)


def make_cells(
    net: NetworkData,
    node_columns: Sequence[str] | None,
    pair_columns: Sequence[str] = (),
    *,
    bytes_per_cell: float = 200,
) -> Cells:
    """The cells by these columns. With `node_columns=None` each pair is a cell: the dense path.

    `bytes_per_cell` is the caller's working memory, for the refusal of data that are too large.
    """
    types = Types.of(net, node_columns)
    counts = types.counts
    width = counts.shape[1]
    remedy = "Round continuous attributes to a few values, or split the data into networks with group=."
    task = f"A table of all pairs of {width:,} {'nodes' if node_columns is None else 'types of node'}"
    require_memory(24.0 * counts.size * width + bytes_per_cell * types.n_slots, task, remedy)

    keys, pattern = special_pairs(net, () if node_columns is None else pair_columns)
    source, target = split_keys(keys)
    special_slot = types.slot(source, target)
    pairs = (counts[:, :, None] * (counts[:, None, :] - np.eye(width, dtype=np.int64))).ravel()
    pairs -= np.bincount(special_slot, minlength=len(pairs))
    slot = np.flatnonzero(pairs)
    common = np.full(len(pairs), -1)
    common[slot] = np.arange(len(slot))
    ego, alter = _common_examples(types, slot, keys)
    mirror = common[types.slot(alter, ego)]

    reverse = find_keys(keys, pair_keys(target, source))
    special = combined_codes([special_slot, pattern, pattern[reverse]])
    example = np.zeros(special.max(initial=-1) + 1, dtype=np.int64)
    example[special] = np.arange(len(special))
    return Cells(
        types,
        ego=np.concatenate([ego, source[example]]),
        alter=np.concatenate([alter, target[example]]),
        slot=np.concatenate([slot, special_slot[example]]),
        pairs=np.concatenate([pairs[slot], np.bincount(special)]).astype(float),
        mirror=np.concatenate([mirror, len(slot) + special[reverse[example]]]),
        common=common,
        special_keys=keys,
        special_cell=len(slot) + special,
        links=net.present_links,
    )


def special_pairs(net: NetworkData, columns: Sequence[str]) -> tuple[Positions, Positions]:
    """Sorted keys of the pairs with unusual covariates in either direction, and a code for their values."""
    if not columns:
        return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)
    listed = net.pair_table.keys
    all_listed = len(listed) == net.n_pairs * (1 if net.directed else 2)
    rows = len(listed) + (not all_listed)
    pattern = combined_codes([net.listed_then_unlisted(column).iloc[:rows] for column in columns])
    usual = np.bincount(pattern).argmax() if all_listed else pattern[-1]
    unusual = listed[pattern[: len(listed)] != usual]
    keys = np.union1d(unusual, pair_keys(*split_keys(unusual)[::-1]))
    return keys, pattern[find_keys(listed, keys)]


def combined_codes(columns: Sequence[np.ndarray | pd.Series]) -> np.ndarray:
    """Numbers from 0 for the distinct rows of these columns, in sorted order. Missing is a value too."""
    code = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        part = _ranks(column)
        code = _ranks(code * (part.max(initial=0) + 1) + part) if code.any() else part
    return code


def _ranks(column: np.ndarray | pd.Series) -> np.ndarray:
    """Each value's place among the distinct ones. Small whole numbers need no hashing."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "bi" and len(column):
        values = np.asarray(column, dtype=np.int64)
        if values.min() >= 0 and values.max() < 4 * len(values):
            return (np.cumsum(np.bincount(values) > 0) - 1).take(values)
    return pd.factorize(column, sort=True, use_na_sentinel=False)[0]


def _common_examples(types: Types, slot: PerCell, special_keys: Positions) -> tuple[PerCell, PerCell]:
    """One pair of each common cell: the first of its block that is neither special nor a node with itself."""
    counts, width = types.counts.ravel(), types.counts.shape[1]
    rank = np.empty(len(types.flat), dtype=np.int64)
    rank[types.order] = np.arange(len(rank)) - np.repeat(np.cumsum(counts) - counts, counts)
    early = np.flatnonzero(rank * counts[types.flat] <= len(special_keys))  # later ones cannot be in the way
    ego, alter = (np.concatenate([end, early]) for end in split_keys(special_keys))
    block, place = types.slot(ego, alter), rank[ego] * counts[types.flat[alter]] + rank[alter]
    order = np.lexsort([place, block])
    block, place = block[order], place[order]
    unbroken = place == np.arange(len(block)) - np.searchsorted(block, block)
    first_free = np.bincount(block[unbroken], minlength=len(counts) * width)[slot]

    ego_type = slot // width
    alter_type = ego_type // width * width + slot % width
    row, column = np.divmod(first_free, counts[alter_type])
    return types.member(ego_type, row), types.member(alter_type, column)
