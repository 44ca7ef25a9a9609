import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxnet as jn
from jaxnet.dyadic.regression.cells import Regression
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.inference.clusters import shared_end_meat
from tests import data
from tests.dyadic.reference import (
    dependence,
    glm,
    literal_variance,
    long,
    network,
    quietly,
    read,
    relations,
    tables,
)

FORMULA = "kin + same(x)"


def test_comola_table_2(nyakatoke):
    edges, nodes, dyads = map(pd.read_csv, data.tables("nyakatoke"))
    dyads["distance_km"] = dyads["distance_km"].fillna(dyads["distance_km"].mean())
    formula = "same(religion) + blood_bond + distance_km"
    fit = jn.dyadic.fit(formula, jn.read_network(edges, nodes, dyads, directed=False))
    assert fit.coef.round(4).tolist() == [-1.1423, 0.2104, 1.7149, -1.0691]
    assert fit.marginal_effects()["estimate"].round(4).tolist() == [0.0249, 0.2030, -0.1266]
    with pytest.raises(jn.DataError, match="'distance_km' is missing"):
        jn.dyadic.fit(formula, nyakatoke)


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("link", ["probit", "logit", "linear"])
@pytest.mark.parametrize("formula", [FORMULA, "kin + absdiff(age)"])
def test_estimates_and_every_variance_match_literal_rows(formula, link, directed):
    net = network(directed, gaps=True)
    rows, fit = long(net), jn.dyadic.fit(formula, net, link=link, vcov="independent")
    model = glm(rows.y, rows.x[fit.coef.index], link)
    np.testing.assert_allclose(fit.coef, model.params, atol=1e-7)
    np.testing.assert_allclose(fit.se, model.bse, rtol=1e-6)
    np.testing.assert_allclose(fit.predict()[rows.i, rows.j], model.fittedvalues, atol=1e-7)
    assert fit.nobs == len(rows.y)
    assert fit.loglik == (None if link == "linear" else pytest.approx(model.llf))
    assert "unobserved" in fit.notes[-1]
    specification = DyadicSpecification.read(formula, net)
    solved = Regression.solve(specification, link, specification.cells(["caste"]))
    for kind, related in relations(rows).items():
        vcov = solved.estimates(dependence(kind, net)).vcov[:-1, :-1] * (3 / 2 if kind == "group" else 1)
        np.testing.assert_allclose(vcov, literal_variance(model, related), atol=1e-8)


def test_the_meat_of_listed_pairs_is_the_literal_sum():
    rows = long(network(False))
    scores = rows.x.to_numpy()
    np.testing.assert_allclose(
        shared_end_meat(scores, rows.i, rows.j), scores.T @ relations(rows)["dyadic"] @ scores
    )


def test_marginal_effects_and_group_errors_match_statsmodels():
    net = network(True)
    rows = long(net)
    with pytest.warns(jn.JaxnetWarning, match="only 3 clusters"):
        fit = jn.dyadic.fit(FORMULA, net, link="logit", vcov="group")
    options = {"groups": rows.village, "use_correction": False}
    model = sm.Logit(rows.y, rows.x[fit.coef.index]).fit(disp=0, cov_type="cluster", cov_kwds=options)
    effects, expected = fit.marginal_effects(), model.get_margeff()
    np.testing.assert_allclose(effects["estimate"], expected.margeff, rtol=1e-6)
    np.testing.assert_allclose(effects["se"], expected.margeff_se * 1.5**0.5, rtol=1e-5)


def test_half_links_are_fractions():
    edges, nodes, dyads = tables(True)
    options = {"directed": False, "group": "village", "unlisted": 0, "reports": "half"}
    net = quietly(jn.read_network, edges.drop(columns="link"), nodes, dyads[:9], **options)
    rows, fit = long(net), jn.dyadic.fit(FORMULA, net, vcov="pair")
    model = glm(rows.y, rows.x[fit.coef.index], "probit")
    assert 0.5 in rows.y
    np.testing.assert_allclose(fit.vcov, literal_variance(model, relations(rows)["pair"]), atol=1e-8)
    fit = quietly(jn.dyadic.fit, FORMULA, net, fixed_effects=True)
    assert fit.details["Standard errors"] == "clustered by pair"
    for refuses in (
        fit.transitivity,
        lambda: jn.dyadic.tetrad_logit("kin", net),
        lambda: jn.dyadic.fit("common_friends()", net),
    ):
        with pytest.raises(jn.DataError, match="half links"):
            refuses()


