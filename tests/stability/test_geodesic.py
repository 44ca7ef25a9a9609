import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
from tests.helpers import random_network, random_tables
from tests.stability import literal


def as_network(adjacency, values):
    nodes = pd.DataFrame({"id": np.arange(len(values)), "y": values})
    return jn.Network.from_adjacency(adjacency.astype(int), nodes, directed=False)


def ring(n):
    return np.roll(np.eye(n, dtype=bool), 1, axis=0) | np.roll(np.eye(n, dtype=bool), -1, axis=0)


NETWORKS = {
    **{f"density {p}": literal.random_adjacency(12, p, seed=3) for p in (0, 0.1, 0.2, 0.3, 0.6, 1)},
    "ring": ring(12),
    "line": literal.with_link(ring(12), 0, 1, 0),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_gains_match_two_searches_for_each_pair(name):
    values, steps = np.random.default_rng(0).normal(size=12), range(1, 14)
    net = as_network(NETWORKS[name], values)
    gains = [jn.stability.geodesic_gain(net, "y", step) for step in steps]
    np.testing.assert_allclose(gains, literal.geodesic_gains(NETWORKS[name], values, steps), atol=1e-12)


def test_kernel_takes_steps_beyond_the_size_of_the_network():
    for step in (12, 13, 40):
        assert not np.any(jn.stability.kernels.geodesic_gain(ring(12), np.ones(12), step))


def test_groups_of_any_size_stay_apart():
    net = random_network((11, 1, 9, 2), directed=False, density=0.25)
    village = net.nodes["village"].to_numpy()
    expected = literal.geodesic_gains(net.adjacency(), net.nodes["age"].to_numpy(), [1, 2, 3])
    gains = [jn.stability.geodesic_gain(net, "age", step) for step in (1, 2, 3)]
    np.testing.assert_allclose(gains, expected * (village[:, None] == village)[None], atol=1e-10)


def test_comolas_table_3_leaves_out_the_wealth_of_the_first_household(nyakatoke):
    net = nyakatoke.assign(counted=nyakatoke.nodes["wealth"].where(nyakatoke.nodes["id"] != 1, 0))
    printed = {2: (15.290, 18.206, -21.740, 145.621), 3: (-10.525, 20.399, -108.732, 155.466)}
    for step, (mean, sd, least, greatest) in printed.items():
        gains = jn.stability.geodesic_gain(net, "counted", step)[np.triu_indices(119, 1)]
        assert (gains.min(), gains.max()) == pytest.approx((least, greatest), abs=5e-4)
        assert (gains.mean(), gains.std(ddof=1)) == pytest.approx((mean, sd), abs=5e-3)


@pytest.mark.parametrize(
    ("column", "step", "message"),
    [
        ("caste", 2, "'caste' holds categories"),
        ("agee", 2, "Did you mean 'age'"),
        ("age", 0, "step=0"),
        ("age", 1.5, "step=1.5"),
    ],
)
def test_bad_arguments_are_named(column, step, message):
    with pytest.raises(jn.FormulaError, match=message):
        jn.stability.geodesic_gain(random_network(directed=False), column, step)


def test_links_must_be_undirected_whole_and_observed():
    edges, nodes, _ = random_tables(directed=True)
    blank = edges.assign(link=[np.nan, *np.ones(len(edges) - 1)]).iloc[:1]
    for net, message in [
        (jn.read_network(edges, nodes, directed=True), "directed=False"),
        (jn.read_network(edges, nodes, directed=False, reports="half"), "half links"),
        (jn.read_network(blank, nodes, directed=False, link="link"), "every link observed"),
    ]:
        with pytest.raises(jn.DataError, match=message):
            jn.stability.geodesic_gain(net, "age", 2)


def test_a_table_too_large_is_refused(monkeypatch):
    net = random_network(directed=False)
    monkeypatch.setenv("JAXNET_MEMORY_GB", "1e-6")
    with pytest.raises(jn.DataError, match="geodesic gains for 23 nodes"):
        jn.stability.geodesic_gain(net, "age", 2)
