"""The linear model's tests, its interval for weak instruments, and its jackknife."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxnet as jn
from benchmarks.peers import designs
from tests.peers.literal import dummies, linear_arrays, two_stage

pytestmark = pytest.mark.filterwarnings("ignore:(The instruments of|The estimate lies|With only)")


def draw(seed, sizes=(16,) * 25, **options):
    rng = np.random.default_rng(seed)
    return designs.linear_outcome(rng, designs.friends(rng, sizes, degree=3, directed=True), **options)


@pytest.fixture(scope="module")
def net():
    return draw(0)


def test_the_tests_match_two_step_gmm_and_a_control_function(net):
    fit = jn.peers.linear(designs.LINEAR, net, cluster=False)
    (mean, exogenous, excluded), y = linear_arrays(net), net.nodes["y"].to_numpy()
    regressors, instruments = np.column_stack([exogenous, mean @ y]), np.hstack([exogenous, excluded])
    errors = y - regressors @ fit.coef
    whiten = np.linalg.inv(np.linalg.cholesky((instruments.T * errors**2) @ instruments)) @ instruments.T
    assert fit.overidentification.statistic == pytest.approx(
        sm.OLS(whiten @ y, whiten @ regressors).fit().ssr
    )
    assert fit.sargan.statistic == pytest.approx(400 * sm.OLS(errors, instruments).fit().rsquared)
    control = sm.OLS(y, np.column_stack([regressors, sm.OLS(mean @ y, instruments).fit().resid])).fit()
    assert fit.wu_hausman.p_value == pytest.approx(control.pvalues[-1])


def test_an_omitted_contextual_effect_is_rejected_and_empties_the_interval(net):
    mean = linear_arrays(net)[0]
    net = net.assign(y=net.nodes["y"] - 4 * mean @ net.nodes["z"] + 3 * mean @ net.nodes["x"])
    fit = jn.peers.linear("y ~ x + z + peers(1) + peers(y)", net, cluster=False)
    assert fit.overidentification.p_value < 1e-4
    with pytest.warns(jn.JaxnetWarning, match="interval is empty"):
        assert fit.weak_instrument_interval().empty


@pytest.mark.parametrize("cluster", [False, True])
def test_the_interval_ends_where_a_literal_test_starts_to_reject(net, cluster):
    fit = jn.peers.linear(designs.LINEAR, net, cluster=cluster)
    (mean, exogenous, excluded), y = linear_arrays(net), net.nodes["y"].to_numpy()
    partial = np.eye(400) - exogenous @ np.linalg.pinv(exogenous)
    ((lower, upper),) = fit.weak_instrument_interval(0.9).to_numpy()
    for value in (lower, upper):
        scores = partial @ excluded * (partial @ (y - value * mean @ y))[:, None]
        if cluster:
            totals = dummies(net.nodes["group"]).T @ scores
            hotelling = 25 * totals.mean(axis=0) @ np.linalg.solve(np.cov(totals.T), totals.mean(axis=0))
            p_value = stats.f.sf(hotelling * 21 / (4 * 24), 4, 21)
        else:
            p_value = stats.chi2.sf(
                scores.sum(axis=0) @ np.linalg.solve(scores.T @ scores, scores.sum(axis=0)), 4
            )
        assert p_value == pytest.approx(0.1, abs=1e-6)
    assert lower < fit.coef["peers(y)"] < upper


def test_the_network_f_of_useless_instruments_is_near_one(net):
    rng = np.random.default_rng(0)
    draws = (designs.linear_outcome(rng, net, strength=0.0) for _ in range(30))
    mean = (
        sum(jn.peers.linear(designs.LINEAR, each, cluster=False).first_stage.iloc[0] for each in draws) / 30
    )
    assert mean["F"] > 2 and 0.4 < mean["network_F"] < 1.5


def test_useless_instruments_leave_the_interval_without_ends():
    net = draw(1, strength=0.0)
    limits = jn.peers.linear(designs.LINEAR, net, cluster=False).weak_instrument_interval(0.999)
    assert (limits["lower"].iloc[0], limits["upper"].iloc[-1]) == (-np.inf, np.inf)


def test_with_missing_outcomes_the_interval_surrounds_the_usual_one_and_survives_saving(net, tmp_path):
    fit = jn.peers.linear(
        designs.LINEAR, designs.with_gaps(np.random.default_rng(0), net, "y"), missing="keep"
    )
    fit.save(tmp_path / "fit.jaxnet")
    ((lower, upper),) = jn.load(tmp_path / "fit.jaxnet").weak_instrument_interval().to_numpy()
    assert -0.99 < lower < min(0.5, fit.coef["peers(y)"]) and max(0.5, fit.coef["peers(y)"]) < upper <= 0.99


def test_what_has_no_interval_or_test_says_so(net):
    with pytest.raises(jn.FormulaError, match="the model has none"):
        jn.peers.linear("y ~ x", net).weak_instrument_interval()
    fit = jn.peers.linear(designs.LINEAR, net.assign(third=net.nodes["group"] % 3), cluster="third")
    assert fit.overidentification is None and fit.reference_df == 2
    with pytest.raises(jn.IdentificationError, match="too few clusters"):
        fit.weak_instrument_interval()


def test_the_jackknife_leaves_out_each_cluster():
    net = draw(2, sizes=(200, 80, 50, 40, 30))
    fit = jn.peers.linear(designs.LINEAR, net, jackknife=True)
    (mean, exogenous, excluded), y = linear_arrays(net), net.nodes["y"].to_numpy()
    regressors = np.column_stack([exogenous, mean @ y])
    weights = two_stage(y, regressors, np.hstack([exogenous, excluded]))[1].T
    others = dummies(net.nodes["group"]).T == 0
    changes = np.array([two_stage(y[rows], regressors[rows], weights[rows])[0] - fit.coef for rows in others])
    np.testing.assert_allclose(fit.vcov, changes.T @ changes * 4 / 5, rtol=1e-6)
    with pytest.raises(jn.IdentificationError, match="one cluster of 'group' alone"):
        jn.peers.linear("y ~ x + I(group == 1)", net, jackknife=True)
    with pytest.raises(jn.FormulaError, match="Name the clusters"):
        jn.peers.linear("y ~ x", net, jackknife=True, cluster=False)


@pytest.mark.slow
def test_the_robust_tests_keep_their_size_on_mutual_links():
    rng = np.random.default_rng(0)
    net, draws = designs.friends(rng, [600], degree=3), 400
    fits = [jn.peers.linear(designs.LINEAR, designs.linear_outcome(rng, net, 0.0, 2.0)) for _ in range(draws)]
    for name in ("overidentification", "endogeneity"):
        rejected = np.mean([getattr(fit, name).p_value < 0.1 for fit in fits])
        assert abs(rejected - 0.1) < 3 * np.sqrt(0.09 / draws), name
    assert np.mean([fit.wu_hausman.p_value < 0.1 for fit in fits]) > 0.15
