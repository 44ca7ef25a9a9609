"""The data that a stability model cannot take, each with its message."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxnet.errors import DataError, FormulaError, listing
from jaxnet.network import Network
from jaxnet.network.network import require_network
from jaxnet.statistics.base import Statistic
from jaxnet.statistics.custom import random_probabilities

SPLIT_THE_DATA = "Split the data into networks with group=, or take a subset."
NO_PERMUTATIONS = (
    "An instrumented fit has no permutation test: its statistics are made of the links, so they cannot be "
    "relabelled alone. Read the p-values of its summary, or give method='drawn'."
)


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


def require_own_link_ignored(statistic: Statistic, net: Network, name: str) -> None:
    """Refuse a user's statistic whose value for (i, j) moves with the link ij, which it is there to explain.

    Thresholds saturate on a full network, so the trials run from a sparse one to a dense one.
    """
    members = max(net.group_members, key=len)
    size, function = len(members), statistic.among(members)
    sigma = random_probabilities(size, directed=False, seed=0)
    for trial, degree in enumerate([1, 1, 2, 2, 4, 4, 8, size / 2]):
        links, i = (sigma > max(1 - degree / size, 0)).astype(float), trial % size
        j, values = (i + 1) % size, []
        for link in (0, 1):
            links[i, j] = links[j, i] = link
            values.append(np.asarray(function(jnp.asarray(links.copy()))))
        rounding = 1e-9 * np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max()
        if not np.allclose(values[0][i, j], values[1][i, j], rtol=0, atol=rounding, equal_nan=True):
            raise FormulaError(
                f"The statistic {name}() changes for a pair with that pair's own link, so the link would explain "
                "itself. Compute entry (i, j) on the network without the link ij, as in degree[j] - G[i, j]."
            )
