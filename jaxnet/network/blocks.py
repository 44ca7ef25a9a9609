"""Groups as dense matrices, and their pairs as rows: group by group and row by row, as `all_pairs` lists them."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnet.network.data import Net, NetworkData
from jaxnet.network.pairs import Positions
from jaxnet.runtime.limits import require_memory


def as_matrix(rows: np.ndarray, size: int, padded: int, fill: float = 0) -> np.ndarray:
    """One group's rows, on the last axis, as a padded square matrix."""
    matrix = np.full((*rows.shape[:-1], padded, padded), fill, dtype=rows.dtype)
    matrix[..., :size, :size][..., ~np.eye(size, dtype=bool)] = rows
    return matrix


def as_rows(matrix: np.ndarray, size: int) -> np.ndarray:
    """The inverse of `as_matrix`."""
    return matrix[..., :size, :size][..., ~np.eye(size, dtype=bool)]


def each_link(size: int, directed: bool) -> Bool[np.ndarray, "n n"]:
    """Marks each possible link once."""
    return ~np.eye(size, dtype=bool) if directed else ~np.tri(size, dtype=bool)


def adjacency_blocks(net: NetworkData) -> list[Float[np.ndarray, "n n"]]:
    """The adjacency matrix of each of the `paired_groups`, with NaN for unobserved links."""
    require_memory(
        64.0 * net.n_pairs, "The table of all pairs", "Split the network into groups, with group=."
    )
    links = net.links if net.directed else net.links.both_ways()
    group, sizes = net.group_codes, net.group_sizes
    rank = net.group_ranks
    ends, home = np.cumsum(sizes**2), group[links.source]
    flat = np.zeros(ends[-1])
    flat[(ends - sizes**2)[home] + rank[links.source] * sizes[home] + rank[links.target]] = links.value
    blocks = zip(np.split(flat, ends[:-1]), sizes, strict=True)
    return [block.reshape(size, size) for block, size in blocks if size > 1]


def with_matrices(net: Net, links: Sequence[np.ndarray]) -> Net:
    """The same nodes and covariates with other links, given as one matrix for each group, padded or not."""
    ends = [
        nodes[np.argwhere(matrix[: len(nodes), : len(nodes)] & each_link(len(nodes), net.directed))]
        for nodes, matrix in zip(paired_groups(net), links, strict=True)
    ]
    source, target = np.concatenate(ends).T
    return net.with_links(source, target)


def paired_groups(net: NetworkData) -> list[Int[np.ndarray, " size"]]:
    """The node positions of each group that has a pair in it."""
    return [nodes for nodes in net.group_members if len(nodes) > 1]


def group_rows(net: NetworkData) -> Iterator[tuple[Int[np.ndarray, " size"], slice]]:
    """The nodes and the rows of each of those groups."""
    end = 0
    for members in paired_groups(net):
        start, end = end, end + len(members) * (len(members) - 1)
        yield members, slice(start, end)


def first_rows(net: NetworkData) -> Int[np.ndarray, " n"]:
    """The row of each node's first pair."""
    sizes = net.group_sizes
    before = np.cumsum(sizes * (sizes - 1)) - sizes * (sizes - 1)
    return before[net.group_codes] + net.group_ranks * (sizes - 1)[net.group_codes]


def pair_rows(net: NetworkData, ego: Positions, alter: Positions) -> Positions:
    """The row of each pair."""
    rank = net.group_ranks
    return first_rows(net)[ego] + rank[alter] - (rank[alter] > rank[ego])
