"""The time and memory of a fit, from a village to a million nodes."""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import optimize, sparse

import jaxnet as jn
from benchmarks.measure import clock, study, timed, with_peak_memory
from jaxnet.network.triangles import shared_partners
from tests import data

KARNATAKA = (
    "related + same(hindu) + same(caste) + same(female)"
    " + alter_outdegree() + alter_indegree() + ego_indegree() + supported() + reciprocity()"
)
LARGE = "ego(x1) + ego(x2) + same(x1) + absdiff(x2) + alter_degree()"


@study("games-karnataka", "speed")
def karnataka(quick):
    """Both stages and exact errors, against a probit on the finished table of pairs and beliefs."""
    import statsmodels.api as sm

    net = data.karnataka(directed=True)
    ours = timed(lambda: jn.games.fit(KARNATAKA, net, rule="directed"), repeats=2 if quick else 10)
    layout, beliefs = ours.result._fitted
    ego, alter = net.all_pairs()
    table = layout.design.regressors(layout.trimmed(beliefs))[layout.cells.locate(ego, alter)]
    links = net.adjacency()[ego, alter]
    theirs = timed(lambda: sm.Probit(links, table).fit(disp=0), repeats=1 if quick else 3)
    np.testing.assert_allclose(ours.result.coef, theirs.result.params, rtol=1e-5)
    row = {
        "pairs": len(links),
        "jaxnet cold, s": ours.cold,
        "jaxnet warm, s": ours.warm,
        "statsmodels, s": theirs.warm,
    }
    return pd.DataFrame([{**row, "times faster": theirs.warm / ours.warm}])


