"""`prepare`: the estimator, the draws and the likelihood under `jit` and `vmap`."""

import jax
import numpy as np
import pytest
from scipy import special

import jaxnet as jn
from tests.helpers import assert_lowers_for_cuda, random_network
from tests.stability.test_fit import FIRST_STAGE, FORMULA, SIZES, LiteralStage, drawn_gains

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
OPTIONS = {"first_stage": FIRST_STAGE, "draws": 3}


@pytest.fixture(scope="module")
def net():
    return random_network(SIZES, directed=False, density=0.2)


def as_network(net, problem, links):
    ego, alter = problem.pairs[:, (np.asarray(links) > 0) & (problem.pairs[0] < problem.pairs[1])]
    return net.with_links(ego, alter)


@pytest.mark.parametrize(
    "options",
    [
        OPTIONS,
        pytest.param(OPTIONS | {"average": "regressors", "cluster": "caste"}, marks=pytest.mark.slow),
        pytest.param({"first_stage": None, "cluster": True, "shocks": "logistic"}, marks=pytest.mark.slow),
        pytest.param({"first_stage": "same(x)"}, marks=pytest.mark.slow),
    ],
)
def test_the_estimate_is_the_fits(net, options):
    fit, problem = (
        jn.stability.fit(FORMULA, net, **options, permutations=0),
        jn.stability.prepare(FORMULA, net, **options),
    )
    found = jax.jit(problem.estimate)(problem.data)
    np.testing.assert_allclose(
        [found.coef, found.se, found.p_value], fit.tidy()[["estimate", "se", "p_value"]].T, 1e-5
    )
    assert found.converged and found.identified.tolist() == np.isfinite(fit.se).tolist()


def test_a_replication_lowers_for_cuda(net):
    problem, coef = jn.stability.prepare(FORMULA, net, **OPTIONS), np.array([-0.2, 0.1, 0, 0])
    replicate = jax.vmap(lambda key: problem.estimate(problem.draw(key, coef), key).p_value)
    assert_lowers_for_cuda(replicate, jax.random.split(jax.random.key(0), 2))


def test_the_likelihood_is_the_literal_one_with_any_offset(net):
    fit = jn.stability.fit(FORMULA, net, **OPTIONS, permutations=0)
    problem, coef, age = (
        jn.stability.prepare(FORMULA, net, **OPTIONS),
        fit.coef.to_numpy(),
        net.nodes["age"].to_numpy(),
    )
    stages = [LiteralStage(net, gains) for gains in drawn_gains(fit)]

    def shifted(size):
        return problem.log_likelihood(coef, offset=size * np.tile(age, (44, 1)))

    def literal(size):
        return np.mean([stage.loglik(coef + np.array([0, 0, size, 0])) for stage in stages])

    value, slope = jax.jit(jax.value_and_grad(shifted))(0.001)
    np.testing.assert_allclose(
        [value, slope], [literal(0.001), (literal(0.001001) - literal(0.000999)) / 2e-6], 1e-5
    )
    with pytest.raises(jn.FormulaError, match="44 nodes"):
        problem.log_likelihood(coef, offset=np.zeros(3))


def test_draws_follow_beliefs_that_agree_with_them():
    net, coef = random_network((21,), directed=False), np.array([-0.2, 0.1])
    problem = jn.stability.prepare(
        "common_friends()", net, first_stage="same(x)", draws=200, average="regressors"
    )
    drawn = jax.jit(jax.vmap(problem.draw, (0, None)))(jax.random.split(jax.random.key(0), 300), coef)
    density = 0.0
    for _ in range(100):
        density = special.ndtr(coef[0] + coef[1] * 19 * density**2) ** 2
    assert drawn.sum() / 300 / 420 == pytest.approx(density, abs=0.006)
    assert (drawn[:, :420] == drawn[:, problem.sample.mirror[:420]]).all()


def test_without_a_first_stage_draws_are_stable_networks():
    net, coef = random_network((21,), directed=False), np.array([-0.3, 0.1])
    problem, key = jn.stability.prepare("common_friends()", net, first_stage=None), jax.random.key(0)
    taste = np.zeros((21, 21))
    taste[*problem.pairs] = jax.random.normal(jax.random.split(key)[0], problem.data.shape)
    drawn = as_network(net, problem, jax.jit(problem.draw)(key, coef))
    assert drawn.n_links and jn.stability.check("common_friends()", drawn, coef, taste=taste).stable


def test_power_finds_a_large_effect_and_not_a_null_one(net):
    fit = jn.stability.fit("same(x) + alter(age)", net, first_stage=None, permutations=0, vcov="pair")
    power = fit.power({"same(x)": 0.6, "alter(age)": 0.0, "Intercept": -0.3}, draws=12)["power"]
    assert power["same(x)"] > 0.9 and power["alter(age)"] < 0.3


@pytest.mark.slow
@pytest.mark.in_ci
def test_the_vectorised_study_is_centred_and_covers():
    report = jn.studies.risk_sharing(externality=0.0, vectorize=True, replications=64, seed=0, progress=False)
    assert report.failures == 0 and (report.table["bias"].abs() < 3.5 * report.table["bias_mcse"]).all()
    assert report.table["coverage"].min() > 0.85


def test_a_randomization_test_ranks_the_estimate_among_refits(net):
    net = net.assign(treated=np.random.default_rng(0).permutation(net.n_nodes) % 2)
    fit = jn.stability.fit(f"{FORMULA} + same(treated)", net, first_stage=None, permutations=0)
    found = fit.randomization_test("treated", draws=19).loc["same(treated)"]
    assert found["estimate"] == fit.coef["same(treated)"] and found["permutations"] == 19
    assert found["p_value"] > 0.05  # the treatment came after the links
