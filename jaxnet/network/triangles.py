"""Triangles on each link of an undirected network."""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxnet.network.data import Links
from jaxnet.network.pairs import find_keys, pair_keys

_WORK_PER_CHUNK = 2**22


def shared_partners(links: Links, n: int) -> Float[np.ndarray, " links"]:
    """Σ_k G_ik G_jk for each undirected link ij."""
    if n * n <= 100 * len(links.value):
        dense = np.zeros((n, n), dtype=np.float32)  # exact: the sums are multiples of 1/4 below 2^22
        dense[links.source, links.target] = dense[links.target, links.source] = links.value
        square = dense @ dense.T  # written so, BLAS uses the symmetry
        return square[links.source, links.target].astype(float)

    # Pointing each link to its end of higher degree finds every triangle once, and keeps hubs cheap.
    degree = np.bincount(links.source, minlength=n) + np.bincount(links.target, minlength=n)
    flip = degree[links.source] > degree[links.target]
    low, high = np.where(flip, links.target, links.source), np.where(flip, links.source, links.target)
    ends = low.astype(np.int32), high.astype(np.int32)
    upward = sparse.csr_array((np.ones(len(low), dtype=bool), ends), shape=(n, n))
    keys, total = pair_keys(links.source, links.target), np.zeros(len(low))

    out_degree = np.diff(upward.indptr)
    work = np.cumsum(np.bincount(low, out_degree[high], n))
    cuts = np.searchsorted(work, np.arange(_WORK_PER_CHUNK, work[-1], _WORK_PER_CHUNK))
    for start, stop in zip([0, *cuts], [*cuts, n], strict=True):
        rows = upward[start:stop]
        first, last = (rows @ upward).multiply(rows).nonzero()
        # For the few links that close a path, list the middle nodes.
        closing, middle = rows[first].nonzero()
        corners = start + first[closing], middle, last[closing]
        sides = [
            find_keys(keys, pair_keys(np.minimum(a, b), np.maximum(a, b)))
            for a, b in zip(corners, (*corners[1:], corners[0]), strict=True)
        ]
        sides = [side[(sides[1] >= 0) & (low[sides[1]] == middle)] for side in sides]
        product = np.prod([links.value[side] for side in sides], axis=0)
        for side in sides:
            np.add.at(total, side, product / links.value[side])
    return total
