"""The best subsidies, and the difference between two scenarios."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import jaxnet as jn
from benchmarks.peers import designs
from tests.peers.literal import dense_means, dummies, index_in_equilibrium

FORMULA = "y ~ x + peers(1) + peers(y)"


@pytest.fixture(scope="module")
def fit():
    net = designs.friends(np.random.default_rng(0), [120], degree=3, directed=True)
    net = net.assign(kind=np.digitize(net.nodes["x"], [-1, -0.4, 0, 0.4, 1]))
    return jn.peers.binary(FORMULA, jn.peers.simulate(FORMULA, net, [-1, 1, 0, 1.0], seed=3))


def literal(fit, subsidy, coef=None):
    coef, mean = fit.coef.to_numpy() if coef is None else coef, dense_means(fit.network)
    base = coef[0] + coef[1] * fit.network.nodes["x"].to_numpy() + coef[2] * mean.sum(axis=1) + subsidy
    return special.ndtr(index_in_equilibrium(mean, base[:, None], coef[None, 3:]))[:, 0]


def scipy_best(value, sizes, budget, cap, starts):
    limit, rng = optimize.LinearConstraint(sizes[None], 0, budget), np.random.default_rng(0)
    options = {"method": "SLSQP", "bounds": [(0, cap)] * len(sizes), "constraints": limit, "tol": 1e-12}
    firsts = np.minimum(budget * rng.dirichlet(np.ones(len(sizes)), starts) / sizes, cap or np.inf)
    return min(
        (optimize.minimize(lambda s: -100 * value(s), x, **options) for x in firsts), key=lambda r: r.fun
    )


@pytest.mark.parametrize("cap", [None, 0.4])
def test_the_best_rule_is_scipys(fit, cap):
    marks = dummies(fit.network.nodes["kind"])
    found = fit.best_policy(budget=20, by="kind", cap=cap)
    wanted = scipy_best(lambda s: literal(fit, marks @ s).mean(), marks.sum(axis=0), 20, cap, 4)
    np.testing.assert_allclose(found.rule["subsidy"], wanted.x, atol=2e-3)
    assert found.tidy().loc["best", "value"] == pytest.approx(-wanted.fun / 100, abs=1e-7)
    assert found.converged and found.subsidy.sum() <= 20 + 1e-9
    assert found.subsidy.between(0, cap or np.inf).all() and found.subsidy.index.equals(
        fit.network.nodes.index
    )


def test_leads_over_the_rivals_and_their_errors_are_literal(fit):
    found = fit.best_policy(budget=10, cap=1.0)
    table, best = found.tidy(), found.subsidy.to_numpy()
    np.testing.assert_allclose(found.rivals.sum(), [0, 10, 10, 10])
    received = fit.network.degree("in")
    assert received[found.rivals["degree"] == 1].min() > received[found.rivals["degree"] == 0].max()
    for name, rival in found.rivals.items():

        def lead(coef, rival=rival):
            return np.mean(literal(fit, best, coef) - literal(fit, rival.to_numpy(), coef))

        slope = optimize.approx_fprime(fit.coef.to_numpy(), lead, 1e-6)
        wanted = lead(fit.coef.to_numpy()), np.sqrt(slope @ fit.vcov @ slope)
        np.testing.assert_allclose(table.loc[name, ["estimate", "se"]], wanted, rtol=1e-3)
    assert (table["estimate"].iloc[1:] > 0).all()
    assert ("policy-unranked" in found.codes) == (table["lower"].iloc[1:] <= 0).any()
    # No shift of a little money between two nodes gains anything.
    slopes = optimize.approx_fprime(best, lambda subsidy: literal(fit, subsidy).sum(), 1e-6)
    assert slopes[best < 1 - 1e-6].max() < slopes[best > 1e-6].min() + 1e-3
    assert "best leads by" in found.summary()


@pytest.mark.slow
def test_a_users_objective_sends_the_budget_where_it_counts(fit):
    low = fit.network.nodes["kind"].to_numpy() == 0
    found = fit.best_policy(budget=5, objective=lambda chance: jnp.mean(chance[low]), by="kind")
    assert found.rule["subsidy"].idxmax() == 0
    assert found.tidy().loc["best", "value"] == pytest.approx(
        literal(fit, found.subsidy.to_numpy())[low].mean()
    )


@pytest.mark.slow
def test_a_subsidy_to_one_intention_reaches_the_other(example, example_fit):
    found = example_fit.best_policy(budget=100, objective="y1", activity="y2", by=[])
    effects = example_fit.group_effects + 0.2 * np.array([example_fit.coef["y1.y2"], 1])
    shifted = replace(example_fit, group_effects=effects)
    assert found.tidy().loc["best", "value"] == pytest.approx(shifted.predict()["y1"].mean(), abs=1e-6)
    assert found.tidy().loc["even", ["estimate", "lower", "upper"]].tolist() == [0, 0, 0]
    with pytest.raises(jn.FormulaError, match="activity=None"):
        example_fit.best_policy(budget=1)


@pytest.mark.slow
@pytest.mark.in_ci
def test_a_policy_that_tips_the_equilibrium_says_so(fit):
    coef = pd.Series([-2.2, 0.1, 0, 4.4], fit.coef.index)
    tipping = replace(fit, coef=coef, contraction=1.76, _beliefs=0 * fit._beliefs)
    assert "policy-unstable" not in tipping.best_policy(budget=2, by=[]).codes
    with pytest.warns(jn.JaxnetWarning, match="turns unstable"):
        assert "unstable" in tipping.best_policy(budget=120, by=[]).tidy()["caution"].iloc[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 0}, "budget=0"),
        ({"budget": 1, "cap": -1}, "cap=-1"),
        ({"budget": 1, "objective": "z"}, "objective='z'"),
        ({"budget": 1, "objective": lambda chance: chance}, "Return one number"),
    ],
)
def test_bad_requests_are_explained(fit, options, message):
    with pytest.raises(jn.FormulaError, match=message):
        fit.best_policy(**options)


def test_two_scenarios_differ_by_a_literal_amount(fit):
    x = fit.network.nodes["x"]
    first, second = (fit.counterfactual(fit.network.assign(x=x + rise)) for rise in (0.5, 0.4))

    def gap(coef):
        return np.mean(literal(fit, 0.5 * coef[1], coef) - literal(fit, 0.4 * coef[1], coef))

    slope = optimize.approx_fprime(fit.coef.to_numpy(), gap, 1e-6)
    wanted = gap(fit.coef.to_numpy()), np.sqrt(slope @ fit.vcov @ slope)
    np.testing.assert_allclose(
        first.difference(second).loc["difference", ["estimate", "se"]], wanted, rtol=2e-3
    )
    with pytest.raises(jn.FormulaError, match="of one fit"):
        first.difference(replace(fit).counterfactual(coef={"x": 0}))
