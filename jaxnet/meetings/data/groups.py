"""A `Network` as one small dense matrix for each group, padded so that like sizes share compiled code."""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int, PyTree

from jaxnet.network import Network
from jaxnet.network.blocks import adjacency_blocks
from jaxnet.runtime.padding import bucket, round_up

# A class of its own must save this many padded pairs to be worth its compilation.
_WORTHWHILE = 20_000


def labels(net: Network) -> pd.Index:
    """The labels of the groups that have a pair. All lists by group follow this order."""
    return net.group_labels[net.group_sizes > 1].rename(net.group)


def pair_counts(net: Network) -> Int[np.ndarray, " groups"]:
    """The number of possible links in each of those groups."""
    sizes = net.group_sizes[net.group_sizes > 1]
    return sizes * (sizes - 1) // (1 if net.directed else 2)


def pad_nodes(tree: PyTree, size: int) -> PyTree:
    """Extend the last two axes of every array to `size`, with zeros."""

    def extend(array: np.ndarray) -> np.ndarray:
        padded = np.zeros((*array.shape[:-2], size, size), array.dtype)
        padded[..., : array.shape[-2], : array.shape[-1]] = array
        return padded

    return jax.tree.map(extend, tree)


def stack(trees: Sequence[PyTree]) -> PyTree:
    """Trees of one shape as one tree, with a new leading axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def size_classes(sizes: Sequence[int] | np.ndarray) -> list[tuple[int, Int[np.ndarray, " networks"]]]:
    """Padded sizes, each with the networks that take it. Each costs a compilation, so there are few."""
    sizes, classes = np.asarray(sizes), []
    waiting = np.arange(len(sizes))
    while len(waiting):
        size = _padded(sizes[waiting].max())
        options = np.unique([_padded(each) for each in np.unique(sizes[waiting])])
        savings = [np.sum(sizes[waiting] <= option) * (size**2 - option**2) for option in options]
        smaller = (sizes[waiting] <= options[np.argmax(savings)]) & (max(savings) >= _WORTHWHILE)
        classes.append((size, waiting[~smaller]))
        waiting = waiting[smaller]
    return classes


def _padded(nodes: int) -> int:
    return bucket(nodes, least=4) if nodes <= 8 else round_up(nodes)


def matrices(net: Network) -> list[Float[np.ndarray, "n n"]]:
    """Each group's adjacency matrix, with NaN for unobserved links."""
    net.require_whole_links("The meetings model")
    return adjacency_blocks(net)
