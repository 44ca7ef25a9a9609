"""Geodesic gains against the paper's procedure P1."""

import itertools

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

import jaxnet as jn
from benchmarks import data
from benchmarks.measure import clock, study, timed

STEPS = (2, 3)


def two_searches_for_each_pair(adjacency: np.ndarray, values: np.ndarray) -> np.ndarray:
    """P1 at its leanest: each search starts from the pair alone, stops at the last step, and copies nothing."""
    gains = np.zeros((len(STEPS), *adjacency.shape))
    for i in range(len(values) - 1):
        # Every link that i could have is stored, and an infinite length switches one off.
        lengths = np.where(adjacency > 0, 1.0, 0)
        lengths[i] = lengths[:, i] = np.where(adjacency[i] > 0, 1.0, np.inf)
        graph = sparse.csr_array(lengths)
        place = sparse.csr_array((np.arange(graph.nnz), graph.indices, graph.indptr)).toarray()
        for j, (sign, length) in itertools.product(range(i + 1, len(values)), [(1, 1.0), (-1, np.inf)]):
            graph.data[[place[i, j], place[j, i]]] = length
            distance = dijkstra(graph, indices=[i, j], limit=max(STEPS))
            gains[:, [i, j], [j, i]] += sign * np.array([(distance == step) @ values for step in STEPS])
            graph.data[[place[i, j], place[j, i]]] = lengths[i, j]
    return gains


@study("stability-geodesic", "speed")
def geodesic(quick: bool) -> pd.DataFrame:
    net = data.nyakatoke()
    if quick:
        net = net.subset(net.nodes.index[:60])
    ours = timed(lambda: [jn.stability.geodesic_gain(net, "wealth", step) for step in STEPS], repeats=20)
    adjacency, wealth = net.adjacency(), net.nodes["wealth"].to_numpy()
    seconds, theirs = clock(lambda: two_searches_for_each_pair(adjacency, wealth))
    np.testing.assert_allclose(ours.result, theirs, atol=1e-9)
    row = {
        "task": f"Λ₂ and Λ₃ on Nyakatoke, {net.n_pairs:,} pairs",
        "SciPy (s)": seconds,
        "jaxnet, cold (s)": ours.cold,
        "jaxnet, warm (s)": ours.warm,
        "ratio, warm": seconds / ours.warm,
    }
    return pd.DataFrame([row])
