"""Small random networks, and checks that every family's kernels must pass."""

import contextlib

import jax
import numpy as np
import pandas as pd

import jaxnet as jn


def random_tables(sizes=(14, 9), *, directed, density=0.3, seed=0):
    """Edges, nodes and dyads for groups of these sizes, with the groups interleaved and text ids.

    Nodes have `village`, `x` (0 or 1), `caste` (three categories), `w` (1 or 2.5) and `age` (continuous).
    The dyads list a few pairs with `kin` of 1 or 2; read them with `unlisted=0`.
    """
    rng = np.random.default_rng(seed)
    n = sum(sizes)
    nodes = pd.DataFrame(
        {
            "id": [f"p{k}" for k in rng.permutation(n)],
            "village": rng.permutation(np.repeat(np.arange(len(sizes)), sizes)),
            "x": rng.integers(0, 2, n),
            "caste": rng.choice(["a", "b", "c"], n),
            "w": rng.choice([1.0, 2.5], n),
            "age": rng.normal(40, 10, n),
        }
    )
    village, ids = nodes["village"].to_numpy(), nodes["id"].to_numpy()
    possible = (village[:, None] == village) & ~np.eye(n, dtype=bool)
    possible = possible if directed else np.triu(possible)

    def some_pairs(share):
        source, target = np.nonzero(possible & (rng.random((n, n)) < share))
        return pd.DataFrame({"source": ids[source], "target": ids[target]})

    edges, dyads = some_pairs(density), some_pairs(0.08)
    return edges, nodes, dyads.assign(kin=rng.integers(1, 3, len(dyads)))


def random_network(sizes=(14, 9), *, directed, density=0.3, seed=0):
    tables = random_tables(sizes, directed=directed, density=density, seed=seed)
    return jn.read_network(*tables, directed=directed, group="village", unlisted=0)


def pair_matrix(net, column):
    """A pair covariate as an n x n matrix, with 0 for unlisted pairs."""
    dyads, matrix = net.dyads, np.zeros((net.n_nodes, net.n_nodes))
    source, target = (net.nodes.index.get_indexer(dyads[end]) for end in ("source", "target"))
    matrix[source, target] = dyads[column]
    return matrix


def finite_differences(function, point, step=1e-6):
    """The Jacobian of a function of a vector by central differences, with the inputs on the last axis."""
    point = np.asarray(point, dtype=float)
    shifts = step * np.eye(len(point))
    changes = [np.asarray(function(point + shift)) - np.asarray(function(point - shift)) for shift in shifts]
    return np.stack(changes, axis=-1) / (2 * step)


def assert_lowers_for_cuda(function, *arguments):
    """The function exports for a GPU, with no call back to the host and no product left free to round."""
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in module
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert [line for line in products if "HIGHEST" not in line] == []


@contextlib.contextmanager
def compilations():
    """A list that gains the name of each program that XLA compiles in the block."""
    compiled = []

    def listener(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


@contextlib.contextmanager
def compiles_nothing():
    """Fail if the block makes XLA compile anything."""
    with compilations() as compiled:
        yield
    assert compiled == []
