"""What `predict(pairs=None)` means in every model of links."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxnet.errors import DataError
from jaxnet.network import Network
from jaxnet.network.io.read import locate_pairs
from jaxnet.network.io.tables import Table
from jaxnet.network.pairs import Positions, find_keys, pair_keys
from jaxnet.runtime.limits import require_memory


def possible_pairs(net: Network, pairs: Table) -> tuple[Positions, Positions]:
    """The positions of the `source` and `target` in each row of a table. Refuses pairs that cannot link."""
    ego, alter = locate_pairs(net, pairs)
    if (impossible := (ego == alter) | (net.group_codes[ego] != net.group_codes[alter])).any():
        named = net.name_pairs(ego[impossible], alter[impossible])
        raise DataError(f"The pairs {named} cannot link: they are one node, or span groups. Remove them.")
    return ego, alter


def predict_pairs(
    net: Network,
    pairs: Table | None,
    probability: Callable[[Positions, Positions], Float[np.ndarray, " pairs"]],
    bytes_per_pair: float = 60,
) -> np.ndarray:
    """`probability(ego, alter)` for each row of `pairs` or, with None, as an n x n matrix.

    The matrix has zeros on the diagonal, across groups and where a pair cannot link.
    `bytes_per_pair` is the function's working memory.
    """

    def possible(ego: Positions, alter: Positions) -> np.ndarray:
        if not len(net.impossible_keys):
            return probability(ego, alter)
        ends = (ego, alter) if net.directed else (np.minimum(ego, alter), np.maximum(ego, alter))
        return np.where(find_keys(net.impossible_keys, pair_keys(*ends)) < 0, probability(ego, alter), 0.0)

    if pairs is not None:
        return possible(*possible_pairs(net, pairs))
    needed = 8.0 * net.n_nodes**2 + bytes_per_pair * net.n_pairs * (1 if net.directed else 2)
    require_memory(needed, "A prediction for every pair", "List the ones you need in pairs=.")
    ego, alter = net.all_pairs()
    matrix = np.zeros((net.n_nodes, net.n_nodes))
    matrix[ego, alter] = possible(ego, alter)
    return matrix
