"""Numbers that describe the observed links of a network. None needs an n x n array."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from jaxnet.network.data import Links, NetworkData
from jaxnet.network.pairs import pair_keys, split_keys
from jaxnet.network.triangles import shared_partners


def degrees(net: NetworkData, *, incoming: bool = False) -> Float[np.ndarray, " n"]:
    """Each node's links: those it sends or receives, if they are directed."""
    links = net.present_links if net.directed else net.present_links.both_ways()
    return np.bincount(links.target if incoming else links.source, links.value, net.n_nodes)


def path_lengths(
    adjacency: sparse.csr_array, directed: bool, origins: np.ndarray | None = None
) -> np.ndarray:
    """The fewest links from each origin, by default each node, to every node; infinite where there is no path."""
    from scipy.sparse import csgraph  # slow to import

    # SciPy 1.14 searches only with 32-bit indices.
    indices = (each.astype(np.int32) for each in (adjacency.indices, adjacency.indptr))
    narrow = sparse.csr_array((adjacency.data, *indices), shape=adjacency.shape)
    return csgraph.shortest_path(narrow, method="D", directed=directed, unweighted=True, indices=origins)


def ties(net: NetworkData) -> Links:
    """The pairs with a link in either direction."""
    links = net.present_links
    keys = np.unique(
        pair_keys(np.minimum(links.source, links.target), np.maximum(links.source, links.target))
    )
    return Links(*split_keys(keys), np.ones(len(keys)))


def structure(net: NetworkData, partners: np.ndarray | None = None) -> dict[str, float]:
    """Degrees, isolates, mutual pairs, and transitivity: the share of two-paths that are closed, directions aside.

    `partners` is `shared_partners` of the ties, if the caller has it.
    """
    tied, sent = ties(net), degrees(net)
    partners = shared_partners(tied, net.n_nodes) if partners is None else partners
    neighbours = np.bincount(tied.both_ways().source, minlength=net.n_nodes).astype(float)
    two_paths = neighbours @ (neighbours - 1) / 2
    spread = {"degree s.d.": sent.std()}
    if net.directed:
        spread = {"out-degree s.d.": sent.std(), "in-degree s.d.": degrees(net, incoming=True).std()}
    return {
        "mean degree": sent.mean(),
        **spread,
        "isolates": int(np.sum(neighbours == 0)),
        **({"mutual pairs": net.n_links - len(tied.value)} if net.directed else {}),
        "transitivity": partners.sum() / two_paths if two_paths else np.nan,
    }


def describe(net: NetworkData) -> pd.Series:
    """See `Network.describe`."""
    counts = {
        "nodes": net.n_nodes,
        "groups": len(net.group_sizes),
        "links": net.n_links,
        "unobserved pairs": net.n_pairs - net.n_observed - len(net.impossible_keys),
        "density": net.present_links.value.sum() / net.n_observed if net.n_observed else np.nan,
    }
    return pd.Series(counts | structure(net), dtype=float)


def open_four_cycles(net: NetworkData) -> float:
    """The cycles of four nodes in which neither opposite pair is linked, directions aside."""
    tied = ties(net).both_ways()
    links = sparse.csr_array((tied.value, (tied.source, tied.target)), shape=(net.n_nodes,) * 2)
    common, paths = links[tied.source] * links[tied.target], sparse.triu(links @ links, 1).data
    shared = common.sum(axis=1)
    # All four-cycles, less one for each chord. A clique of four has three cycles and six such chords.
    return float(paths @ (paths - 1) / 4 - shared @ (shared - 1) / 4 + ((common @ links) * common).sum() / 8)
