"""The time and memory of a fit, from a village to a million nodes."""

import compileall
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
from benchmarks import data
from benchmarks.games.real import network
from benchmarks.measure import clock, study, timed, with_peak_memory
from jaxnet.network.triangles import shared_partners

KARNATAKA = (
    "related + same(hindu) + same(caste) + same(female)"
    " + alter_outdegree() + alter_indegree() + ego_indegree() + supported() + reciprocity()"
)
ANSWERED = {
    "karnataka": "related + same(hindu) + same(caste) + same(female) + ego(head) + alter(head) + reciprocity()",
    "gravity": "log(distw) + comlang_off + rta + ego(log(gdp)) + alter(log(gdp)) + reciprocity()",
}
LARGE = "ego(x1) + ego(x2) + same(x1) + absdiff(x2) + alter_degree()"


@study("games-karnataka", "speed")
def karnataka(quick):
    """Whole fits, against statsmodels' second stage alone: on the table of pairs, and on its ready-made cells."""
    import statsmodels.api as sm

    net, repeats = data.karnataka(directed=True), 2 if quick else 10
    default = timed(lambda: jn.games.fit(KARNATAKA, net, rule="directed"), repeats=repeats)
    two_step = timed(
        lambda: jn.games.fit(KARNATAKA, net, rule="directed", method="two-step"), repeats=repeats
    )
    layout, beliefs = two_step.result._fitted
    ego, alter = net.all_pairs()
    cells, cell = layout.design.regressors(layout.trimmed(beliefs)), layout.cells.locate(ego, alter)
    table, links = cells[cell], net.adjacency()[ego, alter]
    counts = np.column_stack([np.bincount(cell, each, len(cells)) for each in (links, 1 - links)])
    used, probit = counts.sum(axis=1) > 0, sm.families.Binomial(sm.families.links.Probit())
    on_pairs = timed(lambda: sm.Probit(links, table).fit(disp=0), repeats=1 if quick else 3)
    on_cells = timed(lambda: sm.GLM(counts[used], cells[used], probit).fit(tol=1e-10), repeats=repeats)
    for theirs in (on_pairs, on_cells):
        np.testing.assert_allclose(two_step.result.coef, theirs.result.params, rtol=1e-4)
    return pd.DataFrame(
        {
            "fit": name,
            "cold, s": ours.cold,
            "warm, s": ours.warm,
            "statsmodels on pairs, s": on_pairs.warm,
            "times faster": on_pairs.warm / ours.warm,
            "statsmodels on cells, s": on_cells.warm,
            "times slower": ours.warm / on_cells.warm,
        }
        for name, ours in {"default": default, "two-step": two_step}.items()
    )


@study("games-answers", "speed")
def answers(quick):
    """Real fits whose every interval is bounded, against the two-step estimator's probit on the table of pairs."""
    import statsmodels.api as sm

    rows, repeats = [], 1 if quick else 2
    for name, formula in list(ANSWERED.items())[: 1 if quick else None]:
        net = network(name, directed=True)
        ours = timed(partial(jn.games.fit, formula, net, rule="directed"), repeats=repeats)
        limits = ours.result.confint()
        assert np.isfinite(limits).all(axis=None)
        two_step = ours.result.refit(net, types=ours.result.types, vcov="naive")
        (layout, beliefs), (ego, alter) = two_step._fitted, net.all_pairs()
        table = layout.design.regressors(layout.trimmed(beliefs))[layout.cells.locate(ego, alter)]
        theirs = timed(partial(probit, sm, net.adjacency()[ego, alter], table), repeats=1)
        np.testing.assert_allclose(two_step.coef, theirs.result, rtol=1e-4)
        effect = "{:.2f} [{:.2f}, {:.2f}]".format(ours.result.coef.iloc[-1], *limits.iloc[-1])
        rows.append(
            [name, f"`{formula}`", effect, ours.cold, ours.warm, theirs.warm, theirs.warm / ours.warm]
        )
    times = ["cold, s", "warm, s", "statsmodels on pairs, s", "times faster"]
    return pd.DataFrame(rows, columns=["data", "formula", "last term", *times])


