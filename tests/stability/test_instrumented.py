"""The instrumented estimator, against moments written out in NumPy, and by simulation."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxnet as jn
from benchmarks.stability.inference import FIRST_STAGE, RIGHT, TERM, village
from jaxnet.stability.first_stage import draw_networks
from jaxnet.stability.kernels import geodesic_gain
from jaxnet.stability.kernels.instrumented import Moments, solve_moments
from tests.helpers import assert_lowers_for_cuda, finite_differences, pair_matrix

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
    spec, wealth, family = fit._procedure.spec, *(net.nodes[c].to_numpy() for c in ("wealth", "family"))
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

    # At an end of the interval, the exact Anderson-Rubin test is at about its critical value.
    for end in fit.confint().loc[TERM]:
        there = np.append(optimize.fsolve(lambda b, end=end: moments(np.append(b, end))[:4], coef[:4]), end)
        weight = np.linalg.inv(finite_differences(moments, there))[4]
        spread = np.std(
            [weight @ moments(there, *network) for network in zip(drawn, gains, strict=True)], ddof=1
        )
        assert abs(weight @ moments(there)) / spread == pytest.approx(stats.norm.ppf(0.975), rel=0.3)
    level = 1 - fit.tidy().loc[TERM, "p_value"]
    assert fit.confint(level).loc[TERM].abs().min() == pytest.approx(0, abs=1e-9)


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
    assert fit.confint().loc[TERM].tolist() == [-np.inf, np.inf]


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


def test_the_solver_lowers_for_cuda(fit):
    def solve(coef, features, sample):
        return solve_moments(coef, features, Moments.at(coef, features, sample, "normal"), "normal")

    assert_lowers_for_cuda(solve, fit.coef.to_numpy(), fit._procedure.features[0], fit._procedure.sample)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The instrument is weak")
def test_the_estimate_is_centred_and_its_intervals_cover_where_people_act_on_beliefs():
    fits = (jn.stability.fit(RIGHT, village(-0.1, jax.random.key(k)), **OPTIONS) for k in range(60))
    rows = pd.DataFrame([fit.tidy().loc[TERM] for fit in fits])
    assert rows["estimate"].median() == pytest.approx(-0.1, abs=0.02)
    assert np.mean((rows["lower"] < -0.1) & (rows["upper"] > -0.1)) >= 0.9
