"""The `Network`: nodes with attributes, links, and pair covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jaxnet.errors import DataError, FormulaError, listing, suggestion
from jaxnet.limits import require_memory
from jaxnet.network.columns import find_column
from jaxnet.network.dropped import Dropped
from jaxnet.network.pairs import Positions, find_keys, pair_keys, split_keys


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
class Network:
    """One network, or several side by side. Build it with `read_network` or a `from_` method.

    Attributes:
        nodes: One row for each node, with its `id` (also the index) and its attributes. Every array that
            jaxnet returns follows this order.
        directed: Whether a link from i to j differs from one from j to i.
        group: The node column that splits the data into separate networks, if any.
        notes: What reading the data left out or merged.
        dropped: The full lists of the nodes and links that were left out, in `.nodes` and `.links`.
    """

    nodes: pd.DataFrame
    _links: Links
    directed: bool
    group: str | None = None
    _pairs: PairTable = field(default_factory=PairTable)
    notes: tuple[str, ...] = ()
    dropped: Dropped = field(default_factory=Dropped)
    _reports: str = "either"

    @classmethod
    def from_adjacency(cls, matrix: Any, nodes: Any = None, *, directed: bool, **options: Any) -> "Network":
        """A network from a square matrix of 0, 1 and NaN (unobserved): dense, sparse, a data frame or a file.

        A matrix labelled by id joins `nodes` by id, and a bare one follows the order of its rows. Other
        options, such as `group` and `dyads`, are those of `read_network`.
        """
        from jaxnet.network.adjacency import from_adjacency

        return from_adjacency(matrix, nodes, directed=directed, **options)

    @classmethod
    def from_nominations(
        cls, table: Any, nodes: Any = None, *, friends: str | Sequence[str], directed: bool, **options: Any
    ) -> "Network":
        """A network from a table with one row for each person: an `id`, and the ids of those they named.

        `friends` lists the columns of nominations, or is a pattern such as `"friend*"`. The other columns are
        the attributes, unless `nodes` gives those. Other options are those of `read_network`.
        """
        from jaxnet.network.nominations import from_nominations

        return from_nominations(table, nodes, friends, directed=directed, **options)

    @classmethod
    def from_networkx(cls, graph: Any, **options: Any) -> "Network":
        """A network from a NetworkX graph with its node attributes. Options are those of `read_network`."""
        from jaxnet.network.graphs import graph_tables
        from jaxnet.network.read import read_network

        names = {name: options[name] for name in ("id", "source", "target") if name in options}
        edges, nodes = graph_tables(graph, options.get("directed", False), **names)
        return read_network(edges, **{"nodes": nodes, "directed": graph.is_directed(), **options})

    def to_networkx(self) -> Any:
        """A NetworkX `Graph` or `DiGraph` of the observed links, with the node attributes."""
        from jaxnet.network.graphs import to_networkx

        return to_networkx(self)

    def assign(self, /, **columns: Any) -> "Network":
        """A copy with these node columns added or replaced.

        Each is one value for all nodes, an array in the order of `nodes`, a Series or mapping by id, or a
        function of the `nodes` frame that returns one of those.
        """
        from jaxnet.network.assign import assign

        return assign(self, columns)

    def assign_pairs(self, /, **columns: Any) -> "Network":
        """A copy with these pair covariates added or replaced.

        Each is one value for all pairs, an n x n matrix (in the order of `nodes`, or a data frame labelled by
        id), or a function of the existing column. The function sees the listed pairs, and one more row for
        the `unlisted` value if there is one.
        """
        from jaxnet.network.assign import assign_pairs

        return assign_pairs(self, columns)

    def subset(self, nodes: Any) -> "Network":
        """The network among some nodes, in their present order, with their links and pair covariates.

        Give their ids, a truth value for each node (a Series joins by id), the name of a column of ones and
        zeros, or a function of the `nodes` frame that returns ids or truth values.
        """
        from jaxnet.network.selection import chosen, keep_nodes

        return keep_nodes(self, chosen(self, nodes), "outside the subset")

    def drop_missing(self, *columns: str) -> "Network":
        """The network without the nodes that lack a value in one of these columns; by default, in any."""
        from jaxnet.network.selection import drop_missing

        return drop_missing(self, columns)

    def drop_unobserved(self) -> "Network":
        """A network with every link observed: nodes go one by one, the one with most unobserved links first."""
        from jaxnet.network.selection import drop_unobserved

        return drop_unobserved(self)

    def mark_surveyed(self, nodes: Any, *, both_ends: bool = False) -> "Network":
        """A copy in which only these nodes, chosen as in `subset`, were asked about their links.

        A directed link stays observed if its sender was asked, and an undirected one if either end was. It
        takes both ends with `both_ends=True`, and in a network read with `reports="both"` or `"half"`.
        """
        from jaxnet.network.selection import chosen, mark_surveyed

        return mark_surveyed(self, chosen(self, nodes), both_ends)

    def plot(
        self, ax: Any = None, *, color: Any = None, size: Any = None, labels: bool = False, seed: int = 0
    ) -> Any:
        """Draw the network, with each group apart from the others, and return the Matplotlib axes.

        `color` and `size` are each a node column, or values as `assign` takes them. `labels` writes the ids
        above the nodes, and `seed` picks another layout.
        """
        from jaxnet.network.drawing import draw

        return draw(self, ax, color=color, size=size, labels=labels, seed=seed)

    @property
    def n_nodes(self) -> int:
        """The number of nodes, over all groups."""
        return len(self.nodes)

    @property
    def n_links(self) -> int:
        """The number of observed links; an undirected one counts once."""
        return len(self._present.value)

    @property
    def n_pairs(self) -> int:
        """The number of possible links, observed or not: pairs within groups, ordered if directed."""
        ordered = int(self._group_sizes @ (self._group_sizes - 1))
        return ordered if self.directed else ordered // 2

    @property
    def edges(self) -> pd.DataFrame:
        """Links by id, in columns `source`, `target` and `link` (1, 0.5 if discordant, NaN if unobserved)."""
        return self._pair_ids(self._links.source, self._links.target).assign(link=self._links.value)

    @property
    def dyads(self) -> pd.DataFrame:
        """The listed pair covariates by id, one row for each ordered pair."""
        return pd.concat([self._pair_ids(*split_keys(self._pairs.keys)), self._pairs.values], axis=1)

    def adjacency(self) -> Float[np.ndarray, "n n"]:
        """The dense adjacency matrix, in the order of `nodes`, with NaN for unobserved links."""
        require_memory(8.0 * self.n_nodes**2, "A dense adjacency matrix", "Use sparse_adjacency().")
        return self._matrix(self._links).toarray()

    def sparse_adjacency(self) -> sparse.csr_array:
        """The observed links as a SciPy sparse matrix, in the order of `nodes`."""
        return self._matrix(self._present)

    def __repr__(self) -> str:
        parts = [f"{self.n_nodes:,} nodes", f"{self.n_links:,} {'' if self.directed else 'un'}directed links"]
        if self.group is not None:
            parts.append(f"{len(self._group_sizes):,} groups by {self.group!r}")
        if unobserved := len(self._unobserved.value):
            parts.append(f"{unobserved:,} unobserved pairs")
        return f"Network({', '.join(parts)})"

    # The model families read a network through the members below. They are not part of the public interface.

    @cached_property
    def _present(self) -> Links:
        return self._links.where(~np.isnan(self._links.value))

    @cached_property
    def _unobserved(self) -> Links:
        return self._links.where(np.isnan(self._links.value))

    @cached_property
    def _grouping(self) -> tuple[Int[np.ndarray, " n"], pd.Index]:
        """Each node's group number, and the groups' labels in sorted order."""
        if self.group is None:
            return np.zeros(self.n_nodes, dtype=np.int64), pd.Index([0])
        return pd.factorize(self._attribute(self.group), sort=True)

    @cached_property
    def _group_sizes(self) -> Int[np.ndarray, " groups"]:
        return np.bincount(self._grouping[0])

    @cached_property
    def _members(self) -> list[Int[np.ndarray, " size"]]:
        """The node positions in each group, in increasing order."""
        return np.split(np.argsort(self._grouping[0], kind="stable"), np.cumsum(self._group_sizes)[:-1])

    def _all_pairs(self) -> tuple[Positions, Positions]:
        """Every ordered pair of distinct nodes that share a group, group by group and row by row."""
        blocks = [members[np.argwhere(~np.eye(len(members), dtype=bool))] for members in self._members]
        ego, alter = np.concatenate(blocks).T
        return ego, alter

    def _pair_ids(self, source: Positions, target: Positions) -> pd.DataFrame:
        return pd.DataFrame({"source": self.nodes.index[source], "target": self.nodes.index[target]})

    def _name_pairs(self, source: Positions, target: Positions) -> str:
        """The first few of these pairs by id, for a message."""
        shown = listing(list(self._pair_ids(source[:3], target[:3]).itertuples(False, None)))
        return shown if len(source) <= 3 else f"{shown} and others"

    def _node_column(self, name: str) -> str:
        """The node column that the user means by this name, capitals and spaces aside."""
        if (column := find_column(name, self.nodes.columns)) is None:
            raise FormulaError(f"The nodes have no column {name!r}. {suggestion(name, self.nodes.columns)}")
        return column

    def _pair_column(self, name: str) -> str:
        """The pair column that the user means by this name, capitals and spaces aside."""
        columns = self._pairs.values.columns
        if (column := find_column(name, columns)) is None:
            raise FormulaError(f"The pairs have no column {name!r}. {suggestion(name, columns)}")
        return column

    def _attribute(self, column: str) -> pd.Series:
        """A node column that has a value for every node."""
        values = self.nodes[self._node_column(column)]
        if (missing := pd.isna(values.array)).any():
            raise DataError(
                f"The attribute {column!r} is missing for nodes {listing(values.index[missing])}. "
                f"Fill it in, or leave those nodes out with net.drop_missing({column!r})."
            )
        return values

    def _pair_values(self, columns: Sequence[str], source: Positions, target: Positions) -> pd.DataFrame:
        """Pair covariates for these ordered pairs, with a value in every row."""
        frame = pd.DataFrame(index=pd.RangeIndex(len(source)))
        rows = find_keys(self._pairs.keys, pair_keys(source, target)) if columns else source
        for column in columns:
            values = self._listed_then_unlisted(column).iloc[rows].reset_index(drop=True)
            if (missing := values.isna().to_numpy()).any():
                pairs = self._name_pairs(source[missing], target[missing])
                remedy = f"Fill it in, as with net.assign_pairs({column}=lambda x: x.fillna(...))."
                if (rows[missing] < 0).any():
                    remedy = "Give their value with unlisted=."
                raise DataError(f"The pair covariate {column!r} is missing for {pairs}. {remedy}")
            frame[column] = values
        return frame

    def _listed_then_unlisted(self, column: str) -> pd.Series:
        """A pair column with one more row, at position -1, for the pairs that the table leaves out."""
        column = self._pair_column(column)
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

    def _require_observed(self, model: str) -> None:
        """Refuse unobserved links on behalf of a model that cannot use them."""
        if len(self._unobserved.value):
            pairs = self._name_pairs(self._unobserved.source, self._unobserved.target)
            raise DataError(
                f"{model} needs every link observed, and these are not: {pairs}. Leave out the nodes that "
                "did not answer, with net.drop_unobserved(), or code the links as 0 if you know them to be absent."
            )

    @property
    def _has_half_links(self) -> bool:
        return bool(np.any(self._present.value < 1))

    def _require_whole_links(self, task: str) -> None:
        """Refuse half links on behalf of something that counts patterns of links."""
        if self._has_half_links:
            half = self._present.where(self._present.value < 1)
            raise DataError(
                f"{task} needs each link present or absent, and this network has half links: "
                f"{self._name_pairs(half.source, half.target)}. Read it with reports='either' or reports='both'."
            )

    def _require_variation(self) -> None:
        """Refuse a network that is empty or complete."""
        total, observed = self._present.value.sum(), self.n_pairs - len(self._unobserved.value)
        if total in (0, observed):
            state = "empty: it has no links" if total == 0 else "complete: every pair is linked"
            raise DataError(f"The network is {state}, so there is nothing to explain. Check the edge list.")

    @property
    def _details(self) -> dict[str, str | int | float]:
        """The sizes that a fit's summary shows."""
        groups = {} if self.group is None else {"Groups": len(self._group_sizes)}
        return {"Nodes": self.n_nodes, "Links": self.n_links, **groups}

    @property
    def _left_out(self) -> list[str]:
        """The notes of a fit that uses only the observed pairs."""
        unobserved = len(self._unobserved.value)
        return [*self.notes, *[f"Left out {unobserved:,} pairs whose link is unobserved."] * bool(unobserved)]

    def _matrix(self, links: Links) -> sparse.csr_array:
        shape = (self.n_nodes, self.n_nodes)
        matrix = sparse.csr_array((links.value, (links.source, links.target)), shape=shape)
        return matrix if self.directed else matrix + matrix.T


def require_network(value: object, role: str = "The network") -> None:
    """Refuse a table, a path or a graph where a `Network` belongs."""
    if not isinstance(value, Network):
        raise DataError(
            f"{role} is a {type(value).__name__}. Give a Network, from jaxnet.read_network or from another's assign()."
        )
