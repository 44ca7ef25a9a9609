"""The matrix W of a network."""

import numpy as np
from scipy import sparse

from jaxnet.network import Network


def row_normalised(net: Network) -> sparse.csr_array:
    """W: row i averages over the nodes that i names, and is zero if there are none. Half a link weighs half."""
    net.require_observed("A model of peer effects")
    matrix = net.sparse_adjacency()
    weights = matrix.data / np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
    return sparse.csr_array((weights, matrix.indices, matrix.indptr), shape=matrix.shape)
