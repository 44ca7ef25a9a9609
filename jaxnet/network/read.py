"""Build a `Network` from tables of edges, nodes and dyads."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, check_choice, listing
from jaxnet.network.covariates import pair_table
from jaxnet.network.ids import clean_ids, positions
from jaxnet.network.links import REPORTS, link_values, merge_reports
from jaxnet.network.network import Network
from jaxnet.network.tables import Table, column_of, read_table


def read_network(
    edges: Table,
    nodes: Table | None = None,
    dyads: Table | None = None,
    *,
    directed: bool,
    group: str | None = None,
    link: str | None = None,
    unlisted: Any = None,
    reports: str = "either",
    id: str = "id",
    source: str = "source",
    target: str = "target",
) -> Network:
    """Read a network. Each table is a path or a data frame, and tables join by id.

    Args:
        edges: One row for each link, in columns `source` and `target`.
        nodes: One row for each node: its `id` and attributes. By default, the nodes that `edges` names.
        dyads: Pair covariates, beside `source` and `target`. In an undirected network either direction serves.
        directed: Whether a link from i to j differs from one from j to i.
        group: The node column that splits the data into separate networks.
        link: A column of `edges` that holds 1, 0, or blank for unobserved.
        unlisted: The value of pair covariates for pairs that `dyads` leaves out, or a mapping by column.
        reports: What an undirected link that only one side reports counts for: a link (`"either"`), none
            (`"both"`) or `"half"`.
        id, source, target: Other names for those columns.

    Self-links and repeated rows are left out with a warning, and listed in the network's `notes`.
    """
    check_choice("directed", directed, (True, False))
    check_choice("reports", reports, ("either",) if directed else REPORTS)
    edge_frame = read_table(edges, "edges", [source, target])
    ends = _ends(edge_frame, "edges", source, target)
    node_frame = _nodes_named_by(ends) if nodes is None else _read_nodes(nodes, id)
    if group is not None:
        column_of(node_frame, group, "nodes", "group")

    ids = node_frame.index
    value = None if link is None else link_values(column_of(edge_frame, link, "edges", "link"))
    senders, receivers = (positions(ids, end, "edges") for end in ends)
    links, notes = merge_reports(senders, receivers, value, ids, directed=directed, reports=reports)
    net = _within_groups(Network(node_frame, links, bool(directed), group, notes=tuple(notes)))
    if dyads is None:
        return net

    dyad_frame = read_table(dyads, "dyads", [source, target])
    egos, alters = (positions(ids, end, "dyads") for end in _ends(dyad_frame, "dyads", source, target))
    pairs, notes = pair_table(net, egos, alters, dyad_frame.drop(columns=[source, target]), unlisted)
    return replace(net, _pairs=pairs, notes=(*net.notes, *notes))


def as_network(nodes: Network | Table, *, directed: bool, group: str | None = None) -> Network:
    """The network itself, or one without links on a table of nodes, numbered from 0 if it has no `id`."""
    if isinstance(nodes, Network):
        return nodes
    frame = read_table(nodes, "nodes", ["id"])
    if "id" not in frame.columns:
        frame = frame.assign(id=np.arange(len(frame)))
    return read_network(pd.DataFrame({"source": [], "target": []}), frame, directed=directed, group=group)


def _ends(frame: pd.DataFrame, role: str, source: str, target: str) -> list[pd.Index]:
    columns = [column_of(frame, source, role, "source"), column_of(frame, target, role, "target")]
    return [clean_ids(column, role) for column in columns]


def _nodes_named_by(ends: list[pd.Index]) -> pd.DataFrame:
    if ends[0].dtype != ends[1].dtype:
        ends = [end.astype(str) for end in ends]
    ids = ends[0].unique().union(ends[1].unique()).sort_values()
    return pd.DataFrame({"id": ids}, index=ids)


def _read_nodes(nodes: Table, id: str) -> pd.DataFrame:
    frame = read_table(nodes, "nodes", [id])
    if id not in frame.columns and frame.index.name == id:
        frame = frame.reset_index()
    ids = clean_ids(column_of(frame, id, "nodes", "id"), "nodes")
    if not ids.is_unique:
        raise DataError(
            f"The nodes table repeats the ids {listing(ids[ids.duplicated()].unique())}. Keep one row each."
        )
    if id != "id" and "id" in frame.columns:
        raise DataError(f"The nodes table has a column 'id' beside its ids in {id!r}. Rename that column.")
    frame = frame.drop(columns=id).set_axis(ids)
    frame.insert(0, "id", ids)
    return frame


def _within_groups(net: Network) -> Network:
    """Refuse links across groups. A blank across groups is no link, and goes without saying."""
    if net.group is None:
        return net
    links, groups = net._links, net._grouping[0]
    across = groups[links.source] != groups[links.target]
    if (wrong := across & (links.value > 0)).any():
        pairs = net._name_pairs(links.source[wrong], links.target[wrong])
        raise DataError(
            f"Links join nodes in different groups of {net.group!r}: {pairs}. "
            "Remove those links, or read the data as one network, without group=."
        )
    return replace(net, _links=links.where(~across))
