from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxnet as jn
from jaxnet.games.kernels.outcomes import outcomes
from jaxnet.games.specification import GameLayout
from tests.games.reference import DenseGame, fit_in_two_steps, link_probability
from tests.helpers import finite_differences, random_network

TERMS = ["ego(x)", "same(caste)", "alter_degree()"]
FORMULA = " + ".join(TERMS)


@pytest.fixture(scope="module")
def fit():
    net = jn.games.simulate(
        FORMULA, random_network((130, 90), directed=False), [-0.9, 0.7, 0.6, 1], rule="bilateral", seed=1
    )
    return fit_in_two_steps(FORMULA, net, rule="bilateral")


def literal_outcomes(dense, index):
    sigma, caste = link_probability(index, "bilateral") * dense.possible, dense.net.nodes["caste"].to_numpy()
    degree, paths = sigma.sum(axis=1), sigma @ sigma * dense.possible
    surplus = (
        stats.norm.cdf(index.T) * (index * stats.norm.cdf(index) + stats.norm.pdf(index)) * dense.possible
    )
    return np.array(
        [
            sigma[dense.possible].mean(),
            degree.mean(),
            np.sqrt(degree.var() + (sigma * (1 - sigma)).sum(axis=1).mean()),
            (paths * sigma).sum() / paths.sum(),
            surplus.sum(axis=1).mean(),
            sigma[caste[:, None] == caste].sum() / sigma.sum(),
        ]
    )


def test_effects_and_their_errors_match_dense_solutions(fit):
    changed = fit.network.assign(x=lambda nodes: nodes["x"] * (nodes["age"] > 40))
    before, after = (DenseGame(net, ["Intercept", *TERMS], "bilateral", []) for net in (fit.network, changed))

    def quantities(coef):
        new_coef, sigma = np.where(fit.coef.index == "same(caste)", 0.1, coef), before.equilibrium(coef)
        old = literal_outcomes(before, before.regressors(sigma, "none") @ coef)
        held = literal_outcomes(after, after.regressors(sigma, "none") @ new_coef)
        new = literal_outcomes(after, after.regressors(after.equilibrium(new_coef), "none") @ new_coef)
        return np.concatenate([old, new, new - old, held - old, new - held])

    result = fit.counterfactual(changed, {"same(caste)": 0.1})
    jacobian = finite_differences(quantities, fit.coef)
    np.testing.assert_allclose(result.tidy()["estimate"], quantities(fit.coef.to_numpy()), atol=1e-9)
    np.testing.assert_allclose(
        result.tidy()["se"], np.sqrt(np.diag(jacobian @ fit.vcov @ jacobian.T)), rtol=1e-4
    )
    assert "homophily in caste" in result.summary()


def test_the_choice_of_equilibrium_is_stated_and_a_jump_is_reported(fit):
    bistable = {"Intercept": -1.5, "ego(x)": 0, "same(caste)": 0, "alter_degree()": 4.5}
    low = replace(fit, coef=pd.Series({**bistable, "Intercept": -0.85, "alter_degree()": 2.0}))
    with pytest.warns(jn.JaxnetWarning, match="describes the data badly"):
        density = {
            selection: low.counterfactual(coef=bistable, selection=selection)
            .tidy()
            .loc[("scenario", "density"), "estimate"]
            for selection in ("continued", "leung")
        }
    assert density["continued"] < 0.05 < 0.95 < density["leung"]
    with pytest.warns(jn.JaxnetWarning) as caught:
        low.counterfactual(coef={"Intercept": -0.7, "alter_degree()": 5.0})
    assert any("jumps" in str(warning.message) for warning in caught)


def test_a_scenario_keeps_the_nodes_and_the_names(fit):
    with pytest.raises(jn.DataError, match="the fit's nodes"):
        fit.counterfactual(random_network(directed=False))
    with pytest.raises(jn.FormulaError, match=r"Did you mean 'same\(caste\)'"):
        fit.counterfactual(coef={"same(cast)": 0})