def test_a_large_network_needs_nothing_square(monkeypatch):
    monkeypatch.setenv("JAXNET_MEMORY_GB", "0.05")
    n, rng = 70_000, np.random.default_rng(0)
    edges = pd.DataFrame({"source": np.arange(n), "target": (np.arange(n) + rng.integers(1, n, n)) % n})
    nodes = pd.DataFrame({"id": np.arange(n), "x": np.arange(n) % 2})
    net = jn.read_network(edges, nodes, directed=True)
    fit = quietly(jn.dyadic.fit, "same(x)", net, link="logit")
    across = np.sum(edges["source"] % 2 != edges["target"] % 2)
    assert fit.nobs == n * (n - 1)
    assert fit.coef["Intercept"] == pytest.approx(np.log(across / (n**2 / 2 - across)))
    for dense in (
        fit.predict,
        lambda: fit.qap(seed=0),
        lambda: jn.dyadic.fit("same(x)", net, fixed_effects=True),
    ):
        with pytest.raises(jn.DataError, match="GB of memory"):
            dense()


def test_a_variance_that_is_not_positive_falls_back_to_pairs():
    ring = np.roll(np.eye(12), 1, axis=1)  # equal degrees make every node's score zero
    with pytest.warns(jn.JaxnetWarning, match="not positive definite"):
        fit = jn.dyadic.fit("1", jn.Network.from_adjacency(ring + ring.T, directed=False), link="linear")
    assert fit.details["Standard errors"] == "clustered by pair"
    assert fit.se.iloc[0] == pytest.approx(np.sqrt(12 * 54 / 66**3))


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("ego(x) + kin", {}, jn.FormulaError, r"'ego\(x\)' changes when the ends swap"),
        ("ego(x) + kin", {"fixed_effects": True}, jn.FormulaError, r"'ego\(x\)' changes when the ends swap"),
        ("kin + I(2 * kin)", {}, jn.IdentificationError, "collinear"),
        ("alter_degree()", {}, jn.FormulaError, "link games"),
        ("common_friends(x)", {}, jn.FormulaError, "no arguments"),
        ("log(common_friends())", {}, jn.DataError, "not finite"),
        ("kin", {"link": "cloglog"}, jn.FormulaError, "probit"),
        ("kin", {"vcov": "robust"}, jn.FormulaError, "dyadic"),
        ("kin", {"vcov": "bootstrap"}, jn.FormulaError, "common_friends"),
        ("kin", {"fixed_effects": "village"}, jn.FormulaError, "fixed_effects"),
    ],
)
def test_bad_input_is_named(formula, options, error, message):
    with pytest.raises(error, match=message):
        jn.dyadic.fit(formula, network(False), **options)


def test_separation_names_the_term():
    edges, nodes, _ = tables(True)
    net = read(edges, nodes, edges[["source", "target"]][:5].assign(kin=1), True)
    with pytest.raises(jn.IdentificationError, match="Separation: the term 'kin'"):
        jn.dyadic.fit(FORMULA, net)


def test_knecht_gaps_are_left_out_or_explained(data_folder):
    dyads, nodes = (pd.read_csv(data_folder / "knecht" / f"{name}.csv") for name in ("dyads", "nodes"))
    net = quietly(jn.read_network, dyads, nodes, directed=True, link="link_2")
    fit = quietly(jn.dyadic.fit, "same(sex)", net)
    assert fit.nobs == dyads["link_2"].notna().sum() < net.n_pairs
    with pytest.raises(jn.DataError, match=r"common_friends\(\) needs every link observed"):
        jn.dyadic.fit("common_friends()", net)
    with pytest.raises(jn.DataError, match="'alcohol_2' is missing for nodes"):
        jn.dyadic.fit("absdiff(alcohol_2)", net)
    with pytest.raises(jn.FormulaError, match="several networks"):
        jn.dyadic.fit("same(sex)", net, vcov="group")
