"""Pairs that a table leaves out, and pairs that cannot link. No fit uses either."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, listing, warn
from jaxnet.network.data import Links, Net, NetworkData
from jaxnet.network.pairs import Positions, find_keys, pair_keys, split_keys
from jaxnet.runtime.limits import require_memory


def with_omitted(net: Net, source: Positions, target: Positions, omitted: str | None) -> Net:
    """What the pairs that these rows leave out count as. With None they stay absent, and are noted."""
    inside = (source >= 0) & (target >= 0) & (source != target)
    inside[inside] = net.group_codes[source[inside]] == net.group_codes[target[inside]]
    listed = np.union1d(_keys(net, source[inside], target[inside]), net.impossible_keys)
    if not (count := net.n_pairs - len(listed)):
        return net
    if omitted is None:
        note = (
            f"The edges table lists pairs with no link, yet leaves out {count:,} pairs, which count as having none. "
            "If nothing is known of them, give omitted='unobserved'."
        )
        return replace(net, notes=(*net.notes, note))
    keys = _every_pair(net)
    keys = keys[find_keys(listed, keys) < 0]
    return mark_impossible(net, keys) if omitted == "impossible" else mark_unobserved(net, keys)


def between_modes(net: Net, modes: str | Mapping[str, Any]) -> Net:
    """Only nodes with different values of a column can link, as people and the boards they sit on.

    A mapping from the column to one value says that only nodes with that value send links.
    """
    (column, sender), *more = modes.items() if isinstance(modes, Mapping) and modes else [(modes, None)]
    (mode, labels), keys = pd.factorize(net.attribute(str(column))), _every_pair(net)
    if more or (sender is not None and not (net.directed and sender in labels)):
        raise DataError(
            f"modes={modes!r} must name one column, and the one of its values {listing(labels)} that sends the "
            "links of a directed network."
        )
    source, target = split_keys(keys)
    cannot = mode[source] == mode[target]
    if sender is not None:
        cannot |= mode[source] != labels.get_loc(sender)
    elif net.directed and len(senders := labels[np.unique(mode[net.present_links.source])].tolist()) == 1:
        text = (
            f"Every link runs from {senders[0]!r}, and the pairs in the other direction count as having none. If "
            f"they cannot link, give modes={ {column: senders[0]}!r}."
        )
        net = replace(net, notes=(*net.notes, warn(text, "one-way-modes")))
    return mark_impossible(net, keys[cannot])


def mark_impossible(net: Net, keys: Positions) -> Net:
    """The network in which these pairs, given by sorted keys, cannot link."""
    links = net.present_links
    if (linked := find_keys(keys, pair_keys(links.source, links.target)) >= 0).any():
        raise DataError(
            f"The pairs {net.name_pairs(links.source[linked], links.target[linked])} are linked, though they are said "
            "to be unable to. Correct the links or the modes."
        )
    return replace(mark_unobserved(net, keys), _impossible=np.union1d(net.impossible_keys, keys))


def mark_unobserved(net: Net, keys: Positions) -> Net:
    """The network in which nothing is known of these pairs."""
    merged = np.union1d(known := pair_keys(net.links.source, net.links.target), keys)
    value = np.full(len(merged), np.nan)
    value[np.searchsorted(merged, known)] = net.links.value
    value[np.searchsorted(merged, keys)] = np.nan
    return replace(net, _links=Links(*split_keys(merged), value))


def _keys(net: NetworkData, source: Positions, target: Positions) -> Positions:
    return (
        pair_keys(source, target)
        if net.directed
        else pair_keys(np.minimum(source, target), np.maximum(source, target))
    )


def _every_pair(net: NetworkData) -> Positions:
    require_memory(
        100.0 * net.group_sizes @ net.group_sizes, "Listing the pairs left out", "Use fewer nodes, or group=."
    )
    source, target = net.all_pairs()
    return np.sort(pair_keys(source, target)[net.directed | (source < target)])


def without_missing_pairs(net: Net, column: str) -> Net:
    """The network in which the pairs that lack this covariate are unobserved."""
    values, keys = net.listed_then_unlisted(column), net.pair_table.keys
    lacking = keys[values.isna().to_numpy()[: len(keys)]]
    if len(values) > len(keys) and pd.isna(values.iloc[-1]):
        every = _every_pair(net)
        lacking = np.append(lacking, every[find_keys(keys, every) < 0])
    lacking = np.unique(_keys(net, *split_keys(lacking)))
    note = f"{len(lacking):,} pairs have no value of {column!r}, and count as unobserved."
    return replace(mark_unobserved(net, lacking), notes=(*net.notes, note)) if len(lacking) else net
