import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxnet as jn
from jaxnet.peers import kernels
from jaxnet.peers.specification import System
from tests import data
from tests.helpers import finite_differences, random_network
from tests.peers.literal import bivariate_cdf, dense_means

FORMULAS = ["a ~ b + peers(a) + w", "b ~ a + peers(a) + peers(b)"]


@pytest.fixture(scope="module")
def net():
    return random_network((30, 9, 1), directed=True, density=0.3)


@pytest.fixture(scope="module")
def coef(net):
    names = System(FORMULAS, net, group_effects=False, by="x").names
    return pd.Series(np.random.default_rng(0).uniform(-0.6, 0.6, len(names)), names)


def test_villages_of_all_sizes_share_a_handful_of_shapes():
    homes = data.microfinance()
    villages = (homes.subset(homes.group_codes == code) for code in range(38))
    samples = (kernels.inputs("loan ~ leader + peers(loan)", net).sample for net in villages)
    assert len({tuple(leaf.shape for leaf in jax.tree.leaves(sample)) for sample in samples}) <= 3


def test_equilibrium_solves_the_structural_equations_in_each_community(net, coef):
    solution = jn.peers.equilibrium(FORMULAS, net, coef, by="x")
    assert solution.converged and solution.unique
    (a, b), (near_a, near_b) = (
        special.ndtri(solution.probability).T,
        (dense_means(net) @ solution.probability).T,
    )

    def own(name):
        return coef[[f"{name}[x={x}]" for x in net.nodes["x"]]].to_numpy()

    first = own("a.Intercept") + own("a.b") * b + own("a.peers(a)") * near_a + own("a.w") * net.nodes["w"]
    second = own("b.Intercept") + own("b.a") * a + own("b.peers(a)") * near_a + own("b.peers(b)") * near_b
    np.testing.assert_allclose([a, b], [first, second], atol=1e-10)


def test_equilibrium_is_differentiable_in_the_coefficients(net, coef):
    @jax.jit
    def take_up(vector):
        return jn.peers.equilibrium(FORMULAS, net, vector, by="x").probability.mean()

    vector = np.append(coef, 0.0)
    np.testing.assert_allclose(jax.grad(take_up)(vector), finite_differences(take_up, vector), atol=1e-7)


def test_contraction_bound_is_the_papers(net):
    mean, peer = dense_means(net), np.array([[0.5, -1.0], [0.2, 0.9]])
    game = kernels.Game(kernels.PeerMeans.from_sparse(mean), np.zeros((40, 2)), peer[None])
    norms = [np.linalg.norm(peer, a) * np.linalg.norm(mean, b) for a, b in [(1, np.inf), (np.inf, 1)]]
    assert kernels.contraction_bound(game) == pytest.approx(min(norms) / np.sqrt(2 * np.pi))


def test_drawn_actions_have_the_bivariate_normal_frequencies():
    index, correlation = np.tile([0.3, -0.5], (40_000, 1)), np.array([[1, -0.6], [-0.6, 1]])
    actions = np.asarray(kernels.draw_actions(jax.random.key(0), index, correlation))
    expected = [*special.ndtr(index[0]), stats.multivariate_normal(cov=correlation).cdf(index[0])]
    np.testing.assert_allclose([*actions.mean(axis=0), actions.all(axis=1).mean()], expected, atol=0.01)


@pytest.mark.parametrize("rho", [-0.99, -0.4, 0.8, 0.99])
def test_bivariate_probabilities_match_owens_formula(rho):
    index = np.random.default_rng(0).normal(0, 1.5, (500, 2))
    found = np.exp(jax.jit(kernels.bivariate_probit)(index, rho, np.ones((500, 2))).loglik)
    np.testing.assert_allclose(found, bivariate_cdf(*index.T, rho), atol=1e-8)


def test_amemiyas_gls_is_the_minimum_distance_estimator(net, coef):
    structure = System(FORMULAS, net, group_effects=False, by="x").structure()
    generator = np.random.default_rng(1)
    size = len(structure.selection)
    root = 1e-5 * generator.normal(size=(size, 2 * size))
    reduced = np.asarray(structure.reduced(coef.to_numpy()))
    estimate = kernels.amemiya_gls(structure, reduced, root @ root.T)
    np.testing.assert_allclose(estimate.coef, coef, atol=1e-8)
    jacobian = finite_differences(structure.reduced, coef)
    np.testing.assert_allclose(estimate.jacobian, jacobian, atol=1e-7)
    efficient = np.linalg.inv(jacobian.T @ np.linalg.solve(root @ root.T, jacobian))
    np.testing.assert_allclose(estimate.vcov, efficient, rtol=1e-4)


def test_the_test_of_exclusions_is_chi_squared(net):
    system = System(["a ~ b + peers(a)", "b ~ w + age + x"], net, group_effects=False, by=None)
    structure, generator = system.structure(), np.random.default_rng(2)
    root = 0.01 * generator.normal(size=(9, 20))
    draws = structure.reduced(np.linspace(0.3, 0.9, 7))[None] + generator.normal(size=(2000, 20)) @ root.T
    estimates = jax.vmap(kernels.amemiya_gls, (None, 0, None))(structure, draws, root @ root.T)
    assert stats.kstest(estimates.distance, stats.chi2(2).cdf).pvalue > 0.01
    np.testing.assert_allclose(
        np.std(estimates.coef, axis=0), np.sqrt(np.diag(estimates.vcov.mean(axis=0))), rtol=0.06
    )


def test_simulation_explains_what_it_cannot_draw(net, coef):
    with pytest.raises(jn.FormulaError, match=r"No shocks have these values of 'corr\(a, b\)'"):
        jn.peers.simulate(FORMULAS, net, {**coef, "corr(a, b)": 1.2}, by="x", seed=0)
    with pytest.raises(jn.FormulaError, match="a row for each of the groups"):
        jn.peers.simulate("a ~ w", net, [1.0], group_effects=pd.Series({0: 1.0}), seed=0)
