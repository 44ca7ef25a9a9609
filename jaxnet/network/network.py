"""The `Network`, and the ways to make, change and look at one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, check_choice
from jaxnet.network.amounts import assign_with_self_pairs, read_amounts
from jaxnet.network.assign import assign, assign_pairs, mirror_pairs
from jaxnet.network.columns import find_column
from jaxnet.network.data import NetworkData
from jaxnet.network.drawing import draw
from jaxnet.network.io.adjacency import from_adjacency
from jaxnet.network.io.graphs import graph_tables, to_networkx
from jaxnet.network.io.nominations import from_nominations
from jaxnet.network.io.read import assemble
from jaxnet.network.io.tables import Table, read_table
from jaxnet.network.measures import degrees, describe
from jaxnet.network.periods import NetworkPanel, read_periods
from jaxnet.network.selection import chosen, drop_missing, drop_unobserved, keep_nodes, mark_surveyed


@dataclass(frozen=True, eq=False, repr=False)
class Network(NetworkData):
    """One network, or several side by side. Build it with `read_network` or a `from_` method.

    Attributes:
        nodes: One row for each node, with its `id` (also the index) and its attributes. Every array that
            jaxnet returns follows this order.
        directed: Whether a link from i to j differs from one from j to i.
        group: The node column that splits the data into separate networks, if any.
        notes: What reading the data left out or merged.
        dropped: The full lists of the nodes and links that were left out, in `.nodes` and `.links`.
        cap: The most that anyone could name, if the survey set a limit.
        self_pairs: The pair columns of nodes with themselves, by id, if those were kept.
    """

    @classmethod
    def from_adjacency(
        cls, matrix: Any, nodes: Any = None, *, directed: bool, codes: Mapping | None = None, **options: Any
    ) -> "Network":
        """A network from a square matrix of 0, 1 and NaN (unobserved): dense, sparse, a data frame or a file.

        A matrix labelled by id joins `nodes` by id, and a bare one follows the order of its rows. `codes` says what
        each other entry means: 1, 0, `"unobserved"` or `"impossible"`, as in RSiena's `{2: 1, 10: "impossible"}`. A
            data
        frame of people by clubs makes a network of two modes. Other options, such as `group` and `dyads`, are those
        of `read_network`.
        """
        return from_adjacency(read_network, matrix, nodes, directed=directed, codes=codes, **options)

    @classmethod
    def from_nominations(
        cls,
        table: Any,
        nodes: Any = None,
        *,
        friends: str | Sequence[str],
        directed: bool,
        cap: int | Literal["columns"] | None = "columns",
        **options: Any,
    ) -> "Network":
        """A network from a table with one row for each person: an `id`, and the ids of those they named.

        `friends` lists the columns of nominations, or is a pattern such as `"friend*"`. The other columns are
        the attributes, unless `nodes` gives those. `cap` is the most that anyone could name: by default the number of
        those columns, and None if there was no limit. Other options are those of `read_network`.
        """
        return from_nominations(read_network, table, nodes, friends, cap, directed=directed, **options)

    @classmethod
    def from_networkx(cls, graph: Any, **options: Any) -> "Network":
        """A network from a NetworkX graph with its node attributes. Options are those of `read_network`."""
        names = {name: options[name] for name in ("id", "source", "target") if name in options}
        edges, nodes = graph_tables(graph, options.get("directed", False), **names)
        return read_network(edges, **{"nodes": nodes, "directed": graph.is_directed(), **options})

    def to_networkx(self) -> Any:
        """A NetworkX `Graph` or `DiGraph` of the observed links, with the node attributes."""
        return to_networkx(self)

    def assign(self, /, **columns: Any) -> "Network":
        """A copy with these node columns added or replaced.

        Each is one value for all nodes, an array in the order of `nodes`, a Series or mapping by id, or a
        function of the `nodes` frame that returns one of those.
        """
        return assign(self, columns)

    def assign_pairs(self, /, **columns: Any) -> "Network":
        """A copy with these pair covariates added or replaced.

        Each is one value for all pairs, an n x n matrix (dense or sparse, in the order of `nodes`, or a data frame
        labelled by id), or a function of the existing column. The function sees the listed pairs, and one more row
        for the `unlisted` value if there is one.
        """
        return (assign_pairs if self.self_pairs is None else assign_with_self_pairs)(self, columns)

    def mirror_pairs(self, *columns: str) -> "Network":
        """A copy in which a pair that is listed one way only has these covariates, by default all, both ways."""
        return mirror_pairs(self, columns)

    def subset(self, nodes: Any) -> "Network":
        """The network among some nodes, in their present order, with their links and pair covariates.

        Give their ids, a truth value for each node (a Series joins by id), the name of a column of ones and
        zeros, or a function of the `nodes` frame that returns ids or truth values.
        """
        return keep_nodes(self, chosen(self, nodes), "outside the subset")

    def drop_missing(self, *columns: str) -> "Network":
        """The network without the nodes that lack a value in one of these columns; by default, in any.

        For a pair column, the pairs that lack a value become unobserved.
        """
        return drop_missing(self, columns)

    def drop_unobserved(self) -> "Network":
        """A network with every link observed: nodes go one by one, the one with most unobserved links first."""
        return drop_unobserved(self)

    def mark_surveyed(self, nodes: Any, *, both_ends: bool = False) -> "Network":
        """A copy in which only these nodes, chosen as in `subset`, were asked about their links.

        A directed link stays observed if its sender was asked, and an undirected one if either end was. It
        takes both ends with `both_ends=True`, and in a network read with `reports="both"` or `"half"`.
        """
        return mark_surveyed(self, chosen(self, nodes), both_ends)

    def plot(
        self, ax: Any = None, *, color: Any = None, size: Any = None, labels: bool = False, seed: int = 0
    ) -> Any:
        """Draw the network, with each group apart from the others, and return the Matplotlib axes.

        `color` and `size` are each a node column, or values as `assign` takes them. `labels` writes the ids
        above the nodes, and `seed` picks another layout.
        """
        return draw(self, ax, color=color, size=size, labels=labels, seed=seed)

    def degree(self, direction: str = "out") -> pd.Series:
        """Each node's observed links, by id: those it sends (`"out"`) or receives (`"in"`), if they are directed."""
        check_choice("direction", direction, ("out", "in"))
        return pd.Series(degrees(self, incoming=direction == "in"), self.nodes.index, name="degree")

    def describe(self) -> pd.Series:
        """Sizes, density, the spread of degrees, isolates, mutual pairs and transitivity.

        With unobserved pairs, all but the counts of nodes, links and pairs are estimates for the whole network.
        """
        return describe(self)


