"""The instrumented estimator, against moments written out in NumPy, and by simulation."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxnet as jn
from benchmarks.stability.inference import FIRST_STAGE, RIGHT, TERM, village
from jaxnet.stability.estimators.first_stage import draw_networks
from jaxnet.stability.kernels import geodesic_gain
from tests.helpers import assert_lowers_for_cuda, finite_differences, pair_matrix
from tests.verdicts import assert_one_verdict

pytestmark = pytest.mark.filterwarnings("ignore:The dyadic-robust variance is not positive")
OPTIONS = {"first_stage": FIRST_STAGE, "method": "instrumented", "draws": 64}
UPPER = np.triu_indices(64, 1)


@pytest.fixture(scope="module")
def net():
    return village(-0.1, jax.random.key(0))


@pytest.fixture(scope="module")
def fit(net):
    return jn.stability.fit(RIGHT, net, **OPTIONS, vcov="pair")


def test_the_estimate_its_variance_and_its_interval_match_literal_moments(net, fit):
    spec, wealth, family = fit._stages.spec, *(net.nodes[c].to_numpy() for c in ("wealth", "family"))
    drawn = np.zeros((64, 64, 64))
    drawn[:, *spec.pairs] = draw_networks(fit._seed, fit.first_stage.predict()[spec.pairs], spec, 64)
    observed, *gains = (np.asarray(geodesic_gain(links, wealth, 2)) for links in [net.adjacency(), *drawn])
    parts = (1.0, wealth, family[:, None] == family, pair_matrix(net, "distance"), np.mean(gains, axis=0))
    design = np.stack(np.broadcast_arrays(*parts), axis=-1)

    def chance(coef, gain=parts[-1]):
        index = design @ coef
        proposal, change = (
            special.ndtr(index),
            np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi) * coef[4] * (gain - parts[-1]),
        )
        return (proposal * proposal.T + change * proposal.T + proposal * change.T)[UPPER]

    plain = jn.stability.fit(
        RIGHT.removesuffix(f" + {TERM}"), net, first_stage=None, permutations=0, vcov="pair"
    )
    instruments = finite_differences(lambda b: special.logit(chance(b)), [*plain.coef, 0])

    def moments(coef, links=net.adjacency(), gain=observed):  # noqa: B008
        return (links[UPPER] - chance(coef, gain)) @ instruments

    coef = optimize.fsolve(moments, [*plain.coef, 0])
    np.testing.assert_allclose(fit.coef, coef, atol=1e-5)
    inverse = np.linalg.inv(finite_differences(moments, coef))

    def errors(coef):
        return np.array([inverse @ moments(coef, *network) for network in zip(drawn, gains, strict=True)])

    np.testing.assert_allclose(fit.vcov, np.cov(errors(coef).T), rtol=1e-3)

    # At each end of the interval the term's own moment, taken as linear around the estimate, is at its critical value.
    path, critical = inverse[:, 4] / inverse[4, 4], stats.norm.ppf(0.975)
    rate = finite_differences(lambda step: errors(coef + step * path)[:, 4], [0.0])[:, 0]
    for end in fit.confint().loc[TERM]:
        spread = np.std(errors(coef)[:, 4] + (end - coef[4]) * rate, ddof=1)
        assert abs(end - coef[4]) / spread == pytest.approx(critical, rel=1e-3)

        # The test that solves the other moments anew would put that end near by.
        there = np.append(optimize.fsolve(lambda b, end=end: moments(np.append(b, end))[:4], coef[:4]), end)
        weight = np.linalg.inv(finite_differences(moments, there))[4]
        spread = np.std(
            [weight @ moments(there, *network) for network in zip(drawn, gains, strict=True)], ddof=1
        )
        assert abs(weight @ moments(there)) / spread == pytest.approx(critical, rel=0.11)
    assert_one_verdict(fit)


def test_the_problem_agrees_with_the_fit_and_its_robust_test(net, fit):
    problem, null = jn.stability.prepare(RIGHT, net, **OPTIONS, vcov="pair"), np.array([0, 0, 2, -1, -0.15])
    found = jax.jit(lambda data: problem.estimate(data, null=null))(problem.data)
    np.testing.assert_allclose(found.coef, fit.coef, rtol=1e-5)
    np.testing.assert_allclose(found.vcov, fit.vcov, rtol=1e-4)
    tests = [fit.wald({term: value}).p_value for term, value in zip(problem.names, null, strict=True)]
    np.testing.assert_allclose(found.p_value, tests, rtol=1e-3)
    assert found.converged and found.identified.all()
    assert_lowers_for_cuda(lambda data: problem.estimate(data).p_value, problem.data)


@pytest.mark.filterwarnings("ignore:The instrument is weak")
def test_sensitivity_gives_each_excluded_covariate_a_direct_effect(net, fit):
    table, relatives = fit.sensitivity().xs(TERM, level="term"), "I(ego(relatives) + alter(relatives))"
    assert list(table.index) == ["none", relatives]
    other = jn.stability.fit(f"{RIGHT} + {relatives}", net, **OPTIONS, vcov="pair").tidy()
    columns = ["estimate", "lower", "upper", "p_value"]
    np.testing.assert_allclose(table[columns], [each.loc[TERM, columns] for each in (fit.tidy(), other)])
    assert table.loc[relatives, "direct_p_value"] == pytest.approx(other.loc[relatives, "p_value"])


def test_units_do_not_matter_and_a_saved_fit_answers_alike(net, fit, tmp_path):
    other = jn.stability.fit(RIGHT, net.assign(wealth=1e6 * net.nodes["wealth"]), **OPTIONS, vcov="pair")
    np.testing.assert_allclose(1e6 * other.confint().loc[TERM], fit.confint().loc[TERM], rtol=1e-4)
    fit.save(tmp_path / "fit.jaxnet")
    loaded = jn.load(tmp_path / "fit.jaxnet")
    pd.testing.assert_frame_equal(loaded.tidy(), fit.tidy())
    np.testing.assert_allclose(loaded.predict(), fit.predict())


def test_an_idle_first_stage_warns_and_leaves_the_interval_unbounded(net):
    with pytest.warns(jn.JaxnetWarning, match="instrument is weak"):
        fit = jn.stability.fit(RIGHT, net, **OPTIONS | {"first_stage": "1"})
    assert fit.confint().loc[TERM].tolist() == [-np.inf, np.inf] and "unbounded-interval" in fit.codes
    assert fit.marginal_effects().loc[TERM, "p_value"] == 1
    assert_one_verdict(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first_stage": None}, "first_stage="),
        ({"correlation": True}, "no moment"),
        ({"permutations": 5}, "no permutation test"),
        ({"draws": 5}, "at least 25"),
        ({"cluster": "family", "vcov": "pair"}, "Give one"),
    ],
)
def test_options_that_do_not_apply_are_refused(net, options, message):
    with pytest.raises(jn.FormulaError, match=message):
        jn.stability.fit(RIGHT, net, **OPTIONS | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The instrument is weak")
def test_the_estimate_is_centred_and_its_intervals_cover_where_people_act_on_beliefs():
    fits = (jn.stability.fit(RIGHT, village(-0.1, jax.random.key(k)), **OPTIONS) for k in range(60))
    rows = pd.DataFrame([fit.tidy().loc[TERM] for fit in fits])
    assert rows["estimate"].median() == pytest.approx(-0.1, abs=0.02)
    assert np.mean((rows["lower"] < -0.1) & (rows["upper"] > -0.1)) >= 0.9
