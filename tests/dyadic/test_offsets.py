"""An offset moves a coefficient by as much and nothing else, and pairs that cannot link never do."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxnet as jn
from tests.dyadic.reference import FORMULA, glm, long, network
from tests.dyadic.test_streaming import stream

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
SHIFTED = f"{FORMULA} + offset(0.1 * absdiff(age))"


def assert_shifted(plain, shifted):
    np.testing.assert_allclose(
        shifted.coef, plain.coef - 0.1 * (plain.coef.index == "absdiff(age)"), atol=1e-5
    )
    np.testing.assert_allclose(shifted.se, plain.se, rtol=1e-4)


@pytest.mark.parametrize("path", ["cells", "tiles"])
def test_a_large_offset_matches_statsmodels(path, monkeypatch):
    if path == "tiles":
        stream(monkeypatch)
    net = network(False, gaps=True)
    rows = long(net)
    fit = jn.dyadic.fit("kin + offset(40 + same(x))", net, link="logit", vcov="independent")
    model = glm(rows.y, rows.x[["Intercept", "kin"]], "logit")
    model = type(model.model)(rows.y, model.model.exog, model.family, offset=rows.x["same(x)"]).fit()
    np.testing.assert_allclose(np.add(fit.coef, [40, 0]), model.params, atol=1e-5)
    np.testing.assert_allclose(fit.se, model.bse, rtol=1e-4)
    with pytest.raises(jn.FormulaError, match=r"'offset\(\)' changes when the ends swap"):
        jn.dyadic.fit("kin + offset(ego(x))", net)


@pytest.mark.parametrize("options", [{"link": "linear", "vcov": "independent"}, {}, {"fixed_effects": True}])
def test_every_verb_carries_the_offset(options):
    net = network(True, gaps=True)
    plain, shifted = (jn.dyadic.fit(formula, net, **options) for formula in (FORMULA, SHIFTED))
    assert_shifted(plain, shifted)
    for verb in [
        lambda fit: fit.predict(),
        lambda fit: fit.simulate(seed=0).adjacency(),
        lambda fit: fit.marginal_effects().loc["kin"],
        lambda fit: fit.counterfactual(net.assign(age=0)).tidy()[["estimate", "se"]],
        lambda fit: fit.transitivity() if "fixed_effects" in options else fit.qap("kin", permutations=15),
    ]:
        np.testing.assert_allclose(verb(shifted), verb(plain), rtol=1e-3, atol=1e-6)


def test_tetrads_carry_the_offset():
    assert_shifted(*(jn.dyadic.tetrad_logit(formula, network(True)) for formula in (FORMULA, SHIFTED)))


@pytest.mark.slow
def test_the_bootstrap_carries_the_offset():
    fits = [jn.dyadic.fit(f"{each} + two_paths()", network(True), draws=10) for each in (FORMULA, SHIFTED)]
    assert fits[1].details["Standard errors"] == "Gibbs bootstrap"
    assert_shifted(*fits)
    with pytest.raises(jn.FormulaError, match="not moved through an offset"):
        fits[1].marginal_effects(by="variable")


@pytest.mark.parametrize("effects", [False, True])
def test_pairs_that_cannot_link_get_nothing(effects):
    rng, (buyer, seller) = np.random.default_rng(0), np.indices((12, 12)).reshape(2, -1)
    pairs = pd.DataFrame({"source": buyer, "target": 12 + seller, "km": rng.random(144)})
    edges = pairs[["source", "target"]].assign(link=1 * (rng.random(144) > pairs["km"]))
    net = jn.read_network(edges, dyads=pairs, directed=False, link="link", omitted="impossible")
    fit = jn.dyadic.fit("km", net, fixed_effects=effects)
    alike = np.equal.outer(net.nodes.index < 12, net.nodes.index < 12)
    assert fit.nobs == 144
    assert np.all((fit.predict() == 0) == alike)
    drawn = fit.simulate(seed=0)
    assert drawn.sparse_adjacency().toarray()[alike].sum() == 0 < drawn.n_links
    assert drawn.n_observed == 144
    if not effects:
        nearer = net.assign_pairs(km=0)
        found = fit.counterfactual(nearer).tidy()["estimate"].loc[:, "mean degree"]
        assert found["baseline"] == pytest.approx(fit.predict().sum() / 24)
        assert found["scenario"] == pytest.approx(12 * stats.norm.cdf(fit.coef["Intercept"]))
