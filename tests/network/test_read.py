import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxnet as jn
from tests import data
from tests.helpers import random_network

NODES = pd.DataFrame({"id": ["a", "b", "c"], "village": [1, 1, 2]})


def edges(*rows, columns=("source", "target", "link")):
    return pd.DataFrame([tuple(row) for row in rows], columns=columns[: len(rows[0])])


@pytest.mark.parametrize(("reports", "total"), [("either", 490), ("both", 140), ("half", 315)])
def test_discordant_reports(reports, total):
    folder = data.folder() / "nyakatoke"
    net = jn.read_network(folder / "reports.csv", folder / "nodes.csv", directed=False, reports=reports)
    assert net.adjacency().sum() == 2 * total
    assert "350 links that only one side reported" in net.notes[0]


def test_self_links_and_repeats_are_reported_and_not_counted():
    with pytest.warns(jn.JaxnetWarning) as caught:
        net = jn.read_network(edges("ab", "ab", "cc", "ba"), NODES, directed=True)
    assert [str(warning.message) for warning in caught] == list(net.notes)
    assert "1 self-link, of nodes 'c'" in net.notes[0]
    assert "('a', 'b')" in net.notes[1]
    np.testing.assert_array_equal(net.adjacency(), [[0, 1, 0], [1, 0, 0], [0, 0, 0]])


def test_a_blank_link_is_unobserved_unless_the_other_side_answered():
    rows = edges(("a", "b", None), ("b", "a", 0), ("a", "c", None), ("b", "c", None), ("c", "b", 1))
    net = jn.read_network(rows, NODES, directed=False, link="link")
    np.testing.assert_array_equal(net.adjacency(), [[0, 0, np.nan], [0, 0, 1], [np.nan, 1, 0]])
    assert net.n_links == 1


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (edges("az"), {}, "unknown nodes: 'z'"),
        (edges("ac"), {"group": "village"}, r"different groups of 'village': \('a', 'c'\)"),
        (edges("ab"), {"group": "vilage"}, "Did you mean 'village'"),
        (edges("ab", columns=("from", "to")), {}, "no column 'source'.*source="),
        (edges(("a", "b", 2)), {"link": "link"}, "holds 2"),
        (edges(("a", "b", 1), ("a", "b", 0)), {"link": "link"}, "different link values"),
        (edges(("a", None)), {}, "no 'target' in rows 1"),
    ],
)
def test_bad_edges_name_the_cause(rows, options, message):
    with pytest.raises(jn.DataError, match=message):
        jn.read_network(rows, NODES, directed=True, **options)


def test_undirected_pair_covariates_may_be_listed_either_way():
    dyads = edges(("b", "a", 3.0), columns=("source", "target", "z"))
    net = jn.read_network(edges("ab"), NODES, dyads, directed=False, unlisted=0)
    assert net.pair_values(["z"], np.array([0, 1, 0]), np.array([1, 0, 2]))["z"].tolist() == [3, 3, 0]
    net = jn.read_network(edges("ab"), NODES, dyads, directed=False)
    with pytest.raises(jn.DataError, match=r"'z' is missing.*\('a', 'c'\).*unlisted="):
        net.pair_values(["z"], np.array([0]), np.array([2]))


@pytest.mark.parametrize("directed", [True, False])
def test_containers_round_trip(directed):
    net = random_network(directed=directed)
    labelled = pd.DataFrame(net.adjacency(), net.nodes.index, net.nodes.index).iloc[::-1]
    copies = [
        jn.Network.from_adjacency(net.adjacency(), net.nodes, directed=directed),
        jn.Network.from_adjacency(sparse.csr_matrix(net.adjacency()), net.nodes, directed=directed),
        jn.Network.from_adjacency(labelled, net.nodes, directed=directed),
        jn.Network.from_networkx(net.to_networkx()),
        jn.read_network(net.edges, net.nodes, net.dyads, directed=directed, link="link"),
    ]
    for copy in copies:
        np.testing.assert_array_equal(copy.adjacency(), net.adjacency())
        pd.testing.assert_frame_equal(copy.nodes, net.nodes)


def test_an_asymmetric_matrix_is_not_undirected():
    with pytest.raises(jn.DataError, match="not symmetric"):
        jn.Network.from_adjacency([[0, 1], [0, 0]], directed=False)
