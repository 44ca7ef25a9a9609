"""Time against pyfixest and statsmodels, and peak memory."""

import math
import warnings

import jax
import numpy as np
import pandas as pd
from jax.tree_util import Partial

import jaxnet as jn
from benchmarks import data
from benchmarks.measure import Timing, clock, study, timed, with_peak_memory
from jaxnet.runtime.padding import bucket


def gravity() -> jn.Network:
    """Trade among 166 countries. The pairs that the file leaves out are unobserved."""
    flows, nodes = (data.folder() / "gravity" / f"{name}.csv" for name in ("dyads", "nodes"))
    return jn.read_network(flows, nodes, flows, directed=True, link="trade", omitted="unobserved")


def row(task: str, baseline: str, ours: Timing, theirs: Timing) -> dict:
    times = {"cold (s)": ours.cold, "warm (s)": ours.warm, "baseline": baseline, "its warm (s)": theirs.warm}
    return {"task": task, **times, "warm ratio": theirs.warm / ours.warm}


def two_way_probit(n: int, continuous: bool) -> dict:
    """On Centeno's design, or with effects uniform on (-1, 0) and the gap in a continuous attribute."""
    import pyfixest

    if continuous:
        rng, formula = np.random.default_rng(0), "absdiff(x)"
        x, sender, receiver = rng.random((3, n))
        covariate = np.abs(x[:, None] - x)
        links = (rng.normal(size=(n, n)) < -sender[:, None] - receiver - covariate) & ~np.eye(n, dtype=bool)
        net = jn.Network.from_adjacency(links, pd.DataFrame({"id": range(n), "x": x}), directed=True)
    else:
        design = jn.datasets.degree_heterogeneity(n, seed=0)
        net, formula = design.network, design.formula
        covariate = np.outer(net.nodes["x"], net.nodes["x"])
    ego, alter = net.all_pairs()
    table = pd.DataFrame(
        {"y": net.adjacency()[ego, alter], "x": covariate[ego, alter], "ego": ego, "alter": alter}
    )
    ours = timed(lambda: jn.dyadic.fit(formula, net, fixed_effects=True))
    theirs = timed(lambda: pyfixest.feglm("y ~ x | ego + alter", table, family="probit").coef(), repeats=2)
    np.testing.assert_allclose(ours.result.uncorrected, theirs.result, rtol=1e-4)
    return row(f"two-way probit on `{formula}`, n = {n:,}", "pyfixest `feglm`", ours, theirs)


CONTINUOUS = "absdiff(x) + I(ego(w) + alter(w))"


def continuous_network(n: int) -> jn.Network:
    """An undirected logit in `CONTINUOUS`, with a mean degree of about 35."""
    rng = np.random.default_rng(0)
    x, w = rng.random((2, n))
    index = (math.log(36 / n) - 2 * abs(x[i] - x[:i]) + (w[i] + w[:i]) / 2 for i in range(n))
    targets = [np.flatnonzero(rng.logistic(size=len(each)) < each) for each in index]
    edges = pd.DataFrame(
        {"source": np.repeat(range(n), list(map(len, targets))), "target": np.concatenate(targets)}
    )
    return jn.read_network(edges, pd.DataFrame({"id": range(n), "x": x, "w": w}), directed=False)


def continuous_logit(n: int) -> dict:
    import statsmodels.api as sm

    net, (i, j) = continuous_network(n), np.triu_indices(n, 1)
    x, w = net.nodes[["x", "w"]].to_numpy().T
    links, design = net.adjacency()[i, j], np.column_stack([np.ones(len(i)), abs(x[i] - x[j]), w[i] + w[j]])
    ours = timed(lambda: jn.dyadic.fit(CONTINUOUS, net, link="logit"))
    theirs = timed(lambda: sm.Logit(links, design).fit(disp=0), repeats=2)
    np.testing.assert_allclose(ours.result.coef, theirs.result.params, rtol=1e-6)
    return row(
        f"logit on two continuous terms, dyadic-robust, n = {n:,}", "statsmodels `Logit`", ours, theirs
    )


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
    warnings.simplefilter("ignore", jn.JaxnetWarning)
    probits = [two_way_probit(200 if quick else 1000, continuous) for continuous in (False, True)]
    return pd.DataFrame(
        [*probits, continuous_logit(400 if quick else 2000), qap_probits(25 if quick else 250)]
    )


def replications(task: str, formula: str, net: jn.Network, count: int, looped: int, **options) -> dict:
    """A study on a prepared problem, against fits of the first few of the same networks, made ready for them."""
    fit, problem = jn.dyadic.fit(formula, net, **options), jn.dyadic.prepare(formula, net, **options)
    replicate = Partial(_replicate, problem, fit.coef.to_numpy())
    with jax.enable_x64(True):
        ours = timed(lambda: jn.montecarlo.run(replicate, count, seed=0), repeats=1)
        drawn = [np.asarray(problem.draw(ours.result.key(k), fit.coef.to_numpy())) > 0 for k in range(looped)]
    networks = [net.with_links(problem.ego[links], problem.alter[links]) for links in drawn]
    loop = timed(lambda: [fit.refit(each).se for each in networks], repeats=1)
    np.testing.assert_allclose(ours.result.draws["se"][:looped], loop.result, rtol=1e-4)
    each = {"ms each": 1000 * ours.warm / count, "a loop of fits, ms each": 1000 * loop.warm / looped}
    found = {"task": task, "replications": count, "cold (s)": ours.cold, **each}
    return found | {"warm ratio": loop.warm / looped / (ours.warm / count)}


@jax.jit
def _replicate(problem, coef, key) -> dict:
    found = problem.estimate(problem.draw(key, coef))
    return {"coef": found.coef, "se": found.se}


@study("dyadic-monte-carlo", "speed")
def monte_carlo(quick: bool) -> pd.DataFrame:
    warnings.simplefilter("ignore", jn.JaxnetWarning)
    formula, village, count = "family + same(clan) + same(religion)", data.nyakatoke(), 64 if quick else 300
    return pd.DataFrame(
        [
            replications("probit on Nyakatoke", formula, village, count, 20),
            replications("the same with node effects", formula, village, count, 20, fixed_effects=True),
        ]
    )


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
    sizes = (300, 100, 10**4, 500) if quick else (10_000, 500, 10**6, 20_000)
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
        "tetrad logit on the gravity data": ("tetrad_logit", "log(distw) + rta", gravity(), {}),
        "logit in tiles, dyadic-robust": ("fit", CONTINUOUS, continuous_network(sizes[3]), {"link": "logit"}),
        "probit on cells, dyadic-robust": ("fit", discrete, random_network(sizes[2], 10), {}),
    }
    rows = []
    for task, arguments in tasks.items():
        (seconds, peak), net = with_peak_memory(seconds_to_fit, *arguments), arguments[2]
        size = {"nodes": net.n_nodes, "links": net.n_links}
        rows.append({"task, with two terms": task, **size, "cold (s)": seconds, "peak (GB)": peak})
    return pd.DataFrame(rows)