@pytest.mark.parametrize(("rule", "shocks"), [("directed", "logistic"), ("unilateral", "normal")])
def test_surplus_is_the_mean_realised_utility(rule, shocks):
    nodes = pd.DataFrame({"x": [0, 1]})
    found = jn.games.equilibrium("ego(x)", nodes, [-0.6, 1], rule=rule, shocks=shocks)
    rng = np.random.default_rng(0)
    utility = np.array([-0.6, 0.4]) + getattr(rng, shocks)(size=(400_000, 2))
    linked = utility > 0 if rule == "directed" else (utility > 0).any(axis=1, keepdims=True)
    surplus = outcomes(found.game, found.game.direct_index(found.coef), np.zeros((len(found.sigma), 0)))[-1]
    assert surplus == pytest.approx((linked * utility).mean(), abs=0.005)


def test_coefficients_come_in_any_form_and_an_idle_scenario_warns(fit):
    halved = fit.coef / 2
    by_series, by_list = (fit.counterfactual(coef=each).tidy() for each in (halved, list(halved)))
    pd.testing.assert_frame_equal(by_series, by_list)
    assert by_list.loc[("scenario", "density"), "se"] == 0
    with pytest.warns(jn.JaxnetWarning, match="changes nothing that the model reads, which is 'x', 'caste'"):
        fit.counterfactual(fit.network.assign(X=0))
    with pytest.raises(jn.DataError, match="The scenario is a dict"):
        fit.counterfactual({"ego(x)": 0})


def test_a_users_statistic_keeps_the_codes_of_the_fit():
    def to_caste_b(adjacency, caste):
        return (adjacency @ (caste == 1))[None] - adjacency.T * (caste == 1)[:, None]

    net = random_network(directed=True)
    fitted = GameLayout.for_equilibrium("to_caste_b(caste)", net, "directed", "normal", [to_caste_b])
    scenario = GameLayout.of(fitted.model, net.assign(caste="b"), fitted.cells, fitted)
    (codes,) = scenario.game.statistics[0].statistic.columns
    assert np.all(codes[scenario.game.counts > 0] == 1)


@pytest.mark.slow
def test_the_best_policy_matches_scipy_on_a_literal_equilibrium():
    kind = np.repeat([0, 1, 2], [150, 90, 60])
    formula = "ego(x) + same(x) + alter_degree()"
    net = jn.games.simulate(
        formula, pd.DataFrame({"x": kind}), [-1.2, 0.3, 0.7, 1.5], rule="bilateral", seed=0
    )
    fit = jn.games.fit(formula, net, rule="bilateral", method="nested", vcov="exact")
    fit = replace(
        fit, coef=pd.Series([-1.2, 0.3, 0.7, 1.5], fit.coef.index), vcov=fit.vcov / 100, strength=None
    )
    found, sizes, (a, b, c, d) = fit.best_policy(30, "links across x", cap=0.4), np.bincount(kind), fit.coef

    def across(subsidy):
        sigma, direct = np.zeros((3, 3)), (a + b * np.arange(3) + subsidy)[:, None] + c * np.eye(3)
        for _ in range(300):
            proposal = special.ndtr(direct + d * (sigma @ sizes - sigma.diagonal() - sigma) / 299)
            sigma = proposal * proposal.T
        return sizes @ np.triu(sigma, 1) @ sizes

    budget = optimize.LinearConstraint(sizes, 0, 30)
    best = optimize.minimize(
        lambda x: -across(x) / 1e3, np.full(3, 0.1), bounds=[(0, 0.4)] * 3, constraints=budget, tol=1e-12
    )
    np.testing.assert_allclose(found.rule["subsidy"], best.x, atol=1e-3)
    table = found.tidy()
    np.testing.assert_allclose(table.loc[["best", "none"], "value"], [across(best.x), across(0)], rtol=1e-6)
    assert 0 < table.loc["none", "lower"] < table.loc["none", "upper"] < np.inf
    with pytest.raises(jn.FormulaError, match="links across caste"):
        fit.best_policy(30, "happiness")
