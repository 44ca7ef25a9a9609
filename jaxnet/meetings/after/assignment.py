"""Policies that move people between groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, listing
from jaxnet.network import Network
from jaxnet.network.assign import per_node
from jaxnet.network.selection import noted, regrouped


def reassign(net: Network, groups: Any, *, rerank: str | None = None) -> Network:
    """The same people in new groups. Those who stay together keep their links and pair covariates.

    Args:
        net: A network with a group column.
        groups: Each node's new group: an array in the order of `net.nodes`, or a Series or mapping by id.
        rerank: A node column of places within a group, such as a class list's, to renumber from 1 in the
            new groups, in the order of its old values.
    """
    column = _group_column(net)
    nodes = net.nodes.assign(**{column: per_node(groups, net.nodes, column)})
    if rerank is not None:
        places, new = net.attribute(rerank), regrouped(net, nodes).group_codes
        nodes = nodes.assign(**{str(places.name): places.groupby(new).rank(method="first").astype(int)})
    moved = regrouped(net, nodes)
    cut = net.n_links - moved.n_links
    notes = [f"Reassignment cut {cut:,} of {net.n_links:,} links, whose ends are now in different groups."]
    if unlisted := net.pair_table.unlisted:
        notes.append(
            f"Pairs that were in different groups take the unlisted value of {listing(unlisted)}, "
            "whatever the dyads table held. Give their true values with assign_pairs()."
        )
    return noted(moved, *notes)


def track(net: Network, by: str, *, within: str | Sequence[str] = (), rerank: str | None = None) -> Network:
    """Sort people into groups of the present sizes by the node column `by`, lowest values first.

    `within` names node columns, such as school and grade, that nobody leaves. See `reassign` for the rest.
    """
    old, score = net.attribute(_group_column(net)), pd.factorize(net.attribute(by), sort=True)[0]
    strata = [
        pd.factorize(net.attribute(each))[0] for each in ([within] if isinstance(within, str) else within)
    ]
    # Within each stratum, the people in order of score take the seats in order of group.
    people, seats = np.lexsort([score, *strata]), np.lexsort([net.group_codes, *strata])
    return reassign(net, old.iloc[seats].set_axis(old.index[people]).rename_axis("id"), rerank=rerank)


def _group_column(net: Network) -> str:
    if net.group is None:
        raise DataError("The network has no groups to move people between. Read it with group=.")
    return net.group
