"""Pairs that a table leaves out, and pairs that cannot link. No fit uses either."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxnet.errors import DataError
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
    return mark_impossible(net, keys) if omitted == "impossible" else _unobserved(net, keys)


def between_modes(net: Net, column: str) -> Net:
    """Only nodes with different values of this column can link, as people and the boards they sit on."""
    mode, keys = pd.factorize(net.attribute(column))[0], _every_pair(net)
    source, target = split_keys(keys)
    return mark_impossible(net, keys[mode[source] == mode[target]])


def mark_impossible(net: Net, keys: Positions) -> Net:
    """The network in which these pairs, given by sorted keys, cannot link."""
    links = net.present_links
    if (linked := find_keys(keys, pair_keys(links.source, links.target)) >= 0).any():
        raise DataError(
            f"The pairs {net.name_pairs(links.source[linked], links.target[linked])} are linked, though they are said "
            "to be unable to. Correct the links or the modes."
        )
    return replace(_unobserved(net, keys), _impossible=np.union1d(net.impossible_keys, keys))


def _unobserved(net: Net, keys: Positions) -> Net:
    merged = np.union1d(known := pair_keys(net.links.source, net.links.target), keys)
    value = np.full(len(merged), np.nan)
    value[np.searchsorted(merged, known)] = net.links.value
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
