"""The same nodes seen repeatedly: one network for each period."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxnet.errors import DataError, listing
from jaxnet.network.columns import find_column
from jaxnet.network.data import Links, PairTable, restore
from jaxnet.network.io.ids import clean_ids, locate
from jaxnet.network.io.nodes import nodes_named_by
from jaxnet.network.io.read import locate_pairs
from jaxnet.network.io.tables import Rows, Table, read_table
from jaxnet.network.pairs import Positions, pair_keys


@dataclass(frozen=True, eq=False, repr=False)
class NetworkPanel:
    """Networks over time, from `read_network(period=)`. Nodes may come and go, and their attributes change.

    Attributes:
        waves: Each period's `Network`, in order.
        period: The name of the column of periods, which each wave's nodes also hold.
    """

    waves: Mapping[Any, Any]
    period: str

    @property
    def periods(self) -> pd.Index:
        """The periods, in order."""
        return pd.Index(list(self.waves), name=self.period)

    def at(self, period: Any) -> Any:
        """The `Network` of one period."""
        if period not in self.waves:
            raise DataError(
                f"There is no {self.period} {period!r}. Choose from {listing(self.periods, most=20)}."
            )
        return self.waves[period]

    def assign(self, /, **columns: Any) -> "NetworkPanel":
        """`Network.assign` in each period. A function sees one period's nodes."""
        return self._each(lambda net: net.assign(**columns))

    def assign_pairs(self, /, **columns: Any) -> "NetworkPanel":
        """`Network.assign_pairs` in each period. A function sees one period's column."""
        return self._each(lambda net: net.assign_pairs(**columns))

    def subset(self, nodes: Any) -> "NetworkPanel":
        """`Network.subset` in each period."""
        return self._each(lambda net: net.subset(nodes))

    def drop_missing(self, *columns: str) -> "NetworkPanel":
        """The panel without each node in the periods where it lacks a value in one of these columns."""
        return self._each(lambda net: net.drop_missing(*columns))

    def _each(self, change: Callable[[Any], Any]) -> "NetworkPanel":
        return replace(self, waves={label: change(net) for label, net in self.waves.items()})

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """One row for each node and period."""
        return pd.concat([net.nodes for net in self.waves.values()], ignore_index=True)

    @property
    def directed(self) -> bool:
        """Whether a link from i to j differs from one from j to i."""
        return self._first.directed

    @property
    def group(self) -> str | None:
        """The node column that splits each period into separate networks, if any."""
        return self._first.group

    @property
    def notes(self) -> tuple[str, ...]:
        """What reading the data left out or merged."""
        return tuple(dict.fromkeys(note for net in self.waves.values() for note in net.notes))

    def __repr__(self) -> str:
        links = f"{sum(net.n_links for net in self.waves.values()):,} {'' if self.directed else 'un'}directed links"
        return f"NetworkPanel({self.sizes['Nodes']:,} nodes, {links}, {len(self.waves):,} periods by {self.period!r})"

    @property
    def sizes(self) -> dict[str, str | int | float]:
        """The sizes that a fit's summary shows."""
        groups = {} if self.group is None else {"Groups": self.nodes[self.group].nunique()}
        links = sum(net.n_links for net in self.waves.values())
        return {"Nodes": self.nodes["id"].nunique(), "Links": links, **groups, "Periods": len(self.waves)}

    @cached_property
    def stack(self) -> Any:
        """One network for the models to read, in the order of `nodes`, whose groups never span periods."""
        waves, shifts = list(self.waves.values()), pair_keys(self._starts, self._starts)
        ids = pd.Index(self.nodes["id"].astype(str) + " in " + self.nodes[self.period].astype(str))
        group = self.period if self.group is None else f"{self.group} and {self.period}"
        nodes = self.nodes.set_axis(ids).assign(id=ids)
        if self.group is not None:
            nodes[group] = nodes[self.group].astype(str) + " in " + nodes[self.period].astype(str)

        def joined(part: Callable[[Any], np.ndarray], shifts: np.ndarray) -> np.ndarray:
            return np.concatenate([part(net) + shift for net, shift in zip(waves, shifts, strict=True)])

        ends = (
            joined(lambda net: net.links.source, self._starts),
            joined(lambda net: net.links.target, self._starts),
        )
        links = Links(*ends, np.concatenate([net.links.value for net in waves]))
        values = pd.concat([net.pair_table.values for net in waves], ignore_index=True)
        pairs = PairTable(joined(lambda net: net.pair_table.keys, shifts), values, self.pair_table.unlisted)
        own = None
        if self._first.self_pairs is not None:
            own = pd.concat([net.self_pairs.loc[net.nodes.index[net.self_paired]] for net in waves])
            own = own.set_axis(ids[joined(lambda net: net.self_paired, self._starts)])
        public = {"directed": self.directed, "group": group, "notes": self.notes, "self_pairs": own}
        impossible = joined(lambda net: net.impossible_keys, shifts)
        return restore(type(self._first), nodes, links, pairs, self._first.reports, impossible, **public)

    @property
    def pair_table(self) -> PairTable:
        """The first period's pair covariates, whose columns all periods share."""
        return self._first.pair_table

    @cached_property
    def index(self) -> pd.MultiIndex:
        """The id and period of each row of `nodes`."""
        return pd.MultiIndex.from_frame(self.nodes[["id", self.period]])

    @cached_property
    def members(self) -> Int[np.ndarray, " n"]:
        """A number for each row of `nodes` that stays with a node over time."""
        return pd.factorize(self.nodes["id"])[0]

    @property
    def period_codes(self) -> Int[np.ndarray, " n"]:
        """Each row's position in `periods`."""
        return np.repeat(np.arange(len(self.waves)), [net.n_nodes for net in self.waves.values()])

    def pair_ids(self, source: Positions, target: Positions) -> pd.DataFrame:
        """These pairs of the stack, in columns `source`, `target` and that of the period."""
        ids, periods = self.nodes["id"].array, self.nodes[self.period].array
        return pd.DataFrame({"source": ids[source], "target": ids[target], self.period: periods[source]})

    def locate(self, pairs: Table) -> tuple[Positions, Positions]:
        """The positions in the stack of the `source` and `target` in each row of a table that has the period."""
        rows = read_table(pairs, "pairs", ["source", "target"])
        period, ends = rows.column(self.period, "period").to_numpy(), np.empty((2, len(rows.frame)), np.int64)
        for label in pd.unique(period):
            found = locate_pairs(self.at(label), rows.where(period == label))
            ends[:, period == label] = np.add(found, self._starts[self.periods.get_loc(label)])
        return ends[0], ends[1]

    @property
    def _first(self) -> Any:
        return next(iter(self.waves.values()))

    @property
    def _starts(self) -> Positions:
        return np.searchsorted(self.period_codes, np.arange(len(self.waves)))


