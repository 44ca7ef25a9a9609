"""Build a `Network` from tables of edges, nodes and dyads."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxnet.errors import Caution, DataError, check_choice, listing, warn
from jaxnet.network.data import NetworkData
from jaxnet.network.dropped import Dropped, counted
from jaxnet.network.gaps import between_modes, with_omitted
from jaxnet.network.io.covariates import pair_table
from jaxnet.network.io.files.file import as_file
from jaxnet.network.io.graphs import read_graph_file
from jaxnet.network.io.ids import clean_ids, locate, spelled_out
from jaxnet.network.io.links import REPORTS, doubts_about_values, links_by, merge_reports, unstacked
from jaxnet.network.io.nodes import joined_ids, node_frame, nodes_named_by, restarts, with_group_ids
from jaxnet.network.io.spelling import check_categories
from jaxnet.network.io.tables import Rows, Table, read_table
from jaxnet.network.pairs import Positions, find_keys, pair_keys, split_keys
from jaxnet.network.selection import keep_nodes, noted, within_groups


def assemble(
    edges: Table,
    nodes: Table | None,
    dyads: Table | None,
    *,
    directed: bool,
    group: str | None,
    link: str | None,
    unlisted: Any,
    reports: str,
    outsiders: str,
    id: str,
    source: str,
    target: str,
    omitted: str | None,
    modes: str | Mapping[str, Any] | None,
) -> NetworkData:
    """See `read_network`."""
    check_choice("directed", directed, (True, False))
    check_choice("reports", reports, ("either",) if directed else REPORTS)
    check_choice("outsiders", outsiders, ("error", "drop"))
    check_choice("omitted", omitted, ("absent", "unobserved", "impossible", None))
    remarks: list[str] = []
    if (file := as_file(edges)) is not None and (
        whole := read_graph_file(file, directed, id, source, target)
    ):
        edges, own_nodes, remarks = whole
        nodes = own_nodes if nodes is None else nodes
        if (
            link is None
            and "weight" in edges
            and edges["weight"].isna().any()
            and (file.suffix in (".dl", ".dat") or file.missing is not None)
        ):
            link = "weight != 0"  # so that an unobserved entry stays so
    edge_list = _PairList.of(edges, "edges", source, target)
    dyad_list = None if dyads is None else _PairList.of(dyads, "dyads", source, target)

    if nodes is None:
        frame, notes = nodes_named_by([*edge_list.ends, *(dyad_list.ends if dyad_list else [])])
    else:
        node_rows = read_table(nodes, "nodes", [id])
        if restarts(node_rows, id, group, [each.rows for each in (edge_list, dyad_list) if each]):
            node_rows, edge_list = with_group_ids(node_rows, id, str(group)), edge_list.by_group(str(group))
            dyad_list = dyad_list and dyad_list.by_group(str(group))
        frame, notes = node_frame(node_rows, id)
    if not len(frame):
        raise DataError("The network has no nodes. Check the tables: they have a header and no rows.")
    if group is not None:
        group = Rows(frame, "nodes").column(group, "group").name

    drop = outsiders == "drop"
    value, stacked = (None, False) if link is None else links_by(link, edge_list.rows)
    has_zeros = (
        value is not None and not stacked and bool((value == 0).any()) and edge_list.rows.role == "edges"
    )
    net = _linked(
        frame, edge_list, value, directed=bool(directed), reports=reports, drop=drop, stacked=stacked
    )
    net = replace(net, notes=(*remarks, *notes, *net.notes))
    if group is not None:
        net = _grouped(net, group, drop)
    if (lost := len(net.dropped.links)) > net.n_links:
        net = noted(
            net,
            warn(
                f"outsiders='drop' left out {lost:,} links and kept {net.n_links:,}. Check the tables' ids.",
                "outsiders-dropped",
            ),
        )
    if modes is not None:
        net = between_modes(net, modes)
    if omitted in ("unobserved", "impossible") or (omitted is None and has_zeros):
        net = with_omitted(net, *edge_list.join(net.nodes.index, drop=True)[:2], omitted)
    return net if dyad_list is None else _with_covariates(net, dyad_list, unlisted, drop)


def locate_pairs(net: NetworkData, pairs: Table) -> tuple[Positions, Positions]:
    """The positions in `net` of the `source` and the `target` in each row of a table."""
    listed = _PairList.of(pairs, "pairs", "source", "target")
    source, target, _ = listed.join(net.nodes.index, drop=True)
    if len(unknown := listed.outsiders(source, target)):
        raise DataError(f"The pairs table names unknown nodes: {listing(unknown)}. Give ids from net.nodes.")
    return source, target


@dataclass(frozen=True, eq=False)
class _PairList:
    """A table with one row for each pair: the ids of its two `ends`, and all its other columns."""

    ends: list[pd.Index]
    rows: Rows

    @classmethod
    def of(cls, table: Table, role: str, source: str, target: str) -> "_PairList":
        rows = read_table(table, role, [source, target])
        columns = [rows.column(source, "source"), rows.column(target, "target")]
        others = replace(rows, frame=rows.frame.drop(columns=[column.name for column in columns]))
        return cls([clean_ids(column, rows.role) for column in columns], others)

    def by_group(self, group: str) -> "_PairList":
        """With each id joined to its group's name."""
        column = self.rows.column(group, "group")
        rest = replace(self.rows, frame=self.rows.frame.drop(columns=column.name))
        return _PairList([clean_ids(joined_ids(column, end), rest.role) for end in self.ends], rest)

    def join(self, ids: pd.Index, drop: bool) -> tuple[Positions, Positions, list[str]]:
        """The positions of both ends, which are -1 for outsiders if those are to be dropped, and notes."""
        (source, first), (target, second) = (locate(ids, end, self.rows.role) for end in self.ends)
        if not drop and min(source.min(initial=0), target.min(initial=0)) < 0:
            row = self.rows.frame.index[np.argmax((source < 0) | (target < 0))]
            raise DataError(
                f"The {self.rows.role} table names unknown nodes: {listing(self.outsiders(source, target))} (first "
                f"in row {row}). Add them to the nodes table, or leave them out with outsiders='drop'."
            )
        return source, target, [*self.rows.notes, *first, *second]

    def outsiders(self, source: Positions, target: Positions) -> pd.Index:
        """The ids that were not found, each once."""
        return spelled_out(self.ends[0][source < 0]).append(spelled_out(self.ends[1][target < 0])).unique()


