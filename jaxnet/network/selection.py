"""Copies of a network with fewer nodes, or fewer observed links, and a record of what was left out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxnet.errors import DataError, listing, warn
from jaxnet.network.columns import find_column
from jaxnet.network.data import Links, Net, NetworkData
from jaxnet.network.dropped import counted
from jaxnet.network.gaps import without_missing_pairs
from jaxnet.network.labels import GuardedNodes, as_answers
from jaxnet.network.pairs import Positions, find_keys, pair_keys, split_keys
from jaxnet.runtime.limits import require_memory

Mask = Bool[np.ndarray, " n"]


def chosen(net: NetworkData, nodes: Any) -> Mask:
    """The nodes that the user means. See `Network.subset` for the ways to say it."""
    ids = net.nodes.index
    if isinstance(nodes, str):
        column = as_answers(net.attribute(nodes))
        if not column.isin([0, 1, False, True]).all():
            raise DataError(f"The column {nodes!r} does not mark nodes with 1 and 0. Give a condition on it.")
        return column.to_numpy(dtype=bool)
    nodes = nodes(GuardedNodes(net.nodes)) if callable(nodes) else nodes
    if not np.iterable(nodes):
        raise DataError(
            f"{nodes!r} does not choose nodes. Give a list of ids, or a truth value for each node."
        )
    values = nodes if isinstance(nodes, pd.Series) else pd.Series(_as_sequence(nodes))
    if pd.api.types.infer_dtype(values) != "boolean":
        if len(unknown := values[~values.isin(ids)].unique()):
            raise DataError(f"The network has no nodes {listing(unknown)}. Give ids from net.nodes.")
        if len(values) == len(ids) > 2 and values.isin([0, 1]).all():
            raise DataError("Ones and zeros could be ids or marks. Give marks as truth values, as in x == 1.")
        return ids.isin(values)
    if isinstance(nodes, pd.Series):
        doubt_index(values.index, ids, "The condition")
        values = values.reindex(ids)
    elif len(values) != len(ids):
        raise DataError(f"There are {len(values):,} truth values for {len(ids):,} nodes. Give one for each.")
    if (missing := values.isna().to_numpy()).any():
        raise DataError(
            f"The condition has no value for nodes {listing(ids[missing])}. Give True or False for every id."
        )
    return values.to_numpy(dtype=bool)


def doubt_index(index: pd.Index, ids: pd.Index, subject: str) -> None:
    """Warn if a Series is about to join by an index that looks like a table's row numbers."""
    numbered = index.name is None and pd.api.types.is_integer_dtype(index) and len(index) == len(ids)
    if (
        numbered
        and not index.equals(ids)
        and index.sort_values().equals(pd.RangeIndex(len(ids)))
        and ids.isin(index).all()
    ):
        warn(
            f"{subject} joins by id, but its index could be row numbers, which are in another order than the ids. If "
            "it follows the rows of net.nodes, give .to_numpy(). If its index holds ids, give .rename_axis('id').",
            "index-like-rows",
        )


def _as_sequence(items: Any) -> Any:
    return np.asarray(items) if hasattr(items, "__array__") else list(items)


def keep_nodes(net: Net, keep: Mask, reason: str) -> Net:
    """The network among the marked nodes. `reason` ends the phrase "left out 3 nodes ..."."""
    if keep.all():
        return net
    if not keep.any():
        raise DataError(f"Leaving out the nodes {reason} would leave none. Keep at least one node.")
    position = np.cumsum(keep) - 1  # keeps the order, so links and keys stay sorted
    inside = net.links.where(keep[net.links.source] & keep[net.links.target])
    links = Links(position[inside.source], position[inside.target], inside.value)
    ego, alter = split_keys(net.pair_table.keys)
    pairs = net.pair_table.where(listed := keep[ego] & keep[alter])
    pairs = replace(pairs, keys=pair_keys(position[ego[listed]], position[alter[listed]]))

    cannot = net.impossible_links.where(keep[net.impossible_links.source] & keep[net.impossible_links.target])
    gone = net.nodes.index[~keep]
    lost = net.n_links - np.count_nonzero(links.value > 0)
    note = (
        f"Left out {counted(len(gone), 'node')} {reason}, and their {counted(lost, 'link')}: {listing(gone)}."
    )
    return replace(
        net,
        nodes=net.nodes[keep],
        _links=links,
        _pairs=pairs,
        _impossible=pair_keys(position[cannot.source], position[cannot.target]),
        notes=(*net.notes, note),
        dropped=net.dropped.with_nodes(gone, reason),
    )


def drop_missing(net: Net, columns: Sequence[str]) -> Net:
    """See `Network.drop_missing`."""
    for name in columns or net.nodes.columns:
        if find_column(name, net.nodes.columns) is None and find_column(name, net.pair_table.values.columns):
            net = without_missing_pairs(net, name)
            continue
        column = net.node_column(name)
        net = keep_nodes(net, net.nodes[column].notna().to_numpy(), f"with no value of {column!r}")
    return net


