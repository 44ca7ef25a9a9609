"""The estimators that solve the game, and the calibration of standard errors."""

import numpy as np
import pytest

import jaxnet as jn
from jaxnet.games.kernels.second_stage import second_stage
from jaxnet.links.rules import LinkCounts
from tests.games.reference import DenseGame, fit_in_two_steps
from tests.helpers import finite_differences, random_network

TERMS = ["ego(x)", "same(caste)", "alter_degree()"]
FORMULA, TRUTH = " + ".join(TERMS), [-0.9, 0.7, 0.6, 1.0]


@pytest.fixture(scope="module")
def net():
    return jn.games.simulate(
        FORMULA, random_network((130, 90), directed=False), TRUTH, rule="bilateral", seed=1
    )


@pytest.fixture(scope="module")
def dense(net):
    return DenseGame(net, ["Intercept", *TERMS], "bilateral", [])


def test_nested_maximises_the_likelihood_through_algorithm_1(net, dense):
    fit = fit_in_two_steps(FORMULA, net, rule="bilateral", method="nested", vcov="exact")
    p, links = dense.equilibrium(fit.coef.to_numpy())[dense.independent], dense.adjacency[dense.independent]
    gradient = finite_differences(lambda coef: dense.equilibrium(coef)[dense.independent], fit.coef)
    information = gradient.T @ (gradient / (p * (1 - p))[:, None])
    np.testing.assert_allclose(((links - p) / (p * (1 - p))) @ gradient * fit.se, 0, atol=1e-5)
    np.testing.assert_allclose(fit.vcov, np.linalg.inv(information), rtol=1e-5)
    np.testing.assert_allclose(fit.predict()[dense.independent], p, atol=1e-10)
    assert fit.loglik == pytest.approx(np.log(np.where(links, p, 1 - p)).sum())


@pytest.mark.slow
def test_npl_solves_the_second_stage_at_its_own_equilibrium(net, dense):
    fit = fit_in_two_steps(FORMULA, net, rule="bilateral", method="npl", vcov="exact")
    coef = fit.coef.to_numpy()
    slope, p = dense.scores(coef, dense.regressors(dense.equilibrium(coef), "none"))
    np.testing.assert_allclose((dense.adjacency[dense.independent] - p) @ slope * fit.se, 0, atol=1e-5)
    inverse = np.linalg.inv(
        slope.T @ finite_differences(lambda coef: dense.equilibrium(coef)[dense.independent], coef)
    )
    np.testing.assert_allclose(
        fit.vcov, inverse @ slope.T @ ((p * (1 - p))[:, None] * slope) @ inverse.T, rtol=1e-5
    )


@pytest.mark.slow
def test_the_bootstrap_removes_the_bias_found_by_simulating_networks(net):
    formula = "ego(x) + same(caste) + I(alter_degree()**2)"  # cell counts do not suffice, so it draws pairs
    plain = fit_in_two_steps(formula, net, rule="bilateral")
    corrected = fit_in_two_steps(formula, net, rule="bilateral", bias_correction=True, draws=400)
    networks = (
        jn.games.simulate(formula, net, plain.coef, rule="bilateral", seed=seed) for seed in range(60)
    )
    errors = np.array(
        [fit_in_two_steps(formula, each, rule="bilateral").coef - plain.coef for each in networks]
    )
    noise = errors.std(axis=0) * np.sqrt(1 / 60 + 1 / 400)
    assert np.all(np.abs(plain.coef - corrected.coef - errors.mean(axis=0)) < 3 * noise)
    assert np.abs(errors.mean(axis=0) / noise).max() > 4  # there is a bias to remove
    assert "bias_correction=True" in plain.summary()
    assert "bias_correction=True" not in corrected.summary()


@pytest.mark.parametrize(("rule", "design"), [("bilateral", "spillover"), ("directed", "comola-dekel")])
@pytest.mark.slow
def test_exact_standard_errors_match_the_spread(rule, design):
    report = jn.studies.link_game(2000, design=design, rule=rule, replications=1000, seed=0)
    assert report.failures == 0
    np.testing.assert_allclose(report.table["se_over_sd"], 1, atol=0.1)


@pytest.mark.parametrize("truth", [[-4.2, 1, 0.3, 1, -0.1, 1, 1], [-4.0, 0.1, 0.06, 1.05, -0.08, 12, -30]])
def test_the_higher_of_two_mirrored_peaks_is_found(truth):
    """Each of these imitates the other, with ego and alter swapped. Climbing from zero finds only the second."""
    data = jn.datasets.link_game(600, design="comola-dekel", rule="unilateral", seed=1)
    game = jn.games.equilibrium(data.formula, data.network, data.coef, rule="unilateral")
    design, game = game.game.design(game.game.beliefs(game.sigma)), game.game
    counts = LinkCounts(game.pairs * game.link_probability(design @ np.array(truth)), game.pairs)
    np.testing.assert_allclose(second_stage(game, design, counts).coef, truth, atol=1e-4)
