"""`prepare` gives what `fit` gives, under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxnet as jn
from tests.dyadic.reference import FORMULA, network
from tests.dyadic.test_groups import villages
from tests.helpers import assert_lowers_for_cuda, finite_differences

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
SLOW = pytest.mark.slow


def assert_agrees(formula, net, **options):
    problem, fit = jn.dyadic.prepare(formula, net, **options), jn.dyadic.fit(formula, net, **options)
    found = problem.estimate(problem.data)
    assert problem.names == tuple(fit.coef.index)
    assert found.converged & found.identified.all()
    expected = fit.tidy()[["estimate", "se", "p_value"]].T
    np.testing.assert_allclose([found.coef, found.se, found.p_value], expected, rtol=1e-4, atol=1e-9)
    return problem, fit


@pytest.mark.parametrize(
    ("directed", "options"),
    [
        (True, {"fixed_effects": True}),
        pytest.param(False, {"fixed_effects": True, "link": "logit"}, marks=SLOW),
        pytest.param(False, {"fixed_effects": True, "link": "linear"}, marks=SLOW),
        pytest.param(True, {"group_effects": True}, marks=SLOW),
        pytest.param(True, {"cluster": "caste"}, marks=SLOW),
        pytest.param(False, {"cluster": True, "link": "linear"}, marks=SLOW),
    ],
)
def test_the_estimate_is_the_fits(directed, options):
    assert_agrees(FORMULA, network(directed, gaps=True), **options)


def test_a_trait_of_groups_gets_the_fits_errors_and_draws_follow_the_model():
    problem, fit = assert_agrees("same(x) + ego(trait)", villages())
    coef = fit.coef.to_numpy()
    drawn = jax.vmap(problem.draw, (0, None))(jax.random.split(jax.random.key(0), 400), coef)
    chance = fit.predict()[problem.ego, problem.alter]
    z = (drawn.mean(axis=0) - chance) / np.sqrt(chance * (1 - chance) / 400)
    assert abs(z.mean()) < 0.15 and z.std() == pytest.approx(1, abs=0.1)
    assert not problem.estimate(0 * problem.data).identified.any()
    assert_lowers_for_cuda(lambda key: problem.estimate(problem.draw(key, coef)), jax.random.key(0))
    with pytest.raises(jn.DataError, match="one value for each"):
        problem.estimate(problem.data[1:])
    with pytest.raises(jn.FormulaError, match="ergm"):
        jn.dyadic.prepare("common_friends()", fit.network)


def test_the_likelihood_takes_an_offset_by_node_or_by_pair():
    net = villages()
    problem, x = jn.dyadic.prepare("same(x)", net), net.nodes["x"].to_numpy()
    alike, sign, node = x[problem.ego] == x[problem.alter], 2 * problem.data - 1, net.nodes["age"].to_numpy()

    def literal(coef, node):
        return stats.norm.logcdf(
            sign * (coef[0] + coef[1] * alike + node[problem.ego] + node[problem.alter])
        ).sum()

    coef = np.array([-0.5, 0.8])
    assert problem.log_likelihood(coef, offset=np.add.outer(node, node)) == pytest.approx(literal(coef, node))
    slopes = jax.jit(jax.grad(lambda coef, node: problem.log_likelihood(coef, offset=node), (0, 1)))
    for at in [(coef, node), (0 * coef, 0 * node)]:
        expected = finite_differences(lambda both: literal(both[:2], both[2:]), np.concatenate(at))
        np.testing.assert_allclose(np.concatenate(slopes(*at)), expected, atol=1e-5)


@SLOW
def test_the_likelihood_with_effects_is_their_profile():
    net = network(True, gaps=True)
    problem = jn.dyadic.prepare(FORMULA, net, fixed_effects=True)
    fit = jn.dyadic.fit(FORMULA, net, fixed_effects=True)
    best = fit.uncorrected.to_numpy()
    assert problem.log_likelihood(best) == pytest.approx(fit.loglik)
    expected = finite_differences(problem.log_likelihood, best + 0.01)
    np.testing.assert_allclose(jax.grad(problem.log_likelihood)(best + 0.01), expected, rtol=1e-4)
    assert_lowers_for_cuda(lambda key: problem.estimate(problem.draw(key, best)), jax.random.key(0))


@SLOW
@pytest.mark.in_ci
@pytest.mark.parametrize("effects", [False, True])
def test_tests_have_their_size_under_vmap_in_single_precision(effects):
    net = jn.datasets.degree_heterogeneity(60, sparsity=0.5, seed=0).network
    with jax.enable_x64(False):
        problem = jn.dyadic.prepare("same(x)", net, fixed_effects=effects, vcov="pair")
        coef = jnp.array([1.5] if effects else [-1.0, 1.5])
        keys = jax.random.split(jax.random.key(0), 300)
        found = jax.jit(jax.vmap(lambda key: problem.estimate(problem.draw(key, coef), null=coef)))(keys)
    assert found.coef.dtype == np.float32
    assert np.all(found.converged) and np.all(found.identified)
    assert 0.05 < np.mean(np.asarray(found.p_value)[:, -1] < 0.1) < 0.15
