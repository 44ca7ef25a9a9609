from collections import Counter

import networkx
import pytest
from matplotlib import pyplot

import jaxnet as jn
from tests.games.reference import fit_in_two_steps
from tests.helpers import random_network


def test_observed_counts_match_networkx_and_nyakatoke_is_too_clustered(nyakatoke):
    result = fit_in_two_steps(
        "family + same(clan) + same(religion)", nyakatoke, rule="bilateral"
    ).goodness_of_fit(30)
    graph, observed = nyakatoke.to_networkx(), result.tidy()["observed"].loc[lambda counts: counts > 0]
    lengths = dict(networkx.all_pairs_shortest_path_length(graph))
    assert observed["degree"].to_dict() == Counter(degree for _, degree in graph.degree)
    assert observed["shared partners"].to_dict() == Counter(
        len(graph[i].keys() & graph[j].keys()) for i, j in graph.edges
    )
    assert observed["distance"].to_dict() == Counter(d for row in lengths.values() for d in row.values() if d)

    assert result.tidy().loc["shared partners", "mean"].sum() == pytest.approx(490, rel=0.03)
    unsupported = result.tidy().loc[("shared partners", 0)]
    assert unsupported["observed"] < unsupported["lower"]
    figure = result.plot()
    assert [panel.get_xlabel() for panel in figure.axes] == ["degree", "shared partners", "distance"]
    pyplot.close(figure)


def test_a_true_model_stays_in_its_bands_when_half_is_unobserved():
    data = jn.datasets.link_game(120, rule="directed", seed=0)
    net = data.network.mark_surveyed(data.network.nodes["id"][:60])
    table = fit_in_two_steps(data.formula, net, rule="directed").goodness_of_fit(50).tidy()
    assert table["observed"].between(table["lower"], table["upper"]).mean() > 0.85


def test_half_links_count_half_on_both_sides():
    reports = random_network((80,), directed=True, density=0.1).adjacency()
    net = jn.Network.from_adjacency(reports, directed=False, reports="half")
    links = (
        fit_in_two_steps("1", net, rule="bilateral").goodness_of_fit(20).tidy().loc["shared partners"].sum()
    )
    assert links["observed"] == pytest.approx(links["mean"], rel=0.12)


@pytest.mark.parametrize("directed", [True, False])
def test_the_summary_and_describe_match_networkx(directed):
    net = random_network((25,), directed=directed, density=0.08)
    graph, described = net.to_networkx(), net.describe()
    undirected = graph.to_undirected()
    assert described["transitivity"] == pytest.approx(networkx.transitivity(undirected))
    assert described["isolates"] == networkx.number_of_isolates(graph)
    assert described["density"] == pytest.approx(networkx.density(graph))
    assert net.degree("in").to_dict() == dict(graph.in_degree if directed else graph.degree)
    if directed:
        assert 2 * described["mutual pairs"] == pytest.approx(networkx.reciprocity(graph) * net.n_links)
    check = fit_in_two_steps(
        "same(caste)", net, rule="directed" if directed else "bilateral"
    ).goodness_of_fit(20)
    observed, caste = check.measures()["observed"], net.nodes["caste"]
    assert observed["transitivity"] == described["transitivity"]
    assert observed["links within caste"] == pytest.approx(
        sum(caste[i] == caste[j] for i, j in graph.edges) / net.n_links
    )
    assert len(check.summary().splitlines()) < 16