def stack_of(data: Any) -> Any:
    """A panel's stack, or the network itself."""
    return data.stack if isinstance(data, NetworkPanel) else data


def read_periods(
    read: Callable[..., Any],
    edges: Table,
    nodes: Table | None,
    dyads: Table | None,
    period: str,
    keys: list[str],
) -> NetworkPanel:
    """`read` the rows of each period. A table without that column serves all. `keys` name id, source and target."""
    links = read_table(edges, "edges", keys[1:])
    pairs = None if dyads is None else read_table(dyads, "dyads", keys[1:])
    in_dyads = pairs is not None and find_column(period, links.frame.columns) is None
    dated = pairs if pairs is not None and in_dyads and find_column(period, pairs.frame.columns) else links
    labels = dated.column(period, "period")

    def ids(table: Rows, option: str) -> pd.Index:
        return clean_ids(table.column(keys[["id", "source", "target"].index(option)], option), table.role)

    if nodes is None:  # whoever is named in one period is there in all
        named = [ids(table, end) for table in (links, pairs) if table for end in ("source", "target")]
        nodes = nodes_named_by(named)[0].reset_index(drop=True).set_axis(keys[:1], axis=1)
    people, waves = read_table(nodes, "nodes", keys[:1]), {}
    everyone = ids(people, "id").unique()
    for label in labels.drop_duplicates().sort_values().tolist():
        present, covariates = _rows_in(people, period, label), pairs and _rows_in(pairs, period, label)
        if not len(present.frame):
            raise DataError(f"The nodes table has no row for {labels.name} {label!r}. Add its nodes.")
        if covariates is not None and len(absent := everyone.difference(ids(present, "id"))):
            ends = [locate(absent, ids(covariates, end), "dyads")[0] for end in ("source", "target")]
            covariates = covariates.where(np.maximum(*ends) < 0)
        waves[label] = read(_rows_in(links, period, label), present, covariates).assign(
            **{labels.name: label}
        )
    if not waves:
        raise DataError(f"The {dated.role} table has no rows, and so no periods. Check it.")
    return NetworkPanel(waves, labels.name)


def _rows_in(table: Rows, period: str, label: Any) -> Rows:
    if (name := find_column(period, table.frame.columns)) is None:
        return table
    if (blank := table.frame[name].isna()).any():
        raise DataError(
            f"The {table.role} table has no {name!r} in row {blank.idxmax()}. Fill it in, or remove it."
        )
    return replace(table, frame=table.frame[table.frame[name] == label].drop(columns=name))
