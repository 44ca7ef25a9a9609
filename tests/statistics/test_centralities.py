"""Information and targeting centrality against their definitions, and statistics as counts."""

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxnet as jn
from jaxnet.statistics.alter_information import AlterInformation
from jaxnet.statistics.alter_targeting import AlterTargeting
from tests.helpers import random_network

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")


def test_information_is_conductance_in_the_network_without_ego():
    graph = nx.disjoint_union(nx.gnm_random_graph(9, 12, seed=1), nx.path_graph(3))
    found = AlterInformation()(jnp.asarray(nx.to_numpy_array(graph)))
    for ego in graph:
        rest = graph.subgraph(set(graph) - {ego})
        for alter in rest:
            part = rest.subgraph(nx.node_connected_component(rest, alter))
            total = sum(1 / nx.resistance_distance(part, alter, k) for k in part if k != alter)
            assert found[ego, alter] == pytest.approx(total / 11, abs=1e-6)


@pytest.mark.parametrize("directed", [False, True])
def test_alters_add_up_to_how_often_a_silent_target_hears_the_news(directed):
    links = nx.to_numpy_array(nx.gnp_random_graph(12, 0.3, seed=0, directed=directed))
    gains = np.asarray(AlterTargeting(0.1)(jnp.asarray(links)))
    for target in range(12):
        others = np.arange(12) != target
        news, heard = 1.0 * others, 0.0
        for _ in range(80):
            news = 0.1 * links @ (news * others)
            heard += news[target]
        assert 0.1 * links[target] @ (1 + 11 * gains[target]) == pytest.approx(heard)


def test_news_that_never_dies_out_is_refused():
    with pytest.raises(jn.FormulaError, match="Give a probability below"):
        jn.games.fit("alter_targeting(0.9)", random_network((12,), directed=False), rule="bilateral")


def test_a_users_function_may_have_the_name_of_a_centrality():
    def alter_information(adjacency):
        return (adjacency.sum(axis=0)[None, :] - adjacency) / (len(adjacency) - 1)

    nodes = random_network((6,), directed=False).nodes
    own, degree = (
        jn.games.equilibrium(
            term, nodes, [-0.5, 1], rule="bilateral", statistics=[alter_information]
        ).density()
        for term in ("alter_information()", "alter_degree()")
    )
    assert own == pytest.approx(degree)


def test_counts_undo_each_groups_own_divisor():
    net = random_network((14, 25), directed=False)
    size = net.group_sizes[net.group_codes]
    net = net.assign(others=size - 1, couples=(size - 1) * (size - 2) / 2)
    counts, by_hand = (
        jn.games.fit(f"same(x) + {terms}", net, rule="bilateral", types=["caste"], vcov="naive")
        for terms in (
            "count(alter_degree()) + same(x):count(alter_triangles())",
            "ego(others):alter_degree() + same(x):ego(couples):alter_triangles()",
        )
    )
    assert counts.coef.index[2] == "count(alter_degree())"
    np.testing.assert_allclose(counts.tidy(), by_hand.tidy(), rtol=1e-6)
    with pytest.raises(jn.FormulaError, match="a factor by itself"):
        jn.games.fit("log(1 + count(alter_degree()))", net, rule="bilateral")
