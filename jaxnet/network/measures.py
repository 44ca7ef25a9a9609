"""Numbers that describe the observed links of a network. None needs an n x n array."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from jaxnet.network.data import Links, NetworkData
from jaxnet.network.pairs import find_keys, pair_keys, split_keys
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

    `partners` is `shared_partners` of the ties, if the caller has it. With unobserved pairs these are estimates for the
    whole network, which take the gaps as missing at random.
    """
    tied, gaps = ties(net), net.unobserved_links
    gaps = gaps.where(find_keys(net.impossible_keys, pair_keys(gaps.source, gaps.target)) < 0)
    partners = shared_partners(tied, net.n_nodes) if partners is None else partners
    neighbours = np.bincount(tied.both_ways().source, minlength=net.n_nodes).astype(float)
    two_paths, isolates = neighbours @ (neighbours - 1) / 2, np.sum(neighbours == 0)
    mutual: float = net.n_links - len(tied.value)
    if len(gaps.value):
        unsure = np.unique(
            pair_keys(np.minimum(gaps.source, gaps.target), np.maximum(gaps.source, gaps.target))
        )
        first, second = split_keys(unsure[find_keys(pair_keys(tied.source, tied.target), unsure) < 0])
        both = tied.both_ways()
        links = sparse.csr_array((both.value, (both.source, both.target)), shape=(net.n_nodes,) * 2)
        two_paths -= (links @ links)[first, second].sum() if len(first) else 0
        whole = np.bincount(np.concatenate(split_keys(unsure)), minlength=net.n_nodes) == 0
        isolates = net.n_nodes * np.mean(neighbours[whole] == 0) if whole.any() else np.nan
        mutual = (
            mutual * net.n_pairs / (net.n_pairs - 2 * len(unsure))
            if net.n_pairs > 2 * len(unsure)
            else np.nan
        )
    (mean, sent), (_, received) = (_degree_moments(net, gaps, incoming) for incoming in (False, net.directed))
    return {
        "mean degree": mean,
        **({"out-degree s.d.": sent, "in-degree s.d.": received} if net.directed else {"degree s.d.": sent}),
        "isolates": isolates,
        **({"mutual pairs": mutual} if net.directed else {}),
        "transitivity": partners.sum() / two_paths if two_paths else np.nan,
    }


def _degree_moments(net: NetworkData, gaps: Links, incoming: bool) -> tuple[float, float]:
    """The mean and the standard deviation. Each node's links are scaled up by the share of its pairs that was seen."""
    degree = degrees(net, incoming=incoming)
    if not len(gaps.value):
        return degree.mean(), degree.std()
    unseen, cannot = (
        np.bincount(each.target if incoming else each.source, minlength=net.n_nodes)
        for each in (pairs if net.directed else pairs.both_ways() for pairs in (gaps, net.impossible_links))
    )
    possible = net.group_sizes[net.group_codes] - 1.0 - cannot
    seen = possible - unseen
    if not (told := (seen > 1) | (unseen == 0)).any():
        return np.nan, np.nan
    degree, possible, seen = degree[told], possible[told], seen[told]
    weight = np.where(possible > 0, seen / np.maximum(possible, 1), 1)
    mean = degree.sum() / weight.sum()
    pairs = degree * (degree - 1) * (possible - 1) / np.maximum(seen - 1, 1)
    return mean, max(pairs.sum() / weight.sum() + mean - mean**2, 0) ** 0.5


def describe(net: NetworkData) -> pd.Series:
    """See `Network.describe`."""
    counts = {
        "nodes": net.n_nodes,
        "groups": len(net.group_sizes),
        "links": net.n_links,
        "unobserved pairs": net.n_pairs - net.n_observed - len(net.impossible_keys),
        "density": net.present_links.value.sum() / net.n_observed if net.n_observed else np.nan,
    }
    name = "estimates that allow for the unobserved pairs" if counts["unobserved pairs"] else None
    return pd.Series(counts | structure(net), dtype=float, name=name)


def open_four_cycles(net: NetworkData) -> float:
    """The cycles of four nodes in which neither opposite pair is linked, directions aside."""
    tied = ties(net).both_ways()
    links = sparse.csr_array((tied.value, (tied.source, tied.target)), shape=(net.n_nodes,) * 2)
    common, paths = links[tied.source] * links[tied.target], sparse.triu(links @ links, 1).data
    shared = common.sum(axis=1)
    # All four-cycles, less one for each chord. A clique of four has three cycles and six such chords.
    return float(paths @ (paths - 1) / 4 - shared @ (shared - 1) / 4 + ((common @ links) * common).sum() / 8)
