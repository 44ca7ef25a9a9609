"""The one-wave fit against ergmx, each at its defaults, and how its chain scales."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings

import jax
import networkx
import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks import data
from benchmarks.ergm.models import REFERENCE, read
from benchmarks.measure import clock, study, with_peak_memory
from jaxnet.ergm.host.chain import SparseChain
from jaxnet.ergm.kernels.chain import DenseState
from jaxnet.ergm.specification import Specification
from jaxnet.network.selection import side_by_side

_PATIENCE = 60.0  # seconds


def _by_ergmx(name):
    """The seconds, the fit and its greatest Monte Carlo error. Like ours, it does not estimate the likelihood."""
    import ergmx

    model, net = REFERENCE[name], REFERENCE[name].network()
    graph, position = (networkx.DiGraph if net.directed else networkx.Graph)(), net.nodes.index.get_indexer
    graph.add_nodes_from(enumerate(net.nodes.dropna(axis=1).to_dict("records")))
    links = zip(
        net.links.source.tolist(), net.links.target.tolist(), np.isnan(net.links.value).tolist(), strict=True
    )
    graph.add_edges_from((source, target, {"na": unknown}) for source, target, unknown in links)
    if "family" in net.dyads:
        graph.graph["family"] = np.zeros((net.n_nodes, net.n_nodes))
        graph.graph["family"][position(net.dyads["source"]), position(net.dyads["target"])] = net.dyads[
            "family"
        ]
    cap = {"constraints": f"bd(maxout={model.max_degree})"} if model.max_degree else {}
    with warnings.catch_warnings(action="ignore"):
        seconds, table = clock(
            lambda: ergmx.ergm(graph, model.in_r, **cap, seed=0, eval_loglik=False).to_frame()
        )
    return seconds, table["Estimate"].to_numpy(), np.sqrt(1 / (1 - table["MCMC %"].max() / 100) ** 2 - 1)


def _first_call(cache):
    script = (
        "from benchmarks.ergm.models import REFERENCE as models; m = models['Magnolia']; m.fit(m.network())"
    )
    return clock(
        lambda: (
            subprocess.run(
                [sys.executable, "-c", script], check=True, env=os.environ | {"NUMBA_CACHE_DIR": cache}
            ).returncode
        )
    )[0]


@study("ergm-speed", "speed")
def speed(quick):
    rows = {}
    for name in ["Florentine"] if quick else [name for name, model in REFERENCE.items() if model.coef]:
        model, net = REFERENCE[name], REFERENCE[name].network()
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                theirs, coef, error = pool.apply_async(_by_ergmx, [name]).get(_PATIENCE + 10)
            except multiprocessing.TimeoutError:
                theirs, coef, error, name = (
                    _PATIENCE,
                    np.array(model.coef),
                    np.nan,
                    f"{name}; ergmx was stopped",
                )
        model.fit(net)
        times, fits = zip(*(clock(lambda: model.fit(net, seed=seed)) for seed in range(3)), strict=True)  # noqa: B023
        assert all((np.abs(fit.coef - coef) < 0.5 * fit.se).all() for fit in fits), name
        ours = np.mean([fit.monte_carlo_error.max() for fit in fits])
        rows[name] = {
            "seconds": np.mean(times),
            "ergmx": theirs,
            "Monte Carlo error": ours,
            "that of ergmx": error,
        }
    if not quick:
        magnolia = rows["Magnolia"]["ergmx"]
        with tempfile.TemporaryDirectory() as cache:
            for name in ("first ever, which compiles", "in a fresh process"):
                rows[f"Magnolia, {name}"] = {"seconds": _first_call(cache), "ergmx": magnolia}
        large = {
            "38 villages": (data.microfinance(), "same(electricity) + same(leader)"),
            "LastFM": (read("lastfm"), "same(country)"),
        }
        jn.ergm.fit("gwesp(0.5)", read("florentine"))
        for name, (net, terms) in large.items():
            seconds, fit = clock(lambda: jn.ergm.fit(f"{terms} + gwesp(0.5)", net))  # noqa: B023
            rows[f"{name} given degrees, against five Magnolias"] = {
                "seconds": seconds,
                "ergmx": 5 * magnolia,
                "Monte Carlo error": fit.monte_carlo_error.max(),
            }
    table = pd.DataFrame(rows).T.rename_axis("model").reset_index()
    table.insert(3, "times as fast", table["ergmx"] / table["seconds"])
    return table


def _sweep(copies):
    """The sizes and the seconds of a sweep given the degrees, with so many LastFMs as one network."""
    net = side_by_side([read("lastfm")] * copies)
    net = jn.read_network(net.edges[["source", "target"]], net.nodes, directed=False)
    spec = Specification.of("same(country) + gwesp(0.5)", net)
    return net.n_nodes, net.n_links, _host_seconds(spec, [0, 2.73, 1.78], 20)


def _host_seconds(spec, coef, sweeps):
    chain, coef = SparseChain(spec, 10**8), np.array(coef)
    state = chain.tuned(chain.start(spec.net.present_links, np.random.default_rng(0)), coef, None, False)
    chain.run(state, coef, None, 1, 1)
    start = time.perf_counter()
    chain.run(state, coef, None, 1, sweeps)
    return (time.perf_counter() - start) / sweeps


@study("ergm-chain", "speed")
def chain(quick):
    rows = []
    for copies in (1,) if quick else (1, 10):
        (nodes, links, seconds), memory = with_peak_memory(_sweep, copies)
        rows.append(
            {
                "chain": f"Numba, {copies} x LastFM",
                "nodes": nodes,
                "links": links,
                "ms a sweep": 1e3 * seconds,
                "peak GB": memory,
            }
        )
    model = REFERENCE["Nyakatoke"]
    net, coef = model.network(), np.array(model.coef)
    sizes = {"nodes": net.n_nodes, "links": net.n_links}
    rows.append(
        {
            "chain": "Numba, Nyakatoke",
            **sizes,
            "ms a sweep": 1e3 * _host_seconds(Specification.of(model.formula, net, "none"), coef, 2000),
        }
    )
    problem = jn.ergm.prepare(model.formula, net, "none")
    run = jax.jit(lambda key: problem.chain.run(DenseState(problem.data, key), coef, None, 1, 10)[1])
    seconds = [clock(lambda: run(jax.random.key(0)))[0] for _ in range(2)][1]
    return pd.DataFrame([*rows, {"chain": "JAX on the CPU, Nyakatoke", **sizes, "ms a sweep": 100 * seconds}])