@overload
def read_network(*tables: Table | None, period: None = None, **options: Any) -> Network: ...
@overload
def read_network(*tables: Table | None, period: str, **options: Any) -> NetworkPanel: ...
def read_network(  # type: ignore[misc]
    edges: Table,
    nodes: Table | None = None,
    dyads: Table | None = None,
    *,
    directed: bool,
    group: str | None = None,
    link: str | None = None,
    unlisted: Any = None,
    reports: str = "either",
    outsiders: str = "error",
    id: str = "id",
    source: str = "source",
    target: str = "target",
    omitted: str | None = None,
    modes: str | Mapping[str, Any] | None = None,
    period: str | None = None,
    amounts: str | None = None,
    self_pairs: bool = False,
) -> Network | NetworkPanel:
    """Read a network. Tables join by id.

    Each table is a data frame of pandas or Polars, or the path of a text, Excel, Stata, SPSS or Parquet file. A
    `File` is a path with options. `edges` may also be a file of Pajek, UCINET, GML, GEXF, GraphML or Matrix Market,
    which brings its nodes along.

    Args:
        edges: One row for each link, in columns `source` and `target`.
        nodes: One row for each node: its `id` and attributes. By default, the nodes that the others name.
        dyads: Pair covariates, beside `source` and `target`. In an undirected network either direction serves.
        directed: Whether a link from i to j differs from one from j to i.
        group: The node column that splits the data into separate networks.
        link: A column of `edges` that holds 1, 0, or blank for unobserved; or a condition, such as
            `"flow > 0"` or `"(wave == 2) & (tie == 1)"`.
        unlisted: The value of pair covariates for pairs that `dyads` leaves out, or a mapping by column.
        reports: What an undirected link that only one side reports counts for: a link (`"either"`), none
            (`"both"`) or `"half"`.
        outsiders: `"error"` refuses ids that `nodes` lacks, nodes with no group, and links across groups.
            `"drop"` leaves them out, and lists them in the network's `dropped`.
        id, source, target: Other names for those columns.
        omitted: What the pairs that `edges` leaves out are: `"absent"`, as by default, `"unobserved"`, or
            `"impossible"` if they cannot link.
        modes: A node column, if only nodes with different values of it can link. In a directed network,
            `{"side": "buyer"}` says that only those with this value send links.
        period: The column of periods in a long table. The result has one network `.at()` each. A table without
            this column serves every period.
        amounts: The column of `edges` that holds amounts. A pair is linked if its amount is not 0, as it is for
            the pairs that are absent.
        self_pairs: Keep the rows that pair a node with itself, such as domestic sales, for models of amounts.

    With any of the last three, the other columns of `edges` become pair columns.

    Self-links and repeated rows are left out with a warning, and listed in the network's `notes`.
    """
    options: dict[str, Any] = {
        "group": group,
        "link": link,
        "unlisted": unlisted,
        "reports": reports,
        "outsiders": outsiders,
        "directed": directed,
        "id": id,
        "source": source,
        "target": target,
        "omitted": omitted,
        "modes": modes,
    }
    check_choice("self_pairs", self_pairs, (False, True))
    if period is None and amounts is None and not self_pairs:
        return _read(edges, nodes, dyads, **options)
    read: Any = partial(read_amounts, _read, amounts=amounts, self_pairs=self_pairs, **options)
    if period is None:
        return read(edges, nodes, dyads)
    return read_periods(read, edges, nodes, dyads, period, [id, source, target])


def _read(edges: Table, nodes: Table | None, dyads: Table | None, **options: Any) -> Network:
    data = assemble(edges, nodes, dyads, **options)
    return Network(**{each.name: getattr(data, each.name) for each in fields(data)})


def as_network(nodes: Network | Table, *, directed: bool) -> Network:
    """The network itself, or one without links on a table of nodes, numbered from 0 if it has no `id`."""
    if isinstance(nodes, Network):
        return nodes
    rows = read_table(nodes, "nodes", ["id"])
    if find_column("id", rows.frame.columns) is None:
        rows = replace(rows, frame=rows.frame.assign(id=np.arange(len(rows.frame))))
    return read_network([], rows, directed=directed)


def require_network(value: object, role: str = "The network") -> None:
    """Refuse a table, a path or a graph where a `Network` belongs."""
    if isinstance(value, NetworkPanel):
        raise DataError(
            f"{role} has periods, which only jaxnet.dyadic.fit takes. Give one of them, as in "
            f"net.at({value.periods.tolist()[0]!r})."
        )
    if not isinstance(value, Network):
        raise DataError(
            f"{role} is a {type(value).__name__}. Give a Network, from jaxnet.read_network or from another's assign()."
        )
