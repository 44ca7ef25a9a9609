"""The data of a network: nodes with attributes, links, and pair covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jaxnet.errors import DataError, FormulaError, listing, suggestion, warn
from jaxnet.network.columns import find_column
from jaxnet.network.dropped import Dropped
from jaxnet.network.pairs import Positions, find_keys, pair_keys, split_keys
from jaxnet.runtime.limits import require_memory

_MANY_AT_CAP = 0.25


@dataclass(frozen=True, eq=False)
class Links:
    """Links between node positions, sorted, each once; an undirected one has `source < target`.

    `value` is 1, or 0.5 for a discordant report, or NaN where the link is unobserved.
    """

    source: Positions
    target: Positions
    value: Float[np.ndarray, " pairs"]

    def where(self, keep: np.ndarray) -> "Links":
        """The links that `keep` marks."""
        return self if keep.all() else Links(self.source[keep], self.target[keep], self.value[keep])

    def both_ways(self) -> "Links":
        """Undirected links as ordered pairs: these, then their reverses."""
        ends = [self.source, self.target]
        return Links(np.concatenate(ends), np.concatenate(ends[::-1]), np.tile(self.value, 2))


@dataclass(frozen=True, eq=False)
class PairTable:
    """Covariates of the ordered pairs with the sorted `keys`, and each column's value for all other pairs."""

    keys: Positions = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    values: pd.DataFrame = field(default_factory=pd.DataFrame)
    unlisted: Mapping[str, Any] = field(default_factory=dict)

    def where(self, keep: np.ndarray) -> "PairTable":
        """The pairs that `keep` marks."""
        if keep.all():
            return self
        return PairTable(self.keys[keep], self.values[keep].reset_index(drop=True), self.unlisted)