@study("games-million", "speed")
def million(quick):
    """From data frames to results, with 20 types and ten links for each node."""
    rows = []
    for n in (10_000, 30_000) if quick else (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as name:
            write_large_network(n, Path(name))
            (links, reading, cold, degree), memory = with_peak_memory(fit_large, Path(name), LARGE)
            (*_, triangles), triangles_memory = with_peak_memory(
                fit_large, Path(name), f"{LARGE} + alter_triangles()"
            )
            product, _ = with_peak_memory(masked_product, Path(name))
        rows.append(
            {
                "nodes": n,
                "links": links,
                "fit cold, s": cold,
                "fit warm, s": degree,
                "read_csv, s": reading,
                "fit / read_csv": degree / reading,
                "peak GB": memory,
                "triangles add, s": triangles - degree,
                "masked product, s": product,
                "triangles / product": (triangles - degree) / product,
                "peak GB with triangles": triangles_memory,
            }
        )
    return pd.DataFrame(rows)


def write_large_network(n, folder):
    nodes = pd.DataFrame(
        {"id": np.random.default_rng(0).permutation(n), "x1": np.arange(n) % 2, "x2": np.arange(n) // 2 % 10}
    )
    slopes = [0.1, 0.02, 0.2, -0.03, 0.004 * n]
    with jax.enable_x64(True):
        game = jn.games.equilibrium(LARGE, nodes, [-3, *slopes], rule="bilateral").game

        def excess_degree(intercept):
            sigma = jn.games.kernels.solve(game, np.array([intercept, *slopes]), 0 * game.pairs).value
            return float(sigma @ game.pairs) / n - 20

        intercept = optimize.brentq(excess_degree, -4, -1.8)
    net = jn.games.simulate(LARGE, nodes, [intercept, *slopes], rule="bilateral", seed=0)
    net.edges[["source", "target"]].sample(frac=1, random_state=0).to_csv(folder / "edges.csv", index=False)
    nodes.to_csv(folder / "nodes.csv", index=False)


def fit_large(folder, formula):
    reading, nodes = (
        timed(lambda: pd.read_csv(folder / "edges.csv"), repeats=1),
        pd.read_csv(folder / "nodes.csv"),
    )
    fit = timed(
        lambda: jn.games.fit(
            formula, jn.read_network(reading.result, nodes, directed=False), rule="bilateral"
        ).tidy(),
        repeats=2,
    )
    assert abs(fit.result.loc["same(x1)", "estimate"] - 0.2) < 5 * fit.result.loc["same(x1)", "se"]
    return len(reading.result), min(reading.cold, reading.warm), fit.cold, fit.warm


def masked_product(folder):
    net = jn.read_network(
        pd.read_csv(folder / "edges.csv"), pd.read_csv(folder / "nodes.csv"), directed=False
    )
    wide = net.sparse_adjacency()
    adjacency = sparse.csr_array(
        (wide.data.astype(np.float32), wide.indices.astype(np.int32), wide.indptr.astype(np.int32))
    )
    seconds, closed = clock(lambda: (adjacency @ adjacency).multiply(adjacency))
    assert closed.sum() == 2 * shared_partners(net.present_links, net.n_nodes).sum()
    return seconds


OUR_SCRIPT = """
import jaxnet as jn
net = jn.read_network("edges.csv", "nodes.csv", "dyads.csv", directed=False)
formula = "family + same(clan) + same(religion) + alter_degree() + alter_triangles()"
fit = jn.games.fit(formula, net, rule="bilateral", types=["religion", "clan"])
print(fit.summary())
print(fit.coef.tolist())
"""
THEIR_SCRIPT = """
import pandas as pd
import statsmodels.api as sm
nodes, pairs = pd.read_csv("nodes.csv").set_index("id"), pd.read_csv("dyads.csv")
pairs = pairs.merge(pd.read_csv("edges.csv").assign(link=1), how="left").fillna({"link": 0})
for column in ("clan", "religion"):
    pairs[column] = (pairs["source"].map(nodes[column]) == pairs["target"].map(nodes[column])) * 1
print(sm.Probit(pairs["link"], sm.add_constant(pairs[["family", "clan", "religion"]])).fit(disp=0).summary())
"""


@study("games-cold", "speed")
def cold(quick):
    """Whole processes on Nyakatoke, imports and compilation included: the game, and a plain probit."""
    run = partial(subprocess.run, cwd=data.folder() / "nyakatoke", check=True, capture_output=True, text=True)
    ours, theirs = (
        timed(lambda script=script: run([sys.executable, "-c", script]).stdout, repeats=1 if quick else 5)
        for script in (OUR_SCRIPT, THEIR_SCRIPT)
    )
    np.testing.assert_allclose(json.loads(ours.result.splitlines()[-1])[4], 13.341, atol=1e-3)
    return pd.DataFrame(
        [{"jaxnet, s": ours.warm, "statsmodels, s": theirs.warm, "ratio": ours.warm / theirs.warm}]
    )


@study("games-memory", "speed")
def memory(quick):
    """The dense path, with a smoothed first stage and exact standard errors."""
    cases = {
        f"kernel over a continuous attribute, n = {300 if quick else 2000:,}": (
            kernel_fit,
            300 if quick else 2000,
        ),
        "Karnataka, Leung's smoothing, plug-in": (smoothed_karnataka, "leung", "plug-in", quick),
        "Karnataka, Comola and Dekel's smoothing, average": (
            smoothed_karnataka,
            "comola-dekel",
            "average",
            quick,
        ),
    }
    rows = [(case, *with_peak_memory(*call)) for case, call in cases.items()]
    return pd.DataFrame(rows, columns=["fit", "cold, s", "peak GB"])


def kernel_fit(n):
    rng = np.random.default_rng(0)
    nodes = pd.DataFrame({"x1": rng.integers(0, 2, n), "x2": rng.uniform(0, 9, n)})
    net = jn.games.simulate(LARGE, nodes, [-1.6, 0.3, 0.1, 0.6, -0.1, 3], rule="bilateral", seed=0)
    seconds, fit = clock(
        lambda: jn.games.fit(LARGE, net, rule="bilateral", smoothing=jn.games.Smoothing(continuous="x2"))
    )
    assert abs(fit.coef.iloc[-1] - 3) < 5 * fit.se.iloc[-1]
    return seconds


def smoothed_karnataka(scheme, first_stage, quick):
    net = data.karnataka(directed=True)
    if quick:
        net = net.subset(net.nodes["village"] == net.nodes["village"].min())
    types = ["age", "female", "head", "hindu", "caste", "mothertongue", "related"]
    options = {
        "types": types,
        "first_stage": first_stage,
        "smoothing": jn.games.Smoothing(0.1, scheme=scheme),
    }
    return clock(lambda: jn.games.fit(KARNATAKA, net, rule="directed", **options))[0]
