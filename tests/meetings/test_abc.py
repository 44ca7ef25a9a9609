"""The paper's methods. With a tolerance of zero they approach the exact posterior (its Proposition C.1)."""

import numpy as np
import pytest
from scipy import stats

import jaxnet as jn
from jaxnet.meetings import ABC
from jaxnet.meetings.approximate.lasso import lasso, post_lasso
from jaxnet.meetings.approximate.sites import accept
from tests.meetings.triples import lattice, make_triples, moments


def fit(data, method, **options):
    return jn.meetings.fit(
        *data[:3], method=method, rounds=data.rounds, prior=0.7, options=ABC(**options), seed=0
    )


@pytest.fixture(scope="module")
def few():
    return make_triples(8, rounds=5)


@pytest.mark.parametrize("proposal", [None, ([0.5, -0.5], np.eye(2))])
def test_rejection_with_and_without_importance_weights(proposal):
    data = make_triples(1, rounds=5)
    result, (mean, sd) = (
        fit(data, "abc", simulations=40_000, tolerance=0, proposal=proposal),
        data.posterior_moments(0.7),
    )
    assert np.all(np.abs(result.coef - mean) < 5 * sd / np.sqrt(result.ess))
    np.testing.assert_allclose(result.se, sd, rtol=0.12)
    assert (result.ess.iloc[0] < 0.9 * result.details["Accepted"]) == (proposal is not None)


@pytest.mark.parametrize(("passes", "debias"), [(1, False), (2, True)])
def test_expectation_propagation_counts_each_network_once(few, passes, debias):
    result, (mean, sd) = (
        fit(few, "ep-abc", simulations=60_000, tolerance=0, passes=passes, debias=debias),
        few.posterior_moments(0.7),
    )
    assert np.all(np.abs(result.coef - mean) < 0.35 * sd)
    np.testing.assert_allclose(result.se, sd, rtol=0.15)


def test_local_summaries_move_the_posterior_toward_the_exact_one(few):
    result, (mean, sd) = (
        fit(few, "ep-abc", simulations=20_000, acceptance=0.05, summaries="local"),
        few.posterior_moments(0.7),
    )
    assert np.all(np.abs(result.coef - mean) < 0.7 * sd)
    assert np.linalg.norm(result.coef - mean) < np.linalg.norm(mean)


def test_updates_without_a_positive_definite_variance_are_skipped(few):
    with pytest.warns(jn.JaxnetWarning, match=r"Skipped \d of 8 updates"):
        assert np.isfinite(fit(few, "ep-abc", simulations=200, tolerance=0).se).all()
    with pytest.raises(jn.ConvergenceError, match="accepted"):
        fit(few, "abc", simulations=200, tolerance=0)
    with pytest.raises(jn.FormulaError, match="too few"):
        fit(few, "ep-abc", simulations=200)


def test_rounds_default_to_the_papers_estimator(few):
    result = jn.meetings.fit(*few[:3], method="abc", options=ABC(simulations=200, acceptance=0.5), seed=0)
    most = np.bitwise_count(few.first ^ few.last).max()
    assert jn.meetings.estimate_rounds(few.before, few.after) == most
    assert (result.rounds == most).all()
    assert any("lower bound" in note for note in result.notes)


def test_a_prior_on_the_rounds_gives_their_exact_posterior():
    data, prior = make_triples(1, rounds=8, seed=2), jn.meetings.RoundsPrior(per_pair=0.4, spread=0.7)
    options = ABC(simulations=60_000, tolerance=0)
    coefs, means = lattice(*[np.linspace(-2.5, 2.5, 11)] * 2), np.geomspace(0.2, 30, 30)
    counts = stats.poisson.pmf(np.arange(61)[:, None], means)
    chances = data.chances(coefs, 60)[..., 0] @ counts[1:] + counts[0] * (data.first == data.last)
    log_prior = stats.norm.logpdf(coefs / 0.7).sum(axis=1)[:, None] + stats.norm.logpdf(
        np.log(means / 2.4) / 0.7
    )
    mean, sd = moments(np.tile(np.log(means), len(coefs))[:, None], (np.log(chances) + log_prior).ravel())
    assert abs(mean - np.log(2.4)) > 0.3 * sd  # the data do move them
    for method in ("abc", "ep-abc"):
        result = jn.meetings.fit(*data[:3], method=method, rounds=prior, prior=0.7, options=options, seed=0)
        assert np.log(result.auxiliary["rounds"]).mean() == pytest.approx(mean[0], abs=0.15 * sd[0])


def test_rules_of_acceptance():
    rng, squared = np.random.default_rng(0), np.repeat([0.0, 4.0, 16.0], 10_000)
    kept, _ = accept(squared, ABC(kernel="smooth", tolerance=2), rng)
    np.testing.assert_allclose(np.bincount(kept // 10_000) / 10_000, np.exp([0, -0.5, -2]), atol=0.015)
    assert len(accept(squared, ABC(kernel="smooth", acceptance=0.5), rng)[0]) == pytest.approx(
        15_000, rel=0.02
    )
    kept, tolerance = accept(squared, ABC(acceptance=0.5), rng)
    assert (kept.tolist(), tolerance) == (list(range(15_000)), 2)


def test_post_lasso_is_least_squares_on_the_columns_that_matter():
    rng = np.random.default_rng(0)
    x = rng.random((5000, 30)) < 0.3
    x[:, 5] = True
    y = np.column_stack([2 * x[:, 0] - x[:, 7] + rng.normal(size=5000), rng.normal(size=5000)])
    expected = np.zeros((30, 2))
    expected[[0, 7], 0] = np.linalg.lstsq(np.column_stack([x[:, [0, 7]], np.ones(5000)]), y[:, 0])[0][:2]
    np.testing.assert_allclose(post_lasso(x, y), expected, atol=1e-10)


def test_lasso_meets_its_first_order_conditions():
    rng = np.random.default_rng(1)
    gram, moments = np.corrcoef(rng.normal(size=(12, 40)) + rng.normal(size=40)), rng.normal(size=(12, 1))
    slopes = lasso(gram, moments, np.array([0.6]))
    slack = moments - gram @ slopes
    assert 0 < np.count_nonzero(slopes) < 12
    np.testing.assert_allclose(slack[slopes != 0], 0.6 * np.sign(slopes[slopes != 0]), atol=1e-3)
    assert np.abs(slack[slopes == 0]).max() <= 0.6
