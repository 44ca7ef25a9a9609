"""Geodesic gains against the paper's procedure P1, and vectorised replications against a loop of fits."""

import itertools
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

import jaxnet as jn
from benchmarks import data
from benchmarks.measure import clock, study, timed
from jaxnet.studies.stability import FIRST_STAGE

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


@study("stability-replications", "speed")
def replications(quick: bool) -> pd.DataFrame:
    """A sample of the vectorised replications is fitted again in a loop, from the same links."""
    village, count = jn.datasets.risk_sharing(30, externality=0.0, seed=0), 32 if quick else 128
    net, options = village.network, {"first_stage": FIRST_STAGE, "draws": 10}
    problem = jn.stability.prepare(village.formula, net, **options)
    world = jn.stability.prepare(village.formula, net, first_stage=None)
    replicate = jax.tree_util.Partial(jax.jit(one_replication), world, problem, village.coef.to_numpy())
    with jax.enable_x64(True):
        ours = timed(lambda: jn.montecarlo.run(replicate, count, seed=0, progress=False).draws, repeats=1)

    def loop() -> list[pd.Series]:
        once = problem.pairs[0] < problem.pairs[1]
        nets = (net.with_links(*problem.pairs[:, once & (links > 0)]) for links in ours.result["links"][:16])
        return [jn.stability.fit(village.formula, each, **options, permutations=0).coef for each in nets]

    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        fits = timed(loop, repeats=1)
    # A fit orders its random numbers by the links, so the two draw other networks from the same first stage.
    assert (
        np.abs((np.array(fits.result) - ours.result["coef"][:16]) / ours.result["se"][:16])[:, :3].mean()
        < 0.2
    )
    row = {
        "replications": count,
        "vectorised, first call (s)": ours.cold,
        "vectorised, each (ms)": 1e3 * ours.warm / count,
        "loop of fits, each (ms)": 1e3 * fits.warm / 16,
    }
    return pd.DataFrame([row | {"ratio": row["loop of fits, each (ms)"] / row["vectorised, each (ms)"]}])


def one_replication(world: Any, problem: Any, truth: jax.Array, key: jax.Array) -> dict[str, jax.Array]:
    found = problem.estimate(links := world.draw(key, truth))
    return {"links": links, "coef": found.coef, "se": found.se}
