"""From the options for standard errors to the kernels' `Dependence`."""

import numpy as np
from jaxtyping import Bool
from scipy import sparse

from jaxnet.errors import DataError
from jaxnet.inference.clusters import Clusters
from jaxnet.peers.kernels.dependence import Dependence
from jaxnet.runtime.limits import require_memory

NETWORK_ERRORS = "robust to correlation between friends, and friends of friends"
_FEWEST = 2  # neighbourhoods


def clustered(clusters: Clusters) -> Dependence:
    """Within these clusters, if there are any."""
    return Dependence(clusters.codes, count=clusters.size or np.inf)


def overlaps(circles: sparse.csr_array) -> sparse.csr_array:
    """1 for each two rows that have an entry in the same column."""
    sizes = np.bincount(circles.indices).astype(float)
    require_memory(
        24 * min(sizes @ sizes, circles.shape[0] ** 2),
        "Listing the nodes that share a friend",
        "Leave out the hubs.",
    )
    return (circles @ circles.T).sign()


def within_two_steps(mean: sparse.csr_array, rows: Bool[np.ndarray, " n"]) -> Dependence:
    """Between those of the `rows` that are at most two links apart, in either direction."""
    near = overlaps((mean + mean.T + sparse.eye_array(len(rows))).tocsr()[rows]).tocoo()
    if (count := rows.sum() ** 2 / near.nnz) < _FEWEST:
        raise DataError(
            f"Of all pairs of nodes, {1 / count:.0%} are at most two links apart, so too little is left to count as "
            "independent. Leave vcov= out."
        )
    return Dependence(near=(near.row, near.col), count=float(count))
