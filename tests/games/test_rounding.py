"""Large networks with continuous attributes, with the limits scaled down to a small one."""

import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
from jaxnet.games.cells import rounding
from jaxnet.games.specification import GameModel

FORMULA = "ego(x1) + same(x1) + absdiff(x2) + alter_degree()"
OPTIONS = {"rule": "bilateral", "types": ["x1", "x2 in 4 bins"]}


@pytest.fixture(scope="module")
def net():
    rng = np.random.default_rng(0)
    nodes = pd.DataFrame({"x1": (np.arange(440) < 24) * 1, "x2": rng.uniform(0, 9, 440)})
    coarse = jn.games.simulate(FORMULA, nodes.round(), [-0.6, 0.3, 0.6, -0.2, 2], rule="bilateral", seed=0)
    return coarse.assign(x2=nodes["x2"].to_numpy())


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(rounding, "_TOO_MANY_CELLS", 2**17)
    monkeypatch.setattr(rounding, "_CELLS", 2**16)


def rounded(formula, net):
    return rounding.round_if_large(
        GameModel.parse(formula, net, "bilateral", "normal", ()), net, None, jn.games.Smoothing()
    )


@pytest.mark.slow
def test_rounding_moves_no_estimate_and_the_fit_can_be_stored(net, request, tmp_path):
    exact = jn.games.fit(FORMULA, net, **OPTIONS)
    request.getfixturevalue("small_limits")
    fit = jn.games.fit(FORMULA, net, **OPTIONS)
    assert any("given their mean" in note for note in fit.notes) and fit.network is net
    assert (abs(fit.coef - exact.coef) < 0.1 * exact.se).all()
    np.testing.assert_allclose(fit.se, exact.se, rtol=0.1)
    fit.save(tmp_path / "fit.jaxnet")
    np.testing.assert_allclose(jn.load(tmp_path / "fit.jaxnet").predict(), fit.predict())
    with pytest.warns(jn.JaxnetWarning, match="changes nothing"):
        fit.counterfactual(net.assign(unused=1))


def test_bins_keep_categories_apart_whatever_the_order_and_the_units(net, small_limits):
    nodes = rounded(FORMULA, net).net.nodes
    assert len(nodes.groupby(["x1", "x2"])) == nodes["x2"].nunique() == 256
    np.testing.assert_allclose(nodes.groupby("x1")["x2"].mean(), net.nodes.groupby("x1")["x2"].mean())
    other = jn.read_network(net.edges, net.nodes.iloc[::-1], directed=False, link="link")
    again = rounded(FORMULA, other.assign(x2=lambda each: 1e3 * each["x2"])).net.nodes
    np.testing.assert_allclose(again["x2"].loc[nodes.index], 1e3 * nodes["x2"])


@pytest.mark.parametrize("term", ["log(absdiff(x2))", "I(absdiff(x2) < 0.1)"])
def test_a_term_that_would_notice_is_computed_from_the_true_attribute(net, small_limits, term):
    used = rounded(f"{FORMULA} + {term}", net)
    assert used.net is net and used.grid is not None


def test_a_statistic_of_the_attribute_keeps_every_pair(net, small_limits):
    assert rounded(f"{FORMULA} + alter_degree(same=x2)", net) == rounding.Rounded(net, None)