def drop_unobserved(net: Net) -> Net:
    """See `Network.drop_unobserved`."""
    gaps = net.unobserved_links
    gaps = gaps.where(find_keys(net.impossible_keys, pair_keys(gaps.source, gaps.target)) < 0)
    keep = np.ones(net.n_nodes, dtype=bool)
    if net.directed:  # those who did not answer go first, however many they are
        others = net.group_sizes[net.group_codes] - 1
        keep = np.bincount(gaps.source, minlength=net.n_nodes) < np.maximum(others, 1)
        gaps = gaps.where(keep[gaps.source] & keep[gaps.target])
    partners = net.sparse_matrix(Links(gaps.source, gaps.target, np.ones(len(gaps.value))))
    # A gap weighs a little more on its sender, who is the one that failed to report it.
    partners = (1.001 * partners + partners.T).tocsc() if net.directed else partners.tocsc()
    count = partners.sum(axis=1)
    while count[worst := count.argmax()] > 0.5:
        keep[worst], count[worst] = False, 0
        column = slice(*partners.indptr[worst : worst + 2])
        count[partners.indices[column]] -= partners.data[column]
    return keep_nodes(net, keep, "with unobserved links")


def mark_surveyed(net: Net, surveyed: Mask, both_ends: bool) -> Net:
    """See `Network.mark_surveyed`."""
    both_ends = both_ends or net.reports != "either"

    def hidden(source: Positions, target: Positions) -> np.ndarray:
        if both_ends:
            return ~(surveyed[source] & surveyed[target])
        return ~surveyed[source] if net.directed else ~(surveyed[source] | surveyed[target])

    if surveyed.all():
        return net
    require_memory(
        100.0 * net.group_sizes[net.group_codes[~surveyed]].sum(),
        "Listing the unobserved pairs",
        "Keep the surveyed nodes alone, with subset().",
    )
    blocks = []
    for members in net.group_members:
        absent, present = members[~surveyed[members]], members[surveyed[members]]
        blocks += [pair_keys(absent[:, None], members).ravel(), pair_keys(present[:, None], absent).ravel()]
    source, target = split_keys(keys := np.concatenate(blocks))
    gaps = keys[hidden(source, target) & (source != target if net.directed else source < target)]

    seen = net.links.where(~hidden(net.links.source, net.links.target))
    keys = np.concatenate([pair_keys(seen.source, seen.target), gaps])
    order = np.argsort(keys)
    links = Links(*split_keys(keys[order]), np.concatenate([seen.value, np.full(len(gaps), np.nan)])[order])
    note = f"{np.sum(~surveyed):,} nodes were not surveyed, which leaves {len(gaps):,} pairs unobserved."
    if lost := net.n_links - np.count_nonzero(seen.value > 0):
        note += f" Left out {counted(lost, 'link')} listed for those pairs."
    return replace(net, _links=links, notes=(*net.notes, note))


def within_groups(net: Net, *, drop: bool = False) -> Net:
    """Refuse or drop links across groups. A blank across groups is no link, and goes without saying."""
    if net.group is None:
        return net
    links, groups = net.links, net.group_codes
    across = groups[links.source] != groups[links.target]
    if (wrong := across & (links.value > 0)).any():
        source, target = links.source[wrong], links.target[wrong]
        pairs = net.name_pairs(source, target)
        if not drop:
            raise DataError(
                f"Links join nodes in different groups of {net.group!r}: {pairs}. Read the data with "
                "outsiders='drop' to leave those links out, or as one network, without group=."
            )
        note = f"Left out {counted(len(source), 'link')} across groups of {net.group!r}: {pairs}."
        dropped = net.dropped.with_links(net.pair_ids(source, target), "across groups")
        net = replace(net, notes=(*net.notes, note), dropped=dropped)
    return _inside_groups(net)


def regrouped(net: Net, nodes: pd.DataFrame) -> Net:
    """The same people with a table that puts them in other groups. Pairs that are now apart lose all they had."""
    return _inside_groups(replace(net, nodes=nodes))


def _inside_groups(net: Net) -> Net:
    links, groups, (ego, alter) = net.links, net.group_codes, split_keys(net.pair_table.keys)
    links = links.where(groups[links.source] == groups[links.target])
    cannot = net.impossible_keys[groups[net.impossible_links.source] == groups[net.impossible_links.target]]
    return replace(
        net, _links=links, _pairs=net.pair_table.where(groups[ego] == groups[alter]), _impossible=cannot
    )


def noted(net: Net, *notes: str) -> Net:
    """The network with more notes."""
    return replace(net, notes=(*net.notes, *notes))


def side_by_side(networks: Sequence[Net]) -> Net:
    """Networks on like nodes as one, with the groups of each kept apart. Nodes and groups are numbered anew."""
    first, n = networks[0], networks[0].n_nodes
    if len(networks) == 1:
        return first
    starts, group = n * np.arange(len(networks)), first.group or "copy"
    nodes = pd.concat([net.nodes for net in networks], ignore_index=True)
    nodes = nodes.assign(id=nodes.index, **{group: (starts[:, None] + first.group_codes).ravel()})

    def joined(keys: list[Positions]) -> Positions:
        return np.concatenate(
            [each + shift for each, shift in zip(keys, pair_keys(starts, starts), strict=True)]
        )

    ends = split_keys(joined([pair_keys(net.links.source, net.links.target) for net in networks]))
    values = pd.concat([net.pair_table.values for net in networks], ignore_index=True)
    return replace(
        first,
        nodes=nodes.rename_axis(index=first.nodes.index.name),
        group=group,
        _links=Links(*ends, np.concatenate([net.links.value for net in networks])),
        _pairs=replace(
            first.pair_table, keys=joined([net.pair_table.keys for net in networks]), values=values
        ),
        _impossible=joined([net.impossible_keys for net in networks]),
    )
