"""The data that a stability model cannot take, each with its message."""

from collections.abc import Sequence

from jaxnet.errors import DataError, listing
from jaxnet.network import Network
from jaxnet.network.network import require_network

SPLIT_THE_DATA = "Split the data into networks with group=, or take a subset."


def not_finite(terms: Sequence[str]) -> DataError:
    """The error for terms that are infinite or undefined on some network."""
    return DataError(
        f"Some network leaves {listing(terms)} infinite or undefined for a pair. Change the formula so that "
        "it is finite on every network, as with log(1 + x) for log(x)."
    )


def require_undirected(net: Network) -> None:
    """Refuse all but an undirected network."""
    require_network(net)
    if net.directed:
        raise DataError(
            "Pairwise stability concerns undirected links, and this network is directed. Read it with "
            "directed=False, and choose what a one-sided report means with reports=."
        )


def require_known_links(net: Network, task: str) -> None:
    """Refuse unobserved and half links, for a task that walks the observed network."""
    net.require_observed(task)
    net.require_whole_links(task)
