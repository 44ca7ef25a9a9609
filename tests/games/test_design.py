"""What an estimate rests on: group effects, named instruments, traits of whole groups, and pairs that cannot link."""

import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
import tests.data
from jaxnet.games import fitting
from tests.verdicts import assert_one_verdict

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
FORMULA = "same(a) + same(b) + alter_degree()"


def people(n, groups=1):
    rng = np.random.default_rng(0)
    a, b = rng.choice(4, n, p=[0.5, 0.25, 0.15, 0.1]), rng.choice(4, n, p=[0.55, 0.2, 0.15, 0.1])
    nodes = pd.DataFrame({"a": a, "b": b, "village": np.arange(n) % groups})
    nodes = nodes.assign(big=1.0 * (b == 0), shift=rng.normal(0, 0.2, groups)[nodes["village"]])
    return jn.Network.from_adjacency(np.zeros((n, n)), nodes, directed=False, group="village")


def draw(nodes, effect, direct=0.0):
    formula = f"{FORMULA} + offset(ego(shift) + {direct} * alter(big))"
    return jn.games.simulate(formula, nodes, [-1.3, 0.6, 0.5, effect], rule="bilateral", seed=0)


@pytest.fixture(scope="module")
def villages():
    return draw(people(720, groups=6), effect=1.0)


@pytest.mark.parametrize("formula", [FORMULA, "same(a) + same(b)"])
def test_group_effects_equal_dummies(villages, formula, tmp_path):
    options = {"rule": "bilateral", "vcov": "exact"}
    fit = jn.games.fit(formula, villages, group_effects=True, **options)
    dummies = jn.games.fit(f"0 + ego(C(village)) + {formula}", villages, **options)
    assert fit.details["Absorbed effects"] == "village" and "Intercept" not in fit.coef
    pd.testing.assert_frame_equal(fit.tidy(), dummies.tidy().loc[fit.coef.index], rtol=2e-3)
    np.testing.assert_allclose(fit.group_effects, dummies.coef[:6], rtol=1e-5)
    np.testing.assert_allclose(
        fit.marginal_effects()["estimate"], dummies.marginal_effects()["estimate"][6:], rtol=1e-5
    )
    fit.save(tmp_path / "fit")
    np.testing.assert_allclose(jn.load(tmp_path / "fit").predict(), dummies.predict(), rtol=1e-5)


@pytest.mark.slow
def test_a_scenario_takes_each_groups_links_as_given(villages):
    fit = jn.games.fit("same(a) + same(b)", villages, rule="bilateral", group_effects=True)
    table = fit.counterfactual(coef={"same(a)": 0}).tidy().xs("mean degree", level="outcome")
    assert table.loc["baseline", "estimate"] == pytest.approx(2 * villages.n_links / 720, rel=0.005)
    assert table.loc["baseline", "se"] < 1e-6 * table.loc["effect", "se"]


def test_group_effects_leave_out_empty_groups_and_refuse_what_they_absorb(villages):
    edges = villages.edges[villages.edges["source"] % 6 > 0]
    net = jn.read_network(edges, villages.nodes, directed=False, group="village", link="link")
    fit = jn.games.fit(FORMULA, net, rule="bilateral", group_effects=True)
    rest = fit.refit(net.subset(net.nodes["village"] > 0))
    np.testing.assert_allclose([fit.coef, fit.se], [rest.coef, rest.se], rtol=1e-5)
    assert fit.predict()[0].max() < 1e-20
    with pytest.raises(jn.IdentificationError, match=r"'ego.shift.' vary only between groups"):
        fit.refit(net, formula=f"ego(shift) + {FORMULA}")
    with pytest.raises(jn.FormulaError, match="needs the default estimator"):
        fit.refit(net, method="nested")


def test_tiny_groups_warn_of_their_bias():
    net = jn.games.simulate("same(a)", people(2000, groups=400), [-0.2, 0.8], rule="bilateral", seed=0)
    assert "small-groups" in jn.games.fit("same(a)", net, rule="bilateral", group_effects=True).codes


