"""Triangles on each link of an undirected network."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from jaxnet.network.data import Links
from jaxnet.network.pairs import Positions, find_keys, pair_keys, split_keys
from jaxnet.runtime.chunks import chunks

_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio: its multiples spread out evenly


def shared_partners(links: Links, n: int) -> Float[np.ndarray, " links"]:
    """Σ_k G_ik G_jk for each undirected link ij."""
    if n * n <= 100 * len(links.value):
        dense = np.zeros((n, n), dtype=np.float32)  # exact: the sums are multiples of 1/4 below 2^22
        dense[links.source, links.target] = dense[links.target, links.source] = links.value
        square = dense @ dense.T  # written so, BLAS uses the symmetry
        return square[links.source, links.target].astype(float)

    # Pointing each link to its end of higher degree finds every triangle once, and keeps hubs cheap.
    by_degree = np.argsort(np.bincount(links.source, minlength=n) + np.bincount(links.target, minlength=n))
    rank = np.empty(n, np.int32)
    rank[by_degree] = np.arange(n)
    ends = rank.take(links.source), rank.take(links.target)
    upward = pair_keys(np.minimum(*ends), np.maximum(*ends))
    upward.sort()

    keys, total = pair_keys(links.source, links.target), np.zeros(len(upward))
    for ranks in _likely_triangles(*split_keys(upward), n):
        a, b, c = np.sort(by_degree[ranks], axis=0)
        sides = np.stack([find_keys(keys, pair_keys(*side)) for side in ((a, b), (a, c), (b, c))])
        sides = sides[:, (sides >= 0).all(axis=0)]
        values = links.value[sides]
        np.add.at(total, sides.ravel(), (values.prod(axis=0) / values).ravel())
    return total


def _likely_triangles(low: Positions, high: Positions, n: int) -> Iterator[Int[np.ndarray, "3 triples"]]:
    """Every triangle of these sorted links, and a few triples that lack their last side.

    To look up each two partners of a node among all the links would miss the cache every time. A Bloom filter of
    each node's partners fits in a line or two of it, and rules out nearly all of those that are not linked.
    """
    degree = np.bincount(low, minlength=n)
    words = max(int(0.3 * (degree @ degree) / max(len(low), 1)), 1)
    bloom = np.zeros(n * words, np.uint64)
    for chunk in chunks(len(low)):
        word, bits = _marks(high[chunk], words)
        np.bitwise_or.at(bloom, low[chunk] * words + word, bits)

    first_link, order = np.cumsum(degree) - degree, np.argsort(degree, kind="stable")
    for size, alike in enumerate(np.split(order, np.cumsum(np.bincount(degree)))):
        for chunk in chunks(len(alike) * (size > 1), 64 * size):
            nodes, found = alike[chunk], []
            partners = high.take(first_link[nodes] + np.arange(size)[:, None])
            word, bits = _marks(partners, words)
            for row, middle in enumerate(partners[:-1], 1):
                marked = (bloom.take(middle * words + word[row:]) & bits[row:]) == bits[row:]
                later, place = np.divmod(np.flatnonzero(marked), len(nodes))
                found.append([nodes[place], middle[place], partners[row + later, place]])
            yield np.concatenate(found, axis=1)


def _marks(nodes: np.ndarray, words: int) -> tuple[np.ndarray, np.ndarray]:
    """The word of a filter that stands for each node, and three bits in it."""
    code = nodes.view(np.uint64) * _SCRAMBLE
    code = (code ^ (code >> 32)) * _SCRAMBLE
    bits = (1 << (code >> 58)) | (1 << (code >> 52 & 63)) | (1 << (code >> 46 & 63))
    return ((code >> 26 & 0xFFFFF) * words >> 20).view(np.int64), bits
