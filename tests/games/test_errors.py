import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
from tests.games.reference import fit_in_two_steps
from tests.helpers import random_network, random_tables

NET = random_network((30, 25), directed=False)


def fit(formula, net=NET, rule="bilateral", **options):
    return fit_in_two_steps(formula, net, rule=rule, **options)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("common_friends()", {}, jn.FormulaError, "not separable"),
        ("reciprocity()", {}, jn.FormulaError, "needs directed links. Use alter_degree"),
        ("same(x)", {"rule": "directed"}, jn.DataError, "undirected network"),
        ("same(x)", {"rule": "mutual"}, jn.FormulaError, "Choose from 'directed'"),
        ("alter_degree()", {"types": ["cast"]}, jn.FormulaError, "Did you mean 'caste'"),
        ("alter_degree(w)", {}, jn.FormulaError, r"Write alter_degree\(weight="),
        ("alter_degree(weight=caste)", {}, jn.FormulaError, "holds categories"),
        ("alter_diffusion(2, 2)", {}, jn.FormulaError, "a probability"),
        ("same(x) + absdiff(x)", {}, jn.IdentificationError, r"'same\(x\)', 'absdiff\(x\)' are collinear"),
        ("same(caste) + ego(x) + alter(x)", {}, jn.IdentificationError, "swapping ego and alter"),
        ("same(x) + log(alter_triangles())", {}, jn.DataError, "not finite"),
        ("alter_degree()", {"smoothing": 2}, jn.FormulaError, "from 0 to 1"),
        ("alter_degree()", {"method": "npl", "vcov": "published"}, jn.FormulaError, "belong to method="),
    ],
)
def test_errors_name_the_cause(formula, options, error, message):
    with pytest.raises(error, match=message):
        fit(formula, **options)


def test_a_belief_that_cannot_vary_points_to_types():
    with pytest.raises(jn.IdentificationError, match="types="):
        fit("alter_degree()", random_network((30,), directed=False))


@pytest.mark.parametrize("rule", ["directed", "bilateral", "unilateral"])
def test_separation_by_one_term_or_by_two(rule):
    edges, nodes, dyads = random_tables((30, 25), directed=rule == "directed")
    sure = edges.head(20).assign(sure=1)
    dyads = dyads.merge(sure, how="outer").fillna(0).assign(mixed=lambda frame: frame["sure"] + frame["kin"])
    net = jn.read_network(edges, nodes, dyads, directed=rule == "directed", group="village", unlisted=0)
    with pytest.raises(jn.IdentificationError, match="Separation: the term 'sure'"):
        fit("same(x) + sure", net, rule)
    with pytest.raises(jn.IdentificationError, match="Separation: a combination of 'kin', 'mixed'"):
        fit("same(x) + kin + mixed", net, rule)


@pytest.mark.parametrize(("value", "state"), [(0, "empty"), (1, "complete")])
def test_an_empty_or_complete_network(value, state):
    with pytest.raises(jn.DataError, match=state):
        fit("1", jn.Network.from_adjacency(value * (1 - np.eye(5)), directed=False))


def test_thin_cells_warn_unless_smoothed():
    with pytest.warns(jn.JaxnetWarning, match="cells are thin.*smoothing="):
        thin = fit("same(x) + alter_degree()", types=["id"])
    assert "are thin" in thin.summary()
    assert "are thin" not in fit("same(x) + alter_degree()", types=["id"], smoothing=0.1).summary()


def test_a_users_statistic_must_be_separable_and_square():
    with pytest.raises(jn.FormulaError, match=r"shared\(\) is not separable"):
        fit("shared()", statistics={"shared": lambda adjacency: adjacency @ adjacency})
    with pytest.raises(jn.FormulaError, match="Return an n x n matrix"):
        fit("degree()", statistics={"degree": lambda adjacency: adjacency.sum(axis=1)})


def test_the_dense_path_refuses_before_allocating():
    nodes = pd.DataFrame({"id": np.arange(200_000), "age": np.arange(200_000.0)})
    net = jn.read_network(pd.DataFrame({"source": [0], "target": [1]}), nodes, directed=False)
    with pytest.raises(jn.DataError, match=r"needs about [\d,.]+ GB.*Round continuous"):
        fit("absdiff(age)", net)


def test_knechts_gaps(data_folder):
    dyads, nodes = data_folder / "knecht/dyads.csv", data_folder / "knecht/nodes.csv"
    net = jn.read_network(dyads, nodes, dyads, directed=True, link="link_2")
    with pytest.raises(jn.DataError, match="'delinquency_2' is missing for nodes 2"):
        fit("absdiff(delinquency_2)", net, "directed")
    found = fit("same(sex) + same_primary + alter_indegree()", net, "directed", types=["sex"])
    assert found.nobs == np.isfinite(net.adjacency()).sum() - 26 < 650


@pytest.mark.parametrize(
    ("formula", "rule"),
    [
        ("alter(caste) + alter_indegree()", "directed"),
        ("ego(caste) + same(caste) + ego_indegree()", "directed"),
        ("alter(caste) + alter_degree()", "bilateral"),
    ],
)
def test_a_degree_needs_an_excluded_attribute(formula, rule):
    """Only the pair's own link would tell it from the dummies, and the estimate would be about -n."""
    with pytest.raises(jn.IdentificationError, match="that the other terms leave out"):
        fit(formula, random_network((60,), directed=rule == "directed"), rule)


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (lambda adjacency: adjacency @ adjacency > 0, "not separable"),
        (lambda adjacency: np.asarray(adjacency).T, "use jax.numpy"),
        (lambda adjacency, column: adjacency.T, "the formula's arguments"),
    ],
)
def test_a_faulty_statistic_is_refused(statistic, message):
    with pytest.raises(jn.FormulaError, match=message):
        fit("mine()", statistics={"mine": statistic})


def test_a_threshold_warns_that_it_has_no_derivative():
    hub = {"hub": lambda adjacency: adjacency.sum(axis=0)[None] - adjacency > 8}
    with pytest.warns(jn.JaxnetWarning, match=r"'hub\(\)' have no derivative"):
        fit("same(x) + hub()", types=["x", "caste"], statistics=hub)


def test_a_table_is_not_a_network():
    with pytest.raises(jn.DataError, match=r"is a DataFrame.*read_network"):
        fit("1", NET.edges)
