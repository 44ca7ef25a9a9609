"""Regressions in tiles give what those on cells do, and pairs that are unobserved need no covariates."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
from benchmarks.dyadic.speed import gravity
from jaxnet.dyadic import specification
from jaxnet.dyadic.after import variables
from jaxnet.dyadic.kernels import sweeps
from jaxnet.dyadic.regression import passes, tiles
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.network import pair_list
from tests.dyadic.reference import (
    FORMULA,
    dependence,
    dummies,
    glm,
    literal_variance,
    long,
    network,
    read,
    relations,
    tables,
)
from tests.helpers import assert_lowers_for_cuda, pair_matrix

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")


def stream(monkeypatch):
    monkeypatch.setattr(specification, "_FEW_CELLS", 0)
    monkeypatch.setattr(pair_list, "TILE", 150)
    monkeypatch.setattr(passes, "_MOST_KEPT", 6e5)  # some tiles are kept, and some made again


@pytest.mark.parametrize(("link", "directed"), [("probit", True), ("logit", False), ("linear", False)])
def test_estimates_and_every_variance_match_literal_rows(link, directed, monkeypatch):
    stream(monkeypatch)
    net = network(directed, gaps=True)
    rows, model = long(net), DyadicSpecification.read(FORMULA, net)
    assert model.cells() is None
    solved = tiles.StreamedRegression.solve(model, link, dependence("crossed", net), False)
    expected = glm(rows.y, rows.x[list(solved.names)], link)
    np.testing.assert_allclose(solved.parameters, expected.params, atol=1e-5 * expected.bse.min())
    assert solved.loglik == (None if link == "linear" else pytest.approx(expected.llf))
    variance = solved.estimates(dependence("independent", net)).vcov[:-1, :-1]
    np.testing.assert_allclose(variance, expected.cov_params(), rtol=1e-5)
    for kind, related in relations(rows).items():
        vcov = solved.estimates(dependence(kind, net)).vcov[:-1, :-1] * (3 / 2 if kind == "group" else 1)
        np.testing.assert_allclose(vcov, literal_variance(expected, related), atol=1e-7)


def test_every_verb_agrees_with_the_cells(monkeypatch):
    net = network(False, gaps=True)

    def answers():
        fit = jn.dyadic.fit(FORMULA, net, link="logit", vcov="pair")
        older = fit.counterfactual(net.assign(age=lambda nodes: 2 * nodes["age"]), homophily="caste").tidy()
        effects = [fit.marginal_effects(by=by)[["estimate", "se"]] for by in ("term", "variable")]
        return fit, [fit.tidy(), fit.predict(), older, *effects]

    on_cells = answers()[1]
    stream(monkeypatch)
    fit, in_tiles = answers()
    for first, second in zip(on_cells, in_tiles, strict=True):
        np.testing.assert_allclose(second, first, rtol=1e-4, atol=1e-7)
    monkeypatch.setattr(variables, "_MOST_PAIRS", 40)
    sampled, whole = fit.marginal_effects(by="variable"), on_cells[-1]
    assert np.all(abs(sampled["estimate"] - whole["estimate"]) < 0.2 * whole["se"])


def test_tiles_code_rare_categories_and_name_bad_terms(monkeypatch):
    edges, nodes, dyads = tables(True)
    net = read(edges, nodes.assign(rank=nodes["age"].rank()), dyads, True)
    whole = DyadicSpecification.read("C(absdiff(rank))", net).names
    stream(monkeypatch)
    monkeypatch.setattr(specification, "_EXAMPLES", 1)
    assert DyadicSpecification.read("C(absdiff(rank))", net).names == whole
    with pytest.raises(jn.IdentificationError, match="collinear"):
        jn.dyadic.fit("absdiff(age) + I(2 * absdiff(age))", net)
    with pytest.raises(jn.IdentificationError, match="Separation: the term 'kin'"):
        jn.dyadic.fit(FORMULA, read(edges, nodes, edges[["source", "target"]][:5].assign(kin=1), True))
    with pytest.raises(jn.FormulaError, match="ends swap"):
        jn.dyadic.fit("ego(age)", network(False))


@pytest.mark.slow
def test_the_default_streams_a_continuous_covariate_in_little_memory(monkeypatch):
    n, rng = 2500, np.random.default_rng(0)
    x = rng.random(n)
    links = np.triu(rng.logistic(size=(n, n)) < -4 - 2 * abs(x[:, None] - x), 1)
    net = jn.Network.from_adjacency(links | links.T, pd.DataFrame({"id": range(n), "x": x}), directed=False)
    monkeypatch.setenv("JAXNET_MEMORY_GB", "0.05")
    tracemalloc.start()
    fit = jn.dyadic.fit("absdiff(x)", net, link="logit", vcov="pair")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25 * n**2
    assert np.all(abs(fit.coef - [-4, -2]) < 3 * fit.se)
    assert fit.simulate(seed=0).n_links == pytest.approx(net.n_links, rel=0.03)


def test_the_kernels_lower_for_cuda():
    tile = next(tiles._tiles(DyadicSpecification.read(FORMULA, network(True)), 0))
    blank = sweeps.SweepTotals(*map(np.zeros, [(), (3, 3), (), 3, (3, 3), (48, 3), (2, 2, 3)]))

    def both(coef, tile):
        likelihood = sweeps.add_likelihood(passes.no_evidence(3), coef, tile, "probit")
        return likelihood, sweeps.add_moments(blank, coef, tile, jax.numpy.arange(48) % 2, "probit")

    assert_lowers_for_cuda(both, np.zeros(3), tile)


@pytest.mark.parametrize("path", ["cells", "tiles", "effects"])
def test_a_covariate_may_be_missing_where_the_link_is(path, monkeypatch):
    if path == "tiles":
        stream(monkeypatch)
    full = network(True, gaps=True)
    rows, unobserved = long(full), np.isnan(full.adjacency())
    km = np.random.default_rng(0).random(unobserved.shape)
    lacking = unobserved & (km < 0.7)
    net = full.assign_pairs(km=np.where(lacking, np.nan, km), kin=pair_matrix(full, "kin"))
    fit = jn.dyadic.fit("kin + log(km)", net, fixed_effects=path == "effects", bias_correction=False)
    rest = dummies(net, rows) if path == "effects" else rows.x["Intercept"]
    model = glm(rows.y, np.column_stack([rows.x["kin"], np.log(km[rows.i, rows.j]), rest]), "probit")
    np.testing.assert_allclose(fit.coef[-2:], model.params[:2], atol=1e-6)
    assert 0 < lacking.sum() < unobserved.sum()
    np.testing.assert_array_equal(np.isnan(fit.predict()), lacking)
    np.testing.assert_array_equal(np.isnan(fit.simulate(seed=0).adjacency()), unobserved)
    assert np.isfinite(fit.counterfactual(coef={"kin": 0}).tidy()["se"]).all()
    if path == "cells":
        with pytest.raises(jn.DataError, match="have none"):
            fit.qap()
        km[rows.i[0], rows.j[0]] = np.nan
        with pytest.raises(jn.DataError, match="'km' is missing"):
            jn.dyadic.fit("km", full.assign_pairs(km=km))


def test_the_gravity_probit_uses_its_listed_pairs(data_folder):
    dyads, nodes = (pd.read_csv(data_folder / "gravity" / f"{name}.csv") for name in ("dyads", "nodes"))
    fit = jn.dyadic.fit("log(distw) + rta + ego(log(gdp))", gravity(), vcov="independent")
    size = np.log(nodes.set_index("id")["gdp"])[dyads["source"]]
    design = np.column_stack([np.ones(len(dyads)), np.log(dyads["distw"]), dyads["rta"], size])
    model = glm(dyads["trade"], design, "probit")
    assert fit.nobs == 22_588
    np.testing.assert_allclose(
        fit.tidy()[["estimate", "se"]], np.column_stack([model.params, model.bse]), rtol=1e-5
    )
