"""A `Network` as one small dense matrix for each group, padded so that like sizes share compiled code."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, PyTree

from jaxnet.limits import require_memory
from jaxnet.network import Network
from jaxnet.network.network import Links
from jaxnet.network.pairs import pair_keys
from jaxnet.numerics.padding import bucket, round_up

# A class of its own must save this many padded pairs to be worth its compilation.
_WORTHWHILE = 20_000


def members(net: Network) -> list[Int[np.ndarray, " size"]]:
    """The node positions of each group that has a pair in it. All lists by group follow this order."""
    return [nodes for nodes in net._members if len(nodes) > 1]


def labels(net: Network) -> pd.Index:
    """The labels of those groups."""
    return net._grouping[1][net._group_sizes > 1].rename(net.group)


def pair_counts(net: Network) -> Int[np.ndarray, " groups"]:
    """The number of possible links in each of those groups."""
    sizes = net._group_sizes[net._group_sizes > 1]
    return sizes * (sizes - 1) // (1 if net.directed else 2)


def counted(size: int, directed: bool) -> Bool[np.ndarray, "n n"]:
    """Marks each possible link once."""
    return ~np.eye(size, dtype=bool) if directed else ~np.tri(size, dtype=bool)


def matrices(net: Network) -> list[Float[np.ndarray, "n n"]]:
    """Each group's adjacency matrix, with NaN for unobserved links."""
    net._require_whole_links("The meetings model")
    require_memory(
        64.0 * net.n_pairs, "The table of all pairs", "Split the network into groups, with group=."
    )
    links = net._links if net.directed else net._links.both_ways()
    group, sizes = net._grouping[0], net._group_sizes
    rank = np.empty(net.n_nodes, dtype=np.int64)
    rank[np.concatenate(net._members)] = np.arange(net.n_nodes) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    ends, home = np.cumsum(sizes**2), group[links.source]
    flat = np.zeros(ends[-1])
    flat[(ends - sizes**2)[home] + rank[links.source] * sizes[home] + rank[links.target]] = links.value
    blocks = zip(np.split(flat, ends[:-1]), sizes, strict=True)
    return [block.reshape(size, size) for block, size in blocks if size > 1]


def with_matrices(net: Network, links: Sequence[np.ndarray]) -> Network:
    """The same nodes and covariates with other links, given as one matrix for each group, padded or not."""
    ends = [
        nodes[np.argwhere(matrix[: len(nodes), : len(nodes)] & counted(len(nodes), net.directed))]
        for nodes, matrix in zip(members(net), links, strict=True)
    ]
    source, target = np.concatenate(ends).T
    order = np.argsort(pair_keys(source, target))
    return dataclasses.replace(net, _links=Links(source[order], target[order], np.ones(len(order))), notes=())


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
