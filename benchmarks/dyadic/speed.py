"""Time against pyfixest and statsmodels, and peak memory."""

import math
import warnings

import jax
import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks.measure import Timing, clock, study, timed, with_peak_memory
from jaxnet.runtime.padding import bucket
from tests import data


def row(task: str, baseline: str, ours: Timing, theirs: Timing) -> dict:
    times = {"cold (s)": ours.cold, "warm (s)": ours.warm, "baseline": baseline, "its warm (s)": theirs.warm}
    return {"task": task, **times, "warm ratio": theirs.warm / ours.warm}


def two_way_probit(n: int) -> dict:
    import pyfixest

    design = jn.datasets.degree_heterogeneity(n, seed=0)
    net, x = design.network, design.network.nodes["x"].to_numpy()
    ego, alter = np.nonzero(~np.eye(n, dtype=bool))
    table = pd.DataFrame(
        {"y": net.adjacency()[ego, alter], "x": x[ego] * x[alter], "ego": ego, "alter": alter}
    )
    ours = timed(lambda: jn.dyadic.fit(design.formula, net, fixed_effects=True))
    theirs = timed(lambda: pyfixest.feglm("y ~ x | ego + alter", table, family="probit").coef(), repeats=2)
    np.testing.assert_allclose(ours.result.uncorrected, theirs.result, rtol=1e-4)
    return row(f"two-way probit, n = {n:,}", "pyfixest `feglm`", ours, theirs)


def qap_probits(permutations: int) -> dict:
    import statsmodels.api as sm

    edges, nodes, dyads = map(pd.read_csv, data.tables("nyakatoke"))
    dyads["distance_km"] = dyads["distance_km"].fillna(dyads["distance_km"].mean())
    net = jn.read_network(edges, nodes, dyads, directed=False)
    formula, term = "same(religion) + blood_bond + distance_km + absdiff(members)", "absdiff(members)"
    fit, key = jn.dyadic.fit(formula, net), jax.random.key(0)
    options = {"permutations": permutations, "permute": "regressor", "alternative": "greater", "seed": key}
    ours = timed(lambda: fit.qap(term, **options).loc[term, "p_value"])

    i, j = np.triu_indices(net.n_nodes, 1)
    pairs = net.dyads.set_index(["source", "target"]).loc[
        list(zip(*(net.nodes.index[end] for end in (i, j)), strict=True))
    ]
    religion, members, links = (
        net.nodes["religion"].to_numpy(),
        net.nodes["members"].to_numpy(),
        net.adjacency()[i, j],
    )
    others = np.column_stack(
        [np.ones(len(i)), religion[i] == religion[j], pairs[["blood_bond", "distance_km"]]]
    )
    group = np.minimum(0, net.n_nodes - 1 - np.arange(bucket(net.n_nodes)))  # padded as in the fit
    with jax.enable_x64(True):
        keys = (jax.random.fold_in(key, number) for number in range(1, permutations + 1))
        orders = [
            np.arange(net.n_nodes),
            *(np.asarray(jn.dyadic.kernels.permute_nodes(each, group)) for each in keys),
        ]

    def loop() -> float:
        null, signed = sm.Probit(links, others).fit(disp=0).llf, []
        for order in orders:
            moved = np.abs(members[order[i]] - members[order[j]])
            refit = sm.Probit(links, np.column_stack([others, moved])).fit(disp=0)
            signed.append(np.sign(refit.params[-1]) * (refit.llf - null))
        return np.mean(np.array(signed) >= signed[0])

    theirs = timed(loop, repeats=2)
    np.testing.assert_allclose(ours.result, theirs.result)
    return row(f"{permutations} QAP probits on Nyakatoke", "a statsmodels loop", ours, theirs)


@study("dyadic-speed", "speed")
def speed(quick: bool) -> pd.DataFrame:
    return pd.DataFrame([two_way_probit(200 if quick else 1000), qap_probits(25 if quick else 250)])


def seconds_to_fit(estimator: str, formula: str, net: jn.Network, options: dict) -> float:
    warnings.simplefilter("ignore", jn.JaxnetWarning)
    return clock(lambda: getattr(jn.dyadic, estimator)(formula, net, **options))[0]


def random_network(n: int, degree: int) -> jn.Network:
    """Undirected links at random, among nodes of ten types."""
    rng = np.random.default_rng(0)
    ends = np.unique(np.sort(rng.integers(n, size=(n * degree // 2, 2)), axis=1) @ [n, 1])
    edges = pd.DataFrame({"source": ends // n, "target": ends % n}).query("source != target")
    return jn.read_network(
        edges, pd.DataFrame({"id": np.arange(n), "x": rng.integers(10, size=n)}), directed=False
    )


@study("dyadic-memory", "speed")
def memory(quick: bool) -> pd.DataFrame:
    sizes = (300, 100, 10**4) if quick else (10_000, 500, 10**6)
    dense = jn.datasets.degree_heterogeneity(sizes[0], sparsity=math.sqrt(2 * math.log(sizes[0])), seed=0)
    discrete = "same(x) + absdiff(x)"
    tasks = {
        "two-way probit, corrected": (
            "fit",
            f"{dense.formula} + absdiff(effect)",
            dense.network,
            {"fixed_effects": True},
        ),
        "tetrad logit": ("tetrad_logit", discrete, random_network(sizes[1], 10), {}),
        "probit on cells, dyadic-robust": ("fit", discrete, random_network(sizes[2], 10), {}),
    }
    rows = []
    for task, arguments in tasks.items():
        (seconds, peak), net = with_peak_memory(seconds_to_fit, *arguments), arguments[2]
        size = {"nodes": net.n_nodes, "links": net.n_links}
        rows.append({"task, with two terms": task, **size, "cold (s)": seconds, "peak (GB)": peak})
    return pd.DataFrame(rows)
