"""The cell path against the literal dense version."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
from jaxnet.games import fitting
from jaxnet.games.first_stage import observed
from tests.games.reference import DenseGame, fit_in_two_steps
from tests.helpers import finite_differences, pair_matrix, random_network

pytestmark = pytest.mark.filterwarnings("ignore:First-stage cells are thin")

UNDIRECTED = [
    "alter_degree()",
    "alter_degree(weight=w, same=caste)",
    "alter_triangles()",
    "ego(x):alter_degree()",
]
DIRECTED = [
    "alter_outdegree(same=caste)",
    "alter_indegree(weight=w)",
    "ego_indegree()",
    "supported()",
    "reciprocity()",
]


@pytest.fixture(autouse=True)
def _without_diagnostics(monkeypatch):
    """They change no estimate or error, have their own tests, and would take most of the time here."""
    monkeypatch.setattr(fitting, "_COSTLY_DIAGNOSTICS", 0)


def network(rule):
    return random_network((15, 11), directed=rule == "directed", density=0.4, seed=3)


def assert_matches(net, terms, rule, types, kinds=("exact", "published", "naive"), **options):
    dense = DenseGame(net, ["Intercept", *terms], rule, types, **options)
    smoothing = jn.games.Smoothing(dense.weight, scheme=dense.scheme, ordered=dense.ordered)
    if dense.bandwidths:
        smoothing = replace(smoothing, continuous=list(dense.bandwidths), bandwidth=0.8)
    for kind in kinds:
        fit = fit_in_two_steps(
            " + ".join(terms),
            net,
            rule=rule,
            types=types,
            vcov=kind,
            first_stage=dense.first_stage,
            smoothing=smoothing,
            shocks=dense.shocks,
        )
        coef = dense.estimate()
        np.testing.assert_allclose(fit.coef, coef, rtol=2e-5, atol=1e-6)
        scale = np.outer(fit.se, fit.se)
        np.testing.assert_allclose(fit.vcov / scale, dense.vcov(coef, kind) / scale, atol=2e-5)
    np.testing.assert_allclose(
        fit.predict(), dense.probability(coef, dense.regressors(dense.adjacency)), atol=1e-6
    )
    return fit, dense


@pytest.mark.parametrize("rule", ["directed", "bilateral", "unilateral"])
@pytest.mark.parametrize("first_stage", ["average", "plug-in"])
@pytest.mark.parametrize(("weight", "scheme"), [(0, "leung"), (0.2, "leung"), (0.2, "comola-dekel")])
def test_every_term_rule_and_smoother(rule, first_stage, weight, scheme):
    terms = ["same(x)", *(DIRECTED if rule == "directed" else UNDIRECTED)]
    kinds = ("exact", "published") if weight == 0 else ("exact",)
    assert_matches(
        network(rule),
        terms,
        rule,
        ["x", "caste"],
        kinds,
        first_stage=first_stage,
        weight=weight,
        scheme=scheme,
    )


@pytest.mark.parametrize(
    ("rule", "types", "options"),
    [
        ("directed", ["x", "caste", "kin"], {}),
        ("directed", ["caste", "kin"], {"weight": 0.3, "shocks": "logistic"}),
        ("bilateral", ["caste", "kin"], {}),
        ("bilateral", ["x", "caste"], {"shocks": "logistic"}),
        ("unilateral", ["x", "caste", "kin"], {"weight": 0.3, "scheme": "comola-dekel"}),
    ],
)
def test_sparse_pair_covariates(rule, types, options, monkeypatch):
    monkeypatch.setattr(observed, "_worth_keeping_sparse", lambda cells: True)
    terms = ["kin", *(DIRECTED if rule == "directed" else UNDIRECTED)]
    fit, _ = assert_matches(network(rule), terms, rule, types, **options)
    assert len(fit._fitted[0].cells.special_keys)


@pytest.mark.parametrize("first_stage", ["average", "plug-in"])
def test_dense_path_with_a_continuous_covariate(first_stage):
    terms = ["kin", "absdiff(age)", "alter_degree()", "alter_triangles()"]
    assert_matches(network("bilateral"), terms, "bilateral", ["caste", "kin"], first_stage=first_stage)


def test_an_ordered_attribute_borrows_most_from_its_neighbours():
    net = network("directed")
    net = net.assign(age=net.nodes["age"] // 10)
    options = {"first_stage": "plug-in", "weight": 0.3, "ordered": ("age",)}
    assert_matches(
        net,
        ["absdiff(age)", "alter_indegree()", "reciprocity()"],
        "directed",
        ["x", "age"],
        ("exact",),
        **options,
    )
    with pytest.raises(jn.FormulaError, match="'caste' is not a node column of finite numbers"):
        fit_in_two_steps(
            "reciprocity()", net, rule="directed", smoothing=jn.games.Smoothing(0.1, ordered="caste")
        )


@pytest.mark.parametrize("columns", [["age"], ["age", "kin"]])
def test_kernel_first_stage(columns):
    net = network("directed")
    spread = {"age": net.nodes["age"].std(ddof=0), "kin": pair_matrix(net, "kin")[net.all_pairs()].std()}
    bandwidths = {column: 0.8 * spread[column] for column in columns}
    terms = ["absdiff(age)", "alter_indegree()", "reciprocity()"]
    options = {"first_stage": "plug-in", "weight": 0.1, "bandwidths": bandwidths}
    assert_matches(net, terms, "directed", ["x", *columns], ("exact", "published"), **options)


@pytest.mark.parametrize(
    ("rule", "term"),
    [
        ("bilateral", "I(alter_degree()**2)"),
        ("bilateral", "alter_diffusion(0.3, 3)"),
        ("directed", "alter_diffusion(0.3, 3)"),
        ("directed", "log(1 + alter_outdegree())"),
        ("directed", "reciprocity():ego_indegree()"),
    ],
)
def test_a_nonlinear_function_is_averaged_after_it_is_applied(rule, term):
    assert_matches(network(rule), ["same(x)", term], rule, ["x", "caste"], ("published",))


def test_unobserved_links_stay_out_of_both_stages():
    net = network("directed")
    adjacency = net.adjacency()
    adjacency[(np.random.default_rng(0).random(adjacency.shape) < 0.3)] = np.nan
    sampled = jn.Network.from_adjacency(
        adjacency, net.nodes, directed=True, group="village", dyads=net.dyads, unlisted=0
    )
    terms = ["same(x)", *DIRECTED]
    fit, dense = assert_matches(sampled, terms, "directed", ["x", "caste"], first_stage="plug-in", weight=0.2)
    assert fit.nobs == dense.observed.sum()
    with pytest.raises(jn.DataError, match="first_stage='plug-in'"):
        fit_in_two_steps("reciprocity()", sampled, rule="directed", first_stage="average")
    with pytest.raises(jn.DataError, match="No link is observed among pairs like"):
        fit_in_two_steps("reciprocity()", sampled, rule="directed", types=["id"])


def test_half_links_count_half():
    directed = network("directed")
    net = jn.read_network(
        directed.edges,
        directed.nodes,
        network("bilateral").dyads,
        directed=False,
        group="village",
        reports="half",
        unlisted=0,
    )
    assert_matches(net, ["same(x)", *UNDIRECTED], "bilateral", ["x", "caste"], ("exact", "published"))


def test_a_users_statistic_equals_the_built_in_one():
    def reach(adjacency, weight):
        return ((adjacency @ weight)[None, :] - adjacency.T * weight[:, None]) / (len(adjacency) - 1)

    net, options = network("bilateral"), {"rule": "bilateral", "types": ["caste", "x"]}
    own = fit_in_two_steps("same(x) + reach(w)", net, statistics=[reach], **options)
    built_in = fit_in_two_steps("same(x) + alter_degree(weight=w)", net, **options)
    np.testing.assert_allclose(own.coef, built_in.coef, rtol=1e-6)
    np.testing.assert_allclose(own.vcov, built_in.vcov, rtol=1e-6)


@pytest.mark.parametrize("rule", ["directed", "bilateral"])
def test_marginal_effects_are_average_derivatives(rule):
    terms = ["same(x)", *(DIRECTED if rule == "directed" else UNDIRECTED)]
    fit, dense = assert_matches(network(rule), terms, rule, ["x", "caste"], ("exact",))
    z = dense.regressors(dense.adjacency)
    for on, model in [("link", dense), ("proposal", replace(dense, rule="directed"))]:

        def effects(coef, model=model):
            def density(shift):
                return model.probability(coef, z + shift)[dense.possible].mean()

            return finite_differences(density, 0 * coef, 1e-5)[1:]

        table, jacobian = fit.marginal_effects(on), finite_differences(effects, fit.coef, 1e-3)
        np.testing.assert_allclose(table["estimate"], effects(fit.coef.to_numpy()), rtol=1e-5)
        np.testing.assert_allclose(table["se"], np.sqrt(np.diag(jacobian @ fit.vcov @ jacobian.T)), rtol=1e-3)
        pairs = fit.network.edges.head(5)
        matrix = pd.DataFrame(fit.predict(on=on), fit.network.nodes.index, fit.network.nodes.index)
        np.testing.assert_allclose(
            fit.predict(pairs, on=on), np.diag(matrix.loc[pairs["source"], pairs["target"]])
        )


@pytest.mark.parametrize("rule", ["directed", "bilateral"])
@pytest.mark.parametrize("scheme", ["leung", "comola-dekel"])
def test_cross_validation_minimises_the_leave_one_out_error(rule, scheme):
    nodes = network(rule).nodes
    net = jn.games.simulate("same(x) + same(caste)", network(rule), [-0.8, 1, 0.8], rule=rule, seed=0)
    degree = "alter_indegree()" if rule == "directed" else "alter_degree()"
    smoothing = jn.games.Smoothing("cv", scheme=scheme)
    chosen = fit_in_two_steps(
        degree, net, rule=rule, types=["x", "caste"], smoothing=smoothing, vcov="naive"
    ).smoothing

    def error(weight):
        dense = DenseGame(net, [], rule, ["x", "caste"], weight=weight, scheme=scheme)
        ego, alter = np.nonzero(dense.possible)
        key = ego * len(nodes) + alter
        same_link = (key[:, None] == key) | (
            (key[:, None] == alter * len(nodes) + ego) & (rule != "directed")
        )
        weights, links = dense.weights * ~same_link, dense.adjacency[dense.possible]
        return np.mean((links - weights @ links / weights.sum(axis=1)) ** 2)

    assert error(chosen.weight) <= min(map(error, np.geomspace(0.001, 1, 25))) * (1 + 1e-4)
