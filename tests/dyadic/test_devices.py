import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxnet as jn
from jaxnet.dyadic import kernels
from jaxnet.dyadic.effects import used_pairs
from jaxnet.dyadic.effects.blocks import Blocks
from jaxnet.dyadic.effects.used_pairs import UsedPairs
from jaxnet.dyadic.kernels.redraw import GibbsReplicate
from jaxnet.dyadic.kernels.tetrads import Projection, add_likelihood, add_scores
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.formula.expression import Feature
from jaxnet.numerics.bivariate import normal_covariance
from jaxnet.numerics.scoring import Evaluation
from tests.dyadic.reference import FORMULA, network, quietly, read
from tests.helpers import assert_lowers_for_cuda, compiles_nothing, random_tables


@pytest.fixture(scope="module")
def sample():
    return UsedPairs.of(DyadicSpecification.read(FORMULA, network(True), intercept=False), "probit")


def estimate(pairs, observed, tile):
    pairs = pairs._replace(used=kernels.informative_pairs(pairs.links, observed))
    maximum = kernels.fit_effects(pairs, "probit")
    x, coef, zero = pairs.regressors.reshape(2, -1), maximum.coef[:2], jnp.zeros((2, 2))
    return {
        "converged": maximum.converged,
        "estimates": kernels.bias_and_variance(pairs, maximum.coef, "probit", True),
        "reciprocity": kernels.fit_reciprocity(pairs, maximum.coef),
        "transitivity": kernels.excess_transitivity(pairs, observed, maximum.coef, "probit", True),
        "tetrads": add_likelihood(Evaluation(zero[0, 0], zero[0], zero), coef, x, tile),
        "projection": add_scores(Projection(0 * x.T, 0 * zero), coef, x, tile),
    }


def arguments(sample):
    return sample.pairs, sample.blocks.observed(), np.arange(400).reshape(4, -1)


def test_kernels_lower_for_cuda(sample):
    pairs, observed, _ = arguments(sample)
    key = jax.random.key(0)
    assert_lowers_for_cuda(estimate, *arguments(sample))
    assert_lowers_for_cuda(lambda key: kernels.draw_links(key, pairs.regressors[0], "probit", True, 0.5), key)
    assert_lowers_for_cuda(kernels.permute_nodes, key, np.arange(5) % 2)
    assert_lowers_for_cuda(jax.grad(normal_covariance, (0, 1, 2)), 0.1, 0.2, 0.3)
    parameters = jnp.zeros(2 + 2 * sample.blocks.node.size)
    model = (Feature("_0"),), (-1, 0), "logit", True, True, (("out", "in"),)
    assert_lowers_for_cuda(
        GibbsReplicate.__call__,
        GibbsReplicate(pairs.regressors, pairs.links, observed, parameters, *model),
        key,
    )


def test_single_precision_agrees_with_double(sample):
    double = estimate(*arguments(sample))
    host = jax.tree.map(np.asarray, arguments(sample))
    index = np.random.default_rng(0).normal(size=(9, 9))
    drawn = kernels.draw_links(jax.random.key(0), index, "probit", True, 0.5)
    with jax.enable_x64(False):
        single = estimate(*jax.tree.map(jnp.asarray, host))
        np.testing.assert_array_equal(
            kernels.draw_links(jax.random.key(0), index, "probit", True, 0.5), drawn
        )
    assert single["converged"]
    assert single["estimates"].vcov.dtype == np.float32
    for low, high in zip(jax.tree.leaves(single), jax.tree.leaves(double), strict=True):
        np.testing.assert_allclose(low, high, rtol=0.01, atol=1e-4)


@pytest.mark.parametrize("rho", [-0.9, 0.3, 0.95])
def test_the_bivariate_normal_matches_scipy(rho):
    points = np.random.default_rng(0).normal(0, 1.5, (50, 2))
    expected = stats.multivariate_normal.cdf(points, cov=[[1, rho], [rho, 1]]) - stats.norm.cdf(points).prod(
        axis=1
    )
    np.testing.assert_allclose(
        normal_covariance(*jnp.asarray(points).T, jnp.asarray(rho), 12), expected, atol=1e-7
    )


def test_a_second_network_of_like_size_compiles_nothing():
    def analyse(net):
        quietly(jn.dyadic.fit, FORMULA, net).predict()
        quietly(jn.dyadic.tetrad_logit, FORMULA, net)
        fit = quietly(jn.dyadic.fit, FORMULA, net, fixed_effects=True)
        return fit.predict(), fit.reciprocity(), fit.transitivity()

    analyse(network(True))
    edges, nodes, dyads = random_tables((22, 13, 10), directed=True, density=0.5, seed=5)
    with compiles_nothing():
        analyse(read(edges.assign(link=1), nodes, dyads, True))


def test_a_small_fit_compiles_nothing_and_agrees_with_the_compiled_one(monkeypatch):
    net, options = network(True, gaps=True), {"fixed_effects": True, "cluster": "village"}
    with compiles_nothing():
        small = quietly(jn.dyadic.fit, FORMULA, net, **options)
    monkeypatch.setattr(used_pairs, "_FEW_PAIRS", 0)
    np.testing.assert_allclose(quietly(small.refit, net).tidy(), small.tidy(), rtol=1e-6)


def test_large_networks_of_like_size_share_a_few_shapes():
    empty = (jn.read_network([], {"id": range(n)}, directed=True) for n in range(900, 1100, 10))
    assert {Blocks.of(net, roomy=True).node.shape[1] for net in empty} == {960, 1024, 1152}