def _linked(
    nodes: pd.DataFrame,
    edges: _PairList,
    value: np.ndarray | None,
    *,
    directed: bool,
    reports: str,
    drop: bool,
    stacked: bool,
) -> NetworkData:
    source, target, notes = edges.join(nodes.index, drop)
    if value is None:
        notes += doubts_about_values(
            edges.rows.frame, most_pairs=len(source) > len(nodes) ** 2 / (2 if directed else 4)
        )
    dropped = Dropped()
    if drop and (outside := (source < 0) | (target < 0)).any():
        lost = outside if value is None else outside & (value > 0)
        ends = pd.DataFrame(
            dict(zip(["source", "target"], (spelled_out(end[lost]) for end in edges.ends), strict=True))
        )
        unknown, reason = edges.outsiders(source, target), "not in the nodes table"
        dropped = dropped.with_nodes(unknown, reason).with_links(ends, "names an outsider")
        notes.append(
            f"Left out {counted(len(unknown), 'id')} {reason}, and their {counted(len(ends), 'link')}: "
            f"{listing(unknown)}."
        )
        source, target, value = source[~outside], target[~outside], None if value is None else value[~outside]
    if stacked and value is not None:
        counts = unstacked(source, target, value)
        source, target, value = source[counts], target[counts], value[counts]
    links, merged = merge_reports(source, target, value, nodes.index, directed=directed, reports=reports)
    return NetworkData(nodes, links, directed, notes=(*notes, *merged), dropped=dropped, _reports=reports)


def _grouped(net: NetworkData, group: str, drop: bool) -> NetworkData:
    placed = net.nodes[group].notna().to_numpy()
    if not drop and not placed.all():
        raise DataError(
            f"The group {group!r} is missing for nodes {listing(net.nodes.index[~placed])}. "
            "Fill it in, or leave those nodes out with outsiders='drop'."
        )
    return within_groups(
        replace(keep_nodes(net, placed, f"with no value of {group!r}"), group=group), drop=drop
    )


def _with_covariates(net: NetworkData, dyads: _PairList, unlisted: Any, drop: bool) -> NetworkData:
    source, target, notes = dyads.join(net.nodes.index, drop)
    if not (inside := (source >= 0) & (target >= 0)).all():
        unknown = dyads.outsiders(source, target)
        notes.append(
            f"Left out {counted(np.count_nonzero(~inside), 'dyad')} of ids that are not nodes: {listing(unknown)}."
        )
    values, doubts = check_categories(dyads.rows.where(inside).frame)
    pairs, merged = pair_table(net, source[inside], target[inside], values, unlisted)
    one_way = (
        np.count_nonzero(find_keys(pairs.keys, pair_keys(*split_keys(pairs.keys)[::-1])) < 0)
        if net.directed
        else 0
    )
    if one_way and pairs.unlisted:
        text = (
            f"The dyads table lists {one_way:,} of its {len(pairs.keys):,} pairs in one direction only, so the "
            "other has the unlisted value. For a covariate that holds both ways, such as kinship, use "
            "net.mirror_pairs(column)."
        )
        notes.append(Caution(text, "dyads-one-way"))
    return replace(net, _pairs=pairs, notes=(*net.notes, *notes, *doubts, *merged))