def probit(sm, links, table):
    return sm.Probit(links, table).fit(disp=0).params


@study("games-replications", "speed")
def replications(quick):
    """1,000 replications of the default with its robust test of the truth, against a sample of the loop of fits."""
    rows = []
    for n, count, sampled in [(120, 40, 4)] if quick else [(120, 1000, 15), (1000, 1000, 15)]:
        with jax.enable_x64(True):
            design = jn.datasets.link_game(n, seed=0)
            problem = jn.games.prepare(design.formula, design.network, rule="bilateral")
            replicate = jax.tree_util.Partial(robust_replication, problem, design.coef.to_numpy())
            run = partial(jn.montecarlo.run, replicate, seed=0, batch_size=8, progress=False)
            cold, found = clock(partial(run, count))
            warm = clock(partial(run, count // 5))[0] * 5
        assert np.mean(found.draws["p_truth"] < 0.05) < 0.15
        fits = partial(jn.studies.link_game, n, method="instrumented", seed=0, progress=False)
        fits(replications=4)  # so that the loop is warm
        loop = clock(partial(fits, replications=sampled))[0] * count / sampled
        rows.append([n, cold, warm, loop, cold / loop, warm / loop])
    return pd.DataFrame(
        rows, columns=["nodes", "cold, s", "warm, s", "loop of fits, s", "cold / loop", "warm / loop"]
    )


@jax.jit
def robust_replication(problem, truth, key):
    found = problem.estimate(problem.draw(key, truth), null=truth)
    return {"coef": found.coef, "se": found.se, "p_truth": found.p_value[-1]}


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
    for term, truth in {"same(x1)": 0.2, "alter_degree()": 0.004 * len(nodes)}.items():
        assert abs(fit.result.loc[term, "estimate"] - truth) < 5 * fit.result.loc[term, "se"]
    return len(reading.result), min(reading.cold, reading.warm), fit.cold, fit.warm


def masked_product(folder):
    net = jn.read_network(
        pd.read_csv(folder / "edges.csv"), pd.read_csv(folder / "nodes.csv"), directed=False
    )
    wide = net.sparse_adjacency()
    adjacency = sparse.csr_array(
        (wide.data.astype(np.float32), wide.indices.astype(np.int32), wide.indptr.astype(np.int32))
    )
    upper = sparse.triu(adjacency, format="csr")
    seconds, closed = clock(lambda: (upper @ upper).multiply(upper))
    assert 3 * closed.sum() == shared_partners(net.present_links, net.n_nodes).sum()
    return seconds


OUR_SCRIPT = """
import jaxnet as jn
{setup}
net = jn.read_network("edges.csv", "nodes.csv", "dyads.csv", directed=False)
formula = "family + same(clan) + same(religion) + alter_degree()"
fit = jn.games.fit(formula, net, rule="bilateral", types=["religion", "clan"], method={method!r})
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

    def process(script):
        return timed(lambda: run([sys.executable, "-c", script]).stdout, repeats=1 if quick else 3)

    # pip gives statsmodels its bytecode, as it would an installed jaxnet. A checkout may have none.
    compileall.compile_dir(Path(jn.__file__).parent, quiet=1)
    theirs, rows = process(THEIR_SCRIPT), []
    with tempfile.TemporaryDirectory() as cache:
        for name, method, setup, expected in [
            ("default", "auto", "", 5.61),
            ("default, with kept code", "auto", f"jn.keep_compiled_code({cache!r})", 5.61),
            ("nested", "nested", "", 5.06),
        ]:
            ours = process(OUR_SCRIPT.format(method=method, setup=setup))
            np.testing.assert_allclose(json.loads(ours.result.splitlines()[-1])[4], expected, atol=0.01)
            rows.append([name, ours.warm, theirs.warm, ours.warm / theirs.warm])
    return pd.DataFrame(rows, columns=["fit", "jaxnet, s", "statsmodels, s", "ratio"])
