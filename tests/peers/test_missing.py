"""Nodes without an outcome, kept as peers."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

import jaxnet as jn
from benchmarks.peers import designs
from jaxnet.peers.linear_model import unanswered
from tests.helpers import finite_differences
from tests.peers.literal import ExampleOne, dummies, joint_loglik, linear_arrays, two_stage


@pytest.fixture(scope="module")
def net():
    rng = np.random.default_rng(0)
    complete = designs.linear_outcome(rng, designs.friends(rng, [20] * 20, degree=3, directed=True))
    return designs.with_gaps(rng, complete, "y")


@pytest.mark.parametrize(("group_effects", "cluster"), [(False, False), (True, True)])
def test_the_linear_fit_is_2sls_with_the_missing_solved_out(net, group_effects, cluster):
    fit = jn.peers.linear(designs.LINEAR, net, missing="keep", group_effects=group_effects, cluster=cluster)
    mean, exogenous, excluded = linear_arrays(net)
    y, groups, gamma = net.nodes["y"].to_numpy(), dummies(net.nodes["group"]), fit.coef["peers(y)"]
    coef, known = fit.coef.to_numpy(), ~np.isnan(y)
    if group_effects:
        exogenous, coef = np.hstack([groups, exogenous[:, 1:]]), np.append(fit.group_effects, coef)
    # From the reduced form: its observed rows, scaled so that each has its own shock with weight one.
    reduced = np.linalg.inv(np.eye(400) - gamma * mean)
    fold = np.linalg.solve(reduced[np.ix_(known, known)], reduced[known])
    errors = np.linalg.solve(reduced[np.ix_(known, known)], (y - reduced @ exogenous @ coef[:-1])[known])
    filled = reduced @ exogenous @ coef[:-1] + reduced[:, known] @ errors
    regressors, instruments = (
        fold @ np.column_stack([exogenous, part]) for part in (mean @ filled, excluded)
    )
    weights = two_stage(errors, regressors, instruments)[1]
    np.testing.assert_allclose(weights @ errors, 0, atol=1e-6)
    if cluster:
        totals = (weights * errors) @ groups[known]
        vcov = (totals @ totals.T)[20:, 20:] * 20 / 19 * (known.sum() - 1) / (known.sum() - 6)
    else:
        shocks = np.zeros(400)
        shocks[known] = errors**2 / (1 + np.sum((gamma * mean[np.ix_(known, ~known)]) ** 2, axis=1))
        shocks[~known] = shocks[known].mean()
        vcov = (weights @ fold * shocks) @ (weights @ fold).T * known.sum() / (known.sum() - 6)
    np.testing.assert_allclose(fit.vcov, vcov, rtol=1e-5)
    assert fit.nobs == known.sum() and fit.sargan is None and fit.predict().notna().all()
    assert f"{(~known).sum()} without y" in fit.summary()


def test_iteration_gives_what_factoring_does(net, monkeypatch):
    factored = jn.peers.linear(designs.LINEAR, net, missing="keep", cluster=False)
    monkeypatch.setattr(unanswered, "_MOST_TO_FACTOR", 0)
    iterated = jn.peers.linear(designs.LINEAR, net, missing="keep", cluster=False)
    np.testing.assert_allclose(iterated.tidy(), factored.tidy(), rtol=1e-6)


@pytest.fixture(scope="module")
def gappy(example):
    net = example.network.assign(x=example.network.nodes["x1"])
    return designs.with_gaps(np.random.default_rng(0), net, "y1", "y2")


def test_npl_is_a_probit_of_those_who_answered_on_everyones_beliefs(example, gappy, fit_quietly):
    fit = fit_quietly(example.formula, gappy, group_effects=True, missing="keep")
    model, vector = ExampleOne(gappy), ExampleOne.vector(fit)
    known = ~np.isnan(model.actions[:, 1])
    peers = model.mean @ special.ndtr(model.index(vector))
    probit = sm.Probit(model.actions[known, 1], np.column_stack([peers[:, 0], model.x, model.groups])[known])
    np.testing.assert_allclose(probit.fit(disp=0).params, [*vector[4:7], *vector[9::2]], atol=1e-7)
    assert fit.nobs == (~np.isnan(model.actions)).any(axis=1).sum()


def test_full_ml_uses_every_answer_that_was_given(example, gappy, fit_quietly):
    fit = fit_quietly(example.formula, gappy, group_effects=True, missing="keep", method="mle")
    model, vector = ExampleOne(gappy), ExampleOne.vector(fit)
    known = ~np.isnan(model.actions)
    both, alone = known.all(axis=1), known & ~known[:, ::-1]

    def loglik(vector):
        index = model.index(vector)
        single = special.log_ndtr(((2 * model.actions - 1) * index)[alone])
        return joint_loglik(index[both], vector[7], model.actions[both]).sum() + single.sum()

    assert fit.loglik == pytest.approx(loglik(vector))
    np.testing.assert_allclose(finite_differences(loglik, vector), 0, atol=1e-4)


def test_a_comparison_on_the_left_keeps_the_gaps(net):
    fit = jn.peers.linear("I(y > 2) ~ x", net, missing="keep", cluster=False)
    rows = net.nodes.dropna()
    np.testing.assert_allclose(fit.coef, np.polyfit(rows["x"], rows["y"] > 2, 1)[::-1])


@pytest.mark.parametrize("fit", [jn.peers.binary, jn.peers.linear])
def test_one_error_lists_every_gap(net, fit):
    ids = net.nodes["id"]
    net = net.assign(
        y=(ids % 2).where(ids > 19), x=net.nodes["x"].where(ids != 30), z=net.nodes["z"].where(ids != 31)
    )
    with pytest.raises(jn.DataError, match=r"'y'.*17 more.*'x'.* 30.*'z'.* 31.*missing='keep'.*\('x', 'z'\)"):
        fit("y ~ x + peers(z) + peers(y)", net)
    with pytest.raises(jn.DataError, match=r"^The attribute 'x'"):
        fit("y ~ x", net, missing="keep")
    with pytest.raises(jn.DataError, match="Nobody has a value of 'y' among the members of 0 of 'group'"):
        fit("y ~ id", net, missing="keep", group_effects=True)
    with pytest.raises(jn.DataError, match="missing for every node"):
        fit("y ~ id", net.assign(y=np.nan), missing="keep")
    with pytest.raises(jn.FormulaError, match="missing='drop'"):
        fit("y ~ id", net, missing="drop")
