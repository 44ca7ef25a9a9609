import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
from tests import data
from tests.helpers import pair_matrix, random_network, random_tables


def every_pair(net, column):
    """The covariate as models see it, unlisted pairs included."""
    ego, alter = net.all_pairs()
    matrix = np.zeros((net.n_nodes, net.n_nodes))
    matrix[ego, alter] = net.pair_values([column], ego, alter)[column]
    return matrix


def possible(net):
    village = net.nodes["village"].to_numpy()
    return (village[:, None] == village) & ~np.eye(net.n_nodes, dtype=bool)


def knecht(wave):
    _, nodes, dyads = data.tables("knecht")
    return jn.read_network(dyads, nodes, dyads, directed=True, link=f"link_{wave}")


def test_assign_takes_values_arrays_series_and_functions():
    net = random_network(directed=False)
    age = net.nodes["age"].copy()
    changed = net.assign(
        x=1, age=age.iloc[::-1] + 1, rank=np.arange(23), twice=lambda nodes: 2 * nodes["age"]
    )
    assert (changed.nodes["x"] == 1).all()
    np.testing.assert_array_equal(changed.nodes["twice"], 2 * (age + 1))
    np.testing.assert_array_equal(changed.nodes["rank"], np.arange(23))
    pd.testing.assert_frame_equal(net.nodes, random_network(directed=False).nodes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: net.assign(x=pd.Series(range(23))), "join by id, and there is none for nodes 'p"),
        (lambda net: net.assign(x=[1, 2]), "each of 23 nodes"),
        (lambda net: net.assign(id=1), "cannot change the ids"),
        (lambda net: net.assign(village=lambda nodes: nodes["x"]), "different groups"),
        (lambda net: net.assign_pairs(kin=[1, 2]), "23 x 23 matrix"),
        (lambda net: net.assign_pairs(kin=lambda kin: kin[:2]), "changed the column's length"),
        (lambda net: net.assign_pairs(kim=abs), "Did you mean 'kin'"),
        (lambda net: net.subset(["p1", "q"]), "no nodes 'q'"),
        (lambda net: net.subset([True, False]), "2 truth values for 23 nodes"),
        (lambda net: net.subset(pd.Series([True] * 23)), "no value for nodes 'p"),
        (lambda net: net.subset("age"), "does not mark nodes"),
        (lambda net: net.subset([]), "would leave none"),
    ],
)
def test_bad_changes_name_the_cause(change, message):
    with pytest.raises(jn.JaxnetError, match=message):
        change(random_network(directed=False))


@pytest.mark.parametrize("directed", [True, False])
def test_assign_pairs_reaches_the_unlisted_pairs(directed):
    net = random_network(directed=directed)
    kin, inside = pair_matrix(net, "kin"), possible(net)
    distance = np.random.default_rng(0).random((23, 23))
    labelled = pd.DataFrame(distance, net.nodes.index, net.nodes.index).iloc[::-1]
    for value, expected in [
        (3, 3),
        (lambda x: x + 1, kin + 1),
        (lambda x: x < 1, kin < 1),
        (labelled, distance),
    ]:
        np.testing.assert_array_equal(every_pair(net.assign_pairs(kin=value), "kin"), inside * expected)
    both = net.assign_pairs(distance=distance, road=1)
    for column, expected in [("kin", kin), ("distance", distance), ("road", 1)]:
        np.testing.assert_array_equal(every_pair(both, column), inside * expected)
    np.testing.assert_array_equal(every_pair(net, "kin"), kin)


def test_assign_pairs_needs_no_dyads_table():
    net = jn.read_network(*random_tables(directed=True)[:2], directed=True, group="village")
    np.testing.assert_array_equal(every_pair(net.assign_pairs(road=2.5), "road"), 2.5 * possible(net))


@pytest.mark.parametrize("directed", [True, False])
def test_a_subset_keeps_links_and_pair_covariates_aligned(directed):
    net = random_network(directed=directed)
    keep = (net.nodes["x"] == 1).to_numpy()
    ways = [
        keep,
        "x",
        list(net.nodes.index[keep][::-1]),
        net.nodes["x"][::-1] == 1,
        lambda nodes: nodes.x > 0,
    ]
    for way in ways:
        part = net.subset(way)
        pd.testing.assert_frame_equal(part.nodes, net.nodes[keep])
        np.testing.assert_array_equal(part.adjacency(), net.adjacency()[np.ix_(keep, keep)])
        np.testing.assert_array_equal(every_pair(part, "kin"), pair_matrix(net, "kin")[np.ix_(keep, keep)])
        assert list(part.dropped.nodes["id"]) == list(net.nodes.index[~keep])
        assert f"their {net.n_links - part.n_links} links" in part.notes[-1]


def test_missing_attributes_are_refused_with_a_remedy_that_works():
    net = knecht(1)
    gaps = net.nodes.index[net.nodes["alcohol_2"].isna()]
    with pytest.raises(jn.DataError, match=rf"nodes {gaps[0]}.*net.drop_missing\('alcohol_2'\)"):
        net.attribute("alcohol_2")
    complete = net.drop_missing("alcohol_2")
    assert len(complete.attribute("alcohol_2")) == 26 - len(gaps)
    assert complete.dropped.nodes.to_numpy().tolist() == [[id, "with no value of 'alcohol_2'"] for id in gaps]
    pd.testing.assert_frame_equal(net.drop_missing().nodes, net.nodes.dropna())


def test_unobserved_links_are_refused_with_a_remedy_that_works():
    net = knecht(3)
    with pytest.raises(jn.DataError, match=r"net.drop_unobserved\(\)"):
        net.require_observed("This model")
    complete = net.drop_unobserved()
    assert not np.isnan(complete.adjacency()).any()
    silent = np.isnan(net.adjacency()).sum(axis=1) > 20
    assert list(complete.dropped.nodes["id"]) == list(net.nodes.index[silent])


@pytest.mark.parametrize("both_ends", [True, False])
@pytest.mark.parametrize("directed", [True, False])
def test_links_that_nobody_was_asked_about_are_unobserved(directed, both_ends):
    net = random_network(directed=directed)
    asked = net.nodes["x"].to_numpy() == 1
    ego, alter = np.meshgrid(asked, asked, indexing="ij")
    seen = ego & alter if both_ends else ego if directed else ego | alter
    sampled = net.mark_surveyed("x", both_ends=both_ends)
    np.testing.assert_array_equal(
        sampled.adjacency(), np.where(possible(net) & ~seen, np.nan, net.adjacency())
    )
    if both_ends or directed:
        assert list(sampled.drop_unobserved().nodes.index) == list(net.nodes.index[asked])