@dataclass(frozen=True, eq=False, repr=False)
class NetworkData:
    """What a `Network` holds, and the accessors through which the models read it. Pairs are by node position."""

    nodes: pd.DataFrame
    _links: Links
    directed: bool
    group: str | None = None
    _pairs: PairTable = field(default_factory=PairTable)
    notes: tuple[str, ...] = ()
    dropped: Dropped = field(default_factory=Dropped)
    _reports: str = "either"
    _impossible: Positions = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    cap: int | None = None
    self_pairs: pd.DataFrame | None = None

    @property
    def n_nodes(self) -> int:
        """The number of nodes, over all groups."""
        return len(self.nodes)

    @property
    def n_links(self) -> int:
        """The number of observed links; an undirected one counts once."""
        return len(self.present_links.value)

    @property
    def n_pairs(self) -> int:
        """The number of possible links, observed or not: pairs within groups, ordered if directed."""
        ordered = int(self.group_sizes @ (self.group_sizes - 1))
        return ordered if self.directed else ordered // 2

    @property
    def edges(self) -> pd.DataFrame:
        """Links by id, in columns `source`, `target` and `link` (1, 0.5 if discordant, NaN if unobserved)."""
        return self.pair_ids(self._links.source, self._links.target).assign(link=self._links.value)

    @property
    def dyads(self) -> pd.DataFrame:
        """The listed pair covariates by id, one row for each ordered pair."""
        return pd.concat([self.pair_ids(*split_keys(self._pairs.keys)), self._pairs.values], axis=1)

    def adjacency(self) -> Float[np.ndarray, "n n"]:
        """The dense adjacency matrix, in the order of `nodes`, with NaN for unobserved links."""
        require_memory(8.0 * self.n_nodes**2, "A dense adjacency matrix", "Use sparse_adjacency().")
        return self.sparse_matrix(self._links).toarray()

    def sparse_adjacency(self) -> sparse.csr_array:
        """The observed links as a SciPy sparse matrix, in the order of `nodes`."""
        return self.sparse_matrix(self.present_links)

    def __repr__(self) -> str:
        parts = [f"{self.n_nodes:,} nodes", f"{self.n_links:,} {'' if self.directed else 'un'}directed links"]
        if self.group is not None:
            parts.append(f"{len(self.group_sizes):,} groups by {self.group!r}")
        if self._n_unknown:
            parts.append(f"{self._n_unknown:,} unobserved pairs")
        if len(self._impossible):
            parts.append(f"{len(self._impossible):,} pairs that cannot link")
        return f"Network({', '.join(parts)})"

    @property
    def links(self) -> Links:
        """The links by position, with those that are unobserved."""
        return self._links

    @property
    def pair_table(self) -> PairTable:
        """The pair covariates by position."""
        return self._pairs

    @property
    def reports(self) -> str:
        """What a link that one side reported counted for when the data were read."""
        return self._reports

    @property
    def n_observed(self) -> int:
        """The number of possible links that are known to be present or absent."""
        return self.n_pairs - len(self.unobserved_links.value)

    def with_links(
        self,
        source: Positions,
        target: Positions,
        value: np.ndarray | None = None,
        *,
        directed: bool | None = None,
        notes: Sequence[str] = (),
    ) -> Self:
        """The same nodes and covariates with these links, each given once, in any order. Values default to 1.

        A pair that cannot link stays so.
        """
        directed = self.directed if directed is None else directed
        keys = (
            pair_keys(source, target)
            if directed
            else pair_keys(np.minimum(source, target), np.maximum(source, target))
        )
        value = np.ones(len(keys)) if value is None else value
        impossible = self._impossible if directed == self.directed else self._impossible[:0]
        if len(impossible):
            kept = find_keys(impossible, keys) < 0
            keys, value = (
                np.append(keys[kept], impossible),
                np.append(value[kept], self.impossible_links.value),
            )
        order = np.argsort(keys, kind="stable")
        links = Links(*split_keys(keys[order]), value[order])
        return replace(self, _links=links, directed=directed, notes=tuple(notes), _impossible=impossible)

    @cached_property
    def present_links(self) -> Links:
        """The observed links, by position."""
        return self._links.where(~np.isnan(self._links.value))

    @cached_property
    def unobserved_links(self) -> Links:
        """The pairs whose link is unobserved, by position."""
        return self._links.where(np.isnan(self._links.value))

    @property
    def impossible_keys(self) -> Positions:
        """The sorted keys of the `impossible_links`."""
        return self._impossible

    @cached_property
    def impossible_links(self) -> Links:
        """The pairs that cannot link, by position. They are among the `unobserved_links`, which no fit uses."""
        return Links(*split_keys(self._impossible), np.full(len(self._impossible), np.nan))

    @cached_property
    def _grouping(self) -> tuple[Int[np.ndarray, " n"], pd.Index]:
        if self.group is None:
            return np.zeros(self.n_nodes, dtype=np.int64), pd.Index([0])
        return pd.factorize(self.attribute(self.group), sort=True)

    @property
    def group_codes(self) -> Int[np.ndarray, " n"]:
        """Each node's group, as a position in `group_labels`."""
        return self._grouping[0]

    @property
    def group_labels(self) -> pd.Index:
        """The groups' labels, in sorted order."""
        return self._grouping[1]

    @cached_property
    def group_ranks(self) -> Int[np.ndarray, " n"]:
        """Each node's place among the members of its group."""
        sizes, rank = self.group_sizes, np.empty(self.n_nodes, dtype=np.int64)
        rank[np.concatenate(self.group_members)] = np.arange(self.n_nodes) - np.repeat(
            np.cumsum(sizes) - sizes, sizes
        )
        return rank

    @cached_property
    def group_sizes(self) -> Int[np.ndarray, " groups"]:
        """The number of nodes in each group."""
        return np.bincount(self.group_codes)

    @cached_property
    def group_members(self) -> list[Int[np.ndarray, " size"]]:
        """The node positions in each group, in increasing order."""
        return np.split(np.argsort(self.group_codes, kind="stable"), np.cumsum(self.group_sizes)[:-1])

    def all_pairs(self) -> tuple[Positions, Positions]:
        """Every ordered pair of distinct nodes that share a group, group by group and row by row."""
        blocks = [members[np.argwhere(~np.eye(len(members), dtype=bool))] for members in self.group_members]
        ego, alter = np.concatenate(blocks).T
        return ego, alter

    def pair_ids(self, source: Positions, target: Positions) -> pd.DataFrame:
        """These pairs by id, in columns `source` and `target`."""
        return pd.DataFrame({"source": self.nodes.index[source], "target": self.nodes.index[target]})

    def name_pairs(self, source: Positions, target: Positions) -> str:
        """The first few of these pairs by id, for a message."""
        shown = listing(list(self.pair_ids(source[:3], target[:3]).itertuples(False, None)))
        return shown if len(source) <= 3 else f"{shown} and others"

    def node_column(self, name: str) -> str:
        """The node column that the user means by this name, capitals and spaces aside."""
        if (column := find_column(name, self.nodes.columns)) is None:
            raise FormulaError(f"The nodes have no column {name!r}. {suggestion(name, self.nodes.columns)}")
        return column

    def pair_column(self, name: str) -> str:
        """The pair column that the user means by this name, capitals and spaces aside."""
        columns = self._pairs.values.columns
        if (column := find_column(name, columns)) is None:
            raise FormulaError(f"The pairs have no column {name!r}. {suggestion(name, columns)}")
        return column

    def attribute(self, column: str) -> pd.Series:
        """A node column that has a value for every node."""
        values = self.nodes[self.node_column(column)]
        if (missing := pd.isna(values.array)).any():
            raise DataError(
                f"The attribute {column!r} is missing for nodes {listing(values.index[missing])}. "
                f"Fill it in, or leave those nodes out with net.drop_missing({column!r})."
            )
        return values

    @cached_property
    def self_paired(self) -> Positions:
        """The positions of the nodes that have a row in `self_pairs`."""
        return np.flatnonzero(self.nodes.index.isin([] if self.self_pairs is None else self.self_pairs.index))

    def pair_series(self, column: str, source: Positions, target: Positions) -> pd.Series:
        """One pair column on these ordered pairs, with a gap where it has no value."""
        return self._column_on(column, find_keys(self._pairs.keys, pair_keys(source, target)), source, target)

    def _column_on(self, column: str, rows: Positions, source: Positions, target: Positions) -> pd.Series:
        values = self.listed_then_unlisted(column)
        if self.self_pairs is not None and (own := source == target).any():
            of_nodes = self.self_pairs[self.pair_column(column)].reindex(self.nodes.index[source[own]])
            values = pd.concat([of_nodes, values], ignore_index=True)
            rows = np.where(own, np.cumsum(own) - 1, np.where(rows < 0, -1, rows + len(of_nodes)))
        return values.iloc[rows].reset_index(drop=True)

    def pair_values(self, columns: Sequence[str], source: Positions, target: Positions) -> pd.DataFrame:
        """Pair covariates for these ordered pairs, with a value in every row."""
        frame = pd.DataFrame(index=pd.RangeIndex(len(source)))
        rows = find_keys(self._pairs.keys, pair_keys(source, target)) if columns else source
        for column in columns:
            values = self._column_on(column, rows, source, target)
            if (missing := values.isna().to_numpy()).any():
                pairs = self.name_pairs(source[missing], target[missing])
                remedy = (
                    f"Fill it in, as with net.assign_pairs({column}=lambda x: x.fillna(...)), or leave those "
                )
                remedy += f"pairs out with net.drop_missing({column!r})."
                if (rows[missing] < 0).any():
                    remedy = "Give their value with unlisted=."
                else:
                    count = int(self._pairs.values[self.pair_column(column)].isna().sum()) // (
                        2 - self.directed
                    )
                    pairs = f"{count:,} pairs, such as {pairs}" if count > 1 else pairs
                raise DataError(f"The pair covariate {column!r} is missing for {pairs}. {remedy}")
            frame[column] = values
        return frame

    def listed_then_unlisted(self, column: str) -> pd.Series:
        """A pair column with one more row, at position -1, for the pairs that the table leaves out."""
        column = self.pair_column(column)
        listed, rest = self._pairs.values[column], self._pairs.unlisted.get(column)
        extended = listed.reindex(pd.RangeIndex(len(listed) + 1))
        if rest is None:
            return listed if len(listed) == self.n_pairs * (1 if self.directed else 2) else extended
        if isinstance(listed.dtype, pd.CategoricalDtype):
            extended = extended.cat.set_categories(pd.Index([rest]).append(listed.cat.categories).unique())
            return extended.where(extended.index < len(listed), rest)
        if isinstance(rest, str) == pd.api.types.is_numeric_dtype(listed):
            raise DataError(
                f"unlisted={rest!r} is not the kind of value that the pair covariate {column!r} holds. "
                f"Give each column its own, as in unlisted={{{column!r}: ...}}."
            )
        values = listed.astype(float) if pd.api.types.is_bool_dtype(listed) else listed
        return pd.concat([values, pd.Series([+rest if isinstance(rest, bool) else rest])], ignore_index=True)

    def require_observed(self, model: str) -> None:
        """Refuse unobserved links on behalf of a model that cannot use them."""
        self.require_possible(model)
        if len(self.unobserved_links.value):
            pairs = self.name_pairs(self.unobserved_links.source, self.unobserved_links.target)
            raise DataError(
                f"{model} needs every link observed, and these are not: {pairs}. Leave out the nodes that "
                "did not answer, with net.drop_unobserved(), or code the links as 0 if you know them to be absent."
            )

    def require_possible(self, model: str) -> None:
        """Refuse pairs that cannot link on behalf of a model in which any two nodes of a group can."""
        if len(self._impossible):
            pairs = self.name_pairs(*split_keys(self._impossible))
            raise DataError(
                f"{model} lets any two nodes of a group link, and these cannot: {pairs}. Use jaxnet.dyadic.fit on "
                "covariates, keep the nodes that can all link with net.subset(), or read those pairs as having no link."
            )

    @property
    def has_half_links(self) -> bool:
        """Whether some link counts for a half, since only one side reported it."""
        return bool(np.any(self.present_links.value < 1))

    def require_whole_links(self, task: str) -> None:
        """Refuse half links on behalf of something that counts patterns of links."""
        if self.has_half_links:
            half = self.present_links.where(self.present_links.value < 1)
            raise DataError(
                f"{task} needs each link present or absent, and this network has half links: "
                f"{self.name_pairs(half.source, half.target)}. Read it with reports='either' or reports='both'."
            )

    def require_variation(self) -> None:
        """Refuse a network that is empty or complete."""
        total, observed = self.present_links.value.sum(), self.n_observed
        if total in (0, observed):
            state = "empty: it has no links" if total == 0 else "complete: every pair is linked"
            raise DataError(f"The network is {state}, so there is nothing to explain. Check the edge list.")

    @property
    def sizes(self) -> dict[str, str | int | float]:
        """The sizes that a fit's summary shows."""
        groups = {} if self.group is None else {"Groups": len(self.group_sizes)}
        return {"Nodes": self.n_nodes, "Links": self.n_links, **groups}

    @property
    def left_out(self) -> list[str]:
        """The notes of a fit that uses only the observed pairs."""
        counts = {"whose link is unobserved": self._n_unknown, "that cannot link": len(self._impossible)}
        return [
            *self.notes,
            *(f"Left out {count:,} pairs {reason}." for reason, count in counts.items() if count),
            *self.cap_notes,
        ]

    @property
    def cap_notes(self) -> list[str]:
        """A warning if many people named as many as the survey allowed, for a model that knows no cap."""
        named = np.bincount(self.present_links.source, minlength=self.n_nodes)
        if not (self.cap and self.directed) or (share := np.mean(named >= self.cap)) <= _MANY_AT_CAP:
            return []
        text = (
            f"{share:.0%} of the nodes named {self.cap}, the most that the survey allowed, so their other links count "
            "as absent here. That weakens estimates. jaxnet.ergm.fit allows for the cap. If there was none, read the "
            "nominations with cap=None."
        )
        return [warn(text, "nominations-capped")]

    @property
    def _n_unknown(self) -> int:
        return len(self.unobserved_links.value) - len(self._impossible)

    def sparse_matrix(self, links: Links) -> sparse.csr_array:
        """These links as a matrix, in both directions if the network is undirected."""
        shape = (self.n_nodes, self.n_nodes)
        matrix = sparse.csr_array((links.value, (links.source, links.target)), shape=shape)
        return matrix if self.directed else matrix + matrix.T


Net = TypeVar("Net", bound=NetworkData)


def restore(
    kind: type[Net],
    nodes: pd.DataFrame,
    links: Links,
    pairs: PairTable,
    reports: str,
    impossible: Positions | None = None,
    **public: Any,
) -> Net:
    """A network from the parts that its accessors gave, as when a saved file is opened."""
    public |= {} if impossible is None else {"_impossible": impossible}
    return kind(nodes=nodes, _links=links, _pairs=pairs, _reports=reports, **public)
