"""Every network on a few nodes."""

import numpy as np
from jaxtyping import Bool


def possible_links(size: int, directed: bool) -> tuple[np.ndarray, ...]:
    """The two ends of each pair, row by row, with i < j if undirected."""
    return np.nonzero(~np.eye(size, dtype=bool)) if directed else np.triu_indices(size, 1)


def all_networks(size: int, *, directed: bool = False) -> Bool[np.ndarray, "states n n"]:
    """Every adjacency matrix. Bit k of a state's number is the kth pair, row by row (i < j if undirected)."""
    ego, alter = possible_links(size, directed)
    states = np.arange(2 ** len(ego))
    networks = np.zeros((len(states), size, size), dtype=bool)
    for bit, pair in enumerate(zip(ego, alter, strict=True)):
        networks[:, *pair] = (states >> bit) & 1
    return networks if directed else networks | networks.mT