def test_a_covariate_that_attracts_in_itself_is_caught_and_can_be_controlled_for():
    nodes = people(1500)
    sound, fit = (jn.games.fit(FORMULA, draw(nodes, 0, direct), rule="bilateral") for direct in (0, 0.15))
    assert sound.overidentification.p_value > 0.05 > fit.overidentification.p_value
    assert "instruments-disagree" in fit.codes and set(fit.instruments.index) == {"same(a)", "same(b)"}
    table = fit.sensitivity().xs("alter_degree()", level="term")
    assert table.loc["same(b)", "lower"] < 0 < table.loc["same(b)", "upper"] < table.loc["same(a)", "lower"]
    named = fit.refit(fit.network, instruments="same(a)")
    assert named.coef.iloc[-1] == table.loc["same(b)", "estimate"] and named.overidentification is None
    assert named.details["Instruments"] == "same(a) 100%"
    assert_one_verdict(named)
    assert np.isnan(named.sensitivity()["estimate"].iloc[-1])
    with pytest.raises(jn.FormulaError, match=r"not a covariate term.*Did you mean 'same.a.'"):
        fit.refit(fit.network, instruments=["same(aa)"])


def test_a_trait_of_whole_groups_is_tested_by_comparing_groups(villages):
    net = villages.assign(placebo=villages.nodes["village"] % 2)
    fit = jn.games.fit("same(a) + ego(placebo)", net, rule="bilateral")
    independent = fit.refit(net, vcov="exact")
    assert "between-groups" in fit.codes and fit.degrees_of_freedom["ego(placebo)"] == pytest.approx(
        4, abs=0.5
    )
    # The groups' own intercepts, compared as six observations.
    own = jn.games.fit("same(a)", net, rule="bilateral", group_effects=True).group_effects.to_numpy()
    assert fit.se["ego(placebo)"] == pytest.approx(
        np.sqrt(own.reshape(3, 2).var(axis=0, ddof=1).sum() / 3), rel=0.25
    )
    assert fit.se["same(a)"] == independent.se["same(a)"]
    assert_one_verdict(fit)


def test_pairs_that_cannot_link_are_left_out_of_scenarios_and_equilibria():
    edges, nodes, dyads = map(pd.read_csv, tests.data.tables("nyakatoke"))
    edges, nodes = edges[(edges["source"] + edges["target"]) % 2 == 1], nodes.assign(side=nodes["id"] % 2)
    net = jn.read_network(edges, nodes, dyads, directed=False, modes="side")
    fit = jn.games.fit("family + same(religion)", net, rule="bilateral")
    table = fit.counterfactual(net.assign_pairs(family=0)).tidy()["estimate"]
    assert table["baseline", "mean degree"] == pytest.approx(2 * net.n_links / 119, rel=0.01)
    assert (
        table["effect", "mean degree"] == pytest.approx(-0.92, abs=0.03)
        and table["baseline", "clustering"] == 0
    )
    found = jn.games.equilibrium(fit.formula, net, fit.coef, rule="bilateral")
    np.testing.assert_allclose(found.link_probability(), fit.predict(), atol=1e-12)
    assert found.density() == pytest.approx(net.n_links / net.n_observed, rel=0.01)


def test_power_draws_the_sociability_that_the_fit_found():
    data = jn.datasets.link_game(200, node_sociability=0.3, seed=0)
    fit = jn.games.fit(data.formula, data.network.mark_surveyed(np.arange(200) > 3), rule="bilateral")
    again = fit.refit(fit._simulator(data.coef)(0))
    assert again.sociability["nodes"] == pytest.approx(fit.sociability["nodes"], abs=0.06)
    assert again.nobs == fit.nobs
    assert fit.power(data.coef, draws=3).loc["same(x1)", "power"] == 1


def test_a_large_two_step_fit_leaves_its_diagnostics_until_they_are_read(villages, monkeypatch):
    eager = jn.games.fit(FORMULA, villages, rule="bilateral", method="two-step")
    monkeypatch.setattr(fitting, "_COSTLY_DIAGNOSTICS", 0)
    lazy = eager.refit(villages)
    assert "two-step-unchecked" in lazy.codes and vars(lazy)["strength"] is None
    pd.testing.assert_series_equal(lazy.strength, eager.strength)
    assert lazy.equilibrium_test == eager.equilibrium_test


def test_the_memory_limit_counts_the_instruments(monkeypatch):
    net = tests.data.microfinance()
    monkeypatch.setenv("JAXNET_MEMORY_GB", "1.3")
    with pytest.raises(jn.DataError, match=r"needs about 2\.\d GB"):
        jn.games.fit(
            "same(religion) + same(leader) + absdiff(z) + alter_degree()",
            net.assign(z=range(net.n_nodes)),
            rule="bilateral",
        )
